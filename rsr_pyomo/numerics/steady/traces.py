"""Unknowns far below their usual size, on which a large rate may yet depend."""

from __future__ import annotations

import numpy as np

from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.steady.system import SquareSystem

TRACE = 1e-7  # of an unknown's typical size
NOTHING = 1e-60


def resolve_traces(system: SquareSystem, w: Vector, q: Vector) -> Vector:
    """Solve a root again where a trace leaves its balance open, with each trace as its own scale.

    To Newton's method a fraction of 1e-13 is as good as 0, but at order 1/4 it converts the feed.
    """
    small = (np.abs(w) < TRACE * system.typical) & system.relaxed
    if not small.any():
        return w
    values, slopes = system.linearised(w, q)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(abs(slopes) @ np.abs(w))
    unbalanced = small & ~(np.abs(values) <= 1e-9 * terms + NOTHING)
    if not unbalanced.any():
        return w
    start = np.where(unbalanced & (w == 0), TRACE * system.typical, w)
    typical = np.where(unbalanced, NOTHING * system.typical, system.typical)
    result = system.newton(start, q, typical=typical, least_damping=0.1)
    return result.point if result.converged else w
