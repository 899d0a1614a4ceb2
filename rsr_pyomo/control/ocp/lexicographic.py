"""Lexicographic optimisation: one solve per objective, each holding those above it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsr_pyomo.control.ocp.horizon import Horizon
from rsr_pyomo.control.ocp.objectives import Objective, new_tier
from rsr_pyomo.errors import SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.ipopt import Outcome
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Snapshot

# Where many plans reach an objective, the one that moves least is taken; this is the weight of
# a full move, against a cost of 1e-3 for missing the objective by its epsilon.
TIE_BREAK = 1e-3
TOLERANCE = 1e-8  # as in a cold solve, since scores are compared closely


class Ranked(NamedTuple):
    """By objective: its best score, the problem's values at that best, and its final score."""

    best: list[float]
    stages: list[Vector]
    scores: list[float]


class Ranking:
    """All stages share one compiled problem; only weights and bounds change between them."""

    def __init__(
        self, model: CompiledPlant, horizon: Horizon, objectives: Sequence[Objective]
    ) -> None:
        self.horizon, self.problem = horizon, horizon.problem
        self.tiers = [new_tier(objective, model, horizon) for objective in objectives]
        self._tie_break = self.problem.parameters(len(horizon.inputs.names))
        horizon.penalise_moves(self._tie_break)
        self._guard = LazyBounds(self.problem, [horizon.path.points])
        self.snapshots: list[Snapshot] = []  # of the last solve, by stage

    def solve(self, near: Sequence[Snapshot] = ()) -> Ranked:
        """Raises `SolveError`, naming the objective and the worst constraint, if a stage fails.

        `near` are the snapshots of a similar ranking, from which each stage is tried first.
        """
        problem, inputs = self.problem, self.horizon.inputs
        for tier in self.tiers:
            tier.idle()
        best, snapshots = [], []
        for rank, tier in enumerate(self.tiers):
            tier.optimise()
            full_move = np.minimum(inputs.rates, inputs.span)
            problem.values[self._tie_break] = tier.ties * TIE_BREAK / full_move**2
            outcome = (near and self._refine(near[rank])) or self._solve_cold()
            if not outcome.ok:
                name = f"{type(tier.objective).__name__}({tier.objective.name!r})"
                raise SolveError(f"{name} could not be solved: {problem.explain(outcome)}.")
            best.append(tier.score())
            snapshots.append(problem.snapshot())
            tier.hold()
        self.snapshots = snapshots
        stages = [snapshot.values for snapshot in snapshots]
        return Ranked(best, stages, [tier.score() for tier in self.tiers])

    def _solve_cold(self) -> Outcome:
        outcome = self._guard.solve()
        if outcome.ok and self.problem.inputs is not None:
            # The barrier leaves a weak tie-break a little off, unlike in a refined solution.
            return self._refine(self.problem.snapshot()) or outcome
        return outcome

    def _refine(self, near: Snapshot) -> Outcome | None:
        problem, before = self.problem, self.problem.values.copy()
        if problem.start_from(near):
            problem.sqp.forget()  # the matrices are another stage's
            if outcome := self._guard.attempt(lambda: problem.refine(TOLERANCE)):
                return outcome
        problem.values[:] = before
        return None
