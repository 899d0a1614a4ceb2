"""A run tells what the true plant did about its limits and set points, and what had no effect."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import rsr_pyomo as rsr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WIDE = {"u": rsr.Input(-9, 9)}


def lag(tau=1.0, domain=pyo.Reals, fixed=pyo.Param):
    """tau dx/dt = u + d - x, with y = x + u."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.d = pyo.Param(initialize=0, mutable=True)
    if fixed is pyo.Param:
        m.u = pyo.Param(initialize=0, mutable=True, within=domain)
    else:
        m.u = pyo.Var(domain=domain)
        m.u.fix(0)
    m.x = pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: tau * m.dx[t] == m.u + m.d - m.x[t])
    plant = rsr.Flowsheet.from_pyomo(m)
    plant.output("y", lambda v: v["x"] + v["u"])
    return plant


def control(plant=None, inputs=WIDE, kind=rsr.LinearMPC, **options):
    options = {"track": {"x": 1}, "horizon": 5, "period": 0.1} | options
    return kind(plant or lag(), inputs, **options)


def told(run):
    return list(run.events.query("source == 'plant'")["message"])


@pytest.mark.parametrize("kind", ["limits", "soft_limits"])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_episode_beyond_a_limit_is_one_event(kind, sign):
    """A load d that the controller does not know adds d (1 - exp(-period)) to each sample."""
    controller = control(setpoints={"x": sign * 0.6}, **{kind: {"x": (-0.5, 0.5)}})
    load = {0.5: sign, 1: 0, 2: 2 * sign, 2.5: 0}
    run = rsr.closed_loop(lag(), controller, steps={"d": load}, until=2.8)
    first, second = told(run)
    assert ("above" if sign > 0 else "below") in first and ("soft" in first) == ("soft" in kind)
    assert f"from 0.6 to 1, by at most {1 - np.exp(-0.1):.3g}" in first
    assert f"from 2.1 to 2.5, by at most {2 * (1 - np.exp(-0.1)):.3g}" in second
    assert run.failures == 0 and first in repr(run) and not run.warnings


def test_a_run_warns_of_an_estimate_that_scenarios_overrule():
    controller = control(kind=rsr.NMPC, scenarios={"d": [-0.1, 0.1]})
    estimator = rsr.EKF(lag(), {"x": 0.01}, period=0.1, estimate=["d"])
    with pytest.warns(UserWarning, match="estimate of d is not used"):
        assert rsr.closed_loop(lag(), controller, estimator=estimator, until=0.3).warnings


def test_a_limit_that_is_passed_only_just_before_each_move_is_seen():
    controller = control(kind=rsr.NMPC, setpoints={"x": 5}, limits={"y": (None, 1)})
    run = rsr.closed_loop(lag(tau=0.5), controller, until=0.5)
    assert run["y"][:-1].max() < 1
    assert "y is above the controller's hard limit of 1 from 0.1 to" in told(run)[0]


def test_a_limit_that_is_held_passes_nothing_but_explains_the_set_point():
    controller = control(kind=rsr.NMPC, setpoints={"x": 1}, limits={"x": (None, 0.5)})
    (event,) = told(rsr.closed_loop(lag(), controller, until=4))
    assert event.endswith("lately by 0.5; x is at the controller's hard limit")


def test_a_set_point_out_of_reach_is_an_event_although_a_later_one_is_met():
    controller = control(inputs={"u": rsr.Input(-1, 1)})
    run = rsr.closed_loop(lag(), controller, setpoints={"x": {0: 2, 8: 0.5}}, until=10)
    assert told(run) == [
        "x stays below its set point of 2 from 0 to 7.9, lately by 1; u is at its bound"
    ]


def test_an_offset_from_the_starting_value_is_an_event_also_if_it_ends_with_its_load():
    run = rsr.closed_loop(lag(), control(move_weight=0), steps={"d": {1: 1, 4: 0}}, until=6)
    (event,) = told(run)
    assert event.endswith(f"from 1.1 to 3.9, lately by {1 - np.exp(-0.1):.3g}")


@pytest.mark.parametrize("until", [1.5, 3, 6, 9])
@pytest.mark.parametrize("inputs", [rsr.Input(0, 1.02), rsr.Input(0, 2, rate=0.05)])
def test_a_slow_transient_is_no_event(until, inputs):
    controller = control(lag(3), {"u": inputs}, horizon=25)
    assert not told(rsr.closed_loop(lag(3), controller, setpoints={"x": 1}, until=until))


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_no_event_and_hides_no_offset(seed):
    noisy = {"sensors": {"x": rsr.Sensor(0.03)}, "seed": seed, "setpoints": {"x": 1}, "until": 5}
    assert not told(rsr.closed_loop(lag(), control(), **noisy))
    assert "stays above" in told(rsr.closed_loop(lag(), control(), steps={"d": 2}, **noisy))[0]


def test_a_loop_that_keeps_swinging_is_an_event():
    late = {"input_delays": {"u": 0.3}, "setpoints": {"x": 1}, "until": 8}
    assert "swings about" in told(rsr.closed_loop(lag(), control(), **late))[0]


def test_a_trade_is_named_and_only_given_set_points_are_judged():
    controller = control(track={"x": 1, "u": 1})
    (event,) = told(rsr.closed_loop(lag(), controller, setpoints={"x": 1}, until=6))
    assert event.startswith("x stays below") and event.endswith("traded against u")


def test_a_planners_target_is_judged():
    inputs = {"u": rsr.Input(-1, 1)}
    planner = rsr.DRTO(lag(), inputs, rsr.Track("x", 2), horizons=3, period=0.5)
    run = rsr.closed_loop(lag(), control(inputs=inputs), planner=planner, until=8)
    assert "x stays below its set point of 2" in told(run)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"steps": {"d": {30: 1}}}, "`steps` at 30 is not used"),
        (lambda: {"setpoints": {"x": {0: 1, 7: 2}}}, "`setpoints` at 7 is not used"),
        (lambda: {"planner": planner({"d": rsr.Input(0, 1)})}, "planner moves d"),
        (lambda: {"planner": planner(WIDE, first=9)}, "before the planner's first plan"),
        (
            lambda: {
                "estimator": rsr.EKF(
                    rsr.with_disturbances(lag(), inputs=["u"]), {"x": 1}, period=0.1
                )
            },
            "predicts without that estimate",
        ),
    ],
)
def test_a_run_carries_a_warning_of_what_had_no_effect(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        run = rsr.closed_loop(lag(), control(), until=0.3, **options())
    assert run.warnings == tuple(str(each.message) for each in caught)


def planner(inputs, **options):
    return rsr.DRTO(lag(), inputs, rsr.Track("x", 1), horizons=2, period=0.2, **options)


def test_a_step_names_what_it_does_not_use():
    robust = control(kind=rsr.NMPC, scenarios={"d": [0, 0.1]})
    assert robust.step({"x": 0, "d": 0}).message == ""
    assert "d = 0.5 is not used" in robust.step({"x": 0, "d": 0.5}).message
    plain = control()
    assert plain.step({"x": 1, "u": 2, "y": 3}).message == ""
    assert "y follows from the states" in plain.step({"x": 1, "u": 2, "y": 7}).message
    with pytest.warns(UserWarning, match="y follows from the states"):
        plan = planner(WIDE).plan({"x": 0, "y": 7})
    assert "plan replaces" in plain.step({"x": 0}, plan=plan, setpoints={"x": 2}).message
    with pytest.warns(UserWarning, match="plan has no effect"):
        control(kind=rsr.NMPC, track=None, maximize="y").step({"x": 0}, plan=plan)
    with pytest.warns(UserWarning, match="set point of y has no effect"):
        control(track={"x": 1, "y": 0}, setpoints={"y": 1})


@pytest.mark.parametrize("fixed", [pyo.Param, pyo.Var])
@pytest.mark.parametrize("domain", [pyo.Binary, pyo.NonNegativeIntegers])
def test_an_integer_that_is_moved_continuously_warns(fixed, domain):
    plant, inputs = lag(domain=domain, fixed=fixed), {"u": rsr.Input(0, 1)}
    control(plant, {"d": rsr.Input(0, 1)})
    with pytest.warns(UserWarning, match="u can only be a whole number"):
        run = rsr.closed_loop(plant, control(plant, inputs), until=0.2)
    assert "whole number" in run.warnings[0]
    with pytest.warns(UserWarning, match="u can only be a whole number"):
        rsr.optimize_trajectory(plant, inputs, until=1, maximize="x", samples=2)
    with pytest.warns(UserWarning, match="loop moves it continuously"):
        plant.add("loop", rsr.PID("x", "u", setpoint=0.5, gain=1, integral_time=1))


@pytest.mark.parametrize("domain", [pyo.Any, pyo.UnitInterval, pyo.NonNegativeReals])
def test_other_domains_are_continuous(domain):
    control(lag(domain=domain), {"u": rsr.Input(0, 1)})


@pytest.mark.parametrize("kind", ["hard", "soft", "recipe"])
def test_a_planners_limit_is_judged(kind):
    inputs, limits = {"u": rsr.Input(-1, 1)}, {"x": (None, 0.5)}
    goals, times = [rsr.Within("x", None, 0.5), rsr.Maximize("x")], {"horizons": 4, "period": 0.5}
    if kind == "recipe":
        recipe = rsr.optimize_trajectory(lag(), inputs, until=2, maximize="x", limits=limits)
        planner = recipe.planner(every=5)
    elif kind == "hard":
        planner = rsr.DRTO(lag(), inputs, goals[1:], limits=limits, **times)
    else:
        planner = rsr.DRTO(lag(), inputs, goals, **times)
    follower = control(inputs=inputs, track={"u": 1}, move_weight=0)
    assert not told(rsr.closed_loop(lag(), follower, planner=planner, until=1.9))
    (event,) = told(rsr.closed_loop(lag(), follower, planner=planner, steps={"d": 1}, until=1.9))
    assert f"above the planner's {'soft' if kind == 'soft' else 'hard'} limit of 0.5" in event
