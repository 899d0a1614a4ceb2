import pickle

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import rsr_pyomo as rsr
from models import cstr_level, two_reactors_column

INPUTS = {"T_c": rsr.Input(290, 302), "F_out": rsr.Input(0.05, 0.15)}
TUNING = {"track": {"c_A": 1e4, "h": 1e2}, "horizon": 4, "period": 1}
MEASURE = {"c_A": 1e-3, "T": 0.1, "h": 1e-3}
EXACT = dict.fromkeys(MEASURE, rsr.Sensor(0))


@pytest.fixture(scope="module")
def plant():
    return cstr_level.build()


@pytest.fixture(scope="module")
def nominal(plant):
    return rsr.steady_state(plant)


@pytest.mark.parametrize(
    ("kind", "design"),
    [
        ("OffsetFreeMPC", {"outputs": ["c_A", "T"], "inputs": ["F_out"]}),
        ("OffsetFreeMPC", {"inputs": ["k0", "T_c", "F_in"]}),
        ("NMPC", {"states": ["c_A", "T", "reactor.volume"]}),
        ("LinearMPC", {"outputs": ["c_A", "T"], "inputs": ["F_out"]}),
    ],
)
def test_no_offset_under_a_wrong_rate_constant(plant, nominal, kind, design):
    model = rsr.with_disturbances(plant, **design)
    run = rsr.closed_loop(
        plant.copy({"k0": 0.9 * nominal["k0"]}),
        getattr(rsr, kind)(model, INPUTS, **TUNING),
        estimator=rsr.EKF(model, MEASURE, period=1),
        sensors=EXACT,
        until=40,
    )
    assert run.failures == 0
    assert (run.final["c_A"], run.final["h"]) == pytest.approx((nominal["c_A"], 0.659), abs=1e-6)


def test_plain_nmpc_keeps_an_offset(plant, nominal):
    slower = plant.copy({"k0": 0.9 * nominal["k0"]})
    run = rsr.closed_loop(slower, rsr.NMPC(plant, INPUTS, **TUNING), until=40)
    assert abs(run.final["c_A"] - nominal["c_A"]) > 1e-3


def test_more_inputs_than_set_points_with_mhe():
    plant = two_reactors_column.build()
    model = rsr.with_disturbances(plant, outputs=["T2"])
    inputs = {"Qc1": rsr.Input(20, 150, rate=20), "Qc2": rsr.Input(20, 150, delay="6 min")}
    run = rsr.closed_loop(
        plant.copy({"UA": 4000}),
        rsr.OffsetFreeMPC(
            model,
            inputs,
            track={"T2": 1},
            weights=dict.fromkeys(inputs, 1e-4),
            horizon=3,
            period="6 min",
        ),
        estimator=rsr.MHE(model, {"T2": 0.01}, period="6 min", horizon=2),
        sensors={"T2": rsr.Sensor(0)},
        until=7,
    )
    assert run.failures == 0
    assert run.final["T2"] == pytest.approx(rsr.steady_state(plant)["T2"], abs=1e-3)


def test_undetectable_disturbances_are_refused_by_name(plant):
    model = rsr.with_disturbances(plant, outputs=["h"])
    with pytest.raises(rsr.InputError, match=r"rank 3 of 4.*reactor.volume.*bias\[h\]"):
        rsr.EKF(model, {"h": 1e-3}, period=1)


@pytest.mark.parametrize("horizon", [1, 5])
def test_any_horizon_gives_the_lqr_move(plant, nominal, horizon):
    sampled = rsr.linearize(plant, list(INPUTS), list(MEASURE)).sampled(1)
    A, B, C = (frame.to_numpy() for frame in (sampled.A, sampled.B, sampled.C))
    Q, R = C.T @ np.diag([1e4, 0.1, 1e2]) @ C, np.diag([0.5, 1e3])
    P = solve_discrete_are(A, B, Q, R)
    x = np.array([0.02 * nominal[name] for name in sampled.states])
    controller = rsr.OffsetFreeMPC(
        rsr.linear_plant(plant),
        dict.fromkeys(INPUTS, rsr.Input(None, None)),
        **TUNING | {"horizon": horizon},
        weights={"T": 0.1, "T_c": 0.5, "F_out": 1e3},
        move_weight=0,
        collocation=rsr.Collocation(points=6),
    )
    move = controller.step({name: 1.02 * nominal[name] for name in sampled.states})
    expected = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A @ x)
    assert [move[name] - nominal[name] for name in INPUTS] == pytest.approx(expected, rel=1e-5)


def test_the_target_is_a_steady_state_within_the_limits(plant, nominal):
    controller = rsr.OffsetFreeMPC(plant, INPUTS, **TUNING, limits={"T": (None, 327)})
    with pytest.raises(rsr.InputError, match="no target"):
        _ = controller.target
    assert controller.step(nominal, setpoints={"c_A": 0.9}).message == ""
    steady = rsr.steady_state(plant.copy({"T_c": controller.target["T_c"]}))
    assert steady["c_A"] == pytest.approx(0.9)
    move = controller.step(nominal, setpoints={"c_A": 0.5})
    assert move.ok
    assert "c_A can be held at" in move.message
    assert controller.target["T"] == pytest.approx(327, abs=1e-4)


def test_without_a_steady_state_the_move_is_a_marked_fallback(plant, nominal):
    state = {name: nominal[name] for name in rsr.check(plant).states}
    move = rsr.OffsetFreeMPC(plant, INPUTS, **TUNING).step(state | {"F_in": 0.2})
    assert not move.ok
    assert "No steady target" in move.message
    assert dict(move) == pytest.approx({"T_c": 300, "F_out": 0.1})


def test_it_resumes_with_the_same_moves(plant, nominal, tmp_path):
    controller, restored = (rsr.OffsetFreeMPC(plant, INPUTS, **TUNING) for _ in range(2))
    controller.step(nominal, setpoints={"c_A": 0.89})
    controller.save(tmp_path / "controller.json")
    restored.restore(tmp_path / "controller.json")
    twin, state = pickle.loads(pickle.dumps(controller)), rsr.steady_state(plant.copy({"T_c": 299}))
    twin.prepare()
    expected = dict(controller.step(state))
    assert dict(restored.step(state)) == pytest.approx(expected)
    assert dict(twin.step(state)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"track": {}}, "empty"),
        ({"weights": {"h": 1}}, "tracked"),
        ({"weights": {"T": -1}}, "above 0"),
        ({"weights": {"TT": 1}}, "Unknown"),
    ],
)
def test_bad_tuning(plant, options, words):
    with pytest.raises(rsr.InputError, match=words):
        rsr.OffsetFreeMPC(plant, INPUTS, **TUNING | options)
