"""A closed valve breaks nothing."""

import numpy as np
import pytest

import rsr_pyomo as rsr

UNITS = {
    "mixer": rsr.Mixer(),
    "splitter": rsr.Splitter({"purge": 0.1}),
    "component splitter": rsr.ComponentSplitter({"A": 0.9}),
    "recovery column": rsr.ComponentSplitter({"A": 0.9}, P=100),
    "heater T": rsr.Heater(T=380),
    "heater duty": rsr.Heater(duty=0),
    "exchanger": rsr.HeatExchanger(500),
    "flash": rsr.Flash(T=368),
    "flash fraction": rsr.Flash(vapour_fraction=0.3),
    "flash adiabatic": rsr.Flash(duty=0),
    "flash holdup": rsr.Flash(T=368, holdup=1),
    "flash adiabatic holdup": rsr.Flash(duty=0, holdup=1),
    "tank": rsr.Tank(volume=1),
    "cstr": rsr.CSTR(volume=1, jacket=rsr.Jacket(100, coolant=0)),
    "pfr": rsr.PFR(volume=1, elements=2),
    "tray": rsr.Tray(),
    "column": rsr.Column(
        stages=4, feed_stage=2, reflux="f1.total", bottoms=lambda v: v["f1.total"] / 2
    ),
}


@pytest.mark.parametrize("name", UNITS)
def test_closing_and_reopening_the_feed(alone, boiling, name):
    unit = UNITS[name]
    feeds = [
        rsr.Feed(total=4, x={"A": 0.5, "B": 0.5}, T=360 - 20 * k) for k in range(len(unit.inlets))
    ]
    plant = alone(boiling, unit, *feeds)
    totals = [f"f{k}.total" for k in range(1, len(feeds) + 1)]
    run = rsr.simulate(plant, 3, steps={total: {1: 0, 2: 4} for total in totals})
    assert all(np.isfinite(values).all() for values in run.values())
    for port in unit.outlets:
        assert run[f"u.{port}.total"][100] == pytest.approx(0, abs=1e-9)
        assert 290 < run[f"u.{port}.T"][100] < 400
        for member in ("flow[A]", "T"):
            assert run[f"u.{port}.{member}"][-1] == pytest.approx(run[f"u.{port}.{member}"][0])

    state = rsr.steady_state(plant.copy(dict.fromkeys(totals, 0)))
    assert np.isfinite(list(state.values())).all()
    for port in unit.outlets:
        assert state[f"u.{port}.x[A]"] + state[f"u.{port}.x[B]"] == pytest.approx(1)
        assert 290 < state[f"u.{port}.T"] < 400


def test_a_closed_side_of_an_exchanger_takes_the_others_temperature(alone, boiling):
    feeds = rsr.Feed({"A": 0}, T=350), rsr.Feed({"A": 2}, T=300)
    state = rsr.steady_state(alone(boiling, rsr.HeatExchanger(500), *feeds))
    assert [state[n] for n in ("u.hot.T", "u.cold.T", "u.duty")] == pytest.approx(
        [300, 300, 0], abs=1e-8
    )


def test_a_closed_inlet_of_a_mixer_has_no_say(alone, boiling):
    feeds = rsr.Feed({"A": 0}, T=500, phase="vapour"), rsr.Feed({"B": 2}, T=300)
    state = rsr.steady_state(alone(boiling, rsr.Mixer(), *feeds))
    assert [state[f"u.outlet.{n}"] for n in ("T", "x[B]", "vapour")] == pytest.approx([300, 1, 0])


def test_a_shut_in_column_under_reflux_is_reported(alone, boiling):
    column = rsr.Column(stages=4, feed_stage=2, reflux=5, bottoms=0, holdup=1)
    with pytest.raises(rsr.SolveError, match="trapped inventory"):
        rsr.steady_state(alone(boiling, column, rsr.Feed({"A": 0}, T=350)))
