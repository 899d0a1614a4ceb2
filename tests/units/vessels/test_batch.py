"""The reactor in batch and semi-batch operation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsr_pyomo as rsr


def dosed(charge, **properties):
    reactions = [rsr.Reaction("A + B -> C", k=1, heat=-5e3, heat_at=None)]
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B", "C"], reactions=reactions, **properties))
    thermal = "heat_capacity" in properties
    feed = plant.add("feed", rsr.Feed({"B": 1}, T=300 if thermal else None))
    reactor = rsr.CSTR(batch=True, charge=charge, initial_T=300 if thermal else None)
    plant.connect(feed, plant.add("reactor", reactor))
    return plant


PLANT = dosed({"A": 1}, molar_volume=[0.1, 0.05, 0.12], heat_capacity=[100, 50, 150])


@settings(max_examples=15)
@given(st.floats(0.01, 10), st.floats(0, 5), st.floats(0.01, 10))
@pytest.mark.filterwarnings("ignore:feed is set so low")
def test_dosing_conserves_atoms_volume_and_energy(charge, flow, k):
    run = rsr.simulate(
        PLANT.copy({"reactor.charge[A]": charge, "feed.flow[B]": flow, "r1.k": k}), 2
    )
    A, B, C = (run[f"reactor.n[{i}]"] for i in "ABC")
    close = {"rel": 1e-5, "abs": 1e-6}
    assert pytest.approx(charge, **close) == A + C
    assert pytest.approx(flow * run.time, **close) == B + C
    assert run["reactor.volume"] == pytest.approx(0.1 * A + 0.05 * B + 0.12 * C, **close)
    warming = 5e3 * C / (100 * A + 50 * B + 150 * C)
    assert run["reactor.T"] == pytest.approx(300 + warming, **close)


def test_a_jacket_without_flow_shares_its_heat_with_the_charge():
    plant = rsr.Flowsheet(rsr.Chemistry(["A"], heat_capacity=100))
    jacket = rsr.Jacket(50, coolant=0, holdup=1, heat_capacity=100)
    plant.add("pot", rsr.CSTR(batch=True, charge={"A": 1}, initial_T=300, jacket=jacket))
    run = rsr.simulate(plant, 2, start={"pot.T_jacket": 340})
    assert run["pot.T"] == pytest.approx(320 - 20 * np.exp(-run.time))


@pytest.mark.parametrize(
    "analysis",
    [
        rsr.steady_state,
        lambda plant: rsr.optimize(plant, maximize="reactor.T", free={"r1.k": (0, 1)}),
        lambda plant: rsr.trace(plant, "r1.k", (1, 2)),
    ],
)
def test_a_batch_has_no_steady_state(analysis):
    with pytest.raises(rsr.InputError, match="no steady state: reactor is a batch reactor"):
        analysis(PLANT)


def test_an_empty_vessel_is_refused_with_the_reason_and_a_small_heel_works():
    with pytest.raises(rsr.InputError, match=r"reactor cannot start empty.*no composition.*heel"):
        dosed({})
    dilute = rsr.Flowsheet(rsr.Chemistry(["A"], dilute=True))
    with pytest.raises(rsr.InputError, match="pot cannot start empty"):
        dilute.add("pot", rsr.CSTR(batch=True, charge={}, volume="0 L"))
    with pytest.raises(rsr.InputError, match=r"total_charge.*must be above 0"):
        PLANT.copy({"reactor.charge[A]": 0})
    end = rsr.simulate(dosed({"B": 1e-6}), math.pi).final
    assert end["reactor.n[B]"] == pytest.approx(math.pi, rel=1e-6)
