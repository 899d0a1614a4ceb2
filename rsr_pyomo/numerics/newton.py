"""Damped Newton iteration that stays inside bounds and does not depend on scaling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rsr_pyomo.numerics.linalg import Factor, Matrix, Vector, equilibrate


class Iterate(NamedTuple):
    """This records where Newton's method ended.

    If it failed, `worst` is the equation furthest from holding, and `miss` is its residual.
    """

    point: Vector
    converged: bool
    iterations: int
    worst: int = 0
    miss: float = 0.0
    least_pivot: float = 0.0  # of the scaled Jacobian, if it converged
    relative_miss: float = 0.0  # `miss` per the size of that equation's terms


def newton(
    residual: Callable[[Vector], Vector],
    linearised: Callable[[Vector], Sequence[Matrix]],
    start: Vector,
    *,
    typical: Vector,
    bounds: tuple[Vector, Vector] | None = None,
    tolerance: float = 1e-9,
    iterations: int = 40,
    least_damping: float = 1e-4,
) -> Iterate:
    """Solve ``residual(w) = 0``; `linearised` gives the residual and its Jacobian.

    Progress and convergence are judged by the length of Newton steps relative to the unknowns
    (Deuflhard's natural monotonicity test), so a residual that only fades as an unknown runs
    to infinity is not taken for a root.
    """
    point, count = start, 0
    with np.errstate(all="ignore"):
        while True:
            values, jacobian = linearised(point)
            scale = np.maximum(np.abs(point), typical)
            count += 1
            try:
                factor = Factor(jacobian, scale)
            except np.linalg.LinAlgError:
                break
            step = -factor.solve(values)
            if np.abs(step / scale).max(initial=0.0) < tolerance:
                final = point + step
                final = final if bounds is None else np.clip(final, *bounds)
                return Iterate(final, True, count, least_pivot=factor.least_pivot)
            length, damping = np.linalg.norm(step / scale), 1.0
            while count < iterations and damping >= least_damping:
                trial = _inside(point, point + damping * step, bounds)
                remaining = np.linalg.norm(factor.solve(residual(trial)) / scale)
                if remaining < (1 - damping / 4) * length:
                    break
                damping /= 2.5
            else:
                break
            point = trial
        relative = np.abs(values) / equilibrate(jacobian, scale)[1]
    relative[np.isnan(relative)] = np.inf
    worst = int(np.argmax(relative))
    return Iterate(point, False, count, worst, float(abs(values[worst])), 0.0, relative[worst])


def _inside(point: Vector, trial: Vector, bounds: tuple[Vector, Vector] | None) -> Vector:
    """Stop each unknown just short of its bound, where roots and logarithms are still defined."""
    if bounds is None:
        return trial
    clipped = np.clip(trial, *bounds)
    return np.where(clipped == trial, trial, clipped + 1e-3 * (point - clipped))
