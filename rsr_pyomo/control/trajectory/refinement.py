"""A task solved from ever better starts, and on ever finer grids, until its replay agrees."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator

import numpy as np

from rsr_pyomo.control.trajectory.problem import Draft, TrajectoryProblem
from rsr_pyomo.control.trajectory.shooting import Shooting
from rsr_pyomo.control.trajectory.specification import TrajectorySpec
from rsr_pyomo.control.trajectory.verification import FEASIBLE, Verified, verify
from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.nlp.collocation import Collocation

FIRST_ELEMENTS = 60  # over the whole path
MOST_UNKNOWNS = 60_000
MOST_REFINEMENTS = 5


def search(task: TrajectorySpec, draft: Draft, collocation: Collocation | None = None) -> Verified:
    grid = collocation or task.collocation
    grid = grid or Collocation(elements=math.ceil(FIRST_ELEMENTS / task.samples))
    if not np.isfinite([*task._inputs.lower, *task._inputs.upper]).all():
        near = TrajectoryProblem(task, draft, grid)
        near.confine()
        with contextlib.suppress(SolveError):  # the answer may lie further away
            near.optimise()
            draft = near.solution()
    found: Verified | None = None
    for _ in range(MOST_REFINEMENTS + 1):
        try:
            draft, grid, latest = _solve(task, draft, grid)
        except SolveError:
            if found is None or found.error > 0.01:  # then it was no solution at all
                raise
            break
        found = latest or found
        miss = math.inf if found is None else max(found.error, found.excess)
        if task.tolerance is None or miss <= task.tolerance:
            break
        grid = _finer(grid, 2 if miss < 30 * task.tolerance else 3)
        if _unknowns(task, grid) > MOST_UNKNOWNS:
            break
    if found is None:
        raise SolveError(
            "The optimiser found inputs, but the integrator cannot follow the plant with them. "
            "Use more collocation elements, or limits that keep it from running away."
        )
    if task.tolerance is not None and max(found.error, found.excess) > task.tolerance:
        warnings.warn(
            f"The tolerance {task.tolerance:g} was not met: the discretisation error is "
            f"{found.error:.2g}, and constraints are passed by {found.excess:.2g} of their size.",
            stacklevel=3,
        )
    return found


def _finer(grid: Collocation, factor: int) -> Collocation:
    return dataclasses.replace(grid, elements=factor * grid.elements)


def _unknowns(task: TrajectorySpec, grid: Collocation) -> int:
    return task.samples * grid.elements * grid.points * len(task._model.dae.unknown_names)


def _starts(
    task: TrajectorySpec, draft: Draft, grid: Collocation
) -> Iterator[tuple[Draft, Collocation]]:
    """The guess; its moves simulated, on a finer grid; then moves held across their ranges."""
    yield draft, grid
    if task.tolerance is not None and _unknowns(task, _finer(grid, 3)) <= MOST_UNKNOWNS:
        grid = _finer(grid, 3)
    yield task.simulated(draft.start, draft.moves), grid
    inputs = task._inputs
    bounded = np.isfinite(inputs.upper - inputs.lower)
    for share in (0.25, 0.75) if inputs.names else ():
        lowest = np.where(bounded, inputs.lower, draft.moves - inputs.span / 2)
        moves = np.clip(lowest + share * inputs.span, inputs.lower, inputs.upper)
        yield task.simulated(draft.start, moves), grid


def _collocate(attempt: TrajectoryProblem) -> tuple[Draft, Collocation, Verified | None]:
    ranked = attempt.optimise()
    draft = attempt.solution()
    return draft, attempt.collocation, verify(attempt, draft, ranked)


def _solve(
    task: TrajectorySpec, first: Draft, coarse: Collocation
) -> tuple[Draft, Collocation, Verified | None]:
    """After a failure, seek a path that meets the constraints: a better start, or the reason."""
    failure, misses = "", []
    for draft, grid in _starts(task, first, coarse):
        attempt = TrajectoryProblem(task, draft, grid)
        try:
            return _collocate(attempt)
        except SolveError as error:
            if "diverging iterates" in str(error):
                raise SolveError(f"{error} The objective seems to have no bound.") from None
            stalled, failure = "infeasible" not in str(error), failure or str(error)
        if stalled and draft is first and (shot := Shooting(attempt, draft).solve()) is not None:
            return shot.draft, grid, shot
        if not (task.limits or task.final):
            continue
        with contextlib.suppress(SolveError):
            nearest = TrajectoryProblem(task, draft, grid)
            misses.append(nearest.approach())
            if misses[-1][0] <= FEASIBLE:
                return _collocate(TrajectoryProblem(task, nearest.solution(), grid))
            if len(misses) > 1 and math.isclose(misses[-1][0], misses[-2][0], rel_tol=0.01):
                break
    if misses and min(misses)[0] > FEASIBLE:
        raise SolveError(
            f"The problem is infeasible, as far as a local search can tell: {min(misses)[1]}."
        )
    raise SolveError(
        f"{failure} Other starts failed too. Try a guess, fewer samples or tighter bounds, and "
        "give controllers a smoothing."
    )
