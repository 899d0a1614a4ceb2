"""A task solved from ever better starts, and on ever finer grids, until its replay agrees."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..numerics.collocation import Collocation
from .ranking import Ranked
from .replay import Replay
from .task import Task
from .transcription import Draft, Transcription

FIRST_ELEMENTS = 60  # over the whole path
MOST_UNKNOWNS = 60_000
MOST_REFINEMENTS = 5
FEASIBLE = 1e-6


class Verified(NamedTuple):
    """A solution beside its replay. `excess` is the worst violation, relative to its size."""

    draft: Draft
    collocation: Collocation
    ranked: Ranked
    replay: Replay
    scores: list[float]
    error: float
    violations: dict[str, float]
    excess: float


def search(task: Task, draft: Draft, collocation: Collocation | None = None) -> Verified:
    grid = collocation or task.collocation
    grid = grid or Collocation(elements=math.ceil(FIRST_ELEMENTS / task.samples))
    if not np.isfinite([*task._inputs.lower, *task._inputs.upper]).all():
        near = Transcription(task, draft, grid)
        near.confine()
        with contextlib.suppress(SolveError):  # the answer may lie further away
            near.optimise()
            draft = near.solution()
    found: Verified | None = None
    for _ in range(MOST_REFINEMENTS + 1):
        try:
            solved, ranked, grid = _solve(task, draft, grid)
        except SolveError:
            if found is None or found.error > 0.01:  # then it was no solution at all
                raise
            break
        draft = solved.solution()
        found = _verify(solved, draft, ranked, grid) or found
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
            f"The tolerance {task.tolerance:g} was not met with {found.collocation.elements} "
            f"elements per sample: the discretisation error is {found.error:.2g}, and "
            f"constraints are passed by up to {found.excess:.2g} of their size.",
            stacklevel=3,
        )
    return found


def _finer(grid: Collocation, factor: int) -> Collocation:
    return dataclasses.replace(grid, elements=factor * grid.elements)


def _unknowns(task: Task, grid: Collocation) -> int:
    return task.samples * grid.elements * grid.points * len(task._model.dae.unknown_names)


def _starts(task: Task, draft: Draft, grid: Collocation) -> Iterator[tuple[Draft, Collocation]]:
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


def _solve(
    task: Task, first: Draft, coarse: Collocation
) -> tuple[Transcription, Ranked, Collocation]:
    """After a failure, seek a path that meets the constraints: a better start, or the reason."""
    failure, misses = "", []
    for draft, grid in _starts(task, first, coarse):
        attempt = Transcription(task, draft, grid)
        try:
            return attempt, attempt.optimise(), grid
        except SolveError as error:
            failure = failure or str(error)
        if not (task.limits or task.final):
            continue
        try:
            nearest = Transcription(task, draft, grid)
            misses.append(nearest.approach())
            if misses[-1][0] <= FEASIBLE:
                attempt = Transcription(task, nearest.solution(), grid)
                return attempt, attempt.optimise(), grid
        except SolveError:
            continue
        if len(misses) > 1 and math.isclose(misses[-1][0], misses[-2][0], rel_tol=0.01):
            break
    if misses and min(misses)[0] > FEASIBLE:
        raise SolveError(
            f"The problem is infeasible, as far as a local search can tell: {min(misses)[1]}."
        )
    raise SolveError(f"{failure} Other starts failed too; try a guess, or tighter bounds.")


def _verify(
    solved: Transcription, draft: Draft, ranked: Ranked, grid: Collocation
) -> Verified | None:
    task, horizon = solved.task, solved.horizon
    dae = horizon.dae
    steps = task.substeps(2 * max(2 * grid.elements, math.ceil(200 / task.samples)))
    run = task.replay(draft.start, draft.moves, steps)
    if not run.complete:
        return None
    names = tuple(dict.fromkeys([*(o.name for o in task.objectives), *task.limits, *task.final]))
    output = dae.outputs(names)
    table = np.array([[output(point) for point in row] for row in run.samples])
    series = dict(zip(names, np.moveaxis(table, -1, 0), strict=True))

    reached = np.array([row[-1].x for row in run.samples])
    planned = solved.problem.values[horizon.path.ends.x]
    largest = np.abs(draft.unknowns).max(axis=0)
    scale = np.fmax(largest, 0.01 * dae.typical)[: dae.state_count]
    errors = [float((np.abs(reached - planned) / scale).max())]
    length, scores = task.sample_length(draft.start.p), []
    for tier, predicted in zip(solved.ranking.tiers, ranked.scores, strict=True):
        values = series[tier.objective.name]
        scores.append(tier.score_along(values, length))
        if getattr(tier.objective, "over", "") == "integral":  # the others follow the states
            size = tier.score_along(np.abs(values), length) or 1.0
            errors.append(abs(scores[-1] - predicted) / size)

    violations: dict[str, float] = {}
    excess = 0.0
    for part, ranges in ((np.s_[:], task.limits), (np.s_[-1:], task.final)):
        for name, limits in ranges.items():
            values = series[name].ravel()[part]
            passed = np.abs(values - np.clip(values, *limits))
            violations[name] = max(violations.get(name, 0.0), float(passed.max()))
            at_first = passed[0] if len(passed) > 1 else 0.0  # no grid mends the start
            excess = max(excess, (passed.max() - at_first) / horizon.size(name))
    for point in run.flat():
        for broken in dae.violations(point, FEASIBLE):
            amount = abs(broken.value - broken.bound)
            violations[broken.name] = max(violations.get(broken.name, 0.0), amount)
            excess = max(excess, amount / max(1.0, abs(broken.bound)))
    return Verified(draft, grid, ranked, run, scores, max(errors), violations, excess)
