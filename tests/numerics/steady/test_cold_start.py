"""Steady states from no guess, and what is said when there is none.

``RSR_RANDOM_FLOWSHEETS=500 pytest -s tests/numerics/test_cold_start.py`` runs the full sample.
"""

import os

import numpy as np
import pyomo.environ as pyo
import pytest

import rsr_pyomo as rsr
from models import second_order
from tests.numerics.steady.random_flowsheets import RandomPlant

COUNT = int(os.environ.get("RSR_RANDOM_FLOWSHEETS", "30"))


def test_random_flowsheets_solve_and_balance():
    failures, gaps = {}, []
    for seed in range(COUNT):
        sample = RandomPlant(seed)
        try:
            gaps.append(sample.largest_gap(rsr.steady_state(sample.plant)))
        except rsr.SolveError as error:
            failures[seed] = str(error)
    print(f"{len(gaps)} of {COUNT} solved; largest gap {np.max(gaps):.1e}; failures: {failures}")
    assert np.max(gaps) < 1e-8
    assert len(gaps) >= 0.99 * COUNT, failures


def test_the_sample_covers_every_kind():
    samples = [RandomPlant(seed) for seed in range(12)]
    kinds = {kind for sample in samples for kind in sample.kinds}
    assert kinds == {"column", "flash", "splitter", "component_splitter"}
    for trait in ("thermal", "raoult", "recycles"):
        assert len({getattr(sample, trait) for sample in samples}) == 2


def test_the_balance_check_notices_a_wrong_answer():
    sample = RandomPlant(0)
    state = dict(rsr.steady_state(sample.plant))
    state["reactor0.outlet.flow[A]"] += 1e-6 * state["reactor0.outlet.total"]
    assert sample.largest_gap(state) > 1e-8


def reactor(components, reaction, feed, **options):
    plant = rsr.Flowsheet(rsr.Chemistry(components, reactions=[reaction]))
    plant.add("feed", rsr.Feed(feed))
    plant.add("reactor", rsr.CSTR(**{"volume": 1, **options}))
    plant.connect("feed", "reactor")
    return plant


@pytest.mark.parametrize("components", [["E", "B", "P"], ["B", "P", "E"]])
def test_a_reactant_that_runs_out_is_named(components):
    zero_order = rsr.Reaction("B + E -> P", k=5, orders={"B": 1})
    plant = reactor(components, zero_order, {"B": 10, "E": 1})
    with pytest.raises(rsr.SolveError, match=r"E runs out \(reactor.x\[E\]"):
        rsr.steady_state(plant)
    assert rsr.steady_state(plant.copy({"feed.flow[E]": 10}))["reactor.x[E]"] > 0


def test_a_flow_that_is_overdrawn_is_named():
    plant = reactor(["A", "B"], rsr.Reaction("2 A -> B", k=1), {"A": 1})
    plant.add("splitter", rsr.Splitter(flow={"side": 0.9}))
    plant.connect("reactor", "splitter")
    with pytest.raises(rsr.SolveError, match=r"splitter.rest.total falls to zero"):
        rsr.steady_state(plant)


@pytest.mark.parametrize("outflow", [1, 2])
def test_a_free_level_is_named_whether_or_not_it_drifts(outflow):
    plant = reactor(["A", "B"], rsr.Reaction("A -> B", k=1), {"A": 1}, outflow=outflow)
    with pytest.raises(rsr.SolveError, match="1 level integrates, so nothing fixes reactor.volume"):
        rsr.steady_state(plant)


def test_one_of_a_continuum_is_not_taken_for_the_answer():
    with pytest.raises(rsr.SolveError, match="singular"):
        rsr.steady_state(second_order.build().copy({"alpha": 1, "beta": 1}))


def test_a_parameter_without_effect_is_named():
    plant = reactor(["A", "B"], rsr.Reaction("A -> B", k=1), {"A": 1})
    plant.parameter("idle", 1)
    plant.specify("reactor.x[A]", 0.3, free="idle")
    with pytest.raises(rsr.SolveError, match="nothing fixes idle"):
        rsr.steady_state(plant)


def test_a_model_whose_substitution_diverges_starts_from_its_own_values():
    """Bratu's problem, u'' + exp(u) = 0, whose lower solution peaks at 0.140539."""
    m, n = pyo.ConcreteModel(), 200
    m.u = pyo.Var(range(1, n), initialize=0)
    u = {0: 0, n: 0, **m.u}
    m.balance = pyo.Constraint(
        range(1, n), rule=lambda m, k: (u[k - 1] - 2 * u[k] + u[k + 1]) * n**2 == -pyo.exp(u[k])
    )
    assert rsr.steady_state(m)["u[100]"] == pytest.approx(0.140539, abs=1e-5)
