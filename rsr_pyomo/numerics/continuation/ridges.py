"""Finding detached branches from the places where they narrowly fail to exist.

With a source term in a balance, the solutions at fixed settings form a curve along which the
source's strength rises and falls. As a setting moves, each turning point of that strength moves
along a ridge. Where the ridge reaches a strength of 0, the plant itself has a fold. So a ridge
leads to an isola, however small, from far outside it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice

import casadi as ca
import numpy as np

from rsr_pyomo.numerics.continuation.arclength import Curve, CurvePoint
from rsr_pyomo.numerics.continuation.multiplicity import REACH, STEPS, Turn, zeros_in
from rsr_pyomo.numerics.functions import Compiled, stack
from rsr_pyomo.numerics.steady.system import SteadySystem

MOST_RIDGES = 8
STRENGTH = -2  # its place among a ridge's unknowns: w, a null vector, the strength, the setting


class Ridges:
    """Collects in `folds` those on the ridges through some turns, as points of branches.

    The setting at `position` moves between its `ends`, in steps relative to its size or to `least`.
    """

    def __init__(
        self,
        system: SteadySystem,
        position: int,
        ends: tuple[float, float],
        least: float,
        turns: Iterable[Turn],
    ) -> None:
        self._system, self._position, self._ends, self._least = system, position, ends, least
        self._followed: list[tuple[object, Curve, list[CurvePoint]]] = []
        self.folds: list[CurvePoint] = []
        for turn in sorted(turns, key=lambda turn: turn.shape[:-1].any()):  # plain ones first
            if self.count < MOST_RIDGES:
                self._add(turn)

    @property
    def count(self) -> int:
        return len(self._followed)

    def _add(self, turn: Turn) -> None:
        w, v = turn.node.w, turn.node.tangent[:-1]
        v = v / np.linalg.norm(v / self._system.scale(w))
        u = np.concatenate([w, v, [turn.node.parameter, turn.q[self._position]]])
        kind = (turn.row, turn.shape[:-1].any())
        if any(other == kind and c.passes(nodes, u) for other, c, nodes in self._followed):
            return
        curve = self._curve(turn)
        if first := curve.begin(u):
            first.u[:] = np.clip(first.u, curve.lower, curve.upper)
            back, onward = (list(self._walk(curve, node)) for node in (first.reversed(), first))
            self._followed.append((kind, curve, [*back[::-1], first, *onward]))

    def _curve(self, turn: Turn) -> Curve:
        system, w, (low, high) = self._system, turn.node.w, sorted(self._ends)
        compiled = system.dae.cached(
            ("ridge", system, self._position), lambda: _equations(system, self._position)
        )
        floor = np.clip(np.abs(w), 0.1 * system.typical, system.typical)
        free = np.full(2 * len(w) + 1, np.inf)
        return Curve(
            lambda u, anchor: compiled(u, anchor, turn.source, turn.shape, turn.q),
            np.concatenate(
                [floor, system.scale(w), [max(abs(turn.node.parameter), 0.1), self._least]]
            ),
            np.append(free, 0.2 * (high - low)),
            np.append(-free, low),
            np.append(free, high),
            np.repeat([True, False, True], [len(w), len(w) + 1, 1]),
            turn=0.2,
            tolerance=1e-7,
        )

    def _walk(self, curve: Curve, first: CurvePoint) -> Iterator[CurvePoint]:
        """Yield the nodes of a ridge in one direction, and note the folds on the way."""
        system, n = self._system, len(self._system.names)
        slack, sizes = 0.05 * system.typical, system.scale(first.u[:n])
        for count, step in enumerate(islice(curve.follow(first, lambda: 0.5), STEPS)):
            for node in zeros_in(curve, step, STRENGTH)[0]:
                u, tangent = np.append(node.u[:n], node.parameter), np.append(node.u[n:STRENGTH], 0)
                self.folds.append(CurvePoint(u, tangent, 1.0, 0.0))
            yield step.end
            w = step.end.u[:n]
            outside = (w < system.lower - slack) | (w > system.upper + slack)
            if outside.any() or (np.abs(w) > REACH * sizes).any():
                return
            if count > 8 and curve.passes([step.start, step.end], first.u):
                return


def _equations(system: SteadySystem, position: int) -> Compiled:
    n, settings = system.w.numel(), system.q.nonzeros()
    v, strength, source = ca.SX.sym("v", n), ca.SX.sym("strength"), ca.SX.sym("source", n)
    u = stack([system.w, v, strength, settings[position]])
    settings[position] = ca.SX.sym("unused")
    anchor = ca.SX.sym("anchor", u.numel())
    scale = ca.fmax(ca.fabs(anchor[:n]), system.typical)
    along = anchor[n : 2 * n] / scale
    shape = ca.SX.sym("shape", n + 1)
    upset = system.equations - strength * source * ca.dot(shape, stack([system.w, 1.0]))
    equations = stack(
        [
            upset,
            ca.jtimes(upset, system.w, v),
            ca.dot(v / scale, along) - ca.norm_2(along),
        ]
    )
    return Compiled(
        [u, anchor, source, shape, stack(settings)], [equations], [ca.jacobian(equations, u)]
    )
