"""The states together with the estimated parameters: what an estimator works on."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.optimize import nnls

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.compile.functions import Compiled, stack
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.linalg import Vector, dense

PROJECTIONS = 8
SMALLEST_POSITIVE = 1e-9

Limits = dict[str, tuple[float, float]]


class Augmented:
    """Its vector lists the states, then the parameters at `estimated`, which are constant.

    `sizes` are the usual sizes of those parameters.
    """

    def __init__(self, dae: Dae, estimated: Sequence[int], sizes: Vector) -> None:
        self.dae, self.estimated, self.sizes = dae, list(estimated), sizes
        self.names = [*dae.states, *(dae.parameters[k] for k in estimated)]
        self.symbols = stack([dae.x, *(dae.p[k] for k in estimated)])

    def vector(self, point: Point) -> Vector:
        return np.append(point.x, point.p[self.estimated])

    def moved(self, point: Point, vector: Vector) -> Point:
        """The consistent point that has this vector."""
        count, p = self.dae.state_count, point.p.copy()
        p[self.estimated] = vector[count:]
        return self.dae.consistent(Point(vector[:count], point.z, p))

    def _partials(self, key: object, forms: ca.SX, point: Point) -> list[Vector]:
        def make() -> Compiled:
            slopes = [ca.jacobian(forms, self.symbols), ca.jacobian(forms, self.dae.z)]
            return Compiled(self.dae.symbols, [forms], slopes)

        return self.dae.cached(("augmented", *self.estimated, key), make)(*point)

    def linearised(self, key: object, forms: ca.SX, point: Point) -> tuple[Vector, Vector]:
        """Values and their slopes by the vector, with the algebraic unknowns following it.

        `key` names `forms`, which are differentiated once.
        """
        dae = self.dae
        values, direct, by_z = self._partials(key, forms, point)
        if not dae.algebraics:
            return values, dense(direct)
        _, right, left = self._partials("alg", dae.alg, point)
        return values, dense(direct) + by_z @ dae.following(point, dense(right), left)

    def outputs(self, names: tuple[str, ...], point: Point) -> tuple[Vector, Vector]:
        return self.linearised(names, self._forms(names), point)

    def _forms(self, names: tuple[str, ...]) -> ca.SX:
        return self.dae.cached(("forms", names), lambda: stack(self.dae[name] for name in names))

    def dynamics(self, point: Point) -> Vector:
        """The derivative of the vector's rate of change by the vector."""
        slopes = self.linearised("ode", self.dae.ode, point)[1]
        return np.vstack([slopes, np.zeros((len(self.estimated), len(self.names)))])

    def transition(self, start: Point, end: Point, duration: float) -> Vector:
        """How the end of a sample moves with its start, from the mean of the slopes at both."""
        steps = self.dae.steps_in(duration) if self.dae.sample_time else 0
        mean = (self.dynamics(start) + self.dynamics(start if steps == 1 else end)) * (duration / 2)
        if not np.isfinite(mean).all():
            raise SolveError("The model's derivatives are not finite at this state.")
        if steps:
            return np.linalg.matrix_power(np.eye(len(mean)) + mean / steps, steps)
        size = self.scale(start)
        return expm(mean * size / size[:, None]) * size[:, None] / size

    def scale(self, point: Point) -> Vector:
        states = self.dae.scale(point)[: self.dae.state_count]
        return np.append(states, np.maximum(np.abs(point.p[self.estimated]), self.sizes))

    def projected(self, point: Point, vector: Vector, covariance: Vector, limits: Limits) -> Point:
        """The likeliest point within the model's own bounds and `limits`, from one outside."""
        dae, own, names = self.dae, self.dae.bounds, tuple(limits)
        floor = np.where(own.positive, np.maximum(own.lower, SMALLEST_POSITIVE), own.lower)
        lower = np.append(floor, [low for low, _ in limits.values()])
        upper = np.append(own.upper, [high for _, high in limits.values()])
        forms = dae.cached(("bounded", names), lambda: stack([own.forms, self._forms(names)]))
        try:
            moved = self.moved(point, vector)
            values = dae.outputs(names)(moved)
            inside = (lower[len(floor) :] <= values) & (values <= upper[len(floor) :])
            if inside.all() and not dae.violations(moved, 1e-12):
                return moved
        except SolveError:
            pass  # the bounds may be what keeps the algebraic equations solvable
        root = square_root(covariance)
        for _ in range(PROJECTIONS):
            values, slopes = self.linearised(("bounded", names), forms, point)
            values = values + slopes @ (vector - self.vector(point))
            reach = slopes @ root
            gaps = np.append(lower - values, values - upper)
            step = _least_distance(np.vstack([reach, -reach]), gaps)
            before, point = (
                point,
                self.moved(point, np.clip(vector + root @ step, *self.own_bounds())),
            )
            if np.abs((self.vector(point) - self.vector(before)) / self.scale(point)).max() < 1e-10:
                break
        if broken := dae.violations(point, 1e-6):
            raise SolveError(f"{broken[0]}.")
        return point

    def own_bounds(self) -> tuple[Vector, Vector]:
        dae, count = self.dae, self.dae.state_count
        lower = np.append(dae.lower[:count], dae.parameter_lower[self.estimated])
        upper = np.append(dae.upper[:count], dae.parameter_upper[self.estimated])
        return lower, upper


def square_root(covariance: Vector) -> Vector:
    """The root R with R R' = covariance, which may be singular and badly scaled."""
    size = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    safe = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(covariance / safe / safe[:, None])
    return size[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def _least_distance(rows: Vector, gaps: Vector) -> Vector:
    """The shortest u with rows @ u >= gaps (Lawson and Hanson, 1974, chapter 23)."""
    lengths = np.linalg.norm(rows, axis=1)
    movable = np.isfinite(gaps) & np.isfinite(lengths) & (lengths > 0)
    rows, gaps = rows[movable] / lengths[movable, None], gaps[movable] / lengths[movable]
    worst = gaps.max(initial=0.0)
    if worst <= 0:
        return np.zeros(rows.shape[1])
    near = gaps > -1e6 * worst
    matrix = np.vstack([rows[near].T, gaps[near] / worst])
    target = np.eye(len(matrix))[-1]
    residual = matrix @ nnls(matrix, target, maxiter=50 * len(gaps))[0] - target
    if abs(residual[-1]) < 1e-14:
        raise SolveError("No estimate lies within all the bounds.")
    return -worst * residual[:-1] / residual[-1]
