"""Disturbance models that do and do not remove offset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from rsr_pyomo.plotting.style import REFERENCE, Figure, axis_label, new_figure
from studies.cstr_level.steady import OUTPUTS, check_matrix
from studies.harness import Report

END, FEED_STEP = 50, {"F_in": {10: 0.11}}
CONTROLLED, INPUTS = ["c_A", "h"], ["T_c", "F_out"]
EXACT = dict.fromkeys(OUTPUTS, rsr.Sensor(0))
MODELS: dict[str, dict[str, list[str]]] = {
    "two_output": {"outputs": ["c_A", "h"]},
    "three_output": {"outputs": OUTPUTS},
    "output_plus_input": {"outputs": ["c_A", "h"], "inputs": ["F_out"]},
    "inlet_flow": {"inputs": ["F_in"]},
}
RANKS = {"two_output": 5, "three_output": 5, "output_plus_input": 6, "inlet_flow": 4}
# The offsets of c_A and h (None for none), the last T_c, and the largest deviations of c_A and h
RESULTS = {
    "two_output": ((2.365e-3, 0.10694), 300.1883, (0.005729, 0.106943)),
    "output_plus_input": ((None, None), 299.3088, (0.003804, 0.066368)),
    "inlet_flow": ((-3.112e-4, 3.72e-5), 299.3285, (0.001315, 0.066368)),
}
GAIN = [[24.0778, -0.417374, 4.57663], [-2.86503e-4, 1.85315e-6, 0.0935598]]
NO_OFFSET = 1e-6


def kalman_filter(model: rsr.Flowsheet, nominal: Mapping[str, float], design: Any) -> rsr.EKF:
    biases = [f"bias[{name}]" for names in design.values() for name in names]
    return rsr.EKF(
        model,
        {name: 5e-4 * nominal[name] for name in OUTPUTS},
        period=1,
        noise=dict.fromkeys(OUTPUTS, 1e-5**0.5),
        estimate=dict.fromkeys(biases, 1e-5**0.5) | {biases[-1]: 1.0},
        uncertainty="settled",
    )


def regulator(model: rsr.Flowsheet, nominal: Mapping[str, float]) -> rsr.OffsetFreeMPC:
    """Weights are per squared percent of each nominal value; only their ratios matter."""
    return rsr.OffsetFreeMPC(
        model,
        dict.fromkeys(INPUTS, rsr.Input(None, None)),
        track={name: (100 / nominal[name]) ** 2 for name in CONTROLLED},
        weights={name: (100 / nominal[name]) ** 2 for name in ["T", *INPUTS]},
        move_weight=0,
        horizon=3,
        period=1,
        collocation=rsr.Collocation(points=6),
    )


def compare(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Offset-free linear MPC")
    report.text(
        """The controller has the linear model, a steady-state Kalman filter and Riccati's terminal
        cost. It holds `c_A` and `h` while `F_in` rises by 10 % at 10 min, unmeasured.

        Only the model with as many disturbances as measurements removes the offset. Even the
        physically right one, `inlet_flow`, leaves some, since the plant is nonlinear.
        `three_output` is refused: a shift of the level looks like disturbances on all outputs."""
    )
    report.assumption(
        "The feed step, tuning and disturbance models follow the usual textbook treatment "
        "(Rawlings, Mayne and Diehl, chapter 1) from memory, and were not compared with the book."
    )
    nominal, linear = rsr.steady_state(plant), rsr.linear_plant(plant)
    check_matrix(report, "The regulator's gain", _gain(linear, nominal), GAIN)
    runs, rows = {}, {}
    for label, design in MODELS.items():
        model = rsr.with_disturbances(linear, **design)
        seen = rsr.observability(model, OUTPUTS)
        report.check(f"{label}: rank, of {len(seen.names)}", seen.rank, RANKS[label])
        try:
            estimator = kalman_filter(model, nominal, design)
        except rsr.InputError as error:
            report.text(f"`{label}` is refused: {error}")
            continue
        runs[label] = run = _loop(plant, regulator(model, nominal), estimator)
        rows[label] = _summary(run, nominal)
    report.claim("Only three_output is refused", list(runs) == list(RESULTS))
    report.claim("No step failed", not any(run.failures for run in runs.values()))
    report.figure("figure-5", _figure(runs, nominal), "Figure 5: each usable disturbance model.")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    report.table("disturbance-models", table, "Offsets and T_c at 50 min; largest deviations.")
    for label, (offsets, T_c, largest) in RESULTS.items():
        row = rows[label]
        for name, offset, deviation in zip(CONTROLLED, offsets, largest, strict=True):
            title, ours = f"{label}: offset of {name}", row[f"offset {name}"]
            if offset is None:
                report.limit(title, abs(ours), at_most=NO_OFFSET)
            else:
                report.check(title, ours, offset, rel=0.01)
            report.check(f"{label}: largest in {name}", row[f"largest {name}"], deviation, rel=0.01)
        report.check(f"{label}: last T_c", row["T_c"], T_c, abs=1e-3, unit="K")
    _check_path(report, runs["output_plus_input"])


def _loop(plant: rsr.Flowsheet, controller: Any, estimator: rsr.EKF) -> Any:
    return rsr.closed_loop(
        plant, controller, estimator=estimator, sensors=EXACT, steps=FEED_STEP, until=END
    )


def _gain(linear: rsr.Flowsheet, nominal: Mapping[str, float]) -> np.ndarray:
    """The first move for a deviation of each state in turn."""
    states = {"c_A": "reactor.c[A]", "T": "reactor.T", "h": "reactor.volume"}
    columns = []
    for name, state in states.items():
        moved = {key: nominal[key] for key in states.values()} | {state: 0.99 * nominal[state]}
        move = regulator(linear, nominal).step(moved)
        columns.append([(move[u] - nominal[u]) / (-0.01 * nominal[name]) for u in INPUTS])
    return np.transpose(columns)


def _summary(run: rsr.Trajectory, nominal: Mapping[str, float]) -> dict[str, float]:
    offsets = {f"offset {name}": run.final[name] - nominal[name] for name in CONTROLLED}
    largest = {f"largest {name}": np.abs(run[name] - nominal[name]).max() for name in CONTROLLED}
    return offsets | {"T_c": run.final["T_c"]} | largest


def _check_path(report: Report, run: Any) -> None:
    path = {11: {"T_c": 300.31799, "F_out": 0.114703}}
    path[12] = {"c_A": 0.874021, "T": 325.55788, "h": 0.694158}
    for time, values in path.items():
        for name, value in values.items():
            tolerance = 1e-3 if name.startswith("T") else 2e-6
            label = f"output_plus_input: {name} at {time} min"
            report.check(label, run.at(time)[name], value, abs=tolerance)
    for name, value in {"bias[c_A]": -0.000401, "bias[h]": 0.065498, "bias[F_out]": -0.01}.items():
        report.check(f"output_plus_input: {name}", run.estimates[name].iloc[-1], value, rel=0.01)
    _check_end(report, "output_plus_input", run)


def _check_end(report: Report, label: str, run: rsr.Trajectory) -> None:
    """Where every offset-free controller must end."""
    report.check(f"{label}: F_out at the end", run.final["F_out"], 0.11, abs=1e-6, unit="m3/min")
    report.check(f"{label}: T at the end", run.final["T"], 325.64765, abs=1e-3, unit="K")
    report.check(f"{label}: T_c at the end", run.final["T_c"], 299.30879, abs=1e-3, unit="K")


def _figure(runs: Mapping[str, rsr.Trajectory], nominal: Mapping[str, float]) -> Figure:
    names = ["c_A", "T_c", "h", "F_out", "T"]
    figure, panels = new_figure(3, 2, sharex=True)
    for panel, name in zip(panels, names, strict=False):
        for label, run in runs.items():
            style = "steps-post" if name in INPUTS else "default"
            panel.plot(run.time, run[name], drawstyle=style, label=label)
        if name in CONTROLLED:
            panel.axhline(nominal[name], color=REFERENCE, linestyle="--", linewidth=0.8)
        panel.set_ylabel(axis_label(name, run.units[name]))
    for bottom in panels[3:5]:
        bottom.set_xlabel("time (min)")
        bottom.tick_params(labelbottom=True)
    panels[-1].axis("off")
    panels[-1].legend(*panel.get_legend_handles_labels(), loc="center", frameon=False)
    return figure


def wrong_rate_constant(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Offset-free nonlinear MPC")
    report.text(
        """The same feed step, now with the nonlinear model and an EKF at its default tuning. Then
        a plant whose rate constant is 10 % below the model's: plain NMPC, which is given the true
        states, settles beside the set point."""
    )
    nominal = rsr.steady_state(plant)
    model = rsr.with_disturbances(plant, states=["c_A", "T", "reactor.volume"])
    estimator = rsr.EKF(model, {name: 5e-4 * nominal[name] for name in OUTPUTS}, period=1)
    inputs = {"T_c": rsr.Input(290, 303), "F_out": rsr.Input(0.05, 0.15)}
    tuning: dict[str, Any] = {"track": {"c_A": 1e4, "h": 1e2}, "horizon": 5, "period": 1}
    controller = rsr.OffsetFreeMPC(model, inputs, **tuning)
    _check_end(report, "Nonlinear, feed step", _loop(plant, controller, estimator))

    slower = plant.copy({"k0": 0.9 * nominal["k0"]})
    runs = {"NMPC": rsr.closed_loop(slower, rsr.NMPC(plant, inputs, **tuning), until=END)}
    controllers = {"OffsetFreeMPC": controller, "LinearMPC": rsr.LinearMPC(model, inputs, **tuning)}
    for name, control in controllers.items():
        runs[f"{name} with disturbances"] = rsr.closed_loop(
            slower, control, estimator=estimator, sensors=EXACT, until=END
        )
    report.figure("figure-6", _figure(runs, nominal), "Figure 6: k0 is 10 % below the model's.")
    for label, run in runs.items():
        offset = abs(run.final["c_A"] - nominal["c_A"])
        limit: dict[str, Any] = {"at_least": 1e-3} if label == "NMPC" else {"at_most": NO_OFFSET}
        report.limit(f"{label}: offset of c_A", offset, unit="kmol/m3", **limit)
    report.claim("No step failed", not any(run.failures for run in runs.values()))
