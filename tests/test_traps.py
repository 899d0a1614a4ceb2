"""Fifteen traps that users of process and control tools fall into; a test for each."""

import copy
import gc
import os
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import rsr_pyomo as rsr
from models import first_order, second_order, starter

COOLANT = "reactor.coolant"
INPUTS = {COOLANT: rsr.Input(200, 2000)}


@pytest.fixture(scope="module")
def plant():
    return starter.build()


@pytest.fixture(scope="module")
def loop():
    return first_order.build()


def controller(plant, **options):
    return rsr.NMPC(
        plant, INPUTS, track={"T": 1}, setpoints={"T": 355}, horizon=5, period=0.1, **options
    )


def test_a_plain_install_solves_and_a_missing_executable_names_its_remedy(tmp_path):
    script = (
        "import rsr_pyomo as rsr\n"
        "from rsr_pyomo.cli.starter import build\n"
        "options = dict(maximize='profit', free={'reactor.coolant': (200, 2000)})\n"
        "print(rsr.optimize(build(), **options).stable)\n"
        "try: rsr.optimize(build(), solver='ipopt', **options)\n"
        "except rsr.InputError as error: print(error)"
    )
    bare = {k: v for k, v in os.environ.items() if k != "RSR_IPOPT"}
    bare |= {"PATH": "", "IDAES_DATA": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=bare, text=True, timeout=300
    )
    assert printed.startswith("True")
    assert "conda" in printed


def test_a_failed_solve_raises_and_the_model_keeps_its_values(loop):
    before = loop.parameters
    with pytest.raises(rsr.SolveError, match="the limit on x_A is missed"):
        rsr.optimize(loop, maximize="p_B", free={"Da": (1, 3)}, limits={"x_A": (0.99, None)})
    assert loop.parameters == before


def test_a_failed_step_names_the_limit_its_time_and_its_fallback(plant):
    move = controller(plant, limits={"T": (None, 340)}).step(rsr.steady_state(plant))
    assert (move.ok, move[COOLANT]) == (False, pytest.approx(2000))
    assert all(part in move.message for part in ("T cannot be kept", "in sample 1", "applied"))


def test_degrees_of_freedom_are_answered_by_name():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"]))
    plant.connect(plant.add("supply", rsr.Feed(x={"A": 1})), plant.add("drum", rsr.CSTR(volume=1)))
    with pytest.raises(rsr.InputError, match="nothing determines supply.outlet.total"):
        rsr.check(plant)


def test_a_recycle_needs_no_guess_and_a_guess_is_no_specification(loop):
    total = loop.copy({"alpha": 1, "Da": 1.05})
    for start in (None, {"reactor.x[A]": 0.2}):
        assert rsr.steady_state(total, start=start)["S"] == pytest.approx(21)
    model = total.to_pyomo()
    assert (
        sum(v.fixed for v in model.component_data_objects(pyo.Var)) == len(total.parameters) + 1
    )  # a rate


def test_meaning_does_not_depend_on_the_order_of_calls(loop):
    early, late = first_order.build(), first_order.build()
    early.set({"Da": 3})
    early.to_pyomo(horizon=1, elements=2)
    early.output("y", "S")
    late.output("y", "S")
    late.set({"Da": 3})
    models = [plant.to_pyomo(horizon=1, elements=4) for plant in (early, late)]
    values = [[pyo.value(model.y[t]) for t in model.time] for model in models]
    assert values[0] == values[1] == pytest.approx([rsr.steady_state(late)["S"]] * 13)


def test_a_control_is_constant_within_a_sample(plant):
    run = rsr.closed_loop(plant, controller(plant), until=0.3, period=0.025)
    assert list(run[COOLANT][:-1]) == list(np.repeat(run.moves[COOLANT], 4))
    assert run.at(0.0999)[COOLANT] == run.moves[COOLANT].iloc[0] != run.at(0.1)[COOLANT]


def test_any_time_can_be_read_in_any_unit(loop):
    run = rsr.simulate(loop, "1 h", steps={"Da": {0.1 + 0.2: 3}})
    assert run.at(0.3)["Da"] == run.at("18 min")["Da"] == 3
    exact = rsr.simulate(loop, 1 / 3, steps={"Da": {0.3: 3}}).final["x_A"]
    assert run.at("1200 s")["x_A"] == pytest.approx(exact, abs=1e-4)


def test_limits_hold_between_samples_and_accuracy_is_checked(plant):
    options = {"until": 2, "samples": 2, "maximize": "profit", "limits": {"T": (None, 359)}}
    best = rsr.optimize_trajectory(plant, {"feed.flow[A]": rsr.Input(40, 90)}, **options)
    steps = {"feed.flow[A]": {0: best.at(0)["feed.flow[A]"], 1: best.at(1)["feed.flow[A]"]}}
    assert rsr.simulate(plant, 2, steps=steps)["T"].max() == pytest.approx(359, abs=0.04)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda plant: rsr.steady_state(plant, guess={"T": 350}),
        lambda plant: rsr.steady_state(plant, start={"reactor.TT": 350}),
        lambda plant: rsr.simulate(plant, "2 kg"),
        lambda plant: rsr.simulate(plant, 1, steps={"feed.T": {2: 340}}),
        lambda plant: rsr.simulate(plant, 1, start={"T": 350, "feed.T": 340}),
        lambda plant: rsr.simulate(plant, 1, start={"T": 350, "purity": 0.9}),
        lambda plant: rsr.Flowsheet(rsr.Chemistry(["A", "B"], volatility=[1, 2, 3])).add(
            "m", rsr.Mixer()
        ),
        lambda plant: controller(plant, limit={"T": (0, 1)}),
    ],
)
def test_no_input_is_accepted_and_ignored(plant, mistake):
    with pytest.raises((rsr.InputError, TypeError)):
        mistake(plant)


def test_a_step_neither_rebuilds_nor_grows(plant, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    control, state = controller(plant), rsr.steady_state(plant)
    held = []
    tracemalloc.start()
    for _ in range(5):
        for step in range(40):
            control.step(state, setpoints={"T": 355 + step % 2})
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
        monkeypatch.setattr("casadi.nlpsol", None)
    tracemalloc.stop()
    # Python rebuilds its own tables now and then. That shows in one stretch, but a leak in all.
    assert np.median(np.diff(held[1:])) < 4000
    assert not list(tmp_path.iterdir())


def test_everything_travels(plant):
    state = rsr.steady_state(plant)
    objects = [
        plant,
        state,
        controller(plant),
        controller(plant).step(state),
        rsr.EKF(plant, {"T": 0.1}, period=0.1).step({"T": 357}),
        rsr.simulate(plant, 0.1),
        rsr.trace(plant, COOLANT, (400, 600)),
        rsr.operating_window(plant, COOLANT, (400, 600)),
        rsr.linearize(plant, [COOLANT], ["T"]),
        rsr.lump(plant),
    ]
    for item in objects:
        assert repr(pickle.loads(pickle.dumps(item))) == repr(copy.deepcopy(item)) == repr(item)


def test_untidy_measurements_are_ordinary(plant):
    estimator = rsr.EKF(plant, {"T": 0.1, "purity": 0.002}, period=0.1)
    for readings, age in (
        ({}, None),
        ({"T": np.nan}, None),
        ({"T": 357.7, "purity": 0.94}, {"purity": 0.2}),
    ):
        estimate = estimator.step(readings, age=age)
        assert estimate.ok
        assert np.isfinite(list(estimate.values())).all()
    assert estimate["T"] == pytest.approx(357.7, abs=0.05)


def test_one_steady_state_is_not_shown_as_the_only_one():
    plant = second_order.build().copy({"Da": 10, "f_B": 1.1, "alpha": 0.999, "beta": 0.9})
    states = rsr.steady_states(plant)
    assert sorted(state.stable for state in states) == [False, True, True]
    assert "proof" in repr(states)


def test_parameters_that_the_data_cannot_separate_are_flagged():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=1)]))
    plant.connect(plant.add("feed", rsr.Feed({"A": 1})), plant.add("reactor", rsr.CSTR(volume=2)))
    flows = np.linspace(0.5, 4, 8)
    noise = np.random.default_rng(0).normal(0, 0.01, 8)
    data = pd.DataFrame({"feed.flow[A]": flows, "reactor.x[B]": 2 / (2 + flows) + noise})
    result = rsr.fit(plant, data, ["r1.k", "reactor.volume"])
    assert [sorted(group) for group in result.inseparable] == [["r1.k", "reactor.volume"]]
