"""Optimisers leave saddles and stationary starts, and raise no alarm at a flat optimum."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import rsr_pyomo as rsr
from rsr_pyomo.numerics.nlp import escape

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WIDE, PEAK = (-2, 2), 0.5**0.5


def lag(profit, domain=pyo.Reals):
    """dx/dt = u - x, at rest at 0, with a profit of x, u, w and a."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=0)
    m.rate = DerivativeVar(m.x)
    m.u, m.w, m.a = pyo.Var(domain=domain), pyo.Var(), pyo.Var()
    m.u.fix(0), m.w.fix(0), m.a.fix(1)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.u - m.x[t])
    plant = rsr.Flowsheet.from_pyomo(m)
    plant.output("profit", lambda v: profit(v["x"], v["u"], v["w"], v["a"]))
    return plant


@pytest.fixture(scope="module")
def wells():
    """With a = 1 the profit is least at u = 0, and 1/4 at u^2 = 1/2."""
    return lag(lambda x, u, w, a: a * u**2 - u**4)


@pytest.mark.parametrize(
    ("profit", "ranges", "best"),
    [
        (lambda x, w: x**2 - x**4 - w**2, WIDE, 0.25),
        (lambda x, w: 1e-9 * (x**2 - x**4), WIDE, 0.25e-9),
        (lambda x, w: x * w, WIDE, 4),
        (lambda x, w: -(x**3), WIDE, 8),  # an inflection
        (lambda x, w: x**4 - x**6, WIDE, 4 / 27),  # a minimum without curvature
        (lambda x, w: -((x**2 + w**2 - 1) ** 2), WIDE, 0),  # a ring of optima
        (lambda x, w: -(x**4), WIDE, 0),
        (lambda x, w: -x * w, (0, 2), 0),  # the way up leads through the bounds
    ],
)
def test_the_best_steady_state_from_a_stationary_start(profit, ranges, best):
    plant = lag(lambda x, u, w, a: profit(x, w))
    found = rsr.optimize(plant, maximize="profit", free={"u": ranges, "w": ranges})
    assert found["profit"] == pytest.approx(best, rel=1e-6, abs=1e-12)
    assert not found.warnings


@pytest.mark.parametrize(("centre", "width"), [(350, 0.2), (1e5, 100)])
def test_a_saddle_is_left_in_a_range_that_is_narrow_for_its_size(centre, width):
    plant = lag(lambda x, u, w, a: ((x - centre) / width) ** 2 - ((x - centre) / width) ** 4)
    plant.set({"u": centre})
    free = {"u": (centre - 2 * width, centre + 2 * width)}
    assert rsr.optimize(plant, maximize="profit", free=free)["profit"] == pytest.approx(0.25)


def test_planners_leave_a_minimum_of_profit(wells):
    inputs = {"u": rsr.Input(*WIDE)}
    planner = rsr.DRTO(wells, inputs, rsr.Maximize("profit"), horizons=[2, 3], period=1)
    scores = [planner.plan({"x": 0, "a": a}).scores[0] for a in (-1, 1)]
    assert scores == pytest.approx([0, 0.25], abs=1e-6)
    goal = rsr.Maximize("profit", over="integral")
    recipe = rsr.optimize_trajectory(wells, inputs, until=1, objectives=goal)
    assert recipe.scores[0] == pytest.approx(0.25)


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("horizon", [5, 301])  # condensed and banded
@pytest.mark.parametrize("ranges", [WIDE, (-2, 0)])  # the second is weakly active
def test_a_controller_leaves_a_maximum_that_became_a_minimum(wells, horizon, real_time, ranges):
    options = {"maximize": "profit", "horizon": horizon, "period": 1, "real_time": real_time}
    control = rsr.NMPC(wells, {"u": rsr.Input(*ranges)}, **options)
    moves = [abs(control.step({"x": 0, "a": a})["u"]) for a in (-1, -1, 1, 1)]
    assert moves == pytest.approx([0, 0, PEAK, PEAK], abs=2e-3)
    assert control.prediction["u"] == pytest.approx(control.prediction["u"][0], abs=1e-3)


def test_a_saddle_that_cannot_be_left_is_a_warning(wells, monkeypatch):
    monkeypatch.setattr(escape, "better_from", lambda *_, **__: None)
    inputs, goal = {"u": rsr.Input(*WIDE)}, rsr.Maximize("profit")
    for solve in (
        lambda: rsr.optimize(wells, maximize="profit", free={"u": WIDE}),
        lambda: rsr.DRTO(wells, inputs, goal, horizons=2, period=1).plan(),
        lambda: rsr.optimize_trajectory(wells, inputs, until=1, objectives=goal),
    ):
        with pytest.warns(UserWarning, match="may not be the optimum of .*profit") as caught:
            result = solve()
        assert result.warnings == tuple(str(each.message) for each in caught)
    with pytest.warns(UserWarning, match="may not be the optimum"):
        rsr.NMPC(wells, inputs, maximize="profit", horizon=2, period=1).step({"x": 0})


def test_a_freed_integer_is_a_warning():
    plant = lag(lambda x, u, w, a: -((x - 0.4) ** 2), pyo.Integers)
    for solve in (
        lambda: rsr.optimize(plant, maximize="profit", free={"u": WIDE}),
        lambda: rsr.optimize_trajectory(plant, until=1, maximize="profit", free={"u": WIDE}),
        lambda: rsr.optimize_trajectory(plant, {"u": rsr.Input(*WIDE)}, until=1, maximize="profit"),
    ):
        with pytest.warns(UserWarning, match="u can only be a whole number") as caught:
            result = solve()
        assert len(caught) == len(result.warnings) == 1
    assert not rsr.optimize(plant, maximize="profit", free={"u": (1, 1), "w": WIDE}).warnings


def test_a_recipe_carries_a_tolerance_that_was_not_met(wells):
    options = {"until": 5, "samples": 1, "collocation": rsr.Collocation(points=1)}
    with pytest.warns(UserWarning, match="was not met"):
        recipe = rsr.optimize_trajectory(
            wells, {"u": rsr.Input(*WIDE)}, maximize="x", tolerance=1e-8, **options
        )
    assert "tolerance 1e-08 was not met" in recipe.warnings[0]


def test_an_option_assigned_to_a_planner_is_a_warning(wells):
    inputs = {"u": rsr.Input(*WIDE)}
    recipe = rsr.optimize_trajectory(wells, inputs, until=1, maximize="x")
    planner = rsr.DRTO(wells, inputs, rsr.Maximize("x"), horizons=2, period=1)
    for each in (planner, recipe.planner(every=0.5)):
        with pytest.warns(UserWarning, match="Assigning every has no effect"):
            each.every = 2
