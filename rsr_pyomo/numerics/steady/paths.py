"""Paths from a problem that is solved (t = 0) to the one that is wanted (t = 1).

They are followed by arclength, so they lead round folds, as from a cold reactor to an ignited one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsr_pyomo.numerics.linalg import Matrix, Vector, add_diagonal, dense, equilibrate
from rsr_pyomo.numerics.newton import factored, inside
from rsr_pyomo.numerics.steady.pseudo_transient import RUNAWAY, inertia
from rsr_pyomo.numerics.steady.system import SquareSystem

# Steps are measured by the largest change: of t, or of an unknown relative to its size.
LONGEST, SHORTEST = 0.5, 1e-7
AT_FOLD = 2e-3  # the longest step across a fold
CLOSE = 1e-8  # a fast reaction needs this, since a small miss in it is a large rate
NEAR = 1e-5  # shorter corrections than this may be rounding error, and need not shrink
DIFFERENCE = 1e-7
FURTHEST_BACK = -4.0  # an ignited branch may reach far back before it turns again

Linearised = Callable[[Vector, float], tuple[Vector, Matrix, Vector]]  # H, dH/dw and dH/dt


class Station(NamedTuple):
    """This is a point of a path. `forward` tells whether t is rising there."""

    w: Vector
    t: float
    forward: bool


class Path:
    """This is the curve H(w, t) = 0 through `start` at t = 0."""

    def __init__(
        self, system: SquareSystem, linearised: Linearised, start: Vector, *, bounded: bool = True
    ) -> None:
        self.system, self.linearised, self.start = system, linearised, start
        self.bounds = (system.lower, system.upper) if bounded else None

    def end(self, steps: int) -> Iterator[Vector]:
        """Yield the point at t = 1, if the path gets there."""
        return (station.w for station in self.stations(steps) if station.t == 1)

    def stations(self, steps: int) -> Iterator[Station]:
        """Yield points until t is 1, or the path stalls or runs off, or `steps` have been tried."""
        t, step, limit = 0.0, LONGEST, RUNAWAY * self.system.scale(self.start)
        if (found := self._correct(self.start, t, None, np.inf)) is None:
            return
        w, _, tangent = found
        yield Station(w, t, True)
        for _ in range(steps):
            scale = np.append(self.system.scale(w), 1.0)
            tangent = tangent / np.abs(tangent / scale).max()
            change = np.abs(tangent / scale)[:-1].max(initial=0.0)
            # If the unknowns hardly move, the rest of the way is one step.
            last = (1 - t) * max(change, tangent[-1] / 2) <= step * tangent[-1]
            last = last or t + step * tangent[-1] >= 1
            length = (1 - t) / tangent[-1] if last else step
            found = self._correct(
                inside(w, w + length * tangent[:-1], self.bounds),
                1.0 if last else t + length * tangent[-1],
                None if last else tangent / scale**2,
                max(0.5 * step, NEAR),
            )
            if found is not None:
                before, after = tangent / scale, found[2] / scale
                cosine = before @ after / (np.linalg.norm(before) * np.linalg.norm(after))
                turned = cosine * after[-1] * before[-1] < 0
                # A short step may turn sharply: a path has a corner where a phase vanishes.
                if step < AT_FOLD or (abs(cosine) > 0.8 and not turned):
                    w, t, tangent = found[0], min(found[1], 1.0), np.sign(cosine) * found[2]
                    yield Station(w, t, bool(tangent[-1] > 0))
                    if t == 1 or t < FURTHEST_BACK or (np.abs(w) > limit).any():
                        return
                    step = min(2 * step, LONGEST)
                    continue
            step = min(step, length) / 3
            if step < SHORTEST:
                return

    def _correct(
        self, w: Vector, t: float, normal: Vector | None, reach: float
    ) -> tuple[Vector, float, Vector] | None:
        """Return to the path, within the plane that has this `normal` or else at a fixed t.

        It gives the point and a tangent, or None unless the steps start within `reach` and shrink.
        """
        with np.errstate(all="ignore"):
            for _ in range(10):
                values, by_w, by_t = self.linearised(w, t)
                scale = self.system.scale(w)
                try:
                    factor = factored(by_w, w, scale)
                except np.linalg.LinAlgError:
                    return None
                move, slope = -factor.solve(np.column_stack([values, by_t])).T
                tangent = np.append(slope, 1.0)
                shift = 0.0 if normal is None else -(normal[:-1] @ move) / (normal @ tangent)
                move = move + shift * slope
                size = np.abs(np.append(move / scale, shift)).max()
                if not (size < reach and np.isfinite(slope).all()):
                    return None
                w, t, reach = inside(w, w + move, self.bounds), t + shift, max(0.8 * size, NEAR)
                if size < CLOSE:
                    return w, t, tangent
        return None


def between(first: Vector, last: Vector, t: float) -> Vector:
    """Move settings from `first` to `last`: by equal factors, unless one changes its sign."""
    if t == 1:
        return last
    alike = np.sign(first) * np.sign(last) > 0
    ratio = np.divide(last, first, out=np.ones(len(first)), where=alike)
    return np.where(alike, first * ratio**t, first + t * (last - first))


def changing_settings(
    system: SquareSystem, w: Vector, first: Vector, last: Vector, *, bounded: bool = True
) -> Path:
    """Follow the steady state `w` of the settings `first`, as they change to `last`."""

    def linearised(w: Vector, t: float) -> tuple[Vector, Matrix, Vector]:
        values, slopes = system.linearised(w, between(first, last, t))
        nudge = DIFFERENCE if t < 0.5 else -DIFFERENCE  # a setting may end at its bound
        nudged = system.residual(w, between(first, last, t + nudge))
        return values, slopes, (nudged - values) / nudge

    return Path(system, linearised, w, bounded=bounded)


def changing_residual(system: SquareSystem, w: Vector, q: Vector, added: Vector) -> Path:
    """Follow the points whose residual is that at `w`, plus t times `added`."""
    offset = system.residual(w, q)

    def linearised(w: Vector, t: float) -> tuple[Vector, Matrix, Vector]:
        values, slopes = system.linearised(w, q)
        return values - offset - t * added, slopes, -added

    return Path(system, linearised, w)


def round_folds(system: SquareSystem, w: Vector, q: Vector) -> Iterator[Vector]:
    """Upset a root the way it resists least; yield starts where a fold leads back to no upset."""
    slopes, rows = equilibrate(system.linearised(w, q)[1], system.scale(w))
    left, values, _ = np.linalg.svd(dense(slopes))
    for sign in (1, -1):
        path = changing_residual(system, w, q, sign * 10 * values[-1] * left[:, -1] * rows)
        for before, after in pairwise(path.stations(60)):
            if after.t < 0 < before.t:
                yield before.w + (after.w - before.w) * before.t / (before.t - after.t)
                break


def washed_less(system: SquareSystem, w: Vector, q: Vector) -> Path:
    """Wash every holdup through with the contents `w`, at first so fast that nothing happens.

    Less washing is to a reactor what a longer residence time is, and to a column what a sharper
    split is. Unlike a start-up, this also reaches a state that the plant would oscillate round.
    """
    mass, lag = inertia(system, w, q)
    speeds = np.abs(system.linearised(w, q)[1].diagonal())[system.relaxed]
    fastest = 1e2 * max(np.nan_to_num(speeds, posinf=0.0).max(initial=0.0), 1 / lag)
    span = np.log(1e12 * lag * fastest)

    def linearised(v: Vector, t: float) -> tuple[Vector, Matrix, Vector]:
        values, slopes = system.linearised(v, q)
        washing = mass * fastest * np.exp(-span * t)
        return values - washing * (v - w), add_diagonal(slopes, -washing), span * washing * (v - w)

    return Path(system, linearised, w)


def homotopy(system: SquareSystem, w: Vector, q: Vector, steps: int = 60) -> Vector:
    """Shrink the residual at `w` to zero by degrees; give the last point that was reached."""
    offset, left, stride = system.residual(w, q), 1.0, 0.2
    for _ in range(steps):
        shift = max(left - stride, 0.0) * offset
        result = system.newton(w, q, offset=shift, tolerance=1e-5, iterations=8, least_damping=0.1)
        if result.converged:
            w, left, stride = result.point, left - stride, 2 * stride
        else:
            stride /= 3
        if left <= 0 or stride < 1e-5:
            break
    return w
