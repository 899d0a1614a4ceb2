"""The lumped plant against Da, and the CSTR's locus."""

import dataclasses

import pandas as pd

import rsr_pyomo as rsr
from models import ethylbenzene
from rsr_pyomo.plotting.style import COLORS, new_figure
from studies.harness import Report

NAMES = ("xi1", "xi2", "xi3", "p_EB", "z_EB", "z_E")
STATES = {  # Da, beta, y_E: independently calculated check values, as are the others here
    (1, 0, 2): "0.178009 0.030809 0.000401 0.147199 0.038831 0.736202",
    (5, 0.5, 2): "0.599917 0.226720 0.014882 0.373197 0.104873 0.606560",
    (2, 0.9, 2): "0.740492 0.157576 0.002847 0.582916 0.107259 0.386241",
    (2, 0.9, 0.5): "0.814770 0.231082 0.007190 0.583689 0.187439 0.143531",
}
EXCESSES = (0, 0.5, 1, 1.5)
EXHAUSTED = {  # by beta, the Da at which ethylene runs out for each excess y_E
    0: "6.18909 25.06483 67.12435 194.87562",
    0.5: "3.28311 16.69582 50.16409 147.68322",
    0.9: "1.51478 8.09198 34.84388 108.93378",
}
PEAKS = {0: ("0.29422", "14.315"), 0.5: ("0.38009", "8.173"), 0.9: ("0.58713", "2.434")}
SPAN = (0.05, 500)


def run(report: Report) -> None:
    report.section("Stage 1: mixer, reactor and splitter")
    report.text(
        "A share `beta` of the benzene returns, and ethylene enters the reactor at `1 + y_E` times "
        "the benzene feed. The rates do not depend on ethylene, so it can run out."
    )
    plant = ethylbenzene.build(stage=1)
    check_states(report, plant)
    recovery_curves(report, plant)
    exhaustion(report, plant)
    locus(report)


def check_states(report: Report, plant: rsr.Flowsheet) -> None:
    for (Da, beta, y_E), values in STATES.items():
        state = rsr.steady_state(plant.copy({"Da": Da, "beta": beta, "y_E": y_E}))
        for name, value in zip(NAMES, values.split(), strict=True):
            report.check(f"{name} at Da = {Da}, beta = {beta}, y_E = {y_E}", state[name], value)


def recovery_curves(report: Report, plant: rsr.Flowsheet) -> None:
    panels = {name: new_figure() for name in ("xi1", "p_EB")}
    for colour, (beta, (height, place)) in zip(COLORS, PEAKS.items(), strict=False):
        recycling = plant.copy({"beta": beta})
        branch = rsr.trace(recycling, "Da", SPAN, stop_at_zero_flow=False)
        for name, (_, (axes,)) in panels.items():
            branch.plot(name, axes=axes, color=colour, label=f"beta = {beta}")
        peak = rsr.optimize(recycling, maximize="p_EB", free={"Da": (0.1, 100)})
        panels["p_EB"][1][0].plot(peak["Da"], peak["p_EB"], "o", color=colour)
        report.check(f"Largest p_EB at beta = {beta}", peak["p_EB"], height)
        report.check(f"Da of that peak at beta = {beta}", peak["Da"], place)
    for _, (axes,) in panels.values():
        axes.set_xscale("log")
        axes.legend(frameon=False)
    report.figure(
        "figure-4.13", panels["xi1"][0], "Figure 4.13: overall conversion of benzene, y_E = 2."
    )
    report.figure(
        "figure-4.14",
        panels["p_EB"][0],
        "Figure 4.14: ethylbenzene made, y_E = 2. The thesis puts the peaks between Da = 1 and "
        "10; without recycle the peak lies beyond that.",
    )


def exhaustion(report: Report, plant: rsr.Flowsheet) -> None:
    figure, panels = new_figure(2, sharex=True)
    rows = []
    for beta, values in EXHAUSTED.items():
        checks = dict(zip(EXCESSES, values.split(), strict=True))
        for colour, y_E in zip(COLORS, (*EXCESSES, 2), strict=False):
            branch = rsr.trace(
                plant.copy({"beta": beta, "y_E": y_E}), "Da", SPAN, stop_at_zero_flow=False
            )
            if y_E in checks:
                rows.append((beta, y_E, branch.end["Da"], branch.stopped.partition(" at ")[0]))
                report.check(f"Da* at beta = {beta}, y_E = {y_E}", branch.end["Da"], checks[y_E])
            if beta == 0.9:
                for axes, name in zip(panels, ("z_EB", "z_E"), strict=True):
                    branch.plot(name, axes=axes, color=colour, label=f"y_E = {y_E}")
    panels[0].set(xscale="log", xlabel="")
    panels[0].legend(frameon=False)
    report.figure(
        "figure-4.15",
        figure,
        "Figure 4.15: the reactor's composition at beta = 0.9. Below y_E = 2 each curve ends at "
        "Da*, where ethylene runs out.",
    )
    table = pd.DataFrame(rows, columns=["beta", "y_E", "Da*", "why the trace ended"])
    report.table("ethylene-exhausted", table, "Where ethylene runs out.")


def locus(report: Report) -> None:
    """At constant density, with the ethylene left untracked."""
    aromatics = ["B", "EB", "DEB", "TEB"]
    reactions = [
        dataclasses.replace(reaction, equation=reaction.equation.replace(" + E", ""))
        for reaction in ethylbenzene.REACTIONS
    ]
    plant = rsr.Flowsheet(rsr.Chemistry(aromatics, dilute=True, reactions=reactions))
    feed = plant.add("feed", rsr.Feed(c={"B": 1}, total=1))
    plant.connect(feed, plant.add("reactor", rsr.CSTR(volume=plant.parameter("tau", 2.5))))
    state = rsr.steady_state(plant)
    for name, value in {"B": "0.624242", "EB": "0.248485", "DEB": "0.121212"}.items():
        report.check(f"{name} per feed at tau = 2.5 h", state[f"reactor.c[{name}]"], value)
    peak = rsr.optimize(plant, maximize="reactor.c[EB]", free={"tau": (0.1, 100)})
    report.check("Largest EB per feed in a CSTR", peak["reactor.c[EB]"], "0.294218")
    report.check("tau at that peak", peak["tau"], "11.626", unit="h")
    report.check("B per feed at that peak", peak["reactor.c[B]"], "0.41913")

    branch = rsr.trace(plant, "tau", (1e-3, 1e5))
    figure, (axes,) = new_figure()
    for colour, name in zip(COLORS, ("EB", "DEB"), strict=False):
        branch.plot(
            f"reactor.c[{name}]", against="reactor.c[B]", axes=axes, color=colour, label=name
        )
    axes.plot(peak["reactor.c[B]"], peak["reactor.c[EB]"], "o", color=COLORS[0])
    axes.set(xlabel="benzene, per feed concentration", ylabel="per feed concentration")
    axes.legend(frameon=False)
    report.figure(
        "figure-4.17",
        figure,
        "Figure 4.17: the locus of a CSTR fed with benzene, the thesis's candidate for the "
        "attainable region.",
    )
