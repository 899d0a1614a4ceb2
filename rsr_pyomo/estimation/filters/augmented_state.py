"""The states together with the estimated parameters: what an estimator works on."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.linalg import expm

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.functions import Compiled, stack
from rsr_pyomo.numerics.linalg import Vector, dense, least_distance

PROJECTIONS = 8
SMALLEST_POSITIVE = 1e-9

BoundsByName = dict[str, tuple[float, float]]


class Augmented:
    """A vector of the states and then the parameters at `estimated`, which are constant.

    `sizes` are the usual sizes of those parameters.
    """

    def __init__(self, dae: Dae, estimated: Sequence[int], sizes: Vector) -> None:
        self.dae, self.estimated, self.sizes = dae, list(estimated), sizes
        self.names = [*dae.states, *(dae.parameters[k] for k in estimated)]
        self.symbols = stack([dae.x, *(dae.p[k] for k in estimated)])

    def vector(self, point: Point) -> Vector:
        return np.append(point.x, point.p[self.estimated])

    def moved(self, point: Point, vector: Vector) -> Point:
        """Give the consistent point that has this vector."""
        count, p = self.dae.state_count, point.p.copy()
        p[self.estimated] = vector[count:]
        return self.dae.consistent(Point(vector[:count], point.z, p))

    def _partials(self, key: object, forms: ca.SX, point: Point) -> list[Vector]:
        def make() -> Compiled:
            slopes = [ca.jacobian(forms, self.symbols), ca.jacobian(forms, self.dae.z)]
            return Compiled(self.dae.symbols, [forms], slopes)

        return self.dae.cached(("augmented", *self.estimated, key), make)(*point)

    def linearised(self, key: object, forms: ca.SX, point: Point) -> tuple[Vector, Vector]:
        """Give values and their slopes by the vector, with the algebraic unknowns following it.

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
        """Give the derivative of the vector's rate of change by the vector."""
        slopes = self.linearised("ode", self.dae.ode, point)[1]
        return np.vstack([slopes, np.zeros((len(self.estimated), len(self.names)))])

    def transition(self, start: Point, end: Point, duration: float) -> Vector:
        """Give how the end of a sample moves with its start, from the mean of their slopes."""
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

    def projected(
        self, point: Point, vector: Vector, covariance: Vector, limits: BoundsByName
    ) -> Point:
        """Find the likeliest point within the model's own bounds and `limits`, near `vector`."""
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
            step = _shortest_step(np.vstack([reach, -reach]), gaps)
            before = self.vector(point)
            point = self.moved(point, np.clip(vector + root @ step, *self.own_bounds()))
            if np.abs((self.vector(point) - before) / self.scale(point)).max() < 1e-10:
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
    """Give the root R with R R' = covariance, which may be singular and badly scaled."""
    size = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    safe = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(covariance / safe / safe[:, None])
    return size[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def _shortest_step(rows: Vector, gaps: Vector) -> Vector:
    """Find the shortest u with rows @ u >= gaps, without the rows that cannot come into play."""
    lengths = np.linalg.norm(rows, axis=1)
    movable = np.isfinite(gaps) & np.isfinite(lengths) & (lengths > 0)
    rows, gaps = rows[movable] / lengths[movable, None], gaps[movable] / lengths[movable]
    near = gaps > -1e6 * gaps.max(initial=0.0)
    try:
        return least_distance(rows[near], gaps[near], 1e-7) @ rows[near]
    except np.linalg.LinAlgError:
        raise SolveError("No estimate lies within all the bounds.") from None
