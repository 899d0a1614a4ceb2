"""Moving-horizon estimation."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from rsr_pyomo.arguments import whole_number
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.estimation.filters import noise_settings
from rsr_pyomo.estimation.filters.augmented_state import Augmented, BoundsByName, square_root
from rsr_pyomo.estimation.filters.ekf import EKF
from rsr_pyomo.estimation.filters.kalman_steps import Belief, Sample
from rsr_pyomo.flowsheet.flowsheet import Plant
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.functions import stack
from rsr_pyomo.numerics.integration.landmarks import landmarks
from rsr_pyomo.numerics.linalg import Indices, Vector
from rsr_pyomo.numerics.nlp.collocation import CollocatedPath, Collocation, row_names
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS, check_solver
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Problem

# The filter's estimates are a close start, which IPOPT's defaults would push away from bounds.
OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}
LONGEST = 100_000  # periods; the window of a single state then takes over a gigabyte
MOST_VALUES = 1_000_000  # periods times unknowns, which take several gigabytes


class MHE(EKF):
    """A moving-horizon estimator: the likeliest path through the last readings, within bounds.

    Older readings enter through the arrival cost, which is the prediction from this estimator's
    own earlier estimate, weighted by the Kalman filter's covariance. If a solve fails, the
    estimate is marked and is the filter's.

    Parameters
    ----------
    plant
        The model: a flowsheet or a Pyomo model. Later changes to it do not reach the estimator.
    measure
        The standard deviation of each measured name.
    horizon
        The number of periods in the window: at most 100,000, and at most a million divided by the
        number of the plant's unknowns.
    collocation
        How each period is discretised; by default with three Radau points on one element.
    solver
        "rsr_ipopt" for IPOPT in this process, or "ipopt" for the executable.
    **options
        `period`, which is required, and all the other options of `EKF`.

    Attributes
    ----------
    horizon : int
        The number of periods in the window.

    Raises
    ------
    InputError
        If an argument is wrong, or for any of the reasons that `EKF` gives.
    SolveError
        If no state to start from is found.
    """

    def __init__(
        self,
        plant: Plant,
        measure: noise_settings.Deviations,
        *,
        horizon: int = 10,
        collocation: Collocation | None = None,
        solver: str = IN_PROCESS,
        **options: Any,
    ) -> None:
        self.horizon = whole_number(horizon, "horizon", most=LONGEST)
        if not isinstance(collocation, Collocation | None):
            raise InputError(f"collocation must be a Collocation, not {collocation!r}.")
        super().__init__(plant, measure, **options)
        count = len(self._model.dae.unknown_names)
        if self.horizon * count > MOST_VALUES:
            raise InputError(
                f"horizon must be at most {MOST_VALUES // count} for a plant with {count} "
                f"unknowns, not {self.horizon}: the window would take many gigabytes."
            )
        grid, solver, near = collocation or Collocation(), check_solver(solver), self._belief.point
        self._settings = WindowSettings(
            self.horizon, self.period, self.measure, self._limits, grid, solver, near
        )

    @cached_property
    def _window(self) -> _WindowProblem:
        return _WindowProblem(self._space, self._settings)

    def _kept(self) -> int:
        return max(self.horizon, self._remembered)

    def _refined(self, belief: Belief, history: list[Sample], failures: list[str]) -> Belief:
        samples = self._smooth_end(history[-1 - self.horizon :])
        try:
            point = self._window.solve(samples, belief.point, self._noise)
        except SolveError as error:
            failures.append(f"The window was not solved, so the filter's estimate stands: {error}.")
            return belief
        return belief._replace(point=point)

    def _smooth_end(self, samples: list[Sample]) -> list[Sample]:
        """Keep the samples after the last switch or pulse in time, which collocation would miss.

        The filter has integrated through it, so the arrival cost accounts for it.
        """
        for k in range(len(samples) - 1, 0, -1):
            start = samples[k - 1].prior.point._replace(p=samples[k].prior.point.p)
            if landmarks(self._model.dae, start, self.period):
                return samples[k:]
        return samples

    def _identity(self) -> dict[str, object]:
        grid = repr(self._settings.collocation)
        return super()._identity() | {"horizon": self.horizon, "collocation": grid}


class WindowSettings(NamedTuple):
    """What fixes the form of a window's problem; quantities are sized at `near`."""

    horizon: int
    period: float
    measure: dict[str, float]
    limits: BoundsByName
    collocation: Collocation
    solver: str
    near: Point


class _WindowProblem:
    """The program over a node per sample. Until the window is full, its first periods last 0.

    All errors are variables in standard deviations, which may then be tiny or zero.
    """

    def __init__(self, space: Augmented, settings: WindowSettings) -> None:
        self._space, self._settings, near = space, settings, settings.near
        dae, count, size = space.dae, settings.horizon + 1, space.scale(near)
        self._problem = problem = Problem(solver=settings.solver, options=OPTIONS)
        lower, upper = space.own_bounds()
        self._vectors = problem.variables((count, len(size)), lower=lower, upper=upper, scale=size)
        x, estimated = np.split(self._vectors, [dae.state_count], axis=1)
        self._inputs = problem.parameters((count, len(near.p)))
        at_nodes, between = self._inputs.copy(), self._inputs[1:].copy()
        at_nodes[:, space.estimated], between[:, space.estimated] = estimated, estimated[:-1]
        self._durations = problem.parameters(count - 1, settings.period)
        self._path = CollocatedPath(
            problem,
            dae,
            start=x[:-1],
            p=between,
            durations=self._durations,
            near=near,
            collocation=settings.collocation,
        )
        self._nodes = self._path.instants(x, at_nodes)
        self._add_noise(np.hstack([self._path.ends.x, estimated[:-1]]))
        self._add_arrival()
        self._add_readings()
        for name, (low, high) in settings.limits.items():
            self._nodes.limit(problem, name, dae[name], low, high, dae.sizes((name,), near)[0])
        self._guard = LazyBounds(problem, [self._nodes])

    def _add_noise(self, ends: Indices) -> None:
        problem, space = self._problem, self._space
        self._noise, self._errors = problem.parameters(ends.shape), problem.variables(ends.shape)
        end, noise, error, start = (ca.SX.sym(letter, ends.shape[1]) for letter in "enws")
        names = row_names([f"the change of {name}" for name in space.names], self._nodes.time[1:])
        rows = problem.rows(ends.shape, names, scale=space.scale(self._settings.near))
        bindings = [(end, ends), (noise, self._noise), (error, self._errors)]
        problem.add(rows, end + noise * error - start, [*bindings, (start, self._vectors[1:])])
        problem.minimize(ca.sumsqr(error) / 2, [(error, self._errors)])

    def _add_arrival(self) -> None:
        problem, space = self._problem, self._space
        count = len(space.names)
        self._prior, self._root = problem.parameters((count, 1)), problem.parameters((count, count))
        self._arrival = problem.variables(count)
        prior, first = ca.SX.sym("prior"), ca.SX.sym("first")
        root, error = ca.SX.sym("root", count), ca.SX.sym("error", count)
        size = space.scale(self._settings.near)[:, None]
        rows = problem.rows((count, 1), lambda k, _: f"the arrival of {space.names[k]}", scale=size)
        bindings = [(prior, self._prior), (root, self._root), (first, self._vectors[0][:, None])]
        problem.add(rows, prior + ca.dot(root, error) - first, [*bindings, (error, self._arrival)])
        problem.minimize(ca.sumsqr(error) / 2, [(error, self._arrival)])

    def _add_readings(self) -> None:
        problem, measure, nodes = self._problem, self._settings.measure, self._nodes
        shape = (len(self._vectors), len(measure))
        self._readings, self._counts = problem.parameters(shape), problem.parameters(shape)
        self._misses = problem.variables(shape)
        reading, count, miss = (ca.SX.sym(letter, shape[1]) for letter in "rcm")
        names = row_names([f"the reading of {name}" for name in measure], nodes.time)
        deviations = np.array(list(measure.values()))
        sizes = np.maximum(nodes.dae.sizes(tuple(measure), self._settings.near), deviations)
        problem.add(
            problem.rows(shape, names, scale=sizes),
            stack(nodes.dae[name] for name in measure) - reading - miss * deviations,
            [*nodes.bindings, (reading, self._readings), (miss, self._misses)],
        )
        problem.minimize(ca.dot(count, miss**2) / 2, [(count, self._counts), (miss, self._misses)])

    def solve(self, samples: list[Sample], latest: Point, noise: Vector) -> Point:
        """Give the last point of the likeliest path, starting from the filter's `latest`."""
        settings, values = self._settings, self._problem.values
        idle = len(self._vectors) - len(samples)
        guesses = [*(sample.prior.point for sample in samples[:-1]), latest]
        guesses = guesses[:1] * idle + guesses
        self._path.start_from(guesses)
        values[self._vectors] = [self._space.vector(point) for point in guesses]
        values[self._nodes.z] = [point.z for point in guesses]
        values[self._inputs] = [point.p for point in guesses]
        values[self._errors] = values[self._arrival] = 0.0
        running = np.arange(len(self._durations)) >= idle
        values[self._durations] = running * settings.period
        values[self._noise] = running[:, None] * noise
        values[self._prior[:, 0]] = self._space.vector(samples[0].prior.point)
        values[self._root] = square_root(samples[0].prior.covariance)
        measured = self._space.dae.outputs(tuple(settings.measure))
        values[self._readings] = [measured(point) for point in guesses]  # where there is none
        values[self._counts] = values[self._misses] = 0.0
        for node, sample in enumerate(samples, idle):
            for column, name in enumerate(settings.measure):
                if taken := [value for key, value in sample.readings if key == name]:
                    values[self._readings[node, column]] = sum(taken) / len(taken)
                    values[self._counts[node, column]] = len(taken)
        outcome = self._guard.solve()
        if not outcome.ok:
            raise self._problem.failure(outcome)
        return self._nodes.read(self._problem.values)[-1]
