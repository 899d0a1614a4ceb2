"""Plants, models and clocks that do not agree, and states at which a model breaks down."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rsr_pyomo as rsr

both = pytest.mark.parametrize("kind", [rsr.NMPC, rsr.LinearMPC])
INPUTS = {"u": rsr.Input(-3, 3, rate=0.5)}


def make(plant, kind=rsr.LinearMPC, **options):
    return kind(plant, INPUTS, **({"track": {"y": 1}, "horizon": 5, "period": 0.25} | options))


class Drain(rsr.Unit):
    inlets = outlets = ()

    def build(self, b):
        level = b.state("level", guess=1.0)
        b.balance(level, b["u"] + b["rain"] - pyo.sqrt(level))


def tank(time="h", unit="m3/h"):
    plant = rsr.Flowsheet(time=time)
    plant.parameter("u", 1, unit=unit)
    plant.parameter("rain", 0)
    plant.add("tank", Drain())
    plant.output("y", "tank.level")
    plant.output("head", lambda v: pyo.sqrt(v["y"] - 0.9))
    return plant


@both
@pytest.mark.parametrize("level", [0.0, -1.0, 1e30, 1e300])
def test_a_state_without_derivatives_gives_a_move_and_is_forgotten(kind, level):
    control = make(tank(), kind)
    move = control.step({"y": level})
    assert 0.5 <= move["u"] <= 1.5
    assert control.step({"y": 1.0}).ok


@pytest.mark.parametrize(
    ("kind", "fallback", "reason"),
    [
        (rsr.NMPC, 0.6, "head cannot be kept within"),  # it refills as fast as the rate allows
        (rsr.LinearMPC, 0.1, "head cannot be evaluated"),  # it holds the input
    ],
)
def test_a_limit_that_cannot_be_evaluated_gives_a_marked_fallback(kind, fallback, reason):
    control = make(tank(), kind, limits={"head": (0.1, None)})
    move = control.step({"y": 1.0, "u": 0.1})
    assert move["u"] == pytest.approx(fallback, abs=1e-6)
    assert not move.ok
    assert reason in move.message
    assert control.step({"y": 1.0, "u": 1.0}).ok


def test_an_impossible_reading_is_remarked_on_but_noise_is_not(recycle):
    plant, inputs = recycle
    control = rsr.LinearMPC(plant, inputs, track={"purity": 1}, horizon=3, period=0.1)
    steady = rsr.steady_state(plant)
    state = {name: steady[name] for name in rsr.check(plant).states}
    assert control.step(pd.Series(state)).message == ""
    assert "impossible" not in control.step(state | {"reactor.x[A]": -1e-3}).message
    for name, value in {"reactor.x[A]": 35, "feed.flow[A]": -50}.items():
        assert f"{name} = {value} is impossible" in control.step(state | {name: value}).message


def test_a_plan_that_ends_without_derivatives_is_held():
    plant = tank()
    plan = rsr.simulate(plant, 1, start={"y": 1})
    plan["tank.level"][-1] = 0.0
    assert make(plant).step({"y": 1.0}, plan=plan).ok


def test_a_plan_in_another_unit_of_time_is_refused():
    with pytest.raises(rsr.InputError, match="unit of time"):
        make(tank()).step({"y": 1.0}, plan=rsr.simulate(tank(time="min"), 1))


def test_restoring_keeps_a_refitted_parameter_and_a_measured_one(lags, tmp_path):
    old = make(lags, setpoints={"y": 0.2})
    state = {"x1": 0.0, "y": 0.0}
    move = old.step(state | {"d": 0.1})
    old.save(tmp_path / "c.json")
    new, fresh = (make(lags.copy({"gain": 4}), setpoints={"y": 0.2}) for _ in range(2))
    new.restore(tmp_path / "c.json")
    assert new.step(state)["u"] == pytest.approx(fresh.step({**state, **move, "d": 0.1})["u"])


@both
def test_the_first_move_starts_from_the_plants_input_not_the_models(lags, kind):
    run = rsr.closed_loop(lags.copy({"u": 2}), make(lags, kind), until=0.5)
    assert list(run.moves["u"]) == pytest.approx([1.5, 1.0])


def test_times_that_do_not_round_evenly_lose_no_sample(lags):
    period = 31 / 30
    run = rsr.closed_loop(
        lags,
        make(lags, period=period),
        until=20 * period,
        steps={"d": {10 * period: 1}},
        setpoints={"y": {0: 0, 10 * period: 1}},
        sensors={"lags.x1": rsr.Sensor(delay=period)},
    )
    assert list(run["d"]) == [0] * 10 + [1] * 11
    assert list(run.setpoints["y"]) == [0] * 10 + [1] * 10
    assert list(run.measurements["lags.x1"][1:]) == pytest.approx(run["x1"][:-2])


def test_a_plan_arrives_however_many_are_under_way(lags):
    options = {"horizons": 2, "period": 0.25, "delay": 13, "every": 0.25}
    planner = rsr.DRTO(lags, INPUTS, [rsr.Track("y", 1)], **options)
    run = rsr.closed_loop(lags, make(lags), planner=planner, until=13.5)
    assert run.references["y"].iloc[-1] > 0.01


def test_a_noisy_disturbance_below_its_bound_does_not_end_the_run():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"]))
    plant.connect(
        plant.add("feed", rsr.Feed({"A": 1, "B": 0})), plant.add("tank", rsr.CSTR(volume=1))
    )
    inputs, track = {"feed.flow[A]": rsr.Input(0.5, 2)}, {"tank.x[A]": 1}
    run = rsr.closed_loop(
        plant,
        rsr.LinearMPC(plant, inputs, track=track, horizon=3, period=0.25),
        estimator=rsr.EKF(plant, {"tank.x[A]": 0.01}, period=0.25),
        sensors={"feed.flow[B]": rsr.Sensor(0.01)},
        until=3,
    )
    assert np.min(run.measurements["feed.flow[B]"]) < 0
    assert (len(run.moves), run.failures) == (12, 0)


def test_parts_that_do_not_fit_are_refused_before_the_run(lags):
    plant = tank()
    planner = rsr.DRTO(lags, INPUTS, [rsr.Track("y", 1)], horizons=2, period=0.25)
    for options, message in [
        ({"estimator": rsr.EKF(tank(time="min"), {"y": 0.1}, period=15)}, "unit of time"),
        ({"plant": tank(unit="L/s")}, "u is in .* in the plant"),
        ({"planner": planner}, "planner's state lags.x1"),
        ({"planner": "DRTO"}, "must be a DRTO"),
        ({"estimator": {"y": 0.1}}, "must be an EKF"),
        ({"sensors": ["y"]}, "sensors must be a dictionary"),
        ({"seed": -1}, "seed must be"),
    ]:
        with pytest.raises(rsr.InputError, match=message):
            rsr.closed_loop(**({"plant": plant, "controller": make(plant), "until": 1} | options))
