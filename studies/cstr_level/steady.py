"""Steady states, their branch, and the linear model."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import rsr_pyomo as rsr
from studies.harness import Report

# c_A, T and the eigenvalues other than the level's
STATES: dict[str, tuple[float, float, list[complex]]] = {
    "cold": (0.877825, 324.49661, [-1.05733 + 0.54013j, -1.05733 - 0.54013j]),
    "middle": (0.501894, 349.99405, [-0.46254, 2.84597]),
    "hot": (0.206553, 370.02551, [1.35062 + 1.60084j, 1.35062 - 1.60084j]),
}
# T_c, c_A, T, eigenvalues
SPECIAL: dict[str, tuple[float, float, float, list[complex]]] = {
    "fold, cold branch": (303.2468, 0.745202, 335.6859, [0, -0.28932]),
    "fold, hot branch": (298.0097, 0.324511, 360.6800, [0, 3.36273]),
    "Hopf point": (306.1279, 0.124542, 379.7291, [3.72124j, -3.72124j]),
}
REGULAR: dict[str, tuple[float, float, float, list[complex]]] = {
    "cold end": (290, 0.952075, 312.7027, [-1.0993, -2.1614]),
    "hot branch": (310, 0.098633, 384.1032, [-1.0269 + 4.3955j, -1.0269 - 4.3955j]),
    "neutral saddle": (303.1940, 0.722437, 337.1943, [0.44941, -0.44941]),
}
# [A, B] for the states (c_A, T, h) and the inputs (T_c, F_out, F_in)
CONTINUOUS = [
    [-1.147277, -0.0102246, -0.186712, 0, 0, 1.230434],
    [29.32393, -0.967384, -38.97526, 2.099310, 0, 256.8470],
    [0, 0, 0, 0, -6.636848, 6.636848],
]
SAMPLED = [
    [0.268182, -0.003382, -0.007289, -0.005365, 0.165452, -0.117417],
    [9.698480, 0.327679, -25.43645, 1.296358, 97.89984, 69.72636],
    [0, 0, 1, 0, -6.636848, 6.636848],
]
OUTPUTS = ["c_A", "T", "h"]


def states(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Steady states")
    report.text(
        """The level is an integrator, so `h` is specified at 0.659 m and `F_out` is freed. Its
        eigenvalue is always 0 and does not count against stability."""
    )
    found = rsr.steady_states(plant)
    report.table("steady-states", found.to_pandas(*OUTPUTS, "F_out"), "At T_c = 300 K.")
    report.check("Steady states at 300 K", len(found), len(STATES))
    ordered = sorted(found, key=lambda state: state["T"])
    for (label, (c_A, T, eigenvalues)), state in zip(STATES.items(), ordered, strict=False):
        report.check(f"c_A, {label}", state["c_A"], c_A, abs=2e-6, unit="kmol/m3")
        report.check(f"T, {label}", state["T"], T, abs=1e-4, unit="K")
        _check_eigenvalues(report, label, state, eigenvalues)
    nominal = rsr.steady_state(plant)
    for name, printed, half_unit in (("c_A", 0.878, 5e-4), ("T", 324.5, 0.05)):
        report.check(f"{name}, as the exercise prints it", nominal[name], printed, abs=half_unit)


def branch(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Ignition, extinction and oscillation")
    traced = rsr.trace(plant, "T_c", (290, 320))
    report.figure("figure-1", traced.plot("T", "c_A"), "Figure 1: steady states at a fixed level.")
    report.table("branch", traced.to_pandas("T", "c_A"), "The points of Figure 1.", show=False)
    kinds = [point.kind for point in traced.points]
    report.claim("Exactly two folds and one Hopf point", kinds == ["fold", "fold", "hopf"])
    points: dict[str, rsr.SteadyState] = dict(zip(SPECIAL, traced.points, strict=False))
    for label, (T_c, _, T, _) in REGULAR.items():
        points[label] = _nearest(traced.at(T_c), T)
    for label, state in points.items():
        T_c, c_A, T, eigenvalues = (SPECIAL | REGULAR)[label]
        if label in SPECIAL:
            report.check(f"T_c, {label}", state["T_c"], T_c, abs=1e-3, unit="K")
        report.check(f"T, {label}", state["T"], T, abs=0.01, unit="K")
        report.check(f"c_A, {label}", state["c_A"], c_A, abs=2e-5, unit="kmol/m3")
        _check_eigenvalues(report, label, state, eigenvalues)
    report.claim("No steady state is stable at 305 K", not any(s.stable for s in traced.at(305)))


def _nearest(found: list[rsr.SteadyState], T: float) -> rsr.SteadyState:
    return min(found, key=lambda state: abs(state["T"] - T))


def _check_eigenvalues(
    report: Report, label: str, state: rsr.SteadyState, expected: ArrayLike
) -> None:
    gaps = np.abs(state.eigenvalues[:, None] - np.append(expected, 0))
    worst = max(gaps.min(axis=0).max(), gaps.min(axis=1).max())
    report.limit(f"Error of the eigenvalues, {label}", worst, at_most=1e-3, unit="1/min")


def linear_model(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Linear model at the nominal state")
    report.text("The plant's state is the volume; `C` turns the matrices into those for the level.")
    linear = rsr.linearize(plant, ["T_c", "F_out", "F_in"], OUTPUTS)
    cases = {"continuous": (linear, CONTINUOUS), "sampled": (linear.sampled(1), SAMPLED)}
    for name, (model, expected) in cases.items():
        A, B, C = (frame.to_numpy() for frame in (model.A, model.B, model.C))
        ours = np.hstack([C @ A @ np.linalg.inv(C), C @ B])
        table = pd.DataFrame(ours.round(12), pd.Index(OUTPUTS, name="row"), OUTPUTS + model.inputs)
        when = "in continuous time" if name == "continuous" else "for inputs held over 1 min"
        report.table(f"linear-{name}", table, f"[A, B] {when}.")
        check_matrix(report, f"[A, B] {when}", ours, expected)


def check_matrix(report: Report, label: str, ours: ArrayLike, expected: ArrayLike) -> None:
    share = np.abs(np.subtract(ours, expected)) / (1e-6 + 1e-5 * np.abs(expected))
    report.limit(f"{label}: largest error over (1e-6 + 1e-5 of the value)", share.max(), at_most=1)
