"""The eigenvalues that decide the stability of a large model, without a dense matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.linalg import Factor, add_diagonal

SLOWEST = 12
SHIFT_RATIO = 10.0


def leading_modes(dae: Dae, point: Point) -> tuple[Any, Any, float]:
    """The slowest eigenvalues and all unstable ones that are found, with their scaled vectors.

    Also gives the size of the fastest. Arnoldi's method on (A - s)^-1 finds those nearest to a
    tiny shift s. On the Cayley transform (A - s)^-1 (A + s), exactly the unstable ones lie
    outside the unit circle, and those near s in size stand out; so s walks up the spectrum.
    """
    count, jacobian, scale = dae.state_count, dae.jacobian(point), dae.scale(point)
    mass = (np.arange(len(scale)) < count).astype(float)
    fastest = float(np.abs(jacobian.diagonal()[:count]).max()) or 1.0
    start = np.random.default_rng(0).standard_normal(count)

    def modes(shift: float, cayley: bool, wanted: int, restarts: int) -> tuple[Any, Any]:
        factor = Factor(add_diagonal(jacobian, -shift * mass), scale)

        def apply(vector: Any) -> Any:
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
