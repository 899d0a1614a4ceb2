"""The range of one parameter in which the plant can be run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.operability.curves import state_of
from rsr_pyomo.analysis.operability.parameter_range import ParameterRange
from rsr_pyomo.analysis.operability.refined_tubes import (
    described,
    points_of,
    seeds_of,
    without_grid_points,
)
from rsr_pyomo.analysis.operability.stop_reasons import cause
from rsr_pyomo.analysis.operability.trace import Trace
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, Plant, as_flowsheet, model_of
from rsr_pyomo.flowsheet.refinement import Attempt, on_fine_enough_grid
from rsr_pyomo.modelling.values import Limits, Measure
from rsr_pyomo.numerics.continuation.arclength import CurvePoint
from rsr_pyomo.numerics.continuation.branches import MARGINAL, Branch, BranchPoint, sample_at
from rsr_pyomo.numerics.continuation.steady_curve import SteadyCurve
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Result, view_of
from rsr_pyomo.results.steady_state import SteadyState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPECIAL = {"hopf": "Hopf point", "branch": "branch point"}
COLUMNS = ["low", "low_cause", "high", "high_cause"]


class Edge(NamedTuple):
    """One end of an operating window.

    Attributes
    ----------
    value : float
        The parameter's limiting value.
    cause : str
        Why the window ends there, such as a fold or a limit.
    state : SteadyState
        The plant at that value.
    """

    value: float
    cause: str
    state: SteadyState

    def __repr__(self) -> str:
        return f"{self.value:.6g} ({self.cause})"


class Interval(NamedTuple):
    """One unbroken part of an operating window.

    Attributes
    ----------
    low, high : Edge
        Its lower and its upper end.
    """

    low: Edge
    high: Edge


def operating_window(
    plant: Plant, name: str, span: tuple[Measure, Measure], *, limits: Limits = None
) -> Window:
    """Find where in a parameter's range a stable steady state exists and meets the limits.

    Every branch counts that a search across the range finds. Where stability is unknown, as without
    holdups, it is not required, and the window says so.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model. It is not changed.
    name
        A parameter, or the target of a specification.
    span
        The pair (low, high) to look in.
    limits
        A pair (low, high) for any names, in their units; None leaves a side open. By default there
        are no limits.

    Returns
    -------
    Window
        The intervals in which the plant can be run, with the cause of each edge.

    Raises
    ------
    InputError
        If the name cannot be set, the span is not two different values that it may take, or a limit
        is wrong.
    SolveError
        If no steady state is found in the span, or all are singular.

    Warns
    -----
    UserWarning
        If a quantity lies outside the range for which a learned model was made, or a plant with
        holdups is of unknown stability somewhere, or a tube's grid is too coarse
        even when it is refined.
    """

    def attempt(plant: Flowsheet) -> Attempt[Window]:
        model = model_of(plant)
        parameter, rules = ParameterRange(model, name, span), WindowRules(model, limits)
        curve, found = parameter.branches_through(seeds_of(parameter))
        branches = without_grid_points(model, curve, found)

        def window() -> Window:
            traced = Trace(plant, parameter, curve, branches, described(parameter, branches))
            return Window(traced, rules.intervals(curve, branches), rules.limits)

        return Attempt(points_of(model, curve, branches), window)

    return on_fine_enough_grid(as_flowsheet(plant), attempt)


class WindowRules:
    """The user's checked limits, which pick out the parts of branches that can be run."""

    def __init__(self, model: CompiledPlant, limits: Limits) -> None:
        if limits is not None and not isinstance(limits, Mapping):
            raise InputError(f"limits must be given as {{name: (low, high)}}, not {limits!r}.")
        self._model = model
        self.limits = model.intervals(limits)
        sides = [
            (name, sign, bound)
            for name, pair in self.limits.items()
            for sign, bound in zip((1, -1), pair, strict=True)
            if np.isfinite(bound)
        ]
        self._causes = [f"{n} {'>=' if sign > 0 else '<='} {bound:g}" for n, sign, bound in sides]
        self._values = model.dae.outputs(tuple(name for name, _, _ in sides))
        self._signs = np.array([sign for _, sign, _ in sides])
        self._bounds = np.array([bound for _, _, bound in sides])

    def intervals(self, curve: SteadyCurve, branches: Sequence[Branch]) -> list[Interval]:
        """Unite the allowed parts of all branches, in ascending order."""
        pieces = [piece for branch in branches for piece in self._pieces(curve, branch)]
        merged: list[Interval] = []
        for piece in sorted(pieces, key=lambda piece: piece.low.value):
            touching = 1e-7 * curve.scale(np.full(len(curve.floor), piece.low.value))[-1]
            if not merged or piece.low.value > merged[-1].high.value + touching:
                merged.append(piece)
            elif piece.high.value > merged[-1].high.value:
                merged[-1] = Interval(merged[-1].low, piece.high)
        return merged

    def _pieces(self, curve: SteadyCurve, branch: Branch) -> Iterator[Interval]:
        """Yield each stretch of one branch that is stable and meets the limits."""

        def slack(node: CurvePoint) -> Vector:
            values = self._values(curve.point(node.u))
            return self._signs * (values - self._bounds) + 1e-12 * (1 + np.abs(self._bounds))

        def one_slack(k: int, node: CurvePoint) -> float:
            return slack(node)[k]

        marks = [branch.samples[0]._replace(kind=cause(self._model, branch.origin))]
        for before, after in pairwise(branch.samples):
            crossings = []
            for k in np.flatnonzero((slack(before.node) >= 0) != (slack(after.node) >= 0)).tolist():
                node = curve.locate(before.node, after.node, partial(one_slack, k))
                crossings.append(sample_at(curve, node)._replace(kind=self._causes[k]))
            marks += sorted(crossings, key=lambda mark: curve.distance(before.node.u, mark.node.u))
            marks.append(after)
        marks[-1] = marks[-1]._replace(kind=cause(self._model, branch.stop))

        def allowed(step: tuple[BranchPoint, BranchPoint]) -> bool:
            verdicts = {mark.stable for mark in step if not mark.modes.marginal}
            stable = True in verdicts or verdicts == {None}
            return stable and bool((slack(step[0].node) + slack(step[1].node) >= 0).all())

        for good, steps in groupby(pairwise(marks), allowed):
            if good:
                run = [mark for step in steps for mark in step]
                for end in (0, -1):  # a change of verdict may have no special point
                    run[end] = run[end]._replace(kind=run[end].kind or MARGINAL)
                run = [mark for mark in run if mark.kind]
                run.sort(key=lambda mark: mark.node.u[-1])
                yield Interval(self._edge(curve, run[0]), self._edge(curve, run[-1]))

    def _edge(self, curve: SteadyCurve, mark: BranchPoint) -> Edge:
        state = state_of(self._model, curve, mark)
        return Edge(float(mark.node.u[-1]), SPECIAL.get(mark.kind, mark.kind), state)


def edge_labels(interval: Interval) -> tuple[tuple[float, str], tuple[float, str]]:
    """Give the value and the cause of each edge, as tables and plots take them."""
    return (interval.low.value, interval.low.cause), (interval.high.value, interval.high.cause)


class Window(Result):
    """An operating window; ``2.5 in window`` asks whether a value lies in it.

    Attributes
    ----------
    intervals : list of Interval
        Its parts in ascending order, none if it is empty. Each has the edges `low` and `high`, and
        each edge has a `value`, a `cause` and the steady `state` there.
    trace : Trace
        The branches of steady states from which it was found.
    """

    def __init__(
        self, trace: Trace, intervals: list[Interval], limits: Mapping[str, tuple[float, float]]
    ) -> None:
        self.trace, self.intervals, self._limits = trace, intervals, dict(limits)
        self.warnings = trace.warnings

    def __contains__(self, value: float) -> bool:
        return any(low.value <= value <= high.value for low, high in self.intervals)

    def to_pandas(self) -> pd.DataFrame:
        """Give the window as a table.

        Returns
        -------
        pandas.DataFrame
            A row per part, with both edges and their causes.
        """
        rows = [(*low, *high) for low, high in map(edge_labels, self.intervals)]
        return pd.DataFrame(rows, columns=COLUMNS)

    def plot(self, *names: str) -> Figure:
        """Plot the branches, with the window shaded and the limits drawn.

        Parameters
        ----------
        *names
            The names to draw; by default the first output and those that have limits.

        Returns
        -------
        matplotlib.figure.Figure
            A panel per name.

        Raises
        ------
        UnknownNameError
            If a name is not in the plant.
        """
        from rsr_pyomo.plotting.branches import add_legend, draw_limits, shade_window

        outputs = view_of(self.trace).legend.outputs
        names = names or tuple(dict.fromkeys([*outputs[:1], *self._limits]))
        figure = self.trace.plot(*names)
        for panel, name in zip(figure.axes, names, strict=True):
            draw_limits(panel, self._limits.get(name, ()))
        for interval in self.intervals:
            shade_window(figure.axes, *edge_labels(interval))
        add_legend(figure)
        return figure

    def _display(self) -> list[str | pd.DataFrame]:
        name = self.trace.parameter
        unit = self.trace.units.get(name)
        head = f"Operating window in {name}" + (f" ({unit})" if unit else "")
        verdicts = set(self.trace.stable.tolist())
        if None in verdicts:
            head += f", with stability {'partly ' if True in verdicts else ''}unknown"
        parts = [f"from {low!r} to {high!r}" for low, high in self.intervals]
        if not parts:
            why = "no state on the branches found is stable"
            if verdicts != {False}:
                why = "no stable state on the branches found meets the limits"
            return [f"{head}: none was found, since {why}.", f"Searched: {self.trace.stopped}."]
        return [f"{head}: {', and '.join(parts)}."]
