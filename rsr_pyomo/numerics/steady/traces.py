"""Unknowns far below their usual size, on which a large rate may yet depend."""

from __future__ import annotations

import numpy as np

from rsr_pyomo.numerics.linalg import Mask, Vector
from rsr_pyomo.numerics.newton import Iterate
from rsr_pyomo.numerics.steady.system import SquareSystem, SteadySystem

TRACE = 1e-6  # of an unknown's typical size
NOTHING = 1e-60
SHUT = 1e-25  # a freed flow this small competes with the trickle that keeps an idle unit regular


def resolve_traces(system: SteadySystem, w: Vector, q: Vector) -> Vector | None:
    """Solve a root again where a trace leaves a balance open, with each trace as its own scale.

    To Newton's method a fraction of 1e-13 is as good as 0, but at order 1/4 it converts the feed.
    The result is None if the specifications only seemed to be met, as a freed parameter vanished.
    """
    small = np.abs(w) < TRACE * system.typical
    if not small.any():
        return w
    freed = small & (np.arange(len(w)) >= len(system.dae.unknown_names))
    unbalanced = _unbalanced(system, w, q)
    # A freed parameter acts in the equations of others, and any other trace in its own.
    traces = (small & unbalanced) | (freed & (unbalanced & ~small).any())
    if traces.any():
        result = _at_own_size(system, w, q, traces)
        if result.converged:
            w = result.point
        elif (traces & freed).any():
            return None
    shut = freed & (np.abs(w) < SHUT * system.typical)
    if shut.any() and _unbalanced(system, np.where(shut, 0.0, w), q)[~small].any():
        return None
    return w


def resolve_block(block: SquareSystem, w: Vector, q: Vector) -> Vector:
    """Do the same for the root of one block, since a later one may magnify its traces."""
    small = np.abs(w) < TRACE * block.typical
    if not small.any() or not (traces := small & _unbalanced(block, w, q)).any():
        return w
    result = _at_own_size(block, w, q, traces)
    return result.point if result.converged else w


def _at_own_size(system: SquareSystem, w: Vector, q: Vector, traces: Mask) -> Iterate:
    start = np.where(traces & (w == 0), TRACE * system.typical, w)
    typical = np.where(traces, NOTHING * system.typical, system.typical)
    return system.newton(start, q, typical=typical, least_damping=0.1)


def _unbalanced(system: SquareSystem, w: Vector, q: Vector) -> Mask:
    """Mark the equations whose residual is not small beside their terms as these now are."""
    values, slopes = system.linearised(w, q)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(abs(slopes) @ np.abs(w))
    return ~(np.abs(values) <= 1e-9 * terms + NOTHING)
