"""Sizes for the states that are far below their typical one, as a trace with a guess of 0 is.

The integrator's absolute tolerance is a share of each state's size, and would drown these.
"""

from __future__ import annotations

import numpy as np

from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.linalg import Vector

SMALL = 1e-4  # of the size in use; below it a state has lost too many digits
SMALLEST = 1e-24  # of the typical size; a state that dies away is followed no further
CANCELLED = 1e-7  # of the terms of its balance; below it a state may be only their round-off


def starting_scale(dae: Dae, point: Point, duration: float) -> Vector:
    """Size the unknowns before a run, in which a small seed may grow to matter."""
    scale, count = dae.scale(point), dae.state_count
    if not (np.abs(point.x) < SMALL * scale[:count]).any():
        return scale
    reached = np.fmax(np.abs(point.x), np.abs(dae.rates(point)) * duration)
    finer = finer_scale(dae, point, duration, np.append(reached, np.abs(point.z)), scale)
    return scale if finer is None else finer


def finer_scale(
    dae: Dae, point: Point, duration: float, peaks: Vector, scale: Vector
) -> Vector | None:
    """Lower `scale` for the states whose `peaks` are far below it; give None if there are none.

    A state that is small only because large terms cancel, like a controller's integral at rest,
    has no more digits to give. It keeps its size, and so does a state that it alone drives.
    """
    count, floor = dae.state_count, SMALLEST * dae.typical
    small = (peaks > 0) & (np.maximum(peaks, floor) < SMALL * scale)
    if not small[:count].any():
        return None
    slopes = abs(dae.jacobian(point))
    with np.errstate(all="ignore"):
        memory = 1 / slopes.diagonal()  # for how long the terms of a balance add up
        memory[:count] = np.fmin(memory[:count], duration)
        sizes = peaks
        while (cancelled := small & (peaks < CANCELLED * memory * (slopes @ sizes))).any():
            small, sizes = small & ~cancelled, np.where(cancelled, scale, sizes)
        # The absolute tolerance must stay above the round-off of those terms.
        sizes = np.fmax(np.maximum(peaks, floor), 1e-3 * memory * (slopes @ sizes))
    small[count:] = False
    small &= sizes < 0.1 * scale
    return np.where(small, sizes, scale) if small.any() else None
