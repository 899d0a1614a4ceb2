"""Planned inputs, run through the adaptive integrator."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import casadi as ca
import numpy as np

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.integration.adaptive import integrate
from rsr_pyomo.numerics.linalg import Vector


class Replay(NamedTuple):
    """For each sample, points in even steps from its start to its end, all with its own inputs.

    If the integrator could not go on, there are only the samples before that.
    """

    samples: list[list[Point]]
    complete: bool

    def flat(self) -> list[Point]:
        """One point per time: at a boundary, the one just after the inputs change."""
        return [point for row in self.samples for point in row[:-1]] + [self.samples[-1][-1]]


def replay(
    dae: Dae, point: Point, first: Vector, last: Vector, length: float, steps: int
) -> Replay:
    """Within each sample the parameters go linearly from a row of `first` to one of `last`."""
    moving = np.flatnonzero((first != last).any(axis=0)).tolist()
    system = dae.cached(("ramped", *moving), lambda: _ramped(dae, moving)) if moving else dae
    count = dae.state_count
    samples: list[list[Point]] = []
    for p, p_end in zip(first, last, strict=True):
        slopes = p.copy()
        slopes[moving] = (p_end - p)[moving] / length
        try:
            row = [dae.consistent(point._replace(p=p))]
            begin = Point(np.append(point.x, p[moving]), row[0].z, slopes)
            for x, z, _ in integrate(system, begin, length, steps):
                now = p.copy()
                now[moving] = x[count:]
                row.append(Point(x[:count], z, now))
        except SolveError:
            return Replay(samples, False)
        samples.append(row)
        point = row[-1]
    return Replay(samples, True)


def _ramped(dae: Dae, moving: list[int]) -> Dae:
    """The model with some parameters as further states, and their slopes in their place."""
    slopes, p = ca.SX.sym("slope", len(moving)), ca.SX(dae.p)
    p[moving] = slopes
    names, count = [dae.parameters[k] for k in moving], dae.state_count

    def widened(array: Vector, values: object) -> Vector:
        return np.insert(array, [count] * len(moving), values)  # type: ignore[call-overload]

    unknowns = ca.vertcat(dae.x, dae.p[moving], dae.z)
    return dataclasses.replace(
        dae,
        unknowns=unknowns,
        unknown_names=[*dae.states, *names, *dae.algebraics],
        state_count=count + len(moving),
        p=p,
        equations=ca.vertcat(dae.ode, slopes, dae.alg),
        equation_names=[*dae.equation_names[:count], *names, *dae.equation_names[count:]],
        guess=widened(dae.guess, dae.defaults[moving]),
        typical=widened(dae.typical, np.where(dae.defaults == 0, 1, abs(dae.defaults))[moving]),
        propagated=unknowns,
        relaxed=widened(dae.relaxed, True),
        torn=widened(dae.torn, False),
        _cache={},
    )
