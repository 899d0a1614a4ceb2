"""The region of two parameters in which the plant can be run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from rsr_pyomo.analysis.operability.parameter_range import varied_pair
from rsr_pyomo.analysis.operability.window import COLUMNS, Interval, Rules, interval_row
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, model_of
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SEARCH_EVERY = 5  # slices; those in between start from their neighbours' states
HALVINGS = 3  # of the gap between two slices whose edges differ in their causes


def operating_region(
    plant: Flowsheet,
    spans: Mapping[str, tuple[Value, Value]],
    *,
    limits: Limits = None,
    slices: int = 16,
) -> Region:
    """Where in the plane of two parameters a stable steady state exists and meets the limits.

    It is the `operating_window` in the first parameter, at several values of the second.

    Parameters
    ----------
    spans : (low, high) for each of two parameters or targets.
    limits : (low, high) for any names; None leaves a side open.
    slices : the number of even values of the second; more are added round the region's corners.
    """
    model = model_of(plant)
    first, second = varied_pair(model, spans)
    rules = Rules(model, limits)
    if not isinstance(slices, int | np.integer) or slices < 2:
        raise InputError(f"slices must be a whole number, at least 2, not {slices!r}.")
    windows: dict[float, list[Interval]] = {}
    seeds: dict[float, list[Vector]] = {}
    failures = []

    def cut(value: float, *, search: bool) -> None:
        below, above = [v for v in seeds if v < value], [v for v in seeds if v > value]
        neighbours = sorted(below)[-1:] + sorted(above)[:1]
        line = first.given(second, value)
        points = line.resolved([u for other in neighbours for u in seeds[other]])
        try:
            curve, branches = line.branches_through(
                points + line.search() if search or not points else points
            )
        except SolveError as error:
            failures.append(error)
            windows[value] = []
            return
        windows[value] = rules.intervals(curve, branches)
        seeds[value] = [
            node.u for branch in branches for node in branch.nodes[:: len(branch.nodes) // 6 + 1]
        ]

    values = np.linspace(min(second.ends), max(second.ends), slices).tolist()
    for value in dict.fromkeys([*values[::SEARCH_EVERY], values[-1]]):
        cut(value, search=True)
    for value in values:
        if value not in windows:
            cut(value, search=False)
    if not seeds:
        raise failures[0]
    for _ in range(HALVINGS):
        for low, high in pairwise(sorted(windows)):
            if _causes(windows[low]) != _causes(windows[high]):
                cut((low + high) / 2, search=False)
    return Region(list(spans), dict(sorted(windows.items())), model.legend.units, first.ends)


def _causes(intervals: Sequence[Interval]) -> list[str]:
    return [edge.cause for interval in intervals for edge in interval]


class Region(Result):
    """An operating region, as slices.

    Attributes
    ----------
    slices : for each value of the second parameter, the window's intervals in the first.
    """

    def __init__(
        self,
        names: list[str],
        slices: dict[float, list[Interval]],
        units: Mapping[str, str],
        span: tuple[float, float],
    ) -> None:
        self.slices = slices
        self._names, self._units, self._span = names, units, span

    def to_pandas(self) -> pd.DataFrame:
        """A row per part of each slice, with both edges and their causes."""
        import pandas as pd

        rows = [
            {self._names[1]: value} | interval_row(interval)
            for value, intervals in self.slices.items()
            for interval in intervals
        ]
        return pd.DataFrame(rows, columns=[self._names[1], *COLUMNS])

    def plot(self) -> Figure:
        """The region shaded, with its edges coloured by cause."""
        from rsr_pyomo.plotting.branches import add_legend, draw_region
        from rsr_pyomo.plotting.style import axis_label, new_figure

        figure, (panel,) = new_figure()
        draw_region(
            panel,
            {y: [(low[:2], high[:2]) for low, high in parts] for y, parts in self.slices.items()},
        )
        x, y = (axis_label(name, self._units.get(name)) for name in self._names)
        span = (min(self.slices), max(self.slices))
        panel.set(xlabel=x, ylabel=y, xlim=sorted(self._span), ylim=span)
        add_legend(figure)
        return figure

    def _headline(self) -> str:
        empty = "" if any(self.slices.values()) else ": empty"
        return f"Operating region, as windows in {self._names[0]} along {self._names[1]}{empty}"

    def _display(self) -> list[Any]:
        return [self._headline(), self.to_pandas()]
