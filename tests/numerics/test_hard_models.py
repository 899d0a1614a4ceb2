"""Models that are legal but awkward for elimination, integration or discretisation."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

import rsr_pyomo as rsr
from rsr_pyomo.cli import starter


class Equations(rsr.Unit):
    inlets = outlets = ()

    def __init__(self, rates, **initial):
        self.rates, self.initial = rates, initial

    def build(self, b):
        states = [b.state(name, guess=0.0, initial=x) for name, x in self.initial.items()]
        for state, rate in zip(states, self.rates(b["u"], *states), strict=True):
            b.balance(state, rate)


def plant_of(rates, **initial):
    plant = rsr.Flowsheet()
    plant.parameter("u", 0)
    plant.add("s", Equations(rates, **initial))
    return plant


@pytest.mark.parametrize("nothing", [lambda x: x - x, lambda x: 0.1 * x + 0.2 * x - 0.3 * x])
def test_a_coefficient_that_cancels_determines_nothing(nothing):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.first = pyo.Constraint(expr=nothing(m.x) + m.y == 1)
    m.second = pyo.Constraint(expr=m.y == 2)
    with pytest.raises(rsr.InputError, match="nothing determines x"):
        rsr.steady_state(rsr.Flowsheet.from_pyomo(m))
    m.second.set_value(m.x**3 + m.x + m.y == 11)
    state = rsr.steady_state(rsr.Flowsheet.from_pyomo(m))
    assert (state["x"], state["y"]) == pytest.approx((2, 1))


def test_a_long_interval_is_not_taken_for_a_failure():
    plant = plant_of(lambda u, x, y: (y, -x), x=1, y=0)
    assert rsr.simulate(plant, 2000, times=[])["s.x"][-1] == pytest.approx(np.cos(2000), abs=1e-3)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_an_interrupt_is_not_taken_for_a_failed_step():
    plant = plant_of(lambda u, x, y: (y, -x), x=1, y=0)
    rsr.simulate(plant, 1)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
        with pytest.raises(KeyboardInterrupt):
            rsr.simulate(plant, 50_000)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_a_stop_between_two_reports_is_seen():
    plant = plant_of(lambda u, x, y: (y, -x), x=1, y=0)
    run = rsr.simulate(plant, 6, times=[0.5], stop={"s.x": (-0.5, None)})
    assert run.time == pytest.approx([0, 0.5, 2 * np.pi / 3])


def test_an_undamped_oscillation_is_never_called_stable():
    for a, b in np.random.default_rng(0).uniform(0.1, 1, (8, 2)).tolist():
        plant = plant_of(lambda u, x, y, a=a, b=b: (a * x + 3 * y, -b * x - x - a * y), x=0, y=0)
        with pytest.warns(UserWarning, match="Stability is unknown"):
            assert rsr.steady_state(plant).stable is None


def test_threads_can_share_a_plant_and_leave_standard_error_as_it_was():
    plant, before = plant_of(lambda u, x, y: (y, u - x), x=1, y=0), sys.stderr
    rsr.simulate(plant, 1)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            list(pool.map(lambda until: rsr.simulate(plant, until), range(50, 58)))
            assert sys.stderr is before


def test_a_sweep_on_threads_gives_the_serial_table():
    plant, values = starter.build(), {"feed.flow[A]": range(55, 63)}
    with ThreadPoolExecutor(4) as pool:
        assert rsr.sweep(plant, values, executor=pool).equals(rsr.sweep(plant, values))


@pytest.mark.parametrize("horizon", [1.0, 1e-3, 4e-4])
def test_an_exported_model_has_even_samples_however_short(horizon):
    model = plant_of(lambda u, x: [u], x=0).to_pyomo(horizon=horizon, elements=30, inputs=["u"])
    assert np.diff(model.time.get_finite_elements()) == pytest.approx(horizon / 30, rel=1e-9)
    for k in model.samples:
        model.u[k].fix(k**2 / horizon)
    model.cost = pyo.Objective(expr=0)
    pyo.SolverFactory("rsr_ipopt").solve(model)
    assert model.s.x[horizon].value == pytest.approx(np.mean(np.arange(30) ** 2))


def test_samples_too_short_for_pyomo_are_refused():
    with pytest.raises(rsr.InputError, match="smaller unit of time"):
        plant_of(lambda u, x: [u], x=0).to_pyomo(horizon=1e-5, elements=30)
