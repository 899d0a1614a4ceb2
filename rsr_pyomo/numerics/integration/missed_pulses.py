"""A check of fixed steps and collocation, which see the equations only at their own times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.integration.adaptive import advance
from rsr_pyomo.numerics.integration.landmarks import clock_places, landmarks
from rsr_pyomo.numerics.linalg import Vector

# A miss counts beyond these shares of a state's size, of its range, and of its change in the step.
OF_SIZE, OF_RANGE, OF_CHANGE = 1e-4, 0.01, 0.25


def missed_pulses(dae: Dae, times: Vector, points: Sequence[Point]) -> list[str]:
    """Describe the first step of a path that does not follow a switch or a pulse in time."""
    if not clock_places(dae):
        return []
    covered = np.ptp([point.x for point in points], axis=0)
    for begin, end, first, last in zip(times, times[1:], points, points[1:], strict=False):
        if end <= begin or not landmarks(dae, first, end - begin):
            continue
        try:
            true = advance(dae, first, end - begin, 1e-7).x
        except SolveError:
            continue
        allowed = np.maximum(OF_RANGE * covered, OF_CHANGE * np.abs(true - first.x))
        allowed = np.maximum(allowed, OF_SIZE * dae.scale(first)[: len(true)])
        misses = np.abs(last.x - true)
        if misses[k := int(np.argmax(misses / allowed))] > allowed[k]:
            return [
                f"The equations switch or peak between the times {begin:g} and {end:g}, and the "
                f"discretisation misses {dae.states[k]} there by {misses[k]:.3g}"
            ]
    return []
