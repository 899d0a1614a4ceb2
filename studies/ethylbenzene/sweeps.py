"""The detailed plant against its recovery and its feed of ethylene, and the three stages."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

import rsr_pyomo as rsr
from models import ethylbenzene
from rsr_pyomo.plotting.branches import add_legend
from rsr_pyomo.plotting.style import COLORS, REFERENCE, Figure, new_figure
from studies.harness import Report

NAMES = ("x_B", "x_E", "p_EB", "y_E", "s4.x[E]", "s4.x[EB]")
# Independently calculated check values; of two states, the one rich in ethylene is first.
BY_RECOVERY = {
    0.5: ["0.33962 0.46401 0.38676 0.37301 0.31759 0.16175"],
    0.8: ["0.24884 0.32629 0.28701 1.19108 0.35115 0.12605"],
    0.95: ["0.14748 0.17061 0.16475 3.78529 0.41891 0.07547"],
    0.99: [
        "0.03997 0.02721 0.04295 26.56633 0.59266 0.01657",
        "0.17904 0.43208 0.20741 1.30856 0.18462 0.12303",
    ],
}
BY_FEED = {
    1.08: [
        "0.24449 0.39299 0.25395 1.30047 0.31817 0.13001",
        "0.29332 0.64641 0.30701 0.50411 0.17030 0.17888",
    ],
    1.1: ["0.21290 0.27630 0.22067 2.05485 0.40227 0.10319"],
    1.5: ["0.11180 0.06388 0.11728 8.02421 0.64539 0.03674"],
}
F1 = 10.08  # kmol/h
Panels = list[tuple[str, ...]]


def run(report: Report) -> None:
    plant = ethylbenzene.build()
    report.section("Stage 2: two steady states")
    report.text(
        "Ethylene dilutes the aromatics, so the more of it there is, the less is used. The plant "
        "can therefore have a state that is rich in ethylene and one that is lean, which the "
        "thesis does not report. Solid lines are stable, and dashed ones unstable. Where the "
        "thesis shows two commercial simulators, whose results it does not tabulate, circles mark "
        "where our own dynamic simulation settles."
    )
    recovery(report, plant)
    feed(report, plant)
    report.section("The three stages in one call")
    stages(report, plant)


def check_states(report: Report, plant: rsr.Flowsheet, where: str, expected: list[str]) -> None:
    states = sorted(rsr.steady_states(plant), key=lambda state: -state["y_E"])
    report.check(f"Number of steady states at {where}", len(states), len(expected))
    kinds = [" (rich)", " (lean)"] if len(expected) > 1 else [""]
    for state, kind, values in zip(states, kinds, expected, strict=False):
        for name, value in zip(NAMES, values.split(), strict=True):
            report.check(f"{name} at {where}{kind}", state[name], value)
    if len(expected) > 1:
        stable = [state.stable for state in states]
        report.claim(f"At {where} only the rich state is stable", stable == [True, False])


def recovery(report: Report, plant: rsr.Flowsheet) -> None:
    """All ethylene that reaches the flash returns, so its recovery epsilon is sigma1."""
    for sigma1, expected in BY_RECOVERY.items():
        check_states(report, plant.copy({"sigma1": sigma1}), f"sigma1 = {sigma1}", expected)
    rich = rsr.trace(plant, "sigma1", (0.3, 0.995))
    start = min(rsr.steady_states(plant.copy({"sigma1": 0.995})), key=lambda state: state["y_E"])
    lean = rsr.trace(plant, "sigma1", (0.995, 0.3), start=start, stop_at_zero_flow=False)
    report.check("sigma1 above which there is a lean state", lean.end["sigma1"], "0.9816")

    panels: Panels = [("x_B", "x_E"), ("y_E",)]
    figure = draw([rich, lean], "sigma1", panels, [rsr.steady_state(plant)], "A, the design", "k*")
    figure.axes[-1].set_xlabel("epsilon = sigma1")
    report.figure("figure-4.18", figure, "Figure 4.18: the ethylene recycle snowballs.")
    settled = simulated(report, plant, "sigma1", (0.4, 0.5, 0.6, 0.7, 0.8, 0.95, 0.98), rich)
    figure = draw([rich], "sigma1", panels, settled, "simulated", "ko")
    figure.axes[-1].set_xlabel("epsilon = sigma1")
    report.figure("figure-4.20", figure, "Figure 4.20: the same, against dynamic simulation.")


def feed(report: Report, design: rsr.Flowsheet) -> None:
    falling = rsr.trace(design, "F2", (10.27, 5), stop_at_zero_flow=False)
    report.check("f_E at which the design runs out of ethylene", falling.end["f_E"], "0.90895")
    report.check("Number of steady states of the design", len(rsr.steady_states(design)), 1)

    plant = design.copy({"sigma2": 0.01, "F2": 1.1 * F1})
    for f_E, expected in BY_FEED.items():
        check_states(report, plant.copy({"F2": f_E * F1}), f"f_E = {f_E}", expected)
    branch = rsr.trace(plant, "F2", (1.5 * F1, F1), stop_at_zero_flow=False)
    (fold,) = (point for point in branch.points if point.kind == "fold")
    report.check("f_E at the fold", fold["f_E"], "1.07648")
    report.check("F2 at the fold", fold["F2"], "10.8509", unit="kmol/h")
    report.check("f_E up to which there are two states", branch.end["f_E"], "1.09945")

    near = [branch.at(f_E * F1)[0] for f_E in (1.085, 1.1)]
    for state, values in zip(near, (("0.350", "0.120"), ("0.402", "0.103")), strict=True):
        for name, value in zip(("s4.x[E]", "s4.x[EB]"), values, strict=True):
            report.check(f"{name} at f_E = {state['f_E']:.4g}", state[name], value)
    fractions = ("s4.x[B]", "s4.x[EB]", "s4.x[DEB]", "s4.x[E]")
    report.figure(
        "figure-4.19",
        draw([branch], "f_E", [fractions, ("y_E",)], near[:1], "near B", "k*"),
        "Figure 4.19: sigma2 = 0.01. Below the fold there is no steady state, which fits the "
        "failures to converge that the thesis meets there. Its point B, read from a graph as "
        "z_E = 0.35 and z_EB = 0.10, is met only roughly.",
    )
    feeds = tuple(f_E * F1 for f_E in (1.08, 1.12, 1.2, 1.3, 1.4, 1.49))
    settled = simulated(report, plant, "F2", feeds, branch)
    panels: Panels = [("x_B", "x_E"), ("s4.x[B]", "s4.x[EB]", "s4.x[E]")]
    figure = draw([branch], "f_E", panels, settled, "simulated", "ko")
    report.figure("figure-4.21", figure, "Figure 4.21: the same, against dynamic simulation.")


def simulated(
    report: Report, plant: rsr.Flowsheet, name: str, values: tuple[float, ...], branch: Any
) -> list[Any]:
    """Where the plant settles after a step to each value."""
    ends = [rsr.simulate(plant, 3000, steps={name: value}, times=[]).final for value in values]
    gaps = [end["y_E"] / branch.at(end[name])[0]["y_E"] - 1 for end in ends]
    report.limit(f"Simulated y_E against the branch in {name}", np.abs(gaps).max(), at_most=1e-5)
    return ends


def draw(
    branches: list[Any], across: str, panels: Panels, marked: list[Any], label: str, marker: str
) -> Figure:
    figure, axes = new_figure(len(panels), size=(7.5, 6), sharex=True)
    for panel, names in zip(axes, panels, strict=True):
        for colour, name in zip(COLORS, names, strict=False):
            for branch in branches:
                branch.plot(name, against=across, axes=panel, color=colour)
            x, y = ([state[key] for state in marked] for key in (across, name))
            panel.plot(x, y, marker, mfc="none", label=label)
        if names == ("y_E",):
            panel.set(yscale="log", ylim=(0.05, None))
        else:
            panel.set_ylabel("conversion per pass" if "x_B" in names else "mole fraction")
            lines = [Line2D([], [], color=colour) for colour in COLORS[: len(names)]]
            panel.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes[0].set_xlabel("")
    add_legend(figure)
    for handle in figure.legends[0].get_lines():
        handle.set_color(handle.get_color() if handle.get_linestyle() == "None" else REFERENCE)
    return figure


def stages(report: Report, plant: rsr.Flowsheet) -> None:
    lumped = rsr.lump(plant)
    report.table("stage-1-numbers", lumped.numbers, "The design, lumped by `rsr.lump`.")
    report.check("Da of the design", lumped["Da[r1]"], "1.97")
    report.check("Recovery of benzene", lumped.recoveries["B"].item(), "0.894")
    report.check("Recovery of ethylene", lumped.recoveries["E"].item(), 0.9, abs=1e-9)
    report.text(
        "The thesis aims at `p_EB` = 0.20, but its design attains 0.2215. `rsr.three_stages` "
        "frees `sigma1` to meet that target, compares the stages, and simulates."
    )
    found = rsr.three_stages(
        plant,
        "F2",
        (9.8, 14),
        outputs=["x_B", "x_E", "p_EB", "s4.total"],
        targets={"p_EB": 0.2},
        free=["sigma1"],
    )
    report.check("sigma1 that meets the target", found.state["sigma1"], "0.92241")
    report.figure("agreement", found.plot(), "Both stages against the feed of ethylene.")
    report.table("gaps", found.gaps, "The largest gaps between the stages.")
    report.table("verification", found.verification, "Stage 3: predictions against simulation.")
    report.claim("Simulation confirms Stage 2", found.verified)
    structures = rsr.compare_structures(plant).drop(columns=["fails at", "note"])
    report.table(
        "control-structures",
        structures,
        "The design with 20 % more of both feeds: the factors by which it moves, and their "
        "slopes. The first row's recycle slope is the snowball index.",
    )
