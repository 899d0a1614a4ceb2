"""Pseudo-transient continuation: start the plant up, with ever longer implicit Euler steps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.steady.system import SteadySystem

AIMED_CHANGE = 0.2  # per step, relative to each unknown's size
SETTLED = 1e-3
RUNAWAY = 1e9


def relax(system: SteadySystem, w: Vector, q: Vector, *, steps: int = 250) -> Iterator[Vector]:
    """Yield those points of a start-up from which Newton's method is worth a try."""
    yield from (point for point, promising in start_up(system, w, q, steps=steps) if promising)


def start_up(
    system: SteadySystem, w: Vector, q: Vector, *, steps: int = 250
) -> Iterator[tuple[Vector, bool]]:
    """Follow the dynamics from `w`; yield each point, and whether Newton is worth a try there.

    Each recycle gets a lag, so it fills gradually from empty: a loop whose instantaneous flow
    would be infinite, such as total recycle round a reactor full of feed, starts harmlessly.
    """
    dae = system.dae
    relaxed = np.append(dae.relaxed, np.zeros(len(system.freed), dtype=bool))
    torn = np.append(dae.torn, np.zeros(len(system.freed), dtype=bool))
    speeds = np.abs(system.linearised(w, q)[1].diagonal())[relaxed]
    speeds = speeds[np.isfinite(speeds) & (speeds > 0)]
    lag = 0.3 / float(np.median(speeds)) if speeds.size else 1.0
    mass = relaxed + lag * torn
    dt, first, limit = 0.3 * lag, True, RUNAWAY * system.scale(w)
    for step in range(1, steps + 1):
        tries, damping = (40, 1e-4) if first else (8, 0.05)
        euler = system.newton(
            w, q, inertia=mass / dt, tolerance=2e-3, iterations=tries, least_damping=damping
        )
        change = np.inf
        if euler.converged:
            sizes = np.maximum(system.scale(w), np.abs(euler.point))
            change = float((np.abs(euler.point - w) / sizes)[mass > 0].max(initial=0.0))
        if not euler.converged or change > 3 * AIMED_CHANGE and dt > 1e-3 * lag:
            dt /= 4
            if dt < 1e-9 * lag:
                break
            continue
        w, first = euler.point, False
        if (np.abs(w) > limit).any() or dt > 1e14 * lag:
            break
        yield w, (change < SETTLED and dt > 10 * lag) or step % 40 == 0
        dt *= np.clip(AIMED_CHANGE / max(change, 1e-3), 0.7, 4.0)
    yield w, True
