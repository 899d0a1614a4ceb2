"""Eigenvalues of a steady state, with integrators set apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.linalg import ComplexVector, Factor, Vector, add_diagonal

ZERO = 1e-9  # relative to the fastest eigenvalue
ROUNDING = 1e-11  # an oscillation with less damping than this has none
MOST_DENSE_STATES = 400  # a larger model gets only its leading eigenvalues
SLOWEST = 12  # how many of its slowest modes are among those
SHIFT_RATIO = 10.0


class Spectrum(NamedTuple):
    """This holds eigenvalues, the rightmost first.

    `stable` is None if there are none to judge by. `integrators` names the states that integrate.
    """

    eigenvalues: ComplexVector
    stable: bool | None
    integrators: tuple[str, ...]


def spectrum(dae: Dae, point: Point, most_integrators: int = 0) -> Spectrum:
    """Find the finite eigenvalues of the DAE with all parameters held.

    Each integrator needs a specification to fix its level, which bounds their number.
    """
    if not dae.states:
        return Spectrum(np.empty(0, dtype=complex), None, ())
    large = dae.state_count > MOST_DENSE_STATES and not dae.sample_time
    if large:
        eigenvalues, vectors, fastest = leading_modes(dae, point)
        if not len(eigenvalues):
            return Spectrum(eigenvalues, None, ())
    else:
        scale = dae.scale(point)[: dae.state_count]
        matrix = dae.state_matrix(point) * scale / scale[:, None]
        if not np.isfinite(matrix).all():  # as of a square root at zero
            return Spectrum(np.empty(0, dtype=complex), None, ())
        eigenvalues = np.linalg.eigvals(matrix).astype(complex)
        fastest = np.abs(eigenvalues).max()
    order = np.argsort(np.abs(eigenvalues))
    by_size = eigenvalues[order]
    count = int(np.sum(np.abs(by_size[:most_integrators]) <= ZERO * fastest))
    integrating = (
        largest_entries(vectors[:, order[:count]]) if large else _integrating(matrix, count)
    )
    by_size[:count] = 0
    decays = growth_rates(dae, by_size) < -ROUNDING * np.abs(by_size)
    return Spectrum(
        by_size[np.lexsort((-by_size.imag, -by_size.real))],
        bool(decays[count:].all()),
        tuple(dae.states[k] for k in integrating),
    )


def leading_modes(dae: Dae, point: Point) -> tuple[ComplexVector, ComplexVector, float]:
    """Find the eigenvalues that decide the stability of a large model, without a dense matrix.

    It returns the slowest eigenvalues and all unstable ones that are found, their scaled vectors,
    and the size of the fastest. Arnoldi's method on (A - s)^-1 finds those nearest to a tiny shift
    s. On the Cayley transform (A - s)^-1 (A + s), exactly the unstable ones lie outside the unit
    circle, and those near s in size stand out; so s walks up the spectrum.
    """
    count, jacobian, scale = dae.state_count, dae.jacobian(point), dae.scale(point)
    mass = (np.arange(len(scale)) < count).astype(float)
    fastest = float(np.abs(jacobian.diagonal()[:count]).max()) or 1.0
    start = np.random.default_rng(0).standard_normal(count)

    def modes(shift: float, cayley: bool, wanted: int, restarts: int) -> tuple[ComplexVector, ...]:
        factor = Factor(add_diagonal(jacobian, -shift * mass), scale)

        def apply(vector: Vector) -> Vector:
            right = np.append(np.ravel(vector), mass[count:]) * scale
            inverse = (factor.solve(right) / scale)[:count]
            return np.ravel(vector) + 2 * shift * inverse if cayley else inverse

        operator = LinearOperator((count, count), apply, dtype=float)
        try:
            values, vectors = eigs(operator, wanted, v0=start, ncv=40, maxiter=restarts, tol=1e-10)
        except ArpackNoConvergence as partly:
            values, vectors = partly.eigenvalues, partly.eigenvectors
        return shift + (2 * shift / (values - 1) if cayley else 1 / values), vectors

    values, vectors = modes(1e-7 * fastest, False, SLOWEST, 100)
    shift = max(np.abs(values).max(initial=0.0), 1e-6 * fastest)
    while shift < SHIFT_RATIO * fastest:
        more, directions = modes(shift, True, 6, 8)
        for value, direction in zip(more, directions.T, strict=True):
            if value.real > 0 and not np.isclose(value, values, 1e-6, 1e-9 * fastest).any():
                values, vectors = np.append(values, value), np.column_stack([vectors, direction])
        shift *= SHIFT_RATIO
    lone = [k for k, v in enumerate(values) if not np.isclose(v.conjugate(), values, 1e-6, 0).any()]
    values = np.append(values, values[lone].conj())
    return values, np.column_stack([vectors, vectors[:, lone].conj()]), fastest


def growth_rates(dae: Dae, eigenvalues: NDArray[np.inexact]) -> Vector:
    """Give each mode a rate that is below 0 if the mode decays.

    In a sampled model, that is where |1 + sample_time * eigenvalue| < 1.
    """
    return eigenvalues.real + (dae.sample_time or 0.0) * np.abs(eigenvalues) ** 2 / 2


def largest_entries(vectors: Vector | ComplexVector) -> list[int]:
    """Pick for each column a row that is large in it, and independent of the rows before."""
    count = vectors.shape[1]
    return sorted(qr(vectors.T, mode="r", pivoting=True)[1][:count].tolist()) if count else []


def _integrating(matrix: Vector, count: int) -> list[int]:
    """List the states that take most part in the null space."""
    if count == 0:
        return []
    left, _, right = np.linalg.svd(matrix)
    conserved, drifting = left[:, -count:], right[-count:].T
    projector = drifting @ np.linalg.pinv(conserved.T @ drifting) @ conserved.T
    share = np.abs(projector.diagonal()) + 1e-6 * np.linalg.norm(drifting, axis=1)
    return largest_entries(drifting * share[:, None])
