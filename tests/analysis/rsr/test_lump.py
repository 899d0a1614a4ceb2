import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import rsr_pyomo as rsr
from models import ethylbenzene, first_order, tennessee_eastman


def assert_same_streams(plant, lumped, reactors=("reactor",)):
    detailed = rsr.steady_state(plant)
    for reactor in reactors:
        names = [name for name in detailed if name.startswith(f"{reactor}.outlet.")]
        assert [lumped.state[n] for n in names] == pytest.approx(
            [detailed[n] for n in names], rel=1e-8, abs=1e-10
        )
    return detailed


@pytest.mark.parametrize("energy", [False, True])
def test_ethylbenzene(energy):
    plant = ethylbenzene.build()
    lumped = rsr.lump(plant, energy=energy)
    detailed = assert_same_streams(plant, lumped)
    assert lumped.state["s3.T"] == pytest.approx(detailed["s3.T"], rel=1e-8)
    assert lumped["Da[r1]"] == pytest.approx(0.4 * 4.74 * 10.473 / 10.08)
    assert lumped["rate_ratio[r3]"] == pytest.approx(0.05)
    assert lumped["pass_conversion[B]"] == pytest.approx(detailed["x_B"])
    assert lumped["conversion[B]"] == pytest.approx(6.995989 / 10.08)
    assert lumped["selectivity[EB]"] == pytest.approx(1 - 0.774223 / 6.995989)
    assert lumped["purge[purge2]"] == pytest.approx(0.09)
    assert lumped.recoveries.iloc[0][["B", "E"]].tolist() == pytest.approx([0.894, 0.9], abs=5e-4)
    settings = lumped.flowsheet.parameters
    assert {"F2", "separator.recovery[B]"} <= set(settings)
    assert "sigma1" not in settings
    assert ("reactor.UA" in settings, "reactor.T" in settings) == (energy, not energy)
    assert dict(pickle.loads(pickle.dumps(lumped))) == dict(lumped)


def test_a_purge_is_folded_into_the_recovery():
    plant = first_order.build().copy({"Da": 3, "alpha": 0.8, "purge": 0.25})
    lumped = rsr.lump(plant)
    assert lumped["Da[r1]"] == pytest.approx(3)
    assert lumped.recoveries.loc[("reactor", "reactor"), "A"] == pytest.approx(0.6)
    there = [rsr.steady_state(p.copy({"Da": 7}))["S"] for p in (plant, lumped.flowsheet)]
    assert there[0] == pytest.approx(there[1])


@pytest.mark.parametrize("seed", range(4))
def test_two_reactors_have_a_recovery_per_route(seed):
    a, b, back, bypass = np.random.default_rng(seed).uniform(0.1, 0.9, 4)
    reactions = [rsr.Reaction("2 A -> B", k=0.2)]
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B", "absent"], density=5, reactions=reactions))
    plant.add("feed", rsr.Feed({"A": 10}))
    plant.add("tee", rsr.Splitter({"on": bypass}))
    plant.add("one", rsr.CSTR(volume=1))
    plant.add("two", rsr.CSTR(volume=2))
    plant.add("column", rsr.ComponentSplitter({"A": a, "B": b, "absent": 0.5}))
    plant.add("valve", rsr.Splitter({"back": back}))
    plant.connect("feed", "tee.rest", "one", "column.top", "valve.back", "one")
    plant.connect("tee.on", "two")
    plant.connect("valve.rest", "two")
    lumped = rsr.lump(plant)
    assert_same_streams(plant, lumped, ("one", "two"))
    shares = {route: row.tolist() for route, row in lumped.recoveries.iterrows()}
    assert shares["one", "one"] == pytest.approx(back * np.array([a, b, 0.5]))
    assert shares["one", "two"] == pytest.approx((1 - back) * np.array([a, b, 0.5]))
    assert shares["feed", "two"][0] == pytest.approx(bypass)
    assert lumped["Da[r1, two]"] == pytest.approx(0.2 * 2 * 5**2 / 10)


@pytest.mark.parametrize("energy", [False, True])
def test_a_tube_behind_a_feed_effluent_exchanger(energy):
    reaction = rsr.Reaction("A -> B", k=rsr.Arrhenius(100, E_over_R=1000), heat=-2000)
    chemistry = rsr.Chemistry(["A", "B"], density=10, heat_capacity=100, reactions=[reaction])
    plant = rsr.Flowsheet(chemistry)
    plant.add("feed", rsr.Feed({"A": 10}, T=300))
    plant.add("mixer", rsr.Mixer())
    plant.add("exchanger", rsr.HeatExchanger(500))
    plant.add("reactor", rsr.PFR(volume=0.3, elements=3))
    plant.add("column", rsr.ComponentSplitter({"A": 0.7}))
    plant.connect("feed", "mixer", "exchanger.cold_in")
    plant.connect("exchanger.cold", "reactor", "exchanger.hot_in")
    plant.connect("exchanger.hot", "column.top", "mixer")
    plant.output("mixed", "mixer.outlet.T")
    lumped = rsr.lump(plant, energy=energy)
    detailed = assert_same_streams(plant, lumped)
    assert lumped.recoveries.to_numpy().ravel() == pytest.approx([0.7, 0])
    assert lumped["recycle_ratio"] == pytest.approx(detailed["column.top.total"] / 10)
    assert "mixed" not in lumped.state  # the lumped mixer lies after the exchanger


def test_a_dilute_reactor_under_control_keeps_its_solved_values():
    reaction = rsr.Reaction("2 A ->", k=rsr.Arrhenius(3, E_over_R=300))
    plant = rsr.Flowsheet(rsr.Chemistry(["A"], dilute=True, reactions=[reaction]))
    plant.add("feed", rsr.Feed(c={"A": 4}, total=2))
    plant.add("reactor", rsr.CSTR(volume=1, T=lambda v: 300 + v["filter.top.total"]))
    plant.add("filter", rsr.ComponentSplitter({"A": 0.6}, solvent=0.5))
    plant.connect("feed", "reactor", "filter.top", "reactor")
    plant.link("reactor.volume", lambda v: 0.75 * v["filter.bottom.total"])
    lumped = rsr.lump(plant)
    assert_same_streams(plant, lumped)
    assert lumped["Da[r1]"] == pytest.approx(3 * math.exp(-300 / 302) * (1.5 / 2) * 4)
    assert lumped.flowsheet.parameters["separator.solvent"] == pytest.approx(0.5)


def test_a_gas_liquid_reactor_with_pressure_driven_flows():
    plant = tennessee_eastman.build()
    lumped = rsr.lump(plant)
    detailed = assert_same_streams(plant, lumped)
    purged = detailed["splitter.purge.total"] / detailed["splitter.inlet.total"]
    assert lumped.recoveries.loc[("reactor", "reactor"), "A"] == pytest.approx(1 - purged)


def test_what_cannot_be_lumped():
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.equation = pyo.Constraint(expr=model.x**3 == 8 - model.x)
    with pytest.raises(rsr.InputError, match="no streams"):
        rsr.lump(model)
    plant = rsr.Flowsheet(rsr.Chemistry(["A"]))
    plant.connect(plant.add("feed", rsr.Feed({"A": 1})), plant.add("mixer", rsr.Mixer()))
    with pytest.raises(rsr.InputError, match="no reactor"):
        rsr.lump(plant)
    with pytest.raises(rsr.InputError, match="freshly fed reactant 'B'"):
        rsr.lump(first_order.build(), key="B")


@pytest.mark.parametrize("phase", [None, "liquid"])
def test_vapour_and_liquid_recycles_bring_their_enthalpy(phase):
    reactions = [rsr.Reaction("A -> B", k=rsr.Arrhenius(20, E_over_R=1000))]
    chemistry = rsr.Chemistry(
        ["A", "B"],
        heat_capacity=100,
        latent_heat=[3e3, 5e3],
        volatility=[4, 1],
        reactions=reactions,
    )
    plant = rsr.Flowsheet(chemistry)
    plant.add("feed", rsr.Feed({"A": 1}, T=300))
    plant.add("mixer", rsr.Mixer(phase=phase))
    plant.add("reactor", rsr.CSTR(volume=1))
    plant.add("flash", rsr.Flash(vapour_fraction=0.4))
    plant.add("tee", rsr.Splitter({"back": 0.3}))
    plant.connect("feed", "mixer", "reactor", "flash.liquid", "tee.back", "mixer")
    plant.connect("flash.vapour", "mixer")
    lumped = rsr.lump(plant, energy=True)
    detailed = assert_same_streams(plant, lumped)
    assert lumped.state["reactor.inlet.T"] == pytest.approx(detailed["reactor.inlet.T"])
