"""Plants that a start-up alone does not solve, the choice of branch, and what a failure says."""

import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

import rsr_pyomo as rsr
from models import ethylbenzene, tennessee_eastman
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.numerics.steady.blocks import Layout
from rsr_pyomo.numerics.steady.initialisation import find_steady_state
from rsr_pyomo.numerics.steady.system import SteadySystem
from tests.numerics.steady.hard_flowsheets import case, judge
from tests.numerics.steady.hard_flowsheets.problem import chain, recycled


def exothermic(k_at_300, E_over_R, rise):
    k = rsr.Arrhenius(k_at_300 * math.exp(E_over_R / 300), E_over_R=E_over_R)
    reaction = rsr.Reaction("A -> B", k=k, heat=-100 * rise)
    return rsr.Chemistry(["A", "B"], density=10, heat_capacity=100, reactions=[reaction])


def feed():
    return rsr.Feed({"A": 10}, T=300)


@pytest.mark.parametrize("E_over_R, rise, ratio", [(15000, 500, 1e4), (25000, 600, 1)])
def test_a_tank_that_can_only_be_ignited(E_over_R, rise, ratio):
    plant = recycled(exothermic(0.1, E_over_R, rise), feed(), rsr.CSTR(volume=1), ratio)
    state = rsr.steady_state(plant)
    Da = 0.1 * math.exp(E_over_R / 300 - E_over_R / (300 + rise))
    assert state["reactor.T"] == approx(300 + rise)
    assert state["reactor.x[A]"] == approx(1 / (1 + Da), rel=1e-6, abs=0)


def test_a_loop_comes_before_a_tube_whose_elements_come_in_turn():
    plant = recycled(exothermic(0.1, 5000, 20), feed(), rsr.CSTR(volume=1), 2)
    plant.connect("split.rest", plant.add("tube", rsr.PFR(volume=1, elements=3, points=1)))
    blocks = Layout.of(model_of(plant).system).blocks
    order = [name.rpartition(".")[0] for block in blocks for name in block.names if ".T" in name]
    assert [name for name in order if name.startswith(("reactor", "tube.point"))][-3:] == [
        f"tube.point{k}" for k in (1, 2, 3)
    ]


@pytest.mark.parametrize("stages, volatility", [(60, 4), (150, 2.5)])
def test_a_column_that_draws_exactly_its_light_feed(stages, volatility):
    column = rsr.Column(stages=stages, feed_stage=stages // 2, reflux_ratio=3, distillate=50)
    chemistry = rsr.Chemistry(["A", "B"], volatility=[volatility, 1])
    state = rsr.steady_state(chain(chemistry, feed=rsr.Feed({"A": 50, "B": 50}), column=column))
    assert 0 <= state["column.bottom.x[A]"] < 1e-11
    assert state["column.top.flow[A]"] == approx(50, abs=1e-9)


@pytest.mark.parametrize("seed", [15, 63, 243])
def test_a_loop_near_equilibrium(seed):
    outcome = judge(case(seed))
    assert outcome.verdict == "right", outcome.detail


@pytest.mark.parametrize("k, order", [(1e4, 0.25), (1e3, 0.1)])
def test_a_trace_that_converts_the_feed_is_not_taken_for_zero(k, order):
    reaction = rsr.Reaction("A -> B", rate=lambda s: k * s.c["A"] ** order)
    chemistry = rsr.Chemistry(["A", "B"], density=10, reactions=[reaction])
    state = rsr.steady_state(chain(chemistry, feed=rsr.Feed({"A": 10}), tank=rsr.CSTR(volume=1)))
    assert state["tank.x[A]"] == approx((10 / k) ** (1 / order) / 10, rel=1e-6, abs=0)


def test_a_freed_volume_far_below_its_given_value():
    plant = chain(exothermic(0.1, 15000, 500), feed=feed(), tank=rsr.CSTR(volume=1))
    plant.specify("tank.x[A]", 0.5, free="tank.volume")
    volume = 10 * math.exp(15000 / 550 - 50)
    assert rsr.steady_state(plant)["tank.volume"] == approx(volume, rel=1e-6, abs=0)


def test_a_purity_is_not_met_by_shutting_the_column():
    column = rsr.Column(stages=100, feed_stage=50, holdup=1, reflux_ratio=3, distillate=50)
    chemistry = rsr.Chemistry(["A", "B"], volatility=[3, 1])
    plant = chain(chemistry, feed=rsr.Feed({"A": 50, "B": 50}), column=column)
    plant.specify("column.top.x[A]", 0.9, free="column.distillate")
    assert rsr.steady_state(plant)["column.distillate"] == approx(50 / 0.9)


@pytest.mark.parametrize("feed_of_B", [0, 5])
def test_a_freed_flow_may_be_zero(feed_of_B):
    chemistry = rsr.Chemistry(["A", "B"], density=10, reactions=[rsr.Reaction("A -> B", k=1)])
    plant = chain(chemistry, feed=rsr.Feed({"A": 10, "B": feed_of_B}), tank=rsr.CSTR(volume=1))
    plant.specify("tank.x[A]", 0.5, free="feed.flow[B]")
    assert rsr.steady_state(plant)["feed.flow[B]"] == approx(0, abs=1e-9)


def test_implicit_unknowns_far_from_their_guesses():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.cubic = pyo.Constraint(expr=m.x**3 - 2 * m.x + 200 == 0)
    m.flat = pyo.Constraint(expr=pyo.tanh(m.y - 40 * m.x) == 0.5)
    x = brentq(lambda x: x**3 - 2 * x + 200, -10, 0)
    assert rsr.steady_state(m)["y"] == approx(40 * x + math.atanh(0.5))


@pytest.mark.parametrize("built, bracket", [(0.1, (300, 310)), (20, (400, 450))])
def test_of_two_stable_states_that_on_the_branch_of_the_design(built, bracket):
    def heat(T):
        Da = 0.01 * math.exp(8000 / 300 - 8000 / T)
        return 150 * Da / (1 + Da) - (T - 300)

    plant = chain(exothermic(0.01, 8000, 150), feed=feed(), tank=rsr.CSTR(volume=built))
    state = rsr.steady_state(plant.copy({"tank.volume": 1}))
    assert state.stable and state["tank.T"] == approx(brentq(heat, *bracket))


def test_a_moved_target_stays_on_the_branch_of_the_design():
    plant = tennessee_eastman.build()
    base, moved = rsr.steady_state(plant), plant.copy({"Tr": 395.55})
    assert rsr.steady_state(moved)["Pr"] == approx(rsr.steady_state(moved, start=base)["Pr"])


@pytest.mark.parametrize("factor", [1 / 3, 3, 10])
def test_the_branch_nearest_the_given_inputs_does_not_depend_on_sizes(factor):
    model = model_of(tennessee_eastman.build("mode2"))
    liquids = [bool(re.search(r"tor\.n\[[D-H]", name)) for name in model.dae.unknown_names]
    dae = model.dae.extended(typical=model.dae.typical * np.where(liquids, factor, 1))
    point, _ = find_steady_state(SteadySystem.of(dae, model.held, model.freed), model.q)
    assert model.values(point)["F4"] == approx(378.344, abs=1e-3)  # not 368.5 or 172.6


@pytest.mark.parametrize("seed", [425, 461])
def test_a_gas_loop_with_a_tiny_purge(seed):
    assert judge(case(seed)).verdict == "right"


@pytest.mark.parametrize("size", [1e-13, 1e-10])
def test_an_unknown_that_follows_a_tiny_one_steeply(size):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var()
    m.balance = pyo.Constraint(expr=size == m.x + 2 * m.x**2 / size)
    m.reading = pyo.Constraint(expr=pyo.atan(m.y - 300) == m.x / size)
    state = rsr.steady_state(m)
    assert [state["x"] / size, state["y"]] == approx([0.5, 300 + math.tan(0.5)])


def failure(plant):
    with pytest.raises(rsr.SolveError) as caught:
        rsr.steady_state(plant)
    assert "These were tried" in str(caught.value) and " may " not in str(caught.value)
    return str(caught.value)


def value_in(message, name):
    return float(re.search(re.escape(name) + r" = ([-+.\de]*\d)", message)[1])


def test_a_fold_is_named_with_its_place():
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Param(initialize=0.1, mutable=True), pyo.Var(initialize=0)
    m.balance = pyo.Constraint(expr=m.x == m.a * pyo.exp(m.x))
    message = failure(rsr.Flowsheet.from_pyomo(m).copy({"a": 1}))
    assert "fold" in message and value_in(message, "a") == approx(1 / math.e, rel=1e-3)


def test_no_fold_is_named_where_none_was_met():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.balance = pyo.Constraint(expr=m.x == pyo.exp(m.x))
    assert "fold" not in failure(m)


def test_a_target_that_is_out_of_reach_says_how_far_it_gets():
    reactions = [rsr.Reaction("A -> B", k=1), rsr.Reaction("B -> C", k=0.25)]
    chemistry = rsr.Chemistry(["A", "B", "C"], density=10, reactions=reactions)
    plant = chain(chemistry, feed=rsr.Feed({"A": 10}), tank=rsr.CSTR(volume=0.5))
    plant.specify("tank.x[B]", 0.6, free="tank.volume")
    most = -minimize_scalar(lambda t: -t / (1 + t) / (1 + t / 4), bounds=(0, 10)).fun
    assert value_in(failure(plant), "tank.x[B]") == approx(most, rel=1e-3)
    plant.release("tank.x[B]")
    plant.specify("tank.x[B]", 0.3, free="tank.volume")
    message = failure(plant.copy({"tank.x[B]": 0.6}))
    assert re.search("values as built.* turns back at tank.x.B. = 0.444", message)


def test_a_plant_without_its_ethylene_says_how_much_it_needs():
    plant = ethylbenzene.build()
    message = failure(plant.copy({"F2": 0}))
    assert message.startswith("No physical steady state was found: E runs out")
    least = value_in(message, "F2")
    assert rsr.steady_state(plant.copy({"F2": 1.001 * least}))["s4.x[E]"] > 0
    failure(plant.copy({"F2": 0.999 * least}))
