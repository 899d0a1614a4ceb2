"""Folds and Hopf points in the plane of two parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.operability.curves import Curves
from rsr_pyomo.analysis.operability.parameter_range import range_pair
from rsr_pyomo.analysis.operability.refined_tubes import points_of, seeds_of, without_grid_points
from rsr_pyomo.analysis.operability.stop_reasons import cause, stability_doubts
from rsr_pyomo.errors import SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, Plant, as_flowsheet, model_of
from rsr_pyomo.flowsheet.refinement import Attempt, on_fine_enough_grid
from rsr_pyomo.modelling.values import Measure
from rsr_pyomo.numerics.continuation.bifurcation_curves import BifurcationCurves
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.results.base import with_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def trace_bifurcations(plant: Plant, spans: Mapping[str, tuple[Measure, Measure]]) -> Bifurcations:
    """Follow every fold and Hopf point as two parameters move, and locate the cusps.

    The curves are sought along the four sides of the rectangle and along a line across it, so a
    small closed curve can be missed.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model. It is not changed.
    spans
        A pair (low, high) for each of two parameters or targets of specifications, by name.

    Returns
    -------
    Bifurcations
        Every name along the curves, which may be none.

    Raises
    ------
    InputError
        If `spans` does not give valid ranges of two different settings.
    SolveError
        If no steady state is found on any of those five lines.

    Warns
    -----
    UserWarning
        If the plant is too large for all its eigenvalues, so that a Hopf point may be missing, or
        a tube's grid is too coarse even when it is refined.
    """
    return on_fine_enough_grid(as_flowsheet(plant), lambda plant: _attempt(plant, spans))


def _attempt(
    plant: Flowsheet, spans: Mapping[str, tuple[Measure, Measure]]
) -> Attempt[Bifurcations]:
    """Search the five lines. Their special points are followed only if the grids prove sound."""
    model = model_of(plant)
    first, second = range_pair(model, spans)
    ranges = {first.position: first.ends, second.position: second.ends}
    kinds = {
        kind: BifurcationCurves(model.system, model.q, ranges, kind) for kind in ("fold", "hopf")
    }
    low, high = sorted(second.ends)
    present = model.q[second.position]
    across = present if low < present < high else 0.53 * low + 0.47 * high
    lines = [first.with_other(second, value) for value in (across, low, high)]
    lines += [second.with_other(first, value) for value in first.ends]
    failures, doubts, special = [], [], []
    points: list[Point] = []
    for line in lines:
        try:
            curve, branches = line.branches_through(seeds_of(line))
        except SolveError as error:
            failures.append(error)
            continue
        branches = without_grid_points(model, curve, branches)
        points += points_of(model, curve, branches)
        doubts += stability_doubts(model, line.name, branches)
        for sample in (sample for branch in branches for sample in branch.samples):
            if sample.kind in kinds:
                special.append((sample, curve.settings(sample.node.u)))
    if len(failures) == len(lines):
        raise failures[0]

    def followed() -> Bifurcations:
        for sample, settings in special:
            kinds[sample.kind].add(sample, settings)
        result = with_warnings(Bifurcations(model, list(spans), list(kinds.values())), doubts[:1])
        return result if result.warnings else with_warnings(result, model.grid_doubts(points))

    return Attempt(points, followed)


class Bifurcations(Curves):
    """Curves of folds and of Hopf points: ``result["reactor.T"]`` is an array along them.

    Attributes
    ----------
    kind : numpy.ndarray
        For each point, "fold" or "hopf".
    branch : numpy.ndarray
        For each point, the number of its curve.
    points : list of SpecialPoint
        Steady states whose `kind` is "cusp", or "bogdanov-takens" where a Hopf curve ends on a fold
        curve.
    stopped : str
        Why each curve ends.
    units : mapping
        The unit of each name that has one.
    """

    def __init__(
        self, model: CompiledPlant, names: list[str], found: Sequence[BifurcationCurves]
    ) -> None:
        curves = [(curves.kind, *pair) for curves in found for pair in curves.branches]
        reasons = [
            f"{kind} curve {number} ({cause(model, branch.origin)}; {cause(model, branch.stop)})"
            for number, (kind, _, branch) in enumerate(curves)
        ]
        stopped = (
            ", ".join(reasons)
            or "no fold or Hopf point was found along the four sides or on a line across"
        )
        super().__init__(model, names, [(c, branch.samples) for _, c, branch in curves], stopped)
        self.kind = np.array([kind for kind, _, _ in curves], dtype=str)[self.branch]

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """Give the curves as a table.

        Parameters
        ----------
        *names
            The names to include; all by default.

        Returns
        -------
        pandas.DataFrame
            A row per point, with both parameters, the names, ``kind`` and ``branch``.

        Raises
        ------
        UnknownNameError
            If a name is not in the plant.
        """
        return self._frame(names, kind=self.kind, branch=self.branch)

    def plot(self) -> Figure:
        """Plot the curves in the plane of the two parameters.

        Returns
        -------
        matplotlib.figure.Figure
            One panel, with the special points marked.
        """
        from rsr_pyomo.plotting.branches import add_legend, mark_point
        from rsr_pyomo.plotting.style import COLORS, axis_label, new_figure

        figure, (panel,) = new_figure()
        x, y = self._parameters
        styles = {"fold": ("-", COLORS[0], "folds"), "hopf": ("-.", COLORS[1], "Hopf points")}
        for number in np.unique(self.branch):
            on = self.branch == number
            line, color, label = styles[self.kind[on][0]]
            panel.plot(self[x][on], self[y][on], line, color=color, label=label)
        for point in self.points:
            mark_point(panel, point.kind, point[x], point[y])
        panel.set(xlabel=axis_label(x, self.units.get(x)), ylabel=axis_label(y, self.units.get(y)))
        add_legend(figure)
        return figure
