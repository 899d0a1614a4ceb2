"""An invented plant, taken from its steady state to offset-free control."""

import numpy as np
import pytest

import rsr_pyomo as rsr
from models import two_recycles

HEAT_CAPACITY = {"I": 110, "A": 120, "B": 160, "C": 280}


@pytest.fixture(scope="module")
def plant():
    return two_recycles.build()


def test_matter_and_energy_close_around_the_plant(plant):
    state = rsr.steady_state(plant)
    out = {i: state[f"bleed.vent.flow[{i}]"] + state[f"column.bottom.flow[{i}]"] for i in "IABC"}
    assert [out["I"], out["A"] + out["C"], out["B"] + out["C"]] == pytest.approx([1, 50, 50])

    def enthalpy(stream):
        warmth = sum(cp * state[f"{stream}.flow[{i}]"] for i, cp in HEAT_CAPACITY.items())
        latent = 2.5e4 * state[f"{stream}.vapour"] * state[f"{stream}.total"]
        return warmth * (state[f"{stream}.T"] - 298.15) + latent

    gained = sum(map(enthalpy, ["bleed.vent", "column.bottom"]))
    gained -= sum(map(enthalpy, ["feed.outlet", "makeup.outlet"]))
    duties = sum(state[f"{u}.duty"] for u in ("heater", "first", "flash", "cooler", "column"))
    assert gained == pytest.approx(duties + 3e4 * out["C"], rel=1e-7)
    k = 4e5 * np.exp(-4500 / (state["T1"] + 273.15))
    rate = k * 12**2 * state["first.x[A]"] * state["first.x[B]"]
    assert state["first.extent[r1]"] == pytest.approx(4 * rate)


def test_the_purge_has_three_states_between_two_folds(plant):
    branch = rsr.trace(plant, "purge", (0.3, 0.02))
    low, high = (point["purge"] for point in branch.points)
    assert [point.kind for point in branch.points] == ["fold", "fold"] and low < 0.1 < high
    three = branch.at(0.1)
    assert [state.stable for state in three] == [True, False, True]
    poor = three[-1]  # a little more purge than the fold's carries it to the pure branch
    run = rsr.simulate(plant, 2000, start=poor, steps={"purge": 1.05 * high})
    assert run.final["purity"] == pytest.approx(branch.at(1.05 * high)[0]["purity"], rel=1e-5)


def test_each_loop_pairs_with_its_own_handle(plant):
    best = rsr.linearize(plant, ["purge", "first.T_coolant"], ["T1", "inert"]).pairings().iloc[0]
    assert (best["T1"], best["inert"], best["rejected"]) == ("first.T_coolant", "purge", "")


def test_the_report_warns_of_the_other_states_and_moves_no_impurity(plant, tmp_path):
    findings = rsr.write_report(plant, tmp_path / "index.html")
    assert "at least 3 steady states" in findings[0]
    assert "Suggested pairing" in findings[-1] and "flow[I]" not in findings[-1]


def test_nmpc_is_free_of_offset_only_with_disturbances(plant):
    real = plant.copy({"r1.k0": 3.2e5})
    inputs = {"first.T_coolant": rsr.Input(300, 360, rate=3), "purge": rsr.Input(0.02, 0.4)}
    tuning = {
        "track": {"T1": 1, "inert": 1e4},
        "move_weight": {"first.T_coolant": 0.1, "purge": 100},
        "horizon": 6,
        "period": "30 min",
    }
    measure, setpoints = {"T1": 0.1, "inert": 0.001}, {"T1": 75, "inert": 0.15}

    def offsets(model, estimator):
        control = rsr.NMPC(model, inputs, **tuning)
        run = rsr.closed_loop(real, control, estimator=estimator, setpoints=setpoints, until=30)
        assert run.failures == 0
        return [abs(run[name][run.time > 12].mean() - aim) for name, aim in setpoints.items()]

    model = rsr.with_disturbances(plant, outputs=["T1", "inert"])
    T1, inert = offsets(model, rsr.EKF(model, measure, period="30 min"))
    assert measure["T1"] / 2 > T1 and inert < measure["inert"] / 2
    assert offsets(plant, None)[0] > 2 * measure["T1"]
