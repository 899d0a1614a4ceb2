"""What following branches needs in addition where a plant has tubes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from rsr_pyomo.analysis.operability.parameter_range import ParameterRange
from rsr_pyomo.analysis.operability.stop_reasons import describe_branches
from rsr_pyomo.errors import SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.flowsheet.tubes.accuracy import GROSS_ERROR, grid_error, wave_loss
from rsr_pyomo.numerics.continuation.branches import Branch, BranchPoint, sample_at
from rsr_pyomo.numerics.continuation.multiplicity import AllStates
from rsr_pyomo.numerics.continuation.steady_curve import SteadyCurve
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.stability.jacobian_blocks import blocks_of

GRID_NOISE = 1e-3  # special points that are relatively nearer than this cannot be told apart
MOST_WAVE_LOSS = 0.01


def seeds_of(line: ParameterRange, start: Start = None) -> list[Vector]:
    """Seek steady states across a range. With refined tubes, those of the coarse grid lead."""
    if not (model := line.model).tubes:
        return line.search(start)
    seeds, (first, last), system = [], line.ends, model.system
    values = (first, last, 0.53 * first + 0.47 * last)
    for value in values:
        with suppress(SolveError):
            seeds.append(np.append(line.solve(value, start if value == first else None), value))
    if not model.refined:
        points = [system.point(u[:-1], line.settings(u[-1])) for u in seeds]
        if all(grid_error(tube, points).error < GROSS_ERROR for tube in model.tubes):
            return line.search(start)
        for value in values:  # a full search would lose itself among the grid's own states
            search = AllStates(system, line.settings(value), [], starts=20, balances=0)
            seeds += [np.append(w, value) for w in search.found[:4]]
    for guess in model.guesses:
        value = float(np.clip(guess[line.name], min(line.ends), max(line.ends)))
        if (w := next(model.fine_roots(guess, line.settings(value)), None)) is not None:
            seeds.append(np.append(w, value))
    if not seeds:
        raise SolveError("No steady state was found on the finer grid.")
    return seeds


def described(line: ParameterRange, branches: Sequence[Branch]) -> str:
    """Say where the branches through `seeds_of` run, and what was searched."""
    if not line.model.refined:
        return line.describe(branches)
    return (
        f"{describe_branches(line.model, line.name, branches)}; no other was found from the "
        "states of a coarser grid, which is no proof"
    )


def points_of(model: CompiledPlant, curve: SteadyCurve, branches: Iterable[Branch]) -> list[Point]:
    """List the states at which the grids are to be checked, if there are any grids."""
    return [curve.point(n.u) for branch in branches for n in branch.nodes] if model.tubes else []


def without_grid_points(
    model: CompiledPlant, curve: SteadyCurve, branches: Sequence[Branch]
) -> list[Branch]:
    """Unmark the folds and Hopf points that even an accurate grid makes."""
    if not model.tubes:
        return list(branches)
    cleaned = []
    for branch in branches:
        samples = list(branch.samples)
        for k in [*_false_folds(model, curve, samples), *_false_hopfs(model, curve, samples)]:
            samples[k] = sample_at(curve, samples[k].node)
        cleaned.append(branch._replace(samples=samples))
    return cleaned


def _coincide(curve: SteadyCurve, one: BranchPoint, other: BranchPoint) -> bool:
    gap = abs(one.node.parameter - other.node.parameter)
    return bool(gap <= GRID_NOISE * curve.scale(one.node.u)[-1])


def _false_folds(model: CompiledPlant, curve: SteadyCurve, samples: list[BranchPoint]) -> list[int]:
    """Find pairs of folds that coincide, and have only stable states between them.

    While a thin front leaves a tube, the parameter all but stands still, and the least change in
    the grid's error can turn it back.
    """
    folds = [k for k, sample in enumerate(samples) if sample.kind == "fold" and model.refined]
    false: list[int] = []
    for one, other in pairwise(folds):
        stable = all(sample.stable for sample in samples[one + 1 : other])
        if stable and one not in false and _coincide(curve, samples[one], samples[other]):
            false += [one, other]
    return false


def _false_hopfs(model: CompiledPlant, curve: SteadyCurve, samples: list[BranchPoint]) -> list[int]:
    """Find the Hopf points of overtones that run round a loop with a tube in it.

    A tube delays all waves alike, so they all begin to grow together with the slowest. A grid damps
    the short ones, which strings them out along the branch that is unstable already.
    """
    real = [sample for sample in samples if sample.kind == "fold"]
    hopfs = [(_crossing(s), k) for k, s in enumerate(samples) if s.kind == "hopf"]
    false = []
    for place, k in sorted(hopfs, key=lambda h: abs(samples[h[1]].modes.eigenvalues[h[0]])):
        sample, point = samples[k], curve.point(samples[k].node.u)
        frequency = abs(sample.modes.eigenvalues[place].imag)
        block = _block_of(model, point, int(sample.modes.owners[place]))
        tubes = [tube for tube in model.tubes if np.isin(tube.states, block).any()]
        turns = frequency * sum(tube.residence_time(point) for tube in tubes) / (2 * np.pi)
        loss = sum(wave_loss(tube, point, frequency) for tube in tubes)
        smeared = loss > MOST_WAVE_LOSS and sample.modes.stable is False
        if smeared or (turns > 0.75 and any(_coincide(curve, sample, other) for other in real)):
            false.append(k)
        else:
            real.append(sample)
    return false


def _crossing(sample: BranchPoint) -> int:
    """Give the place of the least damped oscillation among a sample's eigenvalues."""
    values = sample.modes.eigenvalues
    return int(np.argmin(np.abs(values.real) / (np.abs(values.imag) + 1e-300) + (values == 0)))


def _block_of(model: CompiledPlant, point: Point, state: int) -> Vector:
    """List the states that act on a state, and on which it acts."""
    groups = blocks_of(model.dae, model.dae.jacobian(point))
    return next(states for blocks in groups for states in blocks.states if state in states)
