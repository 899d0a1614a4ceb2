"""The benchmark's plot."""

from __future__ import annotations

from collections.abc import Mapping

from rsr_pyomo.plotting.style import COLORS, Figure, new_figure
from studies.speed.race import Result


def step_times(races: Mapping[str, Mapping[str, Result]]) -> Figure:
    """A panel per scenario: each contestant's median step as a dot, and a line to its worst."""
    figure, panels = new_figure(1, len(races), size=(5.5 * len(races), 3.6))
    for panel, (title, results) in zip(panels, races.items(), strict=True):
        for place, (row, _) in enumerate(results.values()):
            color = COLORS[0] if row.contestant.startswith("ours") else COLORS[-1]
            panel.plot([row.median_ms, row.worst_ms], [place] * 2, "o-", markevery=[0], color=color)
            label, where = f"{row.median_ms:.3g}", (row.median_ms, place)
            panel.annotate(label, where, (0, 7), textcoords="offset points", ha="center", size=9)
        panel.set_yticks(range(len(results)), list(results))
        panel.set(xscale="log", ylim=(len(results) - 0.5, -0.7), title=title)
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.set_xlabel("CPU time per step (ms): median, and on to the worst")
    return figure
