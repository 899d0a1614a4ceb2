"""A unit's Block in a model of the user's own."""

import pyomo.environ as pyo
import pytest
from pyomo.network import Arc

import rsr_pyomo as rsr

CHEMISTRY = rsr.Chemistry(
    ["A", "B"],
    density=10,
    heat_capacity=[136, 157],
    latent_heat=[33900, 38000],
    vapour_pressure=[rsr.Antoine(13.78, 2727, -55.6), rsr.Antoine(13.93, 3057, -55.5)],
    reactions=[rsr.Reaction("A -> B", k=rsr.Arrhenius(300, E_over_R=2000), heat=-2000)],
)
FEED = rsr.Feed({"A": 6, "B": 4}, T=350)
UNITS = [
    rsr.Mixer(),
    rsr.Splitter({"purge": 0.1}),
    rsr.ComponentSplitter({"A": 0.9, "B": 0.2}, P=100),
    rsr.CSTR(volume=1, jacket=rsr.Jacket(500, coolant=20, holdup=2)),
    rsr.PFR(volume=1, elements=2),
    rsr.Tank(volume=1),
    rsr.Heater(duty=1e4),
    rsr.HeatExchanger(500),
    rsr.Flash(vapour_fraction=0.4),
    rsr.Flash(T=366),
    rsr.Reboiler(boilup=3),
    rsr.Column(stages=4, feed_stage=2, reflux=8, distillate=5),
]


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: type(unit).__name__)
def test_block_solves_as_in_a_flowsheet(alone, unit):
    model = pyo.ConcreteModel()
    model.unit = unit.to_pyomo(CHEMISTRY)
    for port in unit.inlets:
        model.add_component(f"feed_{port}", feed := FEED.to_pyomo(CHEMISTRY))
        model.add_component(port, Arc(source=feed.outlet, destination=getattr(model.unit, port)))
    pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("rsr_ipopt").solve(model))
    state = rsr.steady_state(alone(CHEMISTRY, unit, *[FEED] * len(unit.inlets)))
    for name in unit.outlets:
        port = getattr(model.unit, name)
        assert port.flow["A"].value == pytest.approx(state[f"u.{name}.flow[A]"], rel=1e-5)
        assert port.T.value == pytest.approx(state[f"u.{name}.T"], rel=1e-6)


def test_a_blocks_parameter_can_be_freed_and_optimised():
    reactions = [rsr.Reaction("A -> B", k=1), rsr.Reaction("B -> C", k=0.25)]
    chemistry = rsr.Chemistry(["A", "B", "C"], reactions=reactions)
    model = pyo.ConcreteModel()
    model.feed = rsr.Feed({"A": 1}).to_pyomo(chemistry)
    model.reactor = rsr.CSTR(volume=1).to_pyomo(chemistry)
    model.pipe = Arc(source=model.feed.outlet, destination=model.reactor.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    model.reactor.volume.unfix()
    model.best = pyo.Objective(expr=model.reactor.outlet.flow["B"], sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("rsr_ipopt").solve(model))
    assert model.reactor.volume.value == pytest.approx(2, rel=1e-4)  # 1/sqrt(k1 k2)


def test_a_block_can_have_several_inlets():
    block = rsr.Mixer().to_pyomo(CHEMISTRY, inlets=3)
    assert set(block.inlet3.vars) == {"flow", "total", "x", "T", "vapour"}
