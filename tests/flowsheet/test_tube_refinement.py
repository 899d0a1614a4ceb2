"""Tubes whose grid is too coarse, against SciPy's integrators and closed forms."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import rsr_pyomo as rsr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RISE = 150


def speed(T):
    return 0.5 * np.exp(1e4 * (1 / 300 - 1 / T))


def row(chemistry, **units):
    plant = rsr.Flowsheet(chemistry)
    plant.connect(*(plant.add(name, unit) for name, unit in units.items()))
    return plant


def exothermic():
    k = rsr.Arrhenius(0.5 * math.exp(1e4 / 300), E_over_R=1e4)
    reaction = rsr.Reaction("A -> B", k=k, heat=-100 * RISE)
    return rsr.Chemistry(["A", "B"], density=10, heat_capacity=100, reactions=[reaction])


@pytest.fixture(scope="module")
def igniting():
    """The residence time is an hour, and the flow's heat capacity is 1000 kJ/(h K)."""
    tube = rsr.PFR(volume=1, jacket=rsr.Jacket(UA=6000, T_coolant=300))
    return row(exothermic(), feed=rsr.Feed({"A": 10}, T=300), tube=tube)


def along(UA):
    """Give x_A and T as a function of the position."""

    def slope(_, y):
        rate = speed(y[1]) * y[0]
        return [-rate, RISE * rate - UA / 1000 * (y[1] - 300)]

    return solve_ivp(
        slope, (0, 1), [1, 300], "LSODA", rtol=1e-10, atol=1e-12, dense_output=True
    ).sol


def test_an_igniting_tube_has_the_true_profile_under_its_own_names(igniting):
    state, exact = rsr.steady_state(igniting), along(6000)
    assert list(state) == igniting.names and set(state.units) <= set(state) and state.stable
    for k in range(1, 31):
        x, T = exact(state[f"tube.point{k}.position"])
        assert state[f"tube.point{k}.c[A]"] == approx(10 * x, abs=0.01)
        assert state[f"tube.point{k}.T"] == approx(T, abs=0.1)
    assert state["tube.duty"] == approx(1000 * (state["tube.outlet.T"] - 300 - RISE))
    assert rsr.steady_state(igniting, start=state)["tube.T_mean"] == approx(state["tube.T_mean"])


def test_a_run_from_a_refined_state_stays_there(igniting):
    state = rsr.steady_state(igniting)
    for start in (None, state):
        run = rsr.simulate(igniting, 2, start=start)
        assert list(run) == igniting.names
        assert run["tube.point9.T"] == approx(state["tube.point9.T"], abs=1e-3)


def test_a_tube_without_a_loop_has_no_fold_or_hopf_point(igniting):
    traced = rsr.trace(igniting, "tube.UA", (20000, 6000))
    assert not traced.points and traced.stable.all() and (np.diff(traced["tube.UA"]) < 0).all()
    for UA, x in list(zip(traced["tube.UA"], traced["tube.outlet.x[A]"], strict=True))[::12]:
        assert x == approx(along(UA)(1)[0], abs=1e-3)
    (state,) = pickle.loads(pickle.dumps(traced)).at(9000)
    assert state["tube.outlet.T"] == approx(along(9000)(1)[1], abs=0.01)


def test_a_specification_inside_the_front_is_met():
    plant = row(exothermic(), feed=rsr.Feed({"A": 10}, T=300), tube=rsr.PFR(volume=0.1))
    plant.specify("tube.outlet.x[A]", 0.2, free="tube.volume")
    volume = quad(lambda x: 1 / (x * speed(300 + RISE * (1 - x))), 0.2, 1)[0]
    assert rsr.steady_state(plant)["tube.volume"] == approx(volume, rel=1e-4)


def test_a_hot_recycle_has_its_fold_and_none_of_the_grids_hopf_points():
    """With half sent back, 2 * the integral from (1 + x) / 2 to x is the volume that leaves x."""
    feed, split = rsr.Feed({"A": 10}, T=300), rsr.Splitter({"back": 0.5})
    tube = rsr.PFR(volume=0.01)
    plant = row(exothermic(), feed=feed, mixer=rsr.Mixer(), tube=tube, split=split)
    plant.connect("split.back", "mixer")

    def time_per_fraction(x):
        return 1 / (x * speed(300 + RISE * (1 - x)))

    x = brentq(lambda x: time_per_fraction((1 + x) / 2) / 2 - time_per_fraction(x), 0.8, 0.99)
    volume = 2 * quad(time_per_fraction, x, (1 + x) / 2)[0]
    (fold,) = rsr.trace(plant, "tube.volume", (0.9 * volume, 1.1 * volume)).points
    assert fold.kind == "fold" and fold["tube.volume"] == approx(volume, rel=1e-4)


def test_an_analysis_that_keeps_the_grid_warns():
    chemistry = rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=10)])
    plant = row(chemistry, feed=rsr.Feed({"A": 1}), tube=rsr.PFR(volume=1, elements=2, points=2))
    with pytest.warns(UserWarning, match="The grid of tube is too coarse") as caught:
        best = rsr.optimize(plant, maximize="tube.outlet.x[B]", free={"tube.volume": (0.1, 0.3)})
    assert len(caught) == len(best.warnings) == 1


def test_a_fit_and_a_check_warn_of_the_grid():
    chemistry = rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=3)])
    plant = row(chemistry, feed=rsr.Feed({"A": 1}), tube=rsr.PFR(volume=1, elements=2, points=2))
    flows = np.array([0.5, 1, 2])
    data = pd.DataFrame({"feed.flow[A]": flows, "tube.outlet.x[A]": np.exp(-3 / flows)})
    for analysis in (rsr.check, lambda plant: rsr.fit(plant, data, ["tube.volume"])):
        with pytest.warns(UserWarning, match="The grid of tube is too coarse"):
            assert len(analysis(plant).warnings) == 1
    fine = row(chemistry, feed=rsr.Feed({"A": 1}), tube=rsr.PFR(volume=1))
    assert not rsr.fit(fine, data, ["tube.volume"]).warnings


def test_the_states_within_a_result_carry_the_doubt_of_a_grid(monkeypatch):
    monkeypatch.setattr("rsr_pyomo.flowsheet.refinement.MOST_ROUNDS", 0)
    chemistry = rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=3)])
    plant = row(chemistry, feed=rsr.Feed({"A": 1}), tube=rsr.PFR(volume=1, elements=2, points=2))
    with pytest.warns(UserWarning, match="too coarse") as caught:
        states, traced = rsr.steady_states(plant), rsr.trace(plant, "tube.volume", (0.01, 1))
    assert len(caught) == 2 and states.warnings == states[0].warnings != ()
    assert traced.end.warnings and traced.at(0.9)[0].warnings and not traced.at(0.02)[0].warnings


def test_a_front_that_ignites_during_a_run_is_followed():
    plant = row(exothermic(), feed=rsr.Feed({"A": 10}, T=300), tube=rsr.PFR(volume=0.03))
    run = rsr.simulate(plant, 0.4, steps={"feed.flow[A]": 1.5})
    assert run.final["tube.outlet.T"] == approx(300 + RISE, abs=0.1)


def test_tanks_in_series_are_left_alone():
    chemistry = rsr.Chemistry(["A", "B"], reactions=[rsr.Reaction("A -> B", k=10)])
    plant = row(chemistry, feed=rsr.Feed({"A": 1}), tube=rsr.PFR(volume=1, elements=2, points=1))
    assert rsr.steady_state(plant)["tube.outlet.x[A]"] == approx(1 / 36)


def test_a_wave_is_carried_as_in_plug_flow():
    """A tank's response to a step arrives a residence time later, unchanged."""
    plant = row(
        rsr.Chemistry(["A"], dilute=True),
        feed=rsr.Feed(c={"A": 0}, total=1),
        first=rsr.CSTR(volume=0.05),
        second=rsr.CSTR(volume=0.05),
        tube=rsr.PFR(volume=1, elements=2),
    )
    run = rsr.simulate(plant, 2, steps={"feed.c[A]": 1})
    age = np.maximum(run.time - 1, 0) / 0.05
    assert run["tube.outlet.c[A]"] == approx(1 - (1 + age) * np.exp(-age), abs=0.02)


def test_a_jump_that_no_grid_resolves_is_warned_of():
    plant = row(rsr.Chemistry(["A", "B"]), feed=rsr.Feed({"A": 1}), tube=rsr.PFR(volume=1))
    with pytest.warns(UserWarning, match="A step in what enters tube .* small tank") as caught:
        run = rsr.simulate(plant, 1, steps={"feed.flow[B]": 1})
    assert len(caught) == len(run.warnings) == 1
