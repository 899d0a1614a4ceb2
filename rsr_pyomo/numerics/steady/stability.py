"""Eigenvalues of a steady state, with integrators set apart."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.steady.leading_modes import leading_modes

ZERO = 1e-9  # relative to the fastest eigenvalue
ROUNDING = 1e-11  # an oscillation with less damping than this has none
MOST_DENSE_STATES = 400  # a larger model gets only its leading eigenvalues


class Spectrum(NamedTuple):
    """Eigenvalues, the rightmost first; `stable` is None if there are none to judge by."""

    eigenvalues: Any
    stable: bool | None
    integrators: tuple[str, ...]


def spectrum(dae: Dae, point: Point, most_integrators: int = 0) -> Spectrum:
    """The finite eigenvalues of the DAE with all parameters held.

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
    integrating = _largest(vectors[:, order[:count]]) if large else _integrating(matrix, count)
    by_size[:count] = 0
    decays = growth_rates(dae, by_size) < -ROUNDING * np.abs(by_size)
    return Spectrum(
        by_size[np.lexsort((-by_size.imag, -by_size.real))],
        bool(decays[count:].all()),
        tuple(dae.states[k] for k in integrating),
    )


def growth_rates(dae: Dae, eigenvalues: Any) -> Vector:
    """Below 0 for a mode that decays; if sampled, where |1 + sample_time * eigenvalue| < 1."""
    return eigenvalues.real + (dae.sample_time or 0.0) * np.abs(eigenvalues) ** 2 / 2


def _largest(vectors: Any) -> list[int]:
    """For each vector, a state that is large in it and independent of those before."""
    count = vectors.shape[1]
    return sorted(qr(vectors.T, mode="r", pivoting=True)[1][:count].tolist()) if count else []


def _integrating(matrix: Vector, count: int) -> list[int]:
    """The states that take most part in the null space."""
    if count == 0:
        return []
    left, _, right = np.linalg.svd(matrix)
    conserved, drifting = left[:, -count:], right[-count:].T
    projector = drifting @ np.linalg.pinv(conserved.T @ drifting) @ conserved.T
    share = np.abs(projector.diagonal()) + 1e-6 * np.linalg.norm(drifting, axis=1)
    return _largest(drifting * share[:, None])
