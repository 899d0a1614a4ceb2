"""The region of two parameters in which the plant can be run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.operability.parameter_range import ParameterRange, range_pair
from rsr_pyomo.analysis.operability.refined_tubes import points_of, seeds_of, without_grid_points
from rsr_pyomo.analysis.operability.stop_reasons import stability_doubts, stated
from rsr_pyomo.analysis.operability.window import COLUMNS, Interval, WindowRules, edge_labels
from rsr_pyomo.arguments import whole_number
from rsr_pyomo.errors import SolveError
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, Plant, as_flowsheet, model_of
from rsr_pyomo.flowsheet.refinement import Attempt, on_fine_enough_grid
from rsr_pyomo.modelling.values import Limits, Measure
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Result, with_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEARCH_EVERY = 5  # slices; those in between start from their neighbours' states
HALVINGS = 3  # of the gap between two slices whose edges differ in their causes


def operating_region(
    plant: Plant,
    spans: Mapping[str, tuple[Measure, Measure]],
    *,
    limits: Limits = None,
    slices: int = 16,
) -> Region:
    """Find where in the plane of two parameters a stable steady state meets the limits.

    It is the `operating_window` in the first parameter, at several values of the second.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model. It is not changed.
    spans
        A pair (low, high) for each of two parameters or targets of specifications, by name.
    limits
        A pair (low, high) for any names, in their units; None leaves a side open. By default there
        are no limits.
    slices
        The number of evenly spaced values of the second parameter, at least 2. More are added round
        the region's corners.

    Returns
    -------
    Region
        The window at each of those values, with the causes of its edges.

    Raises
    ------
    InputError
        If `spans` does not give valid ranges of two different settings, or `limits` or `slices` is
        wrong.
    SolveError
        If no steady state is found in any slice.

    Warns
    -----
    UserWarning
        If a plant with holdups is of unknown stability somewhere, or a tube's grid is too coarse
        even when it is refined.
    """
    return on_fine_enough_grid(
        as_flowsheet(plant), lambda plant: _attempt(plant, spans, limits, slices)
    )


def _attempt(
    plant: Flowsheet, spans: Mapping[str, tuple[Measure, Measure]], limits: Limits, slices: int
) -> Attempt[Region]:
    model = model_of(plant)
    first, second = range_pair(model, spans)
    rules = WindowRules(model, limits)
    slices = whole_number(slices, "slices", 2)
    windows: dict[float, list[Interval]] = {}
    seeds: dict[float, list[Vector]] = {}
    failures, doubts = [], []
    states: list[Point] = []

    def cut(value: float, *, search: bool) -> None:
        """Find the window at one value, from the neighbours' states and maybe by a search."""
        below, above = [v for v in seeds if v < value], [v for v in seeds if v > value]
        neighbours = sorted(below)[-1:] + sorted(above)[:1]
        line = first.with_other(second, value)
        points = line.resolved([u for other in neighbours for u in seeds[other]])
        try:
            curve, branches = line.branches_through(
                points + seeds_of(line) if search or not points else points
            )
        except SolveError as error:
            failures.append(error)
            windows[value] = []
            return
        branches = without_grid_points(model, curve, branches)
        states.extend(points_of(model, curve, branches))
        windows[value] = rules.intervals(curve, branches)
        for text in stability_doubts(model, first.name, branches):
            doubts.append(f"{text} This is at {stated(model, second.name, value)}.")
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
    region = Region(first, second, dict(sorted(windows.items())))
    return Attempt(states, lambda: with_warnings(region, doubts[:1] + model.grid_doubts(states)))


def _causes(intervals: Sequence[Interval]) -> list[str]:
    return [edge.cause for interval in intervals for edge in interval]


class Region(Result):
    """An operating region, as slices.

    Attributes
    ----------
    slices : dict
        For each value of the second parameter, the window's intervals in the first.
    """

    def __init__(
        self, across: ParameterRange, along: ParameterRange, slices: dict[float, list[Interval]]
    ) -> None:
        self.slices, self._legend = slices, across.model.legend
        self._across, self._along, self._span = across.name, along.name, across.ends

    def to_pandas(self) -> pd.DataFrame:
        """Give the slices as a table.

        Returns
        -------
        pandas.DataFrame
            A row per part of each slice: the second parameter, then both edges and their causes.
            A parameter that has the name of another column is headed as "low (parameter)".
        """
        rows = [
            (value, *low, *high)
            for value, intervals in self.slices.items()
            for low, high in map(edge_labels, intervals)
        ]
        along = f"{self._along} (parameter)" if self._along in COLUMNS else self._along
        return pd.DataFrame(rows, columns=[along, *COLUMNS])

    def plot(self) -> Figure:
        """Plot the region in the plane of the two parameters.

        Returns
        -------
        matplotlib.figure.Figure
            One panel, with the region shaded and its edges coloured by cause.
        """
        from rsr_pyomo.plotting.branches import add_legend, draw_region
        from rsr_pyomo.plotting.style import axis_label, new_figure

        figure, (panel,) = new_figure()
        draw_region(panel, {y: list(map(edge_labels, parts)) for y, parts in self.slices.items()})
        x, y = (axis_label(n, self._legend.units.get(n)) for n in (self._across, self._along))
        span = (min(self.slices), max(self.slices))
        panel.set(xlabel=x, ylabel=y, xlim=sorted(self._span), ylim=span)
        add_legend(figure)
        return figure

    def _display(self) -> list[str | pd.DataFrame]:
        empty = (
            "" if any(self.slices.values()) else f": none was found in {len(self.slices)} slices"
        )
        headline = f"Operating region, as windows in {self._across} along {self._along}{empty}"
        return [headline, self.to_pandas()]
