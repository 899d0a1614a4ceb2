"""The Tennessee Eastman plant against independently calculated check values."""

import numpy as np
import pytest

import rsr_pyomo as rsr
from models import tennessee_eastman as model
from models import tennessee_eastman_stage1
from studies.harness import Report
from studies.tennessee_eastman import dynamics, economics, predictive, stage1, stage2
from studies.tennessee_eastman.common import check_all, solved, with_inputs_held


@pytest.fixture
def report(tmp_path):
    report = Report("tennessee-eastman", tmp_path)
    yield report
    assert report.verdicts
    assert report.failures == []


@pytest.mark.parametrize(
    "part", [stage2.checks, stage2.downs_and_vogel, stage2.thesis_tables, dynamics.eigenvalues]
)
def test_steady_states_from_the_specifications_alone(report, part):
    part(report)


def test_stage_one(report):
    stage1.mass_checks(report, tennessee_eastman_stage1.build().copy(stage1.NO_RECYCLE))
    plant = tennessee_eastman_stage1.build(energy=True).copy({"Da": 1.049})
    temperatures = [state["T3"] for state in rsr.steady_states(plant)]
    assert temperatures == pytest.approx([351.188, 381.064, 397.762], abs=1e-3)


@pytest.mark.parametrize("case", model.CASES)
def test_mass_is_conserved(case):
    streams = solved(case)[1].streams
    mass = sum(weight * streams[f"flow[{i}]"] for i, weight in model.MOLAR_MASS.items())
    fed, leaving = (
        mass[[model.STREAMS[j] for j in side]].sum() for side in ((1, 2, 3, 4), (9, 11))
    )
    assert leaving == pytest.approx(fed, rel=1e-10)


@pytest.mark.parametrize("near", [False, True])
def test_fixing_every_input_is_diagnosed_as_two_levels(near):
    levels = (
        r"2 levels integrate.* separator.liquid_volume \(Vl_s\), stripper.liquid_volume \(Vl_str"
    )
    with pytest.raises(rsr.SolveError, match=levels):
        rsr.steady_state(with_inputs_held(), start=solved()[1] if near else None)


def test_a_target_beyond_a_fold_fails_and_a_trace_shows_why():
    plant, base = solved()
    with pytest.raises(rsr.SolveError, match="beyond a fold"):
        rsr.steady_state(plant.copy({"Tr": 391.55}))
    (fold,) = rsr.trace(plant, "Tr", (393.55, 391.55), start=base).points
    assert fold.kind == "fold"
    assert 391.55 < fold["Tr"] < 393.55


def test_the_thesis_pairing_is_stable_but_trips_when_short_of_A():
    plant, base = dynamics.closed(dynamics.THESIS), solved()[1]
    state = rsr.steady_state(plant, start=base)
    assert state.eigenvalues[0].real == pytest.approx(-0.1064, abs=1e-4)
    run = rsr.simulate(plant, 5, steps={"yA4": 0.455}, start=state, stop=model.SHUTDOWN)
    assert run.stopped.startswith("Pr")
    assert run.time[-1] == pytest.approx(2.74, abs=0.01)


def test_the_optimum_far_from_its_start(report):
    check_all(report, "mode3", economics.optimum("mode3"), "cost=27.78 Tr=401.26 F8=508.8", 1e-3)


def test_the_first_nmpc_move():
    aim = predictive.target()
    setpoints = {name: aim[name] for name in (*predictive.OUTPUT_SCALES, *predictive.INPUTS)}
    options = {"setpoints": setpoints, "limits": predictive.LIMITS, "limits_at": "ends"}
    move = predictive.controller(predictive.INPUTS, **options).step(solved()[1])
    assert move.ok
    assert move.cost == pytest.approx(529.29, rel=1e-3)


def test_lumping_recovers_the_damkohler_number():
    plant, base = solved()
    Da = rsr.lump(plant, key="A", start=base)["Da[r1]"]
    k = 1.0399157 * np.exp(44.06 - 42600 / (1.987 * 393.55))
    fresh = 0.9999 * base["F1"] + 0.485 * base["F4"]
    assert Da == pytest.approx(k * base["Pr"] ** 2.265 * (36.8117791 - 16.55) / fresh)
