"""Bifurcation diagrams: stable solid, unstable dashed, special points marked."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rsr_pyomo.plotting.style import ALERT, Figure

MARKERS = {
    "fold": ("o", "fold"),
    "hopf": ("s", "Hopf point"),
    "branch": ("D", "branch point"),
    "cusp": ("^", "cusp"),
    "bogdanov-takens": ("v", "Bogdanov-Takens point"),
}


def draw_branch(panel: Axes, x: Any, y: Any, stable: Sequence[bool | None], **style: Any) -> None:
    """Draw one branch; a piece is stable if either end is, since the border itself is not."""
    states = [one or other for one, other in zip(stable, stable[1:], strict=False)]
    first = 0
    for state, run in groupby(states):
        last = first + len(list(run))
        label = {True: "stable", False: "unstable", None: None}[state]
        line: dict[str, Any] = {"ls": "--" if state is False else "-", "label": label} | style
        panel.plot(x[first : last + 1], y[first : last + 1], **line)
        first = last


def mark_point(panel: Axes, kind: str, x: float, y: float) -> None:
    marker, label = MARKERS[kind]
    face = "white" if kind == "hopf" else ALERT
    panel.plot(x, y, marker, color=ALERT, markerfacecolor=face, ms=6, label=label, zorder=3)


def spans_decades(values: Any) -> bool:
    """Whether a logarithmic axis suits these values, as it does a recycle that snowballs."""
    values = np.asarray(values)
    return bool(values.min() > 0 and values.max() > 300 * values.min() and values.max() > 30)


def add_legend(figure: Figure) -> None:
    """One legend above all panels, with each label once."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside upper right", ncols=4, frameon=False, fontsize=9
        )
