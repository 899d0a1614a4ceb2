import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import rsr_pyomo as rsr
from models.two_reactions import build, priced
from rsr_pyomo import learning

pytestmark = [pytest.mark.needs("jax", "optax"), pytest.mark.filterwarnings("ignore:.*is outside")]

SIGNALS = {"inputs": "c_Af", "outputs": ["c_A", "c_B"]}
FEEDS = {"c_Af": (0.5, 2.5)}
OPTIMUM = 1.63485


def effort(adam, refine, **options):
    """Each optimiser is compiled anew for each model, so most of these use only one."""
    return learning.Training(adam_steps=adam, refine_steps=refine, window=30, **options)


@pytest.fixture(scope="module")
def black_box(data):
    return learning.black_box(data, **SIGNALS, hidden=6, training=effort(200, 60))


@pytest.fixture(scope="module")
def koopman(data):
    return learning.koopman(data, **SIGNALS, hidden=4, lifted=2, training=effort(400, 0))


@pytest.fixture(scope="module")
def corrected(data):
    return learning.hybrid(
        build("first"), data, **SIGNALS, past=2, hidden=4, substeps=1, training=effort(0, 25)
    )


@pytest.fixture(scope="module")
def rates(data):
    """The second reaction's rate is unknown, and its product is not measured."""
    plant = build().copy({"k2": 0, "k3": 0})
    plant.add("missing", rsr.Reaction("3 B -> C", rate=plant.parameter("r", 0.0)))
    options = {"unknown": "r", "features": ["c_B", "c_C"], "hidden": 3}
    return learning.hybrid(plant, data, **SIGNALS, **options, training=effort(0, 40))


@pytest.fixture(params=["black_box", "koopman", "corrected"])
def sampled(request):
    return request.getfixturevalue(request.param)


def replayed(model, data, start):
    """The model's Pyomo form, simulated on the data's inputs."""
    later = data.loc[start:, ["c_Af"]]
    later.index = later.index - start
    state = model.state(data.loc[:start])
    return rsr.simulate(model.flowsheet(), later.index[-1], steps=later, start=state, times=[])


def test_the_pyomo_form_equals_the_trained_form(sampled, data):
    predicted = sampled.predict(data, start=225)
    run = replayed(sampled, data, 225)
    np.testing.assert_allclose(run.to_pandas("c_A", "c_B"), predicted, rtol=0, atol=1e-10)


def test_numpy_repeats_the_validation_error_that_jax_found(sampled, data):
    runs = [sampled.predict(data.loc[: t + 29], start=t) for t in (225, 255, 285)]
    gaps = (pd.concat(runs) - data[["c_A", "c_B"]]) / data.loc[:224].std(ddof=0)
    assert np.sqrt(np.nanmean(gaps**2)) == pytest.approx(sampled.validation_error, abs=1e-10)
    assert sampled.validation_error < 0.1 < sampled.to_pandas()["validation"].iloc[0]


def test_the_optimum_needs_more_than_a_good_prediction(black_box, koopman):
    curved, straight = (
        rsr.optimize(priced(model.flowsheet()), minimize="cost", free=FEEDS)
        for model in (black_box, koopman)
    )
    assert curved["c_Af"] == pytest.approx(OPTIMUM, abs=0.15) and curved.stable
    assert straight["c_Af"] in (pytest.approx(0.5), pytest.approx(2.5))


def test_continuation_follows_the_fixed_points(black_box):
    branch = rsr.trace(black_box.flowsheet(), "c_Af", (1.0, 2.0))
    end = {name: branch[name][-1] for name in ("c_Af", "c_A", "c_B")}
    assert end["c_Af"] == pytest.approx(2.0)
    held = black_box.predict(pd.DataFrame({"time": range(20), **end}))
    np.testing.assert_allclose(held["c_B"], end["c_B"], atol=1e-7)


def test_nmpc_and_pyomo_step_a_sampled_model_exactly(black_box, data):
    model, state = black_box.flowsheet(), black_box.state(data)
    inputs = {"c_Af": rsr.Input(0.5, 2.5)}
    control = rsr.NMPC(model, inputs, track={"c_B": 1}, setpoints={"c_B": 1.2}, horizon=4, period=2)
    run = rsr.simulate(model, 2, steps=dict(control.step(state)), start=state)
    assert control.prediction["c_B"][1] == pytest.approx(run.final["c_B"], abs=1e-8)

    m = model.to_pyomo(horizon=4, elements=2, inputs=["c_Af"])
    m.c_Af[0].fix(2.0)
    m.c_Af[1].fix(1.0)
    m.objective = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(pyo.SolverFactory("rsr_ipopt").solve(m))
    run = rsr.simulate(model, 4, steps={"c_Af": {0: 2.0, 2: 1.0}})
    assert pyo.value(m.c_B[4]) == pytest.approx(run.final["c_B"], abs=1e-8)
    with pytest.raises(rsr.InputError, match="only at multiples of its sample time"):
        rsr.simulate(model, 2.5)


def test_a_black_box_controls_the_true_plant_through_a_filter(black_box):
    model = black_box.flowsheet()
    inputs = {"c_Af": rsr.Input(0.6, 2.4)}
    control = rsr.NMPC(model, inputs, track={"c_B": 1}, setpoints={"c_B": 1.2}, horizon=8, period=1)
    observer = rsr.EKF(model, {"c_A": 1e-4, "c_B": 1e-3}, period=1)
    run = rsr.closed_loop(build(), control, estimator=observer, until=30)
    assert run.events.empty and run.final["c_B"] == pytest.approx(1.2, abs=0.01)


def test_a_hybrid_learns_the_missing_rate(rates, data):
    model = rates.flowsheet()
    best = rsr.optimize(model, minimize="cost", free=FEEDS)
    assert best["c_Af"] == pytest.approx(OPTIMUM, abs=0.05)
    true = rsr.steady_state(build().copy({"c_Af": best["c_Af"]}))
    assert best["r"] == pytest.approx(0.01 * true["c_B"] ** 3 - 0.05 * true["c_C"], rel=0.03)
    # Here the trained form is Runge-Kutta steps, and the flowsheet is the equations themselves.
    predicted = rates.predict(data, start=225)["c_B"]
    np.testing.assert_allclose(replayed(rates, data, 225)["c_B"], predicted, atol=2e-4)


def test_the_network_in_a_flowsheet_is_the_trained_one(rates, tmp_path):
    rates.save(tmp_path / "model.json")
    saved = json.loads((tmp_path / "model.json").read_text())
    w = {name: np.array(value) for name, value in saved["weights"].items()}
    scaling = saved["structure"]["features"]
    state = rsr.steady_state(rates.flowsheet())
    seen = (np.array([state["c_B"], state["c_C"]]) - scaling["mean"]) / scaling["spread"]
    output = w["W1"] @ np.tanh(w["W0"] @ seen + w["b0"]) + w["b1"]
    assert state["r"] == pytest.approx(rates._recurrence._reach[0] * output[0], abs=1e-12)


def test_a_hybrid_controls_the_true_plant(rates):
    inputs, model = {"c_Af": rsr.Input(0.5, 2.5)}, rates.flowsheet()
    control = rsr.NMPC(model, inputs, minimize="cost", terminal=True, horizon=12, period=3)
    observer = rsr.EKF(model, {"c_A": 1e-3, "c_B": 1e-3}, period=3)
    run = rsr.closed_loop(build(), control, estimator=observer, until=75)
    assert run.events.empty
    settled = run.to_pandas("c_Af", "cost").loc[15:72].mean()  # the sensors are noisy
    assert settled["c_Af"] == pytest.approx(OPTIMUM, abs=0.05)
    assert settled["cost"] == pytest.approx(-70.0649, abs=0.2)


def test_a_bounded_unknown_with_a_history_in_an_implicit_pyomo_model(data):
    m = pyo.ConcreteModel()
    m.t, m.c_Af = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=1.5, mutable=True)
    m.k, m.c_A, m.rate = pyo.Var(bounds=(0, 3)), pyo.Var(m.t), pyo.Var(m.t, initialize=0.1)
    m.k.fix(0.6)
    m.d = DerivativeVar(m.c_A)
    m.flow = pyo.Constraint(m.t, rule=lambda m, t: m.d[t] == (m.c_Af - m.c_A[t]) / 10 - m.rate[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(m.rate[t]) == pyo.exp(m.k * m.c_A[t]))
    plant = rsr.Flowsheet.from_pyomo(m, time="min")
    options = {"unknown": "k", "past": 1, "hidden": 2, "substeps": 1, "training": effort(0, 8)}
    model = learning.hybrid(plant, data, inputs="c_Af", outputs="c_A", **options)
    assert model.validation_error < 0.02
    predicted = model.predict(data, start=280)["c_A"]
    np.testing.assert_allclose(replayed(model, data, 280)["c_A"], predicted, rtol=0, atol=1e-9)


def test_leaving_the_training_range_warns(black_box, rates, data):
    with pytest.warns(UserWarning, match="c_Af = 4 is outside"):
        black_box.predict(data.assign(c_Af=4.0))
    with pytest.warns(UserWarning, match="c_Af = 2.7 is outside"):
        rsr.steady_state(black_box.flowsheet().copy({"c_Af": 2.7}))
    with pytest.warns(UserWarning, match="c_B = .* is outside"):
        rsr.steady_state(rates.flowsheet().copy({"c_Af": 3.5}))


def test_saved_and_pickled_models_predict_the_same(sampled, corrected, data, tmp_path):
    sampled.save(tmp_path / "model.json")
    loaded = learning.load(
        tmp_path / "model.json", build("first") if sampled is corrected else None
    )
    twin = pickle.loads(pickle.dumps(loaded))
    assert twin.predict(data).equals(sampled.predict(data)) and repr(twin) == repr(sampled)
    flowsheet = pickle.loads(pickle.dumps(twin.flowsheet()))
    assert rsr.steady_state(flowsheet)["c_B"] == rsr.steady_state(sampled.flowsheet())["c_B"]


def test_a_wrong_or_damaged_file_is_refused(corrected, black_box, tmp_path):
    path = tmp_path / "model.json"
    corrected.save(path)
    other = build("first")
    other.add("again", rsr.Reaction("A -> B", rate=lambda s: s.c["A"]))
    for plant, message in [(None, "with its plant"), (build(), "another"), (other, "another")]:
        with pytest.raises(rsr.InputError, match=message):
            learning.load(path, plant)
    black_box.save(path)
    saved = json.loads(path.read_text())
    saved["weights"]["W0"].pop()
    path.write_text(json.dumps(saved))
    with pytest.raises(rsr.InputError, match="not a whole learned model"):
        learning.load(path)


def test_without_jax_a_model_is_used_and_training_says_what_to_install(black_box, tmp_path):
    black_box.save(tmp_path / "model.json")
    script = """if True:
        import sys
        sys.modules["jax"] = sys.modules["optax"] = None
        import rsr_pyomo as rsr
        print(rsr.steady_state(rsr.learning.load(sys.argv[1]).flowsheet())["c_B"])
        rsr.learning.black_box({}, inputs="u", outputs="y")
    """
    command = [sys.executable, "-c", script, tmp_path / "model.json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert float(done.stdout) == pytest.approx(rsr.steady_state(black_box.flowsheet())["c_B"])
    assert "InputError" in done.stderr and "[learn]" in done.stderr


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"inputs": "c_Bf"}, "no column 'c_Bf'"),
        (lambda d: d, {"inputs": "c_A"}, "no column twice"),
        (lambda d: d, {"past": 0}, "past must be"),
        (lambda d: d, {"hidden": 2.5}, "hidden must be"),
        (lambda d: d, {"training": {"seed": 1}}, "learning.Training"),
        (lambda d: d.assign(c_Af=1.0), {}, "'c_Af' does not vary"),
        (lambda d: d.reset_index(drop=True), {}, "named 'time'"),
        (lambda d: d.iloc[:24], {"past": 20}, "too short"),
    ],
)
def test_bad_input(data, change, options, message):
    with pytest.raises(rsr.InputError, match=message):
        learning.black_box(change(data), **SIGNALS | options)
