import copy
import pickle

import numpy as np
import pytest

import rsr_pyomo as rsr
from rsr_pyomo.numerics.nlp.ipopt import Ipopt

INPUTS = {"u": rsr.Input(-3, 3, rate=1)}


def nmpc(plant, period=0.25, inputs=INPUTS, **options):
    return rsr.NMPC(plant, inputs, track={"y": 1}, horizon=8, period=period, **options)


def test_the_plant_in_the_loop_is_the_simulated_plant_with_its_dead_time(lags):
    steps = {"d": {0.6: 0.3}}
    run = rsr.closed_loop(
        lags,
        nmpc(lags),
        until=3,
        setpoints={"y": {"15 min": 1}},
        steps=steps,
        input_delays={"u": 0.1},
        period=0.05,
    )
    moves = {time + 0.1: u for time, u in run.moves["u"].items()}
    replay = rsr.simulate(lags, 3, steps=steps | {"u": moves}, times=run.time)
    assert len(run.time) == 61
    assert run["y"] == pytest.approx(replay["y"], abs=1e-6)
    assert run.moves["u"].iloc[0] == pytest.approx(0, abs=1e-6)  # the change is not known ahead
    assert repr(pickle.loads(pickle.dumps(run))) == repr(run)


@pytest.mark.parametrize("estimator_period", [0.1, 0.25, 0.5])
def test_each_part_has_its_own_period(lags, estimator_period):
    planner = rsr.DRTO(
        lags, INPUTS, [rsr.Terminal("y", 1), rsr.Minimize("x1")], horizons=3, period=0.6, first=0.5
    )
    estimator = rsr.EKF(lags, {"y": 1e-3}, period=estimator_period)
    control = rsr.NMPC(lags, INPUTS, track={"y": 10, "x1": 1}, horizon=8, period=0.25)
    run = rsr.closed_loop(lags, control, planner=planner, estimator=estimator, until=4)
    assert np.diff(run.estimates.index) == pytest.approx(estimator_period)
    assert np.diff(run.moves.index) == pytest.approx(0.25)
    first = run.plans[0]
    assert first.time == pytest.approx([1.1, 1.7, 2.3, 2.9])  # it arrives a planner's sample late
    assert abs(run.at(1.25)["y"]) < 0.01
    assert (run.at(2.9)["y"], run.failures) == (pytest.approx(1, abs=0.1), 0)


def test_a_late_plan_starts_where_the_plant_then_is_and_a_new_set_point_replans(lags):
    planner = rsr.DRTO(lags, INPUTS, [rsr.Track("y", 1)], horizons=10, period=0.25)
    run = rsr.closed_loop(lags, nmpc(lags), planner=planner, until=2, setpoints={"y": {1: 0.5}})
    assert [plan.time[0] for plan in run.plans] == [0.25, 1.25]
    assert run.plans[1]["x1"][0] == pytest.approx(run.at(1.25)["x1"], abs=1e-6)
    assert list(run.setpoints["y"]) == [1] * 4 + [0.5] * 4


def test_noise_is_seeded_and_the_arguments_stay_as_they_were(lags):
    control, estimator = nmpc(lags), rsr.EKF(lags, {"y": 0.05}, period=0.25)
    runs = [
        rsr.closed_loop(lags, control, estimator=estimator, until=25, seed=seed)
        for seed in (1, 1, 2)
    ]
    assert runs[0].moves.equals(runs[1].moves)
    assert not runs[0].moves.equals(runs[2].moves)
    assert np.std(runs[0].measurements["y"] - runs[0]["y"][:-1]) == pytest.approx(0.05, rel=0.25)


def test_late_and_slow_readings_and_a_measured_disturbance(lags):
    estimator = rsr.EKF(lags, {"y": 1e-4}, period=0.25)
    sensors = {"y": rsr.Sensor(0, period=1, delay=0.5), "d": rsr.Sensor()}
    run = rsr.closed_loop(
        lags,
        nmpc(lags),
        estimator=estimator,
        sensors=sensors,
        until=5,
        setpoints={"y": 1},
        steps={"d": {1: 0.5}},
    )
    readings = run.measurements["y"].dropna()
    assert list(readings.index) == [0.5, 1.5, 2.5, 3.5, 4.5]
    assert list(readings) == pytest.approx([run.at(time - 0.5)["y"] for time in readings.index])
    assert run["y"][-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("estimated", [True, False])
def test_the_loop_survives_everything_at_once_and_records_each_event(
    recycle, monkeypatch, estimated
):
    plant, inputs = recycle
    random, solve = np.random.default_rng(0), Ipopt.solve

    def unreliable(self, **numbers):
        outcome = solve(self, **numbers)
        status = "Maximum_Iterations_Exceeded" if random.random() < 0.5 else outcome.status
        return type(outcome)(**{**vars(outcome), "status": status})

    monkeypatch.setattr(Ipopt, "solve", unreliable)
    names = ["reactor.T", "reactor.x[A]"]
    sensors = {
        names[0]: rsr.Sensor(0.1, missing=0.3),
        names[1]: rsr.Sensor(1e-3, fault=lambda time, x: np.inf if 1 <= time < 1.15 else x),
    }
    estimator = rsr.EKF(plant, dict(zip(names, (0.1, 1e-3), strict=True)), period=0.1)
    control = rsr.NMPC(plant, inputs, track={"purity": 1e4}, horizon=6, period=0.1)
    run = rsr.closed_loop(
        plant,
        control,
        estimator=estimator if estimated else None,
        sensors=sensors,
        setpoints={"purity": 1.2},
        until=5,
    )
    assert (len(run.moves), run.stopped) == (50, "")
    for name, limits in inputs.items():
        assert run.moves[name].between(limits.low, limits.high).all()
        assert run.moves[name].diff().abs().max() <= limits.rate + 1e-9
    failed = run.events[run.events["failed"]]
    assert list(failed["time"]) == list(run.moves.index[~run.moves["ok"]])
    assert run.failures == len(failed) > 3
    for name in names:
        lost = run.measurements.index[~np.isfinite(run.measurements[name])]
        told = run.events[run.events["message"].str.contains(name, regex=False)]
        assert len(lost) >= 2
        assert set(lost) <= set(told["time"])
    assert run["purity"][-1] > run["purity"][0] + 0.02


def test_a_plant_that_leaves_its_range_ends_the_run_openly():
    plant = rsr.Flowsheet(rsr.Chemistry(["A"]))
    plant.connect(
        plant.add("feed", rsr.Feed({"A": 1})), plant.add("tank", rsr.CSTR(volume=1, outflow=1))
    )
    plant.specify("tank.volume", 1, free="tank.outflow")
    control = rsr.NMPC(
        plant, {"tank.outflow": rsr.Input(0.9, 2)}, track={"tank.volume": 1}, horizon=3, period=0.25
    )
    with pytest.warns(UserWarning, match="ended early"):
        run = rsr.closed_loop(plant, control, until=5, steps={"feed.flow[A]": 0})
    assert "tank.volume" in run.stopped
    assert run.time[-1] < 1.5
    assert run.events["source"].iloc[-1] == "plant"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"setpoints": {"x1": 1}}, "Unknown set point 'x1'"),
        ({"steps": {"u": 1}}, "u is the controller's input"),
        ({"sensors": {"yy": rsr.Sensor()}}, "Unknown measurement 'yy'"),
        ({"input_delays": {"d": 1}}, "Unknown input 'd'"),
        ({"until": -1}, "until must be above 0"),
        ({"until": 1e9}, "check the periods"),
    ],
)
def test_bad_settings_are_refused(lags, options, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.closed_loop(lags, nmpc(lags), **({"until": 1} | options))


def test_the_loop_calls_the_methods_that_a_subclass_overrides(lags):
    called = set()

    class Controller(rsr.NMPC):
        def step(self, state, **options):
            called.add("controller")
            return super().step(state, **options)

    class Planner(rsr.DRTO):
        def plan(self, state, **options):
            called.add("planner")
            return super().plan(state, **options)

    class Estimator(rsr.EKF):
        def step(self, *signals, **options):
            called.add("estimator")
            return super().step(*signals, **options)

    rsr.closed_loop(
        lags,
        Controller(lags, INPUTS, track={"y": 1}, horizon=3, period=0.25),
        planner=Planner(lags, INPUTS, [rsr.Terminal("y", 1)], horizons=3, period=0.25),
        estimator=Estimator(lags, {"y": 1e-3}, period=0.25),
        until=0.5,
    )
    assert called == {"controller", "planner", "estimator"}


def test_a_shallow_copy_of_a_controller_has_its_own_memory(lags):
    control, rest = nmpc(lags), {"x1": 0, "y": 0}
    assert copy.copy(control).step(rest, setpoints={"y": 1})["u"] > 0.5
    assert control.step(rest)["u"] == pytest.approx(0, abs=1e-6)
