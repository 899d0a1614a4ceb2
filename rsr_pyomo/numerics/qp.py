"""The quadratic program of an SQP step, factored once and solved for many right-hand sides.

    minimise d'Wd/2 + q'd   subject to   E d = e   and   low <= C d <= high

The equalities, which are the plant's equations, are eliminated by sparse LU. Few inequalities
matter at a time, and they make a small least-distance problem for SciPy's active-set solver.
Every failure raises ``LinAlgError``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from .arrays import Indices, Vector

ROUNDS = 20
ADDED_PER_ROUND = 60
FLAT = 1e-9  # curvature below this share of the largest counts as none


class Quadratic(ABC):
    """Where W is not convex, the limits in `springs` are given curvature about their bounds.

    That changes neither step nor multipliers while those limits stay active.
    """

    def __init__(self, hessian: Any, limits: Any) -> None:
        self._hessian, self._limits, self.transposed_limits = hessian, limits, limits.T
        self.springs: Vector | None = None

    @abstractmethod
    def _step(self, force: Vector, gaps: Vector) -> Vector:
        """The d of W d + E'y = force, E d = gaps."""

    @abstractmethod
    def _pushed(self, force: Vector, gaps: Vector, step: Vector, push: Vector) -> list[Vector]:
        """The d and y once the limits' multipliers, `push`, act against a force and its step."""

    @abstractmethod
    def _normals(self, chosen: Indices) -> Vector:
        """Rows whose inner products say how each limit yields to the multiplier of another."""

    def solve(
        self, gradient: Vector, gaps: Vector, low: Vector, high: Vector, before: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """The step, and the multipliers of equalities and limits; `before` guesses the latter."""
        force = -gradient
        if self.springs is not None:
            resting = np.where(before > 0, high, np.where(before < 0, low, 0.0))
            force = force + self.transposed_limits @ (self.springs * resting)
        free = self._step(force, gaps)
        unlimited = self._limits @ free
        upper, lower = before > 0, before < 0
        push, reached = np.zeros(len(low)), unlimited
        for _ in range(ROUNDS):
            upper |= _worst(reached - high, upper)
            lower |= _worst(low - reached, lower)
            above, below = np.flatnonzero(upper), np.flatnonzero(lower)
            chosen = np.concatenate([above, below])
            if chosen.size:
                signs = np.repeat([1.0, -1.0], [len(above), len(below)])
                excess = signs * (unlimited[chosen] - np.concatenate([high[above], low[below]]))
                sizes = _least_distance(self._normals(chosen) * signs[:, None], excess)
                push = np.bincount(chosen, signs * sizes, len(low))
            step, multipliers = self._pushed(force, gaps, free, push)
            reached = self._limits @ step
            if not (_worst(reached - high, upper).any() or _worst(low - reached, lower).any()):
                return step, multipliers, push
        raise np.linalg.LinAlgError("the active limits were not found")


class Condensed(Quadratic):
    """For few decisions: the other variables follow from them, which leaves a dense problem.

    `square` and `rest` are the columns of E for the `dependent` variables and the `decisions`.
    """

    def __init__(
        self,
        hessian: Any,
        limits: Any,
        active: Any,
        square: Any,
        rest: Vector,
        dependent: Indices,
        decisions: Indices,
    ) -> None:
        super().__init__(hessian, limits)
        self._dependent = dependent
        self._lu = _factor(square, "NATURAL")  # the order of time, which causes little fill
        self._basis = basis = np.zeros((hessian.shape[0], len(decisions)))
        basis[dependent] = self._lu.solve(-rest)
        basis[decisions, np.arange(len(decisions))] = 1.0
        self._limit_slopes = limits @ basis
        self._root = self._inverse_root(basis.T @ (hessian @ basis), active)

    def _inverse_root(self, reduced: Vector, active: Any) -> Vector:
        """R with R R' the inverse of the reduced Hessian, made positive definite if need be."""
        size = np.abs(reduced).max() or 1.0
        if not np.isfinite(size):
            raise np.linalg.LinAlgError("the sensitivities are not finite")
        slopes = self._limit_slopes[active]
        lengths = np.fmax(np.einsum("ij,ij->i", slopes, slopes), 1e-12)
        for stiffness in (0.0, 0.1 * size, 10 * size):
            stiffened = reduced
            if stiffness:
                self.springs = np.zeros(len(active))
                self.springs[active] = stiffness / lengths
                stiffened = reduced + slopes.T @ (self.springs[active, None] * slopes)
            factor, failed = lapack.dpotrf(stiffened)
            if not failed and factor.diagonal().min() ** 2 > FLAT * size:
                return lapack.dtrtri(factor)[0]
        curvatures, directions = np.linalg.eigh(stiffened)
        return directions / np.sqrt(np.maximum(np.abs(curvatures), 1e3 * FLAT * size))

    def _curved(self, step: Vector) -> Vector:
        product = self._hessian @ step
        if self.springs is not None:
            product += self.transposed_limits @ (self.springs * (self._limits @ step))
        return product

    def _response(self, force: Vector) -> Vector:
        return self._basis @ (self._root @ (force @ self._basis @ self._root))

    def _step(self, force: Vector, gaps: Vector) -> Vector:
        step = np.zeros(len(force))
        step[self._dependent] = self._lu.solve(gaps)
        return step + self._response(force - self._curved(step))

    def _pushed(self, force: Vector, gaps: Vector, step: Vector, push: Vector) -> list[Vector]:
        if push.any():
            against = self.transposed_limits @ push
            force, step = force - against, step - self._response(against)
        return [step, self._lu.solve((force - self._curved(step))[self._dependent], "T")]

    def _normals(self, chosen: Indices) -> Vector:
        return self._limit_slopes[chosen] @ self._root


class Banded(Quadratic):
    """For many decisions: one sparse LU of the whole system, at a cost linear in the horizon."""

    def __init__(self, hessian: Any, limits: Any, active: Any, equalities: Any) -> None:
        super().__init__(hessian, limits)
        self._count = hessian.shape[0]
        self._yielding: dict[int, Vector] = {}
        in_equalities = np.diff(equalities.indptr) > 0
        if not (in_equalities | (hessian.diagonal() > 0)).all():  # slacks have no curvature
            self.springs = np.abs(hessian.data).max(initial=1.0) * active
            hessian = hessian + limits.T @ sparse.diags_array(self.springs) @ limits
        system = sparse.block_array([[hessian, equalities.T], [equalities, None]], format="csc")
        self._lu = _factor(system, "COLAMD")

    def _step(self, force: Vector, gaps: Vector) -> Vector:
        return self._lu.solve(np.concatenate([force, gaps]))[: self._count]

    def _pushed(self, force: Vector, gaps: Vector, step: Vector, push: Vector) -> list[Vector]:
        both = self._lu.solve(np.concatenate([force - self.transposed_limits @ push, gaps]))
        return np.split(both, [self._count])

    def _normals(self, chosen: Indices) -> Vector:
        no_gaps = np.zeros(self._lu.shape[0] - self._count)
        for limit in set(chosen.tolist()) - set(self._yielding):
            unit = np.zeros(self._limits.shape[0])
            unit[limit] = 1.0
            self._yielding[limit] = self._limits @ self._step(
                self.transposed_limits @ unit, no_gaps
            )
        coupling = np.array([self._yielding[limit][chosen] for limit in chosen.tolist()])
        values, directions = np.linalg.eigh(coupling)
        if values[0] < -1e-6 * values[-1]:
            raise np.linalg.LinAlgError("the problem is not convex")
        return directions * np.sqrt(np.maximum(values, 0.0))


def _factor(matrix: Any, order: str) -> Any:
    try:
        return splu(matrix, permc_spec=order, diag_pivot_thresh=0.01, relax=1, panel_size=1)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def _worst(excess: Vector, known: Any) -> Any:
    """Marks the limits, not yet known, that are passed most."""
    passed = (excess > 1e-10) & ~known
    if np.count_nonzero(passed) > ADDED_PER_ROUND:
        passed &= excess >= np.partition(excess[passed], -ADDED_PER_ROUND)[-ADDED_PER_ROUND]
    return passed


def _least_distance(normals: Vector, excess: Vector) -> Vector:
    """The multipliers of min |w|^2/2 with normals w >= excess (Lawson and Hanson's reduction)."""
    lengths = np.fmax(np.sqrt(np.einsum("ij,ij->i", normals, normals)), 1e-12)
    distances = excess / lengths
    reach = distances.max()
    if reach <= 0:
        return np.zeros(len(excess))
    matrix = np.vstack([normals.T / lengths, distances / reach])
    target = np.zeros(len(matrix))
    target[-1] = 1.0
    try:
        weights, residual = nnls(matrix, target, maxiter=10 * len(excess) + 30)
    except (RuntimeError, ValueError) as error:
        raise np.linalg.LinAlgError(str(error)) from error
    if residual < 1e-6:
        raise np.linalg.LinAlgError("the limits cannot all be met")
    return reach * weights / (lengths * residual**2)
