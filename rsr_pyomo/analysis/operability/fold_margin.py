"""How far a steady state is from the nearest fold."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.operability.curves import SpecialPoint
from rsr_pyomo.analysis.operability.stop_reasons import cause
from rsr_pyomo.analysis.steady.problem import setting_bounds, settings_at
from rsr_pyomo.analysis.steady.states import chosen_state
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.flowsheet.flowsheet import Plant, model_of
from rsr_pyomo.numerics.continuation.arclength import CurvePoint
from rsr_pyomo.numerics.continuation.branches import branch_curve, fold_in, growing_modes, sample_at
from rsr_pyomo.numerics.continuation.steady_curve import SteadyCurve, Stop, Walk
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Result, with_warnings

REACH = 10.0  # how far a fold is sought, relative to the parameter


class Margin(Result):
    """The distance to the nearest fold; ``float(margin)`` is its `value`.

    Attributes
    ----------
    value : float
        The relative change of the parameter that reaches the fold; infinite if none was found.
    fold : SpecialPoint or None
        The steady state at the fold, if one was found.
    """

    def __init__(self, value: float, fold: SpecialPoint | None, text: str) -> None:
        self.value, self.fold, self._text = value, fold, text

    def __float__(self) -> float:
        return self.value

    def _display(self) -> list[str | pd.DataFrame]:
        return [self._text]


def fold_margin(plant: Plant, name: str, *, start: Start = None) -> Margin:
    """Find the relative change of a parameter, up or down, that takes the plant to a fold.

    Folds are sought within ten times the parameter's size. Other limits do not count, though the
    result's text names those that it met; `operating_window` has them all.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model. It is not changed.
    name
        A parameter, or the target of a specification.
    start
        Chooses the steady state, as in `steady_state`.

    Returns
    -------
    Margin
        The relative change, and the steady state at the fold.

    Raises
    ------
    InputError
        If the name cannot be set, or its value is 0.
    SolveError
        If no steady state is found, or it is singular.

    Warns
    -----
    UserWarning
        If a tube's grid is too coarse, or a quantity lies outside the range of a learned model.
    """
    model = model_of(plant)
    present = model.q[model.setting_index(name)]
    point = chosen_state(model, start, model.q)[0]
    around = Surroundings(model, point, name, REACH)
    ends = "".join(
        f" At {name} = {value:.6g}, {cause(model, stop)}."
        for value, stop in around.ends
        if stop.kind != "range"
    )
    if not around.folds:
        low, high = sorted(value for value, _ in around.ends)
        text = f"No fold lies from {name} = {low:.6g} to {high:.6g} on this branch.{ends}"
        return with_warnings(Margin(math.inf, None, text), model.doubts([point]))
    node = min((fold.node for fold in around.folds), key=lambda node: abs(node.u[-1] - present))
    change = float((node.u[-1] - present) / abs(present))
    text = (
        f"{name} can {'rise' if change > 0 else 'fall'} by {100 * abs(change):.4g} %, from "
        f"{present:.6g} to the fold at {node.u[-1]:.6g}.{ends}"
    )
    fold = SpecialPoint(model, around.curve, sample_at(around.curve, node, "fold"))
    doubts = model.doubts([point, around.curve.point(node.u)])
    return with_warnings(Margin(abs(change), fold, text), doubts)


class Fold(NamedTuple):
    """A fold: `side` is 1 if the steady states lie above its parameter value, and -1 if below."""

    node: CurvePoint
    side: int


class Surroundings:
    """The first fold in each direction from a steady state, within a relative `reach`.

    For a direction that has no fold, `ends` holds the value at which the branch ends, and why.
    """

    def __init__(self, model: CompiledPlant, point: Point, name: str, reach: float) -> None:
        self.position = model.setting_index(name)
        w, q = model.system.unknowns(point), settings_at(model, point)
        present = q[self.position]
        if present == 0:
            raise InputError(f"{name} is 0, so it has no relative margin.")
        least, most = setting_bounds(model, self.position)
        low = max(present - reach * abs(present), least)
        high = min(present + reach * abs(present), most)
        self.curve: SteadyCurve = branch_curve(model.system, w, q, self.position, (low, high))
        self.curve.floor[-1] = 0.1 * abs(present)  # the least scale of the parameter's steps
        first = self.curve.begin(np.append(w, present))
        if first is None:
            raise SolveError(f"The steady state is singular, so it has no margin in {name}.")
        self.folds: list[Fold] = []
        self.ends: list[tuple[float, Stop]] = []
        for node in (first, first.reversed()):
            self._look(node)

    def _look(self, node: CurvePoint) -> None:
        walk = Walk(self.curve, node)
        for step in walk:
            if fold := fold_in(self.curve, step):
                self.folds.append(Fold(fold, 1 if step.end.tangent[-1] > 0 else -1))
                return
            node = step.end
        self.ends.append((float(node.u[-1]), walk.stop))

    def retreat(self, fold: Fold, margin: float, toward: Vector) -> tuple[Vector, Point]:
        """Give the direction from a fold to its more stable branch, and a point with this margin.

        Where stability does not decide, it is the branch nearer to the unknowns `toward`.
        """
        curve, limit = self.curve, fold.node.u[-1]

        def rank(heading: Vector) -> tuple[int, float]:
            near = curve.correct(fold.node.u + 0.01 * heading, heading) or fold.node
            distance = curve.distance(near.u, np.append(toward, near.u[-1]))
            return growing_modes(sample_at(curve, near).modes), distance

        node = min((fold.node, fold.node.reversed()), key=lambda node: rank(node.tangent))
        heading = node.tangent[:-1]
        for step in Walk(curve, node):
            node = step.end
            if fold.side * (node.u[-1] - limit) > margin * abs(node.u[-1]):
                break
        return heading, curve.point(node.u)
