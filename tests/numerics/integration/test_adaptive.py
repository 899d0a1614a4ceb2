"""Pulses, switches and small states, against closed forms."""

import math
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

import rsr_pyomo as rsr
from models import cstr_level
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.numerics.integration import adaptive, landmarks


def ode(states, rates, **parameters):
    """A pyomo.dae model; `rates(v, t)` lists each state's rate from the names in `v`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name, value in states.items():
        m.add_component(name, pyo.Var(m.t, initialize=value))
        m.add_component(f"d_{name}", DerivativeVar(m.component(name)))

    def balance(m, name, t):
        v = {k: m.component(k)[t] for k in states} | {k: m.component(k) for k in parameters}
        rate = rates(SimpleNamespace(**v), t)[list(states).index(name)]
        return m.component(f"d_{name}")[t] == rate

    m.balance = pyo.Constraint(list(states), m.t, rule=balance)
    m.start = pyo.Constraint(list(states), rule=lambda m, k: m.component(k)[0] == states[k])
    return m


def square(s):
    return pyo.Expr_if(s >= 0, pyo.Expr_if(s <= 1, 1, 0), 0)


# Each has the area 1 over s, the time from its start or middle in widths.
PULSES = {
    "gaussian": lambda s: pyo.exp(-(s**2)) / math.sqrt(math.pi),
    "product": lambda s: pyo.exp(-s * s) / math.sqrt(math.pi),
    "square": square,
    "ranged": lambda s: pyo.Expr_if(pyo.inequality(0, s, 1), 1, 0),
    "parabola": lambda s: pyo.Expr_if(s * (s - 1) < 0, 1, 0),
    "triangle": lambda s: (1 - abs(s) + abs(1 - abs(s))) / 2,
    "two edges": lambda s: (pyo.tanh(5 * s) - pyo.tanh(5 * (s - 1))) / 2,
    "logistic": lambda s: 1 / (1 + pyo.exp(-5 * s)) - 1 / (1 + pyo.exp(5 - 5 * s)),
    "rational": lambda s: 2 / math.pi / (1 + s * s) ** 2,
    "decaying": lambda s: pyo.Expr_if(s > 0, pyo.exp(-abs(s)), 0),
}


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize(
    ("at", "width", "end", "times"),
    [(7, 0.01, 10, None), (7.013, 1e-4, 10, []), (61234.5, 1e-2, 1e5, None)],
)
def test_a_plant_at_rest_receives_the_whole_of_a_pulse(shape, at, width, end, times):
    model = ode({"x": 1}, lambda v, t: [PULSES[shape]((t - v.at) / width) / width], at=at)
    run = rsr.simulate(model, end, times=times)
    assert run.final["x"] == approx(2, abs=1e-5)
    assert run["t"] == approx(run.time, rel=1e-11)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_lag_follows_a_square_pulse_at_every_reported_time(implicit):
    model = ode({"x": 0}, lambda v, t: [square((t - 7) / 0.02) - v.x])
    if implicit:  # the pulse reaches the state through an algebraic unknown, which jumps
        model.balance.deactivate()
        model.z = pyo.Var(model.t, initialize=0)
        model.lag = pyo.Constraint(model.t, rule=lambda m, t: m.d_x[t] == m.z[t] - m.x[t])
        model.cubic = pyo.Constraint(
            model.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == 2 * square((t - 7) / 0.02)
        )
    run = rsr.simulate(model, 10)
    exact = np.where(run.time > 7.02, math.expm1(0.02) * np.exp(7 - run.time), 0)
    assert run["x"] == approx(exact, abs=1e-8)


def test_every_dose_of_a_train_counts():
    model = ode({"x": 0}, lambda v, t: [pyo.Expr_if(pyo.sin(2 * math.pi * t) > 0.9999, 1, 0)])
    expected = 150 * math.acos(0.9999) / math.pi
    assert rsr.simulate(model, 150, times=[]).final["x"] == approx(expected, rel=1e-7)


def test_a_pulse_whose_width_is_a_state():
    model = ode({"x": 0, "w": 0.01}, lambda v, t: [pyo.exp(-(((t - 7) / v.w) ** 2)), 0.01 - v.w])
    assert rsr.simulate(model, 10).final["x"] == approx(0.01 * math.sqrt(math.pi), rel=1e-6)


def test_any_state_with_a_constant_rate_is_a_clock():
    model = ode({"x": 0, "left": 50}, lambda v, t: [square(v.left / 0.01), -v.speed], speed=2)
    assert rsr.simulate(model, 40, steps={"speed": {5: 4}}).final["x"] == approx(0.0025, rel=1e-7)


def test_a_state_that_is_only_in_a_condition_is_no_clock():
    model = ode({"x": 0}, lambda v, t: [pyo.Expr_if(v.x <= 1, 1, 0.5) + square(t - 3)])
    assert rsr.simulate(model, 5).final["x"] == approx(4, abs=1e-6)


def test_round_off_and_smooth_forcing_make_no_landmarks():
    def rates(v, t):
        return [
            pyo.sin(t) - v.x / (pyo.sin(t) ** 3 * 0 + (0.3 * pyo.cos(t) + 1 - 0.3 * pyo.cos(t)))
        ]

    for plant in (ode({"x": 1}, rates), cstr_level.build()):
        model = model_of(plant)
        assert not landmarks.landmarks(model.dae, model.initial_point(None), 100.0)


def test_too_many_switches_to_locate_are_a_warning(monkeypatch):
    monkeypatch.setattr(landmarks, "MOST_SPLITS", 20)
    with pytest.warns(UserWarning, match="too often in t"):
        rsr.simulate(ode({"x": 1}, lambda v, t: [abs(pyo.sin(t))]), 20)


def test_a_failure_after_a_switch_gives_its_time():
    model = ode({"x": 1}, lambda v, t: [pyo.Expr_if(t - 3 >= 0, v.x**2, 0)])
    with pytest.raises(rsr.SolveError, match=r"failed at (3\.99|4 )"):
        rsr.simulate(model, 10)


def dosed(**parameters):
    return ode({"x": 0}, lambda v, t: [v.dose * square((t - 7.2) / 0.01) - v.k * v.x], **parameters)


def after_dose(time):
    return np.where(time > 7.2, 100 * math.expm1(0.005) / 0.5 * np.exp(0.5 * (7.2 - time)), 0)


def test_a_fit_sees_a_dose_between_its_rows():
    time = np.arange(13.0)
    data = pd.DataFrame({"time": time, "x": after_dose(time)})
    found = rsr.fit(dosed(dose=60, k=0.3), data, ["dose", "k"])
    assert dict(found) == approx({"dose": 100, "k": 0.5}, rel=1e-5)


@pytest.mark.parametrize("kind", [rsr.EKF, rsr.MHE])
def test_an_estimator_sees_a_dose_between_its_samples(kind):
    estimator = kind(dosed(dose=100, k=0.5), {"x": 0.1}, period=1)
    for time in range(12):
        estimate = estimator.step({"x": float(after_dose(time))})
        assert estimate.ok
        assert estimate["x"] == approx(after_dose(time), abs=1e-4)
        assert estimate.deviation["t"] == 0


@pytest.mark.parametrize("size", [1e-6, 1e-12, 1e-18])
@pytest.mark.parametrize("times", [None, []])
def test_small_states_keep_their_digits(size, times):
    model = ode({"a": 0, "b": 0, "c": 1}, lambda v, t: [size - v.a, v.a - v.b, -1e-3 * v.c])
    run = rsr.simulate(model, 3, times=times)
    assert run["a"] / size == approx(1 - np.exp(-run.time), abs=1e-7)
    assert run["b"] / size == approx(1 - (1 + run.time) * np.exp(-run.time), abs=1e-7)


def test_a_small_source_ignites_on_time():
    run = rsr.simulate(ode({"x": 0}, lambda v, t: [1e-12 + v.x]), 28)
    assert run.final["x"] == approx(1e-12 * math.expm1(28), rel=1e-5)


def test_a_fast_intermediate_keeps_its_digits():
    model = ode({"a": 1, "r": 0}, lambda v, t: [-v.a, v.a - 1e12 * v.r])
    assert rsr.simulate(model, 2).final["r"] * 1e12 == approx(math.exp(-2), rel=1e-6)


def test_a_state_that_is_only_round_off_is_not_chased(monkeypatch):
    model = ode({"y": 0.1, "i": 0, "f": 0}, lambda v, t: [0.1 - v.y, 3 * v.y - 0.3, v.i - v.f])
    calls, solve = [], adaptive._solve
    monkeypatch.setattr(adaptive, "_solve", lambda *given: calls.append(1) or solve(*given))
    assert 0 < abs(rsr.simulate(model, 10, times=[]).final["f"]) < 1e-12
    assert len(calls) == 1


def test_an_integration_error_survives_pickling():
    model = model_of(ode({"x": 1}, lambda v, t: [v.x**2]))
    with pytest.raises(adaptive.IntegrationError) as caught:
        adaptive.advance(model.dae, model.initial_point(None), 2.0)
    twin = pickle.loads(pickle.dumps(caught.value))
    assert (str(twin), twin.elapsed) == (str(caught.value), caught.value.elapsed)
    assert twin.reached.x == caught.value.reached.x


class DosedTank(rsr.Unit):
    inlets = outlets = ()

    def build(self, b):
        age, level = b.state("age", initial=0), b.state("level", initial=1)
        b.balance(age, 1)
        dose = pyo.Expr_if(age >= 2.1, pyo.Expr_if(age <= 2.101, 1000, 0), 0)
        b.balance(level, b["u"] - level + dose)


def test_a_closed_loop_feels_a_dose_that_a_unit_times_itself():
    plant = rsr.Flowsheet()
    plant.parameter("u", 1)
    plant.add("tank", DosedTank())
    inputs = {"u": rsr.Input(0, 2)}
    control = rsr.NMPC(plant, inputs, track={"tank.level": 1}, horizon=2, period=0.5)
    run = rsr.closed_loop(plant, control, until=2.5)
    assert run.final["tank.level"] == approx(1 + 1000 * math.expm1(1e-3) * math.exp(-0.4), abs=1e-4)


def dosed_lag(begin, width):
    return ode({"x": 0}, lambda v, t: [v.u - v.x + square((t - begin) / width) / width], u=0)


def test_collocation_says_when_it_misses_a_pulse():
    plant, inputs = dosed_lag(0.52, 0.01), {"u": rsr.Input(0, 1)}
    missed = f"times 0.5 and 0.75, .* misses x there by {100 * math.expm1(0.01) / math.e**0.23:.3g}"
    control = rsr.NMPC(plant, inputs, track={"x": 1}, horizon=4, period=0.25)
    move = control.step({"x": 0, "t": 0})
    assert move.ok and re.search(missed, move.message)
    assert not control.step({"x": 0, "t": 0.75}).message
    planner = rsr.DRTO(plant, inputs, [rsr.Maximize("x")], horizons=4, period=0.25)
    with pytest.warns(UserWarning, match=missed):
        assert planner.plan().warnings


def test_collocation_that_follows_a_peak_says_nothing():
    plant = ode({"x": 0}, lambda v, t: [v.u - v.x + pyo.exp(-((t - 0.6) ** 2))], u=0)
    control = rsr.NMPC(plant, {"u": rsr.Input(-1, 1)}, track={"x": 1}, horizon=4, period=0.25)
    assert not control.step({"x": 0, "t": 0}).message


@pytest.mark.parametrize("scheme", ["euler", "rk4", "radau3"])
def test_fixed_steps_say_when_they_miss_a_pulse(scheme):
    with pytest.warns(UserWarning, match="times 0.5 and 0.6, .* smaller dt"):
        assert rsr.simulate(dosed_lag(0.52, 0.01), 1, scheme=scheme, dt=0.1).warnings
    assert not rsr.simulate(dosed_lag(0.2, 0.5), 1, scheme=scheme, dt=0.002).warnings
    smooth = ode({"x": 0}, lambda v, t: [pyo.exp(-t) - v.x])
    assert not rsr.simulate(smooth, 5, scheme=scheme, dt=0.1).warnings
