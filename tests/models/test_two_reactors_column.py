"""Against independently calculated check values for Ravi and Kaisare's plant."""

import inspect

import numpy as np
import pytest

import rsr_pyomo as rsr
from models import two_reactors_column

INPUTS = {
    "Qc1": rsr.Input(50, 100, rate=10),
    "Qc2": rsr.Input(50, 100, rate=10),
    "Fb": rsr.Input(10, 60, rate=20),
}


@pytest.fixture(scope="module")
def plant():
    return two_reactors_column.build()


def test_the_model_file_is_short():
    assert len(inspect.getsource(two_reactors_column).splitlines()) < 60


@pytest.mark.parametrize(
    ("coolant", "Fb", "T1", "T2", "xB", "profit"),
    [
        (75, 60, 361.278508, 374.016315, 0.389158, -4.95149),
        (50, 60, 363.208607, 383.434536, 0.524934, 44.48805),
        (50, 20, 363.208607, 383.434536, 0.765018, -4.09892),
        (50, 10, 363.208607, 383.434536, 0.743271, -27.70188),
    ],
)
def test_steady_states(plant, coolant, Fb, T1, T2, xB, profit):
    state = rsr.steady_state(plant.copy({"Qc1": coolant, "Qc2": coolant, "Fb": Fb}))
    assert (state["T1"], state["T2"], state["xB"]) == pytest.approx((T1, T2, xB), abs=5.1e-7)
    assert state["profit"] == pytest.approx(profit, abs=5.1e-6)


def test_the_nominal_state(plant):
    state = rsr.steady_state(plant)
    values = state["Tf"], state["column.top.x[A]"], state["column.top.x[B]"]
    assert values == pytest.approx((305.441339, 0.898613, 0.101360), abs=5.1e-7)
    rates = state.eigenvalues.real
    assert (len(rates), state.stable) == (18, True)
    assert (rates[0], rates[-1], rates.sum()) == pytest.approx(
        (-0.862437, -25.950059, -133.049977), abs=5.1e-7
    )


def test_a_step(plant):
    run = rsr.simulate(
        plant, 5, steps={"Qc1": 50, "Qc2": 50, "Fb": 30}, times=[0.5], tolerance=1e-11
    )
    expected = [[362.360463, 374.736466, 0.502656], [363.208566, 382.245916, 0.699102]]
    assert run.to_pandas("T1", "T2", "xB").to_numpy()[1:] == pytest.approx(
        np.array(expected), abs=1e-6
    )


@pytest.mark.parametrize(
    ("setpoint", "samples", "J", "xB", "profit", "Fb"),
    [
        (0.6, 3, 0.021817, 0.451293, -84.21, (40.97, 20.97, 10)),
        (0.6, 10, 0.000340, 0.580572, -324.64, (41.81, 21.81, 10)),
        (0.6, 20, 0, 0.5990, -284.80, (60, 42.07, 22.07)),
        (0.5, 20, 0, 0.4990, 61.44, (60, 58.40, 38.40)),
        (None, 20, None, 0.396734, 386.20, (60, 60, 60)),
    ],
)
def test_one_plan(plant, setpoint, samples, J, xB, profit, Fb):
    objectives = [*([rsr.Terminal("xB", setpoint)] if setpoint else []), rsr.Maximize("profit")]
    # The check values carry the error of two Radau points: 2.2e-5 in xB over three samples.
    collocation = rsr.Collocation(points=2)
    planner = rsr.DRTO(
        plant, INPUTS, objectives, horizons=samples, period="3 min", collocation=collocation
    )
    plan = planner.plan()
    if setpoint:
        assert plan.best[0] ** 2 == pytest.approx(J, abs=2e-5)
    assert plan["xB"][-1] == pytest.approx(xB, abs=2e-5)
    assert plan["profit"][:-1].sum() == pytest.approx(profit, abs=0.1)
    assert plan["Fb"][:3] == pytest.approx(Fb, abs=0.03)
    for coolant in ("Qc1", "Qc2"):
        assert plan[coolant][:3] == pytest.approx((65, 55, 50), abs=0.03)


@pytest.mark.parametrize(
    ("scoring", "chosen"), [("mixed", (9, 3)), ("sum", (3, 3)), ("mean", (20, 20))]
)
def test_the_choice_of_horizon(plant, scoring, chosen):
    objectives = [rsr.Terminal("xB", 0.5), rsr.Maximize("profit")]
    planner = rsr.DRTO(
        plant, INPUTS, objectives, horizons=range(3, 21), period=0.05, scoring=scoring
    )
    assert (planner.plan().horizon, planner.plan(setpoints={"xB": 0.6}).horizon) == chosen


def test_the_benchmarks_closed_loop(plant):
    inputs = {"Qc1": rsr.Input(20, 150), "Qc2": rsr.Input(20, 150), "Fb": rsr.Input(10, 65)}
    weights = {"xB": 1e3, "T1": 1e-2, "T2": 1e-2}
    control = rsr.NMPC(plant, inputs, track=weights, move_weight=1e-2, horizon=20, period=0.05)
    run = rsr.closed_loop(plant, control, until=3, setpoints={"xB": {0: 0.6, 1.5: 0.5}})
    moves = run.moves[list(inputs)].to_numpy()
    assert moves[0] == pytest.approx((75.0067, 74.9869, 14.0567), abs=1e-3)
    cost = 1e3 * np.sum((run["xB"][1:] - run.setpoints["xB"].to_numpy()) ** 2)
    cost += 1e-2 * sum(np.sum((run[name] - run[name][0]) ** 2) for name in ("T1", "T2"))
    cost += 1e-2 * np.sum(np.diff(moves, axis=0, prepend=[[75, 75, 60]]) ** 2)
    assert (cost, run.failures) == (pytest.approx(143.768, rel=1e-4), 0)
