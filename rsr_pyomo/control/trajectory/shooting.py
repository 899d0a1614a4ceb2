"""Single shooting, for small problems whose kinks stall collocation, as hard limits in a loop do.

The adaptive integrator steps through the kinks, so its results are smooth in the inputs.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from rsr_pyomo.control.ocp.lexicographic import Ranked
from rsr_pyomo.control.ocp.objectives import Terminal
from rsr_pyomo.control.trajectory.problem import Draft, TrajectoryProblem
from rsr_pyomo.control.trajectory.verification import Verified, replay_steps, series_of, verify
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector

MOST_DECISIONS = 30  # each costs a simulation per iteration
RUNAWAY = 1e3  # the loss where the integrator gives up
OPTIONS = {"maxiter": 80, "ftol": 1e-7, "eps": 1e-4}


class Shooting:
    """Takes its objectives and sizes from the transcription that stalled."""

    def __init__(self, stated: TrajectoryProblem, draft: Draft) -> None:
        self._stated, self._task, self._shape = stated, stated.task, draft.moves.shape
        inputs, free, count = stated.task._inputs, stated.task.free, len(draft.moves)
        self._span = np.append(np.tile(inputs.span, count), free.span)
        self._first = np.append(draft.moves, draft.start.p[free.positions]) / self._span
        self._bounds = [
            np.append(np.tile(own, count), decided) / self._span
            for own, decided in ((inputs.lower, free.lower), (inputs.upper, free.upper))
        ]
        self._tiers = stated.ranking.tiers
        self._signs = np.array([getattr(tier.objective, "_sign", 1) for tier in self._tiers])
        names = [*(tier.objective.name for tier in self._tiers), *self._task.limits]
        self._sizes = {name: stated.horizon.size(name) for name in (*names, *self._task.final)}
        self._simulate = lru_cache(maxsize=2 * MOST_DECISIONS)(self._outcome)

    def _unpack(self, w: Vector) -> tuple[Point, Vector]:
        moves, decisions = np.split(w * self._span, [np.prod(self._shape)])
        return self._task.first_point(decisions), moves.reshape(self._shape)

    def _outcome(self, key: bytes) -> tuple[Vector, Vector] | None:
        """The scores, and the room that each constraint has left."""
        task, (start, moves) = self._task, self._unpack(np.frombuffer(key))
        run = task.replay(start, moves, replay_steps(task, self._stated.collocation.elements))
        if not run.complete:
            return None
        series, length = series_of(task, run), task.sample_length(start.p)
        scores = [tier.score_along(series[tier.objective.name], length) for tier in self._tiers]
        changes = np.diff(np.vstack([task.past[-1], moves]), axis=0)
        room = [(task._inputs.rates + sign * changes) / task._inputs.span for sign in (1, -1)]
        for part, ranges in ((np.s_[:, :], task.limits), (np.s_[-1:, -1:], task.final)):
            for name, (low, high) in ranges.items():
                values, size = series[name][part], self._sizes[name]
                room += [(values.min(axis=1) - low) / size, (high - values.max(axis=1)) / size]
        flat = np.concatenate([np.ravel(item) for item in room])
        return np.array(scores), flat[np.isfinite(flat)]

    def solve(self) -> Verified | None:
        """None if the problem is too large for this, or if it fails too."""
        from scipy.optimize import Bounds, minimize

        w = self._first
        best: list[float] = []
        if len(w) > MOST_DECISIONS or (first := self._simulate(w.tobytes())) is None:
            return None
        sizes = np.array([self._sizes[tier.objective.name] for tier in self._tiers])
        epsilons = np.array([tier.epsilon for tier in self._tiers])

        def outcome(w: Vector) -> tuple[Vector, Vector]:
            lost = (RUNAWAY * self._signs * sizes, np.full(len(first[1]), -RUNAWAY))
            return self._simulate(w.tobytes()) or lost

        def loss(w: Vector) -> float:
            rank = len(best)
            share = self._signs[rank] * outcome(w)[0][rank] / sizes[rank]
            return 10 * share ** (2 if isinstance(self._tiers[rank].objective, Terminal) else 1)

        def room(w: Vector) -> Vector:
            (scores, own), held = outcome(w), slice(len(best))
            spare = epsilons[held] - self._signs[held] * (scores[held] - best)
            return np.concatenate([own, spare / sizes[held], [1.0]])

        for rank in range(len(self._tiers)):
            constraint = {"type": "ineq", "fun": room}
            bounds = Bounds(*self._bounds)
            result = minimize(
                loss, w, method="SLSQP", bounds=bounds, constraints=constraint, options=OPTIONS
            )
            if not result.success:
                return None
            w = np.clip(result.x, *self._bounds)
            best.append(float(outcome(w)[0][rank]))
        ranked = Ranked(best, [], outcome(w)[0].tolist())
        found = verify(
            self._stated, self._task.simulated(*self._unpack(w)), ranked, collocated=False
        )
        return found if found is not None and found.excess < 1e-4 else None
