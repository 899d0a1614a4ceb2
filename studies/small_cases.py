"""What the studies of the thesis's three small cases share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

import rsr_pyomo as rsr
from rsr_pyomo.plotting.branches import add_legend
from rsr_pyomo.plotting.style import COLORS, new_figure
from studies.harness import Report

PURGE = "The purge is taken from the reactor's outlet. No published table has a purge."
DYNAMICS = (
    "The dynamic model, with a constant holdup and an instantaneous separator, is ours. Its "
    "simulations stand in for the thesis's process simulators."
)
CURVES = "The parameters of the curves are our choice, since the figures are not available."
SIMULATED: dict[str, Any] = {"ls": "", "marker": "o", "mfc": "white", "ms": 5, "color": "black"}


def stated(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())


def family(traces: Mapping[str, Any], names: Sequence[str], against: str | None = None) -> Figure:
    """A panel per name, with a curve per labelled trace."""
    figure, panels = new_figure(len(names), sharex=True)
    for panel, name in zip(panels, names, strict=True):
        for color, (label, trace) in zip(COLORS, traces.items(), strict=False):
            trace.plot(name, against=against, axes=panel, color=color, label=label)
        panel.label_outer()
    add_legend(figure)
    return figure


def residence_time(state: Mapping[str, float]) -> float:
    """The unit of the dimensionless time theta: the holdup over the nominal feed of A."""
    return state["reactor.holdup"] / state["F_A"]


def settled(plant: rsr.Flowsheet, values: Mapping[str, float]) -> Mapping[str, float]:
    """Where a simulation ends, long after stepping from the plant's steady state to `values`."""
    start = rsr.steady_state(plant)
    return rsr.simulate(plant, 1e4 * residence_time(start), steps=values, start=start).final


def add_simulated(
    figure: Figure, states: Iterable[Mapping[str, float]], across: str, names: Sequence[str]
) -> Figure:
    states = list(states)
    for panel, name in zip(figure.axes, names, strict=True):
        x, y = ([state[key] for state in states] for key in (across, name))
        panel.plot(x, y, label="simulated", **SIMULATED)
    add_legend(figure)
    return figure


def check_values(report: Report, where: str, state: Mapping[str, float], **expected: str) -> None:
    for name, value in expected.items():
        report.check(f"{name} at {where}", state[name], value)


def add_errata(report: Report, errata: Iterable[tuple[str, str, str, str]]) -> None:
    for where, printed, correct, evidence in errata:
        report.erratum(where, printed=printed, correct=correct, evidence=evidence)
