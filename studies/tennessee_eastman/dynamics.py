"""Stage 3: the plant in open loop, and under proportional control."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import rsr_pyomo as rsr
from models import tennessee_eastman as model
from rsr_pyomo.plotting.style import new_figure
from studies.harness import INPUT, Report
from studies.tennessee_eastman.common import check_all, solved, with_inputs_held

UNSTABLE: dict[str, list[complex]] = {
    "base": [6.4255 + 3.2469j, 6.4255 - 3.2469j, 0.7691],
    "mode1": [3.5913 + 7.1280j, 3.5913 - 7.1280j, 0.5109],
    "mode2": [9.7577, 3.8054, 0.8386],
}
# By input: the measurement, and the rise of the input per rise of the measurement
THESIS = {
    "F1": ("Pr", -0.02),
    "F3": ("Vl_r", -5),
    "F4": ("yC_9", -2000),
    "F9": ("yB_9", 200),
    "F10": ("Vl_str", -40),
    "mcw_r": ("Tr", 15),
    "mcw_s": ("Vl_s", -20),
    "mcw_str": ("Tstr", -40),
}
PAIRINGS = {"thesis": THESIS, "luyben": THESIS | {"F1": ("yA_9", -500), "F4": ("Pr", -0.5)}}
RIGHTMOST = {"thesis": "-0.1064 -0.0764 -0.1064", "luyben": "-0.1046 -0.0624 -0.0784"}
# The step, then the check values after 48 h for each pairing
UPSETS: dict[str, tuple[Any, str, str]] = {
    "IDV1": ({"yA4": 0.455}, "", "Pr=2853.0 yC_9=0.2763"),
    "IDV2": (
        {"yA4": 0.48256281, "yB4": 0.01},
        "Pr=2965.7 Tr=393.10 Vl_s=2.905 yB_9=0.1776",
        "Pr=2798.1 yC_9=0.1839",
    ),
    "IDV3": ({"T2": 323.15}, "Pr=2807.0 Tr=393.57 Vl_s=4.891 yB_9=0.1382", "Pr=2807.1 yC_9=0.2399"),
    "IDV4": (
        {"Tcw_r_in": 313},
        "Pr=2802.9 Tr=394.38 Vl_s=5.301 yB_9=0.1383",
        "Pr=2806.0 yC_9=0.2424",
    ),
    "IDV5": (
        {"Tcw_s_in": 318},
        "Pr=2807.1 Tr=393.55 Vl_s=3.738 yB_9=0.1382",
        "Pr=2807.1 yC_9=0.2398",
    ),
    "F11 - 15 %": (None, "Pr=2917.3 Tr=392.02 Vl_s=6.033 yB_9=0.1309", "Pr=2927.6 yC_9=0.2675"),
}


def run(report: Report) -> None:
    report.section("Stage 3: open loop")
    eigenvalues(report)
    runaway(report)
    report.section("Stage 3: stabilising control")
    stabilised(report)
    upsets(report)


def closed(
    loops: Mapping[str, tuple[str, float]], case: str = "base", integral_time: Mapping | None = None
) -> rsr.Flowsheet:
    """The plant with controllers round its steady state; F2 follows F3 in a `ratio`."""
    plant, state = with_inputs_held(case), solved(case)[1]
    ratio = plant.parameter("ratio", state["F2"] / state["F3"])
    plant.link("F2", lambda v: ratio * v["F3"])
    for name, (measured, slope) in loops.items():
        controller = rsr.PID(
            measured,
            name,
            setpoint=state[measured],
            gain=-slope,
            bias=state[name],
            limits=(1e-6, model.INPUTS[name][0]),
            integral_time=(integral_time or {}).get(measured),
        )
        plant.add(f"{measured}_control", controller)
    return plant


def eigenvalues(report: Report) -> None:
    for case, expected in UNSTABLE.items():
        state = solved(case)[1]
        growing = state.eigenvalues[state.eigenvalues.real > 0]
        report.check(f"{case}: unstable eigenvalues", len(growing), len(expected))
        report.check(f"{case}: zero eigenvalues", len(state.integrators), 2)
        for k, (ours, value) in enumerate(zip(growing, map(complex, expected), strict=False), 1):
            if value.imag >= 0:
                report.check(f"{case}: eigenvalue {k}, real", ours.real, value.real, rel=1e-3)
            if value.imag > 0:
                report.check(f"{case}: eigenvalue {k}, imaginary", ours.imag, value.imag, rel=1e-3)
    ours = solved()[1].eigenvalues
    real = ours.real
    summary = {"fastest": real.min(), "slowest": real[real < 0].max(), "sum": real.sum()}
    check_all(report, "base, 1/h", summary, "fastest=-1814.29 slowest=-0.0749 sum=-3007.61", 1e-3)
    table = report.published("thesis-table-4.8")
    printed = (table["real"] + 1j * table["imag"]).to_numpy()
    gaps = np.abs(printed[:, None] - ours / 3600) / np.abs(printed)[:, None]
    matched = linear_sum_assignment(gaps)
    report.compare(
        "thesis-table-4.8",
        {"real": real[matched[1]] / 3600, "imag": ours.imag[matched[1]] / 3600},
        given=["index"],
        tolerance=None,
        caption="Table 4.8, read as 1/s, with each of our eigenvalues matched to a printed one. It "
        f"does not reproduce: the median gap is {100 * np.median(gaps[matched]):.0f} %, and the "
        "thesis has five unstable eigenvalues against three.",
    )
    report.claim("As in the thesis, a complex pair is unstable", real[0] > 0 and ours[0].imag != 0)


def runaway(report: Report) -> None:
    plant, base = solved()

    def nudged(offset: float) -> rsr.Trajectory:
        start = {name: base[name] for name in (*model.STATES, *model.FREED.values())}
        start["Tr"] += offset
        return rsr.simulate(
            plant, 2, start=start, times=list(np.arange(400) / 200), stop=model.SHUTDOWN
        )

    for offset, time in ((-0.1, "0.391"), (0.001, "1.181"), (0.1, "0.726")):
        run = nudged(offset)
        report.check(f"Shutdown after Tr {offset:+g} K", run.time[-1], time, rel=1e-3, unit="h")
    report.claim("It is by high pressure", run.stopped.startswith("Pr"))
    check_all(report, "0.25 h", run.at(0.25), "NA_r=4.506 NG_r=68.976 Tr=395.48 Pr=2777.6", 1e-3)
    check_all(report, "0.5 h", run.at(0.5), "NA_r=4.500 NG_r=65.159 Tr=396.40 Pr=2701.0", 1e-3)
    Tr = run["Tr"]
    swing = {"peak": Tr.max(), "time_of_peak": run.time[Tr.argmax()], "last": Tr[-1]}
    check_all(report, "Tr", swing, "peak=397.18 time_of_peak=0.42 last=355.6", 1e-3)
    swings = np.sum(np.diff(np.sign(np.diff(Tr))) < 0)
    report.claim("Several growing swings, as in the thesis", swings > 2, required=False)
    figure = run.plot(*(f"N{i}_r" for i in model.COMPONENTS))
    report.figure("figure-4.35", figure, "Figure 4.35: the reactor, after Tr is raised by 0.1 K.")
    figure = run.plot("Tr", "Ts", "Tstr", "Vl_r", "Vl_s", "Vl_str", "Pr", "Ps")
    report.figure("figure-4.36", figure, f"Figure 4.36: the same run, until {run.stopped}.")
    figure, panels = new_figure(1, 2)
    for panel, name in zip(panels, ("NA_r", "NG_r"), strict=True):
        panel.plot(Tr, run[name], marker="o", markevery=[0])
        panel.set(xlabel="Tr (K)", ylabel=f"{name} (kmol)")
    report.figure("figure-4.37", figure, "Figure 4.37: paths that diverge from the dot.")


def stabilised(report: Report) -> None:
    inputs = {"FA_1": "F1", "FD_2/FE_3": "F3", "FC_4": "F4"}
    held = {"F11": ("F11",), "F8": ("yields",)}  # set by hand, for these purposes
    rows = report.published("thesis-table-4.9")["manipulated"]
    report.compare(
        "thesis-table-4.9",
        {
            f"controlled_{name}": [(loops | held)[inputs.get(row, row)][0] for row in rows]
            for name, loops in PAIRINGS.items()
        },
        given=["manipulated"],
        tolerance=INPUT,
        caption="Table 4.9: the pairings, which are taken from the thesis, not computed.",
    )
    for name, loops in PAIRINGS.items():
        for case, expected in zip(model.CASES, RIGHTMOST[name].split(), strict=True):
            state = rsr.steady_state(closed(loops, case), start=solved(case)[1])
            rightmost = state.eigenvalues[0].real
            report.check(f"{name}, {case}: rightmost eigenvalue", rightmost, expected, rel=1e-3)
    alone = closed({"mcw_r": THESIS["mcw_r"]})
    for level in ("Vl_s", "Vl_str"):
        alone.specify(level, solved()[1][level], free=model.FREED[level])
    rightmost = rsr.steady_state(alone, start=solved()[1]).eigenvalues[0].real
    report.check("The Tr loop alone: rightmost eigenvalue", rightmost, "0.3665", rel=1e-3)


def upsets(report: Report) -> None:
    base = solved()[1]
    shown = ["F11", "Pr", "Tr", "Tstr", "Vl_r", "Vl_s", "Vl_str", "yB_9", "yC_9"]
    for column, (name, loops) in enumerate(PAIRINGS.items()):
        plant = closed(loops)
        figure, panels = new_figure(3, 3, sharex=True)
        for upset, (steps, *expected) in UPSETS.items():
            steps = steps or {"F11": 0.85 * base["F11"]}
            run = rsr.simulate(plant, 48, steps=steps, start=base, stop=model.SHUTDOWN)
            if expected[column]:
                check_all(report, f"{name}, {upset}, 48 h", run.at(48), expected[column], 1e-3)
            else:
                report.check(f"{name}, {upset}: shutdown", run.time[-1], "2.74", unit="h")
            for panel, output in zip(panels, shown, strict=True):
                panel.plot(run.time, run[output], label=upset)
                unit = run.units[output]
                panel.set_ylabel(f"{output} ({unit})" if unit else output)
        for panel in panels[-3:]:
            panel.set_xlabel("time (h)")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
        report.figure(f"figure-4.39-{name}", figure, f"Figure 4.39, with the `{name}` pairing.")
    report.text(
        "Under IDV1 the plant is short of A. Its pressure rises, and the thesis's pairing answers "
        "by cutting the feed of A further, until the plant shuts down."
    )
