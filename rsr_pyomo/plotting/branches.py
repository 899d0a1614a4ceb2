"""Bifurcation diagrams: stable solid, unstable dashed, special points marked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rsr_pyomo.plotting.style import ALERT, COLORS, REFERENCE

Label = tuple[float, str]  # a value and its cause
OPEN = "end of the range"  # the cause of an edge at which only the search ended
SHADE = "#DCEFE6"
MARKERS = {
    "fold": ("o", "fold"),
    "hopf": ("s", "Hopf point"),
    "branch": ("D", "branch point"),
    "cusp": ("^", "cusp"),
    "bogdanov-takens": ("v", "Bogdanov-Takens point"),
}


def draw_branch(
    panel: Axes, x: np.ndarray, y: np.ndarray, stable: Sequence[bool | None], **style: Any
) -> None:
    """Draw one branch; a piece is stable if either end is, since the border itself is not."""
    states = [True if any(ends) else None if None in ends else False for ends in pairwise(stable)]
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


def draw_limits(panel: Axes, limits: Sequence[float]) -> None:
    for limit in filter(np.isfinite, limits):
        panel.axhline(limit, color=REFERENCE, ls=":", lw=1, label="limit")


def shade_window(panels: Sequence[Axes], low: Label, high: Label) -> None:
    """Shade a range in every panel, and write the causes of its edges in the first."""
    (left, _), (right, _) = low, high
    for panel in panels:
        panel.axvspan(left, right, color=SHADE, lw=0, zorder=0, label="window")
    for (value, cause), shift, align in ((low, 3, "left"), (high, -3, "right")):
        if cause != OPEN:
            panels[0].annotate(
                cause,
                (value, 0.5),
                (shift, 0),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                rotation=90,
                ha=align,
                va="center",
                fontsize=8,
                color=REFERENCE,
                parse_math=False,
            )


def draw_region(panel: Axes, slices: Mapping[float, Sequence[tuple[Label, Label]]]) -> None:
    """Join the windows of neighbouring slices, and colour each edge by its cause."""
    edges = (edge for parts in slices.values() for part in parts for edge in part)
    causes = dict.fromkeys(cause for _, cause in edges if cause != OPEN)
    colors = {cause: COLORS[k % len(COLORS)] for k, cause in enumerate(causes)}
    for (y0, below), (y1, above) in pairwise(slices.items()):
        if len(below) == len(above):
            pairs = list(zip(below, above, strict=True))
        else:  # parts split or merge here, so shade only what both slices share
            overlaps = (zip(part, other, strict=True) for part in below for other in above)
            shared = ((max(lows), min(highs)) for lows, highs in overlaps)
            pairs = [((low, high), (low, high)) for low, high in shared if low < high]
        for one, other in pairs:
            sides = list(zip(one, other, strict=True))
            left, right = ([value for value, _ in side] for side in sides)
            panel.fill_betweenx([y0, y1], left, right, color=SHADE, zorder=0, label="region")
            for x, ((_, cause), (_, next_cause)) in zip((left, right), sides, strict=True):
                if cause == next_cause != OPEN:
                    panel.plot(x, [y0, y1], color=colors[cause], label=cause)
    for y, parts in slices.items():
        for value, cause in (edge for part in parts for edge in part):
            if cause != OPEN:
                panel.plot(value, y, ".", ms=4, color=colors[cause])


def spans_decades(values: ArrayLike) -> bool:
    """Tell whether a logarithmic axis suits these values, as it does a recycle that snowballs."""
    values = np.asarray(values)
    return bool(values.min() > 0 and values.max() > 300 * values.min() and values.max() > 30)


def add_legend(figure: Figure) -> None:
    """Put one legend above all panels, with each label once."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legends.clear()
    if entries:
        widths = sorted((0.65 + 0.07 * len(label) for label in entries), reverse=True)  # inches
        columns = max(1, int(np.sum(np.cumsum(widths) < figure.get_figwidth())))
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper right",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )
