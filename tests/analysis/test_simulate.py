import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import rsr_pyomo as rsr
from models import cstr_level

# The factor by which one step multiplies the solution of x' = k x, for z = k dt
GROWTH = {
    "euler": lambda z: 1 + z,
    "heun": lambda z: 1 + z + z**2 / 2,
    "rk4": lambda z: 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24,
    "implicit_euler": lambda z: 1 / (1 - z),
    "radau3": lambda z: (60 + 24 * z + 3 * z**2) / (60 - 36 * z + 9 * z**2 - z**3),
}


def scalar(power=1):
    """x' = k s^power from x = 1, where the algebraic s equals x."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=-2, mutable=True)
    m.x, m.s = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.s[t] ** power)
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.s[t] ** 3 + m.s[t] == m.x[t] ** 3 + m.x[t])
    return rsr.Flowsheet.from_pyomo(m)


@pytest.fixture(scope="module")
def decay():
    return scalar()


@pytest.fixture(scope="module")
def reactor():
    return cstr_level.build()


def time_in(error):
    return float(re.search(r" at ([\d.]+) (h|min)", str(error.value))[1])


def test_steps_against_a_closed_form(decay):
    run = rsr.simulate(decay, "2 h", steps={"k": {"20 min": 1}})
    exponent = np.where(run.time < 1 / 3, -2 * run.time, run.time - 1)
    assert run["s"] == pytest.approx(np.exp(exponent), rel=1e-6)
    assert run.at(1 / 3)["k"] == 1


def test_the_reactor_against_scipy(reactor):
    def rates(_, state):
        c, T, h = state
        area, rate = np.pi * 0.219**2, 7.2e10 * np.exp(-8750 / T) * c
        heat = (5e4 * rate + 2 * 54.94 * (296 - T) / 0.219) / 239
        return [0.1 * (1 - c) / (area * h) - rate, 0.1 * (350 - T) / (area * h) + heat, 2e-3 / area]

    run = rsr.simulate(reactor, 10, steps={"T_c": 296, "F_out": 0.098})
    ours = np.array([run[name] for name in ("c_A", "T", "h")])
    other = solve_ivp(rates, (0, 10), ours[:, 0], "Radau", run.time, rtol=1e-10, atol=1e-12)
    assert ours == pytest.approx(other.y, rel=1e-6)


@pytest.mark.parametrize("scheme", GROWTH)
def test_schemes_have_their_stability_functions(decay, scheme):
    run = rsr.simulate(decay, 1, steps={"k": {0.5: 1}}, scheme=scheme, dt=0.4)
    assert run.time == pytest.approx([0, 0.4, 0.5, 0.8, 1])  # cut at the change and at the end
    factors = GROWTH[scheme](np.array([0, -0.8, -0.2, 0.3, 0.2]))
    assert run["s"] == pytest.approx(np.cumprod(factors), rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"scheme": "rk4", "dt": 0.01}])
def test_a_stop_is_located(decay, options):
    run = rsr.simulate(decay, 5, stop={"x": (0.5, None)}, **options)
    assert run.time[-1] == pytest.approx(np.log(2) / 2, abs=1e-6)
    assert "x passed 0.5" in run.stopped


@pytest.mark.parametrize("scheme", ["adaptive", *GROWTH])
def test_a_blow_up_is_a_failure_with_its_time(scheme):
    dt = None if scheme == "adaptive" else 0.01
    with pytest.raises(rsr.SolveError) as error:  # x = 1 / (1 - t)
        rsr.simulate(scalar(power=2), 2, steps={"k": 1}, scheme=scheme, dt=dt)
    assert time_in(error) == pytest.approx(1, abs=0.15 if dt else 1e-3)


def test_a_tank_that_runs_empty(reactor):
    with pytest.raises(rsr.SolveError) as error:
        rsr.simulate(reactor, 60, steps={"F_out": 0.11})
    assert time_in(error) == pytest.approx(0.659 * np.pi * 0.219**2 / 0.01, abs=0.01)
    with pytest.raises(rsr.SolveError, match="reactor.volume"):
        rsr.simulate(reactor, 30, steps={"F_out": {1: 0.2}})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"until": -1}, "above 0"),
        ({"until": "3 kg"}, "until"),
        ({"steps": {"kk": 1}}, "Did you mean 'k'"),
        ({"steps": {"x": 1}}, "not a parameter"),
        ({"steps": {"k": np.nan}}, "finite"),
        ({"steps": {"k": {2: 1}}}, "after the end"),
        ({"times": 10}, "list of times"),
        ({"stop": ["x"]}, "stop must be a dictionary"),
        ({"stop": {"x": 1}}, "pair"),
        ({"tolerance": 0}, "tolerance"),
        ({"scheme": "RK4", "dt": 0.1}, "Did you mean 'rk4'"),
        ({"scheme": "rk4"}, "needs dt"),
        ({"scheme": "rk4", "dt": 0.1, "times": [1]}, "takes no times"),
        ({"scheme": "rk4", "dt": 1e-12}, "more than"),
        ({"dt": 0.1}, "fixed-step"),
    ],
)
def test_bad_input(decay, options, words):
    with pytest.raises(rsr.InputError, match=words):
        rsr.simulate(decay, **{"until": 1} | options)
