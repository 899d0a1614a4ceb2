import copy
import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import expm

import rsr_pyomo as rsr
from models import cstr_level, two_reactors_column
from rsr_pyomo.estimation.filters import mhe
from rsr_pyomo.flowsheet.variants import _derive

PERIOD = 0.5
MEASURE = {"y": 0.05, "b": 0.2}
TUNING = {
    "period": PERIOD,
    "noise": {"a": 0.03, "b": 0.01},
    "estimate": {"d": 0.02},
    "uncertainty": {"a": 0.5, "b": 0.3, "d": 0.4},
}
FINE = rsr.Collocation(points=6)


def linear_dae():
    """a' = u + d - a and b' = s - 2 b, where s + r = 3 a and s - r = a - b; y = s + u / 2."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.d = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0.5)
    m.s, m.r = pyo.Var(m.t), pyo.Var(m.t)
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.u + m.d - m.a[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.s[t] - 2 * m.b[t])
    m.sum = pyo.Constraint(m.t, rule=lambda m, t: m.s[t] + m.r[t] == 3 * m.a[t])
    m.gap = pyo.Constraint(m.t, rule=lambda m, t: m.s[t] - m.r[t] == m.a[t] - m.b[t])
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.s[t] + m.u / 2)
    return rsr.Flowsheet.from_pyomo(m)


@pytest.fixture(scope="module")
def plant():
    return linear_dae()


@pytest.fixture(params=["EKF", "MHE"])
def make(request, plant):
    extra = {"horizon": 3, "collocation": FINE} if request.param == "MHE" else {}
    kind = getattr(rsr, request.param)
    return lambda **options: kind(plant, MEASURE, **TUNING | extra | options)


def data(count=12, seed=0):
    random = np.random.default_rng(seed)
    return [
        ({"y": 2 + random.normal(), "b": 1 + random.normal()}, {"u": random.uniform(0, 2)})
        for _ in range(count)
    ]


def kalman(samples, exponential=expm):
    """The textbook filter on (a, b, d)."""
    bordered = np.array([[-1, 0, 1, 1], [2, -2.5, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
    step = exponential(PERIOD * bordered)
    A, B = step[:3, :3], step[:3, 3]
    rows = {"y": ([2, -0.5, 0], 0.5), "b": ([0, 1, 0], 0)}
    x, P = np.array([1, 0.5, 0]), np.diag([0.5, 0.3, 0.4]) ** 2
    for k, (readings, inputs) in enumerate(samples):
        if k:
            x, P = A @ x + B * inputs["u"], A @ P @ A.T + np.diag([0.03, 0.01, 0.02]) ** 2
        if names := [name for name, value in readings.items() if np.isfinite(value)]:
            C = np.array([rows[name][0] for name in names])
            y = np.array([readings[name] - rows[name][1] * inputs["u"] for name in names])
            R = np.diag([MEASURE[name] for name in names]) ** 2
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
            x, P = x + K @ (y - C @ x), P - K @ C @ P
        yield x, P


def assert_equal(estimate, x, P):
    assert estimate.ok, estimate.message
    assert [estimate[name] for name in "abd"] == pytest.approx(x, abs=1e-6)
    assert [estimate.deviation[name] for name in "abd"] == pytest.approx(np.sqrt(P.diagonal()))


def test_equals_the_kalman_filter_on_a_linear_dae(make, plant):
    assert rsr.check(plant).algebraics
    estimator, samples = make(), data()
    for sample, (x, P) in zip(samples, kalman(samples), strict=True):
        estimate = estimator.step(*sample)
        assert_equal(estimate, x, P)
    slope = np.array([2, -0.5, 0])
    assert estimate.deviation["y"] == pytest.approx(np.sqrt(slope @ P @ slope))
    assert (estimate.estimated, estimate.message) == (("d",), "")
    assert "deviation" in repr(estimate)
    assert "<table" in estimate._repr_html_()


@pytest.mark.parametrize("kind", [rsr.EKF, rsr.MHE])
def test_a_sampled_model(plant, kind):
    sampled = _derive(plant, lambda dae: dataclasses.replace(dae, sample_time=0.25, _cache={}))
    estimator, samples = kind(sampled, MEASURE, **TUNING), data(5)
    two_steps = kalman(samples, lambda M: np.linalg.matrix_power(np.eye(4) + M / 2, 2))
    for sample, expected in zip(samples, two_steps, strict=True):
        assert_equal(estimator.step(*sample), *expected)
    with pytest.raises(rsr.InputError, match="multiples"):
        kind(sampled, MEASURE, period=0.3)


def test_missing_and_multi_rate_readings(make):
    estimator, samples = make(), data()
    samples[2][0]["y"], samples[4][0]["y"], samples[5][0]["y"] = np.nan, np.inf, -np.inf
    for k, (readings, _) in enumerate(samples):
        if k % 3:
            del readings["b"]
    for k, (sample, expected) in enumerate(zip(samples, kalman(samples), strict=True)):
        estimate = estimator.step(*sample)
        assert_equal(estimate, *expected)
        assert ("reading of y" in estimate.message) == (k in (2, 4, 5))


@pytest.mark.parametrize("lag", [1, 5])  # inside and outside the window of MHE
def test_a_late_reading_counts_when_it_was_taken(make, lag):
    estimator, samples = make(), data()
    for k, (readings, inputs) in enumerate(samples):
        late = {"b": samples[k - lag][0]["b"]} if k >= lag else {}
        estimate = estimator.step({"y": readings["y"], **late}, inputs, age={"b": lag * PERIOD})
    for readings, _ in samples[-lag:]:
        del readings["b"]
    assert_equal(estimate, *list(kalman(samples))[-1])


def test_too_late_a_reading_is_dropped_and_memory_is_flat(make):
    estimator, sizes = make(max_age=2 * PERIOD), []
    assert "first sample" in estimator.step({"y": 1}, age={"y": PERIOD}).message
    for sample in data(16):
        estimator.step(*sample)
        sizes.append(len(pickle.dumps(estimator)))
    assert sizes[-1] <= 1.01 * sizes[6]
    assert "max_age" in estimator.step({"y": 1}, age={"y": 3 * PERIOD}).message


def test_settled_uncertainty_is_the_limit_of_the_recursion(plant):
    estimator = rsr.EKF(plant, MEASURE, **TUNING | {"uncertainty": "settled"})
    P = list(kalman(data(200)))[-1][1]
    for sample in data(3):
        assert estimator.step(*sample).deviation["d"] == pytest.approx(np.sqrt(P[2, 2]))


def test_bounds_give_the_likeliest_estimate_within_them(make):
    samples = [({"y": 6.0}, {"u": 1.0})]
    ((x, P),) = kalman(samples)
    slope = np.array([2, -0.5, 0])  # of s
    expected = x + P @ slope * (3 - slope @ x) / (slope @ P @ slope)
    estimate = make(bounds={"s": (None, 3)}).step(*samples[0])
    assert [estimate[name] for name in "abd"] == pytest.approx(expected, abs=1e-6)


def test_mhe_keeps_bounds_over_its_whole_window(plant):
    """A bound that is active only in the past moves MHE's estimate, and not the filter's."""
    finals = []
    for kind in (rsr.EKF, rsr.MHE):
        for bounds in (None, {"b": (0.45, None)}):
            estimator = kind(plant, {"b": 0.01}, **TUNING | {"bounds": bounds})
            estimator.step({})
            finals.append(estimator.step({"b": 0.46}, {"u": 8})["a"])
    assert finals[0] == pytest.approx(finals[1])
    assert finals[0] == pytest.approx(finals[2], abs=1e-3)
    assert abs(finals[3] - finals[2]) > 1e-2


def test_mhe_finds_the_likeliest_state_where_one_linearisation_does_not():
    plant = linear_dae()
    plant.output("cube", lambda v: v["a"] ** 3)
    options = {"period": 1, "uncertainty": {"a": 1}}
    assert rsr.MHE(plant, {"cube": 1e-3}, **options).step({"cube": 8})["a"] == pytest.approx(2)
    assert rsr.EKF(plant, {"cube": 1e-3}, **options).step({"cube": 8})["a"] > 3


def test_saved_pickled_and_copied_estimators_go_on_alike(make, tmp_path):
    estimator, samples, restored = make(), data(), make()
    for sample in samples[:6]:
        estimator.step(*sample)
    estimator.save(tmp_path / "state.json")
    restored.restore(tmp_path / "state.json")
    twins = [restored, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))]
    for sample in samples[6:9]:
        expected = pickle.loads(pickle.dumps(estimator.step(*sample, age={"b": 4 * PERIOD})))
        for twin in twins:
            assert dict(twin.step(*sample, age={"b": 4 * PERIOD})) == pytest.approx(dict(expected))


def test_restore_refuses_other_and_damaged_files(plant, tmp_path):
    path, estimator = tmp_path / "state.json", rsr.EKF(plant, MEASURE, **TUNING)
    estimator.save(path)
    others = {
        "method": rsr.MHE(plant, MEASURE, **TUNING),
        "period": rsr.EKF(plant, MEASURE, **TUNING | {"period": 1}),
        "noise": rsr.EKF(plant, MEASURE, **TUNING | {"noise": 0.1}),
        "parameter values": rsr.EKF(plant.copy({"u": 2}), MEASURE, **TUNING),
        "plant": rsr.EKF(cstr_level.build(), {"T": 1}, period=PERIOD),
    }
    for reason, other in others.items():
        with pytest.raises(rsr.InputError, match=reason):
            other.restore(path)
    saved = json.loads(path.read_text())
    for damage in ({"samples": []}, {"samples": [[1]]}, {"noise": [None] * 3}, {"setup": 1}):
        path.write_text(json.dumps(saved | damage))
        with pytest.raises(rsr.InputError):
            estimator.restore(path)
    assert_equal(estimator.step(*data()[0]), *next(kalman(data())))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"measure": {"yy": 1}}, "Did you mean 'y'"),
        ({"measure": {"y": 0}}, "above 0"),
        ({"measure": ["y"]}, "standard deviation"),
        ({"period": 0}, "period"),
        ({"noise": {"y": 1}}, "takes no noise"),
        ({"noise": {"q*": 1}}, "Unknown state"),
        ({"noise": -1}, "at least 0"),
        ({"estimate": ["a"]}, "not a parameter"),
        ({"estimate": "d"}, "or a list"),
        ({"uncertainty": "setled"}, "uncertainty"),
        ({"bounds": {"a": (2, 1)}}, "reversed"),
        ({"bounds": [0, 1]}, "by name"),
        ({"reject": 0}, "above 0"),
        ({"horizon": 0}, "whole number"),
    ],
)
def test_bad_set_up(plant, options, words):
    with pytest.raises(rsr.InputError, match=words):
        rsr.MHE(plant, **{"measure": MEASURE, "period": 1} | options)


def test_a_refused_step_changes_nothing(make):
    estimator, samples = make(), data(2)
    estimator.step(*samples[0])
    for arguments in ([{"a": 1}], [{"y": "high"}], [[1, 2]], [{}, {"d": 1}], [{}, {"a": 1}]):
        with pytest.raises(rsr.InputError):
            estimator.step(*arguments)
    with pytest.raises(rsr.InputError, match="age"):
        estimator.step({"y": 1}, age={"y": -1})
    assert_equal(estimator.step(*samples[1]), *list(kalman(samples))[-1])


def test_blank_cells_are_missing_readings(make):
    estimate = make().step(pd.Series({"y": pd.NA, "b": None}), {"u": np.nan})
    assert_equal(estimate, *next(kalman([({}, {"u": 1})])))
    assert all(f" {name} is " in estimate.message for name in "ybu")


def test_outliers_are_rejected_on_request(make):
    estimate = make(reject=5).step({"y": 9999, "b": 0.6}, {"u": 1})
    assert "y = 9999 was dropped" in estimate.message
    assert_equal(estimate, *next(kalman([({"b": 0.6}, {"u": 1})])))


@pytest.fixture(scope="module")
def reactor():
    return cstr_level.build()


def test_a_failed_prediction_is_marked_and_the_filter_recovers(reactor):
    estimator = rsr.EKF(reactor, {"T": "0.1 degC", "h": "1 mm"}, period="60 s")
    assert estimator.measure == pytest.approx({"T": 0.1, "h": 1e-3})
    readings = {"T": 324.5, "h": 0.659}
    estimator.step(readings)
    failed = estimator.step(readings, {"F_out": 50})  # the model's tank runs empty
    assert not failed.ok
    assert np.isfinite(list(failed.values())).all()
    for _ in range(5):
        estimate = estimator.step(readings, {"F_out": 0.1})
    assert estimate.ok
    assert estimate["c_A"] == pytest.approx(0.8778, abs=1e-3)


def test_a_failed_window_falls_back_on_the_filter(plant, monkeypatch):
    monkeypatch.setitem(mhe.OPTIONS, "max_iter", 0)
    sample = data()[0]
    estimate = rsr.MHE(plant, MEASURE, **TUNING).step(*sample)
    assert not estimate.ok
    assert "window was not solved" in estimate.message
    assert [estimate[name] for name in "abd"] == pytest.approx(next(kalman([sample]))[0])


@settings(max_examples=12)
@given(st.lists(st.tuples(st.floats(), st.floats()), min_size=1, max_size=4))
def test_no_reading_breaks_the_filter(reactor, readings):
    estimator = rsr.EKF(reactor, {"T": 0.1, "h": 1e-3}, period=1, estimate=["U"])
    for T, h in readings:
        estimate = estimator.step({"T": T, "h": h})
        assert np.isfinite(list(estimate.values())).all()
        assert min(estimate["c_A"], estimate["h"], estimate["T"]) >= -1e-6


@pytest.mark.parametrize("kind", [rsr.EKF, rsr.MHE])
def test_composition_and_fouling_from_three_temperatures(kind):
    plant, random = two_reactors_column.build(), np.random.default_rng(1)
    run = rsr.simulate(plant, 1.5, steps={"UA": 3500, "Qc1": 90}, times=np.arange(30) * 0.05)
    measure = {"T1": 0.1, "T2": 0.1, "Tf": 0.1}
    noise = {"*.T*": 0.01, "*.x[*]": 1e-4}
    options = {"horizon": 4} if kind is rsr.MHE else {}
    estimator = kind(plant, measure, period="3 min", noise=noise, estimate={"UA": 50}, **options)
    for k in range(len(run.time)):
        readings = {name: run[name][k] + 0.1 * random.normal() for name in measure}
        estimate = estimator.step(readings, {"Qc1": 90})
        assert estimate.ok, estimate.message
    assert estimate.deviation["UA"] < 300
    for name in ("UA", "xB"):
        assert abs(estimate[name] - run[name][-1]) < 3 * estimate.deviation[name]


@pytest.mark.parametrize("slip", [1e15, 1e30, -1e300])
def test_absurd_readings_and_inputs_leave_no_trace(make, slip):
    estimator, samples = make(), data(6)
    given = copy.deepcopy(samples)
    for k in (0, 3):
        given[k][0]["y"] = slip
        del samples[k][0]["y"]
    given[4][1]["u"], samples[4][1]["u"] = slip, samples[3][1]["u"]
    for k, (sample, expected) in enumerate(zip(given, kalman(samples), strict=True)):
        estimate = estimator.step(*sample)
        assert_equal(estimate, *expected)
        assert (f"= {slip:g}" in estimate.message) == (k in (0, 3, 4))


def test_a_reading_far_from_a_mere_guess_is_believed(plant):
    samples = [({"y": 1e8}, {"u": 1.0})]
    assert_equal(rsr.EKF(plant, MEASURE, **TUNING).step(*samples[0]), *next(kalman(samples)))


def test_the_horizon_has_a_limit_that_falls_with_the_size_of_the_plant(plant):
    assert rsr.MHE(plant, MEASURE, period=1, horizon=100_000).horizon == 100_000
    with pytest.raises(rsr.InputError, match=r"horizon .* 100000"):
        rsr.MHE(plant, MEASURE, period=1, horizon=100_001)
    with pytest.raises(rsr.InputError, match=r"horizon must be at most .* unknowns"):
        rsr.MHE(two_reactors_column.build(), {"T1": 1}, period=1, horizon=100_000)


def test_an_option_that_is_assigned_is_a_warning(make):
    with pytest.warns(UserWarning, match="Assigning reject has no effect"):
        make().reject = 3
