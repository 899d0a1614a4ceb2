"""Second solves from other starts, which replace a solution only if they end at a better one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rsr_pyomo.numerics.nlp.curvature import NOISE
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.outcome import Outcome

MOST_ESCAPES = 6
# Shares of the way down, and whether the solve from there is warm. A warm one comes first, since
# the barrier of a cold one may push back to the saddle.
STARTS = ((1.0, True), (0.5, False), (1.5, False))
WORTH_A_WARNING = 1e-6  # of the cost; less is within the solvers' tolerances


def better_from(
    guard: LazyBounds, begin: Callable[[], None], cost: float, *, warm: bool
) -> Outcome | None:
    """Solve from the start that `begin` sets; unless that ends below `cost`, undo it all."""
    before = guard.problem.snapshot()
    begin()
    outcome = guard.solve(warm=warm, quick=False)
    if outcome.ok and outcome.objective + 0.5 * NOISE * (1 + abs(outcome.objective)) < cost:
        return outcome
    guard.problem.restore(before)
    return None


def leave_saddles(guard: LazyBounds, outcome: Outcome, *, thorough: bool = True) -> Outcome:
    """Check a solution to second order, and go downhill from it until the check holds.

    If that fails, the best solution is kept, and marked as a `saddle`. Only a `thorough` check
    tries the directions that have no curvature.
    """
    problem = guard.problem
    for _ in range(MOST_ESCAPES):
        if (way := problem.way_down(thorough=thorough)) is None:
            return outcome
        bounds, step, cost = len(guard.added), way.x - problem.values, outcome.objective
        starts = [
            (partial(np.copyto, problem.values, problem.values + share * step), warm)
            for share, warm in STARTS
        ]
        tries = (better_from(guard, begin, cost, warm=warm) for begin, warm in starts)
        if better := next(filter(None, tries), None):
            outcome = better
        elif len(guard.added) == bounds:  # else the way led through a bound that is known now
            break
    else:
        way = problem.way_down(thorough=thorough)
    return replace(outcome, saddle=way is not None and way.gain > WORTH_A_WARNING)
