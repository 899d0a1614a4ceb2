"""Recipes and closed-loop runs, with their limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from rsr_pyomo.plotting.style import COLORS, REFERENCE, Figure, axis_label, new_figure
from studies.batch.cases import Case


def _draw_limits(panel: Axes, case: Case, name: str) -> None:
    if name in case.limits:
        panel.axhline(case.limits[name][1], color=REFERENCE, linestyle=":", lw=1)
    if name in case.final:
        panel.plot(case.until, case.final[name][1], "v", color=REFERENCE, clip_on=False)


def recipe_figure(recipe: Any, case: Case, names: Sequence[str]) -> Figure:
    figure = recipe.plot(*names)
    for panel, name in zip(figure.axes, names, strict=True):
        _draw_limits(panel, case, name)
    return figure


def comparison_figure(
    columns: Mapping[str, Mapping[str, Any]], case: Case, names: Sequence[str]
) -> Figure:
    """A row per name, a column per situation, and in each panel a line per controller."""
    size = (max(8.0, 3.3 * len(columns)), 0.8 + 2.0 * len(names))
    figure, axes = new_figure(len(names), len(columns), size=size, sharex=True)
    panels = axes.reshape(len(names), len(columns))
    for column, (title, runs) in zip(panels.T, columns.items(), strict=True):
        column[0].set_title(title, fontsize=10)
        column[-1].set_xlabel(axis_label("time", case.time_unit))
        for panel, name in zip(column, names, strict=True):
            for color, (label, run) in zip(COLORS, runs.items(), strict=False):
                if name in run:
                    panel.plot(run.time, run[name], color=color, lw=1.2, label=label)
                    panel.set_ylabel(axis_label(name, run.units.get(name)))
            _draw_limits(panel, case, name)
    for panel in panels[:, 1:].ravel():
        panel.set_ylabel("")
    lines, labels = panels[-1, 0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    return figure
