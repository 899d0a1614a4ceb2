"""Moving-horizon estimation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.estimation.filters import noise_settings
from rsr_pyomo.estimation.filters.augmented_state import square_root
from rsr_pyomo.estimation.filters.ekf import EKF
from rsr_pyomo.estimation.filters.kalman_steps import Belief, Sample
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.numerics.compile.functions import stack
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.nlp.collocation import CollocatedPath, Collocation, Instants, at
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS, check_solver
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Problem

# The filter's estimates are a close start, which IPOPT's defaults would push away from bounds.
OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}


class MHE(EKF):
    """A moving-horizon estimator: the likeliest path through the last readings, within bounds.

    Older readings enter through the arrival cost, which is the prediction from this estimator's
    own earlier estimate, weighted by the Kalman filter's covariance. If a solve fails, the
    estimate is marked and is the filter's.

    Parameters
    ----------
    horizon : the number of periods in the window.
    collocation : how each period is discretised.
    solver : "rsr_ipopt", or "ipopt" for the executable.
    **options : `period` and all the other options of `EKF`.
    """

    _COMPILED = (*EKF._COMPILED, "_window")

    def __init__(
        self,
        plant: Flowsheet,
        measure: noise_settings.Deviations,
        *,
        horizon: int = 10,
        collocation: Collocation | None = None,
        solver: str = IN_PROCESS,
        **options: Any,
    ) -> None:
        if isinstance(horizon, bool) or not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"horizon must be a whole number of periods, not {horizon!r}.")
        if not isinstance(collocation, Collocation | None):
            raise InputError(f"collocation must be a Collocation, not {collocation!r}.")
        super().__init__(plant, measure, **options)
        self.horizon = int(horizon)
        self._collocation, self._solver = collocation or Collocation(), check_solver(solver)
        self._near = self._belief.point

    @cached_property
    def _window(self) -> _Window:
        return _Window(self)

    def _kept(self) -> int:
        return max(self.horizon, self._remembered)

    def _refined(self, belief: Belief, history: list[Sample], failures: list[str]) -> Belief:
        try:
            point = self._window.solve(history[-1 - self.horizon :], belief.point)
        except SolveError as error:
            failures.append(f"The window was not solved, so the filter's estimate stands: {error}.")
            return belief
        return belief._replace(point=point)

    def _setup(self) -> dict[str, Any]:
        return super()._setup() | {"horizon": self.horizon, "collocation": repr(self._collocation)}


class _Window:
    """The program over a node per sample. Until the window is full, its first periods last 0.

    All errors are variables in standard deviations, which may then be tiny or zero.
    """

    def __init__(self, owner: MHE) -> None:
        self._owner, space, near = owner, owner._space, owner._near
        dae, count, size = space.dae, owner.horizon + 1, space.scale(near)
        self._problem = problem = Problem(solver=owner._solver, options=OPTIONS)
        lower, upper = space.own_bounds()
        self._vectors = problem.variables((count, len(size)), lower=lower, upper=upper, scale=size)
        x, estimated = np.split(self._vectors, [dae.state_count], axis=1)
        self._inputs = problem.parameters((count, len(near.p)))
        at_nodes, between = self._inputs.copy(), self._inputs[1:].copy()
        at_nodes[:, space.estimated], between[:, space.estimated] = estimated, estimated[:-1]
        self._durations = problem.parameters(count - 1, owner.period)
        self._path = CollocatedPath(
            problem,
            dae,
            start=x[:-1],
            p=between,
            durations=self._durations,
            near=near,
            collocation=owner._collocation,
        )
        self._nodes = self._add_nodes(x, at_nodes)
        self._add_noise(np.hstack([self._path.ends.x, estimated[:-1]]))
        self._add_arrival()
        self._add_readings()
        for name, (low, high) in owner._limits.items():
            self._nodes.limit(problem, name, dae[name], low, high, dae.sizes((name,), near)[0])
        self._guard = LazyBounds(problem, [self._nodes])

    def _add_nodes(self, x: Any, p: Any) -> Instants:
        dae, near, problem = self._owner._space.dae, self._owner._near, self._problem
        rest, time = slice(dae.state_count, None), np.arange(len(x), dtype=float)
        bounds = {"lower": dae.lower[rest], "upper": dae.upper[rest]}
        z = problem.variables((len(x), len(near.z)), **bounds, scale=dae.scale(near)[rest])
        nodes = Instants(dae, x, z, p, time)
        names, sizes = dae.equation_names[rest], dae.equation_scale(near)[rest]
        problem.add(problem.rows(z.shape, at(names, time), scale=sizes), dae.alg, nodes.bindings)
        return nodes

    def _add_noise(self, ends: Any) -> None:
        problem, space = self._problem, self._owner._space
        self._noise, self._errors = problem.parameters(ends.shape), problem.variables(ends.shape)
        end, noise, error, start = (ca.SX.sym(letter, ends.shape[1]) for letter in "enws")
        names = at([f"the change of {name}" for name in space.names], self._nodes.time[1:])
        rows = problem.rows(ends.shape, names, scale=space.scale(self._owner._near))
        bindings = [(end, ends), (noise, self._noise), (error, self._errors)]
        problem.add(rows, end + noise * error - start, [*bindings, (start, self._vectors[1:])])
        problem.minimize(ca.sumsqr(error) / 2, [(error, self._errors)])

    def _add_arrival(self) -> None:
        problem, space = self._problem, self._owner._space
        count = len(space.names)
        self._prior, self._root = problem.parameters((count, 1)), problem.parameters((count, count))
        self._arrival = problem.variables(count)
        prior, first = ca.SX.sym("prior"), ca.SX.sym("first")
        root, error = ca.SX.sym("root", count), ca.SX.sym("error", count)
        rows = problem.rows(
            (count, 1),
            lambda k, _: f"the arrival of {space.names[k]}",
            scale=space.scale(self._owner._near)[:, None],
        )
        bindings = [(prior, self._prior), (root, self._root), (first, self._vectors[0][:, None])]
        problem.add(rows, prior + ca.dot(root, error) - first, [*bindings, (error, self._arrival)])
        problem.minimize(ca.sumsqr(error) / 2, [(error, self._arrival)])

    def _add_readings(self) -> None:
        problem, measure, nodes = self._problem, self._owner.measure, self._nodes
        shape = (len(self._vectors), len(measure))
        self._readings, self._counts = problem.parameters(shape), problem.parameters(shape)
        self._misses = problem.variables(shape)
        reading, count, miss = (ca.SX.sym(letter, shape[1]) for letter in "rcm")
        names = at([f"the reading of {name}" for name in measure], nodes.time)
        deviations = np.array(list(measure.values()))
        sizes = np.maximum(nodes.dae.sizes(tuple(measure), self._owner._near), deviations)
        problem.add(
            problem.rows(shape, names, scale=sizes),
            stack(nodes.dae[name] for name in measure) - reading - miss * deviations,
            [*nodes.bindings, (reading, self._readings), (miss, self._misses)],
        )
        problem.minimize(ca.dot(count, miss**2) / 2, [(count, self._counts), (miss, self._misses)])

    def solve(self, samples: list[Sample], latest: Point) -> Point:
        owner, values = self._owner, self._problem.values
        idle = len(self._vectors) - len(samples)
        guesses = [*(sample.prior.point for sample in samples[:-1]), latest]
        guesses = guesses[:1] * idle + guesses
        self._path.start_from(guesses)
        values[self._vectors] = [owner._space.vector(point) for point in guesses]
        values[self._nodes.z] = [point.z for point in guesses]
        values[self._inputs] = [point.p for point in guesses]
        values[self._errors] = values[self._arrival] = 0.0
        running = np.arange(len(self._durations)) >= idle
        values[self._durations] = running * owner.period
        values[self._noise] = running[:, None] * owner._noise
        values[self._prior[:, 0]] = owner._space.vector(samples[0].prior.point)
        values[self._root] = square_root(samples[0].prior.covariance)
        measured = owner._space.dae.outputs(tuple(owner.measure))
        values[self._readings] = [measured(point) for point in guesses]  # where there is none
        values[self._counts] = values[self._misses] = 0.0
        for node, sample in enumerate(samples, idle):
            for column, name in enumerate(owner.measure):
                if taken := [value for key, value in sample.readings if key == name]:
                    values[self._readings[node, column]] = sum(taken) / len(taken)
                    values[self._counts[node, column]] = len(taken)
        outcome = self._guard.solve()
        if not outcome.ok:
            raise SolveError(self._problem.explain(outcome))
        return self._nodes.read(self._problem.values)[-1]
