"""The nonlinear program of an NMPC step, built once and solved from the step before."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from rsr_pyomo.control.mpc.second_look import SecondLook
from rsr_pyomo.control.mpc.settings import (
    HARD_OVER_SOFT,
    MpcSettings,
    OptimalMoves,
    describe_violation,
)
from rsr_pyomo.control.ocp.horizon import Horizon, new_moves
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.functions import stack
from rsr_pyomo.numerics.linalg import Indices, Vector
from rsr_pyomo.numerics.nlp.collocation import Collocation, row_names
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Problem

_MEMORY = ("values", "duals", "row_duals")
RESIDUAL = 1e-3  # that real-time iteration may leave in an equation or limit, by its size


Scenario = tuple[tuple[float, ...], ...]  # the uncertain parameters in each early sample


class NmpcOptions(NamedTuple):
    """The settings that only a nonlinear controller has. `NMPC` explains each."""

    limits_at: str
    maximize: str | None
    minimize: str | None
    end: Vector | None  # the states at which the horizon must end
    uncertain: list[int]  # the places of the parameters that the scenarios set
    branches: list[Scenario]
    collocation: Collocation
    solver: str
    generate_c: bool
    real_time: bool


class NmpcProblem:
    """A horizon per scenario. If `elastic`, hard limits are soft and the end state is free."""

    def __init__(self, settings: MpcSettings, options: NmpcOptions, elastic: bool) -> None:
        self._settings, self._options, self._elastic = settings, options, elastic
        self.problem = problem = Problem(solver=options.solver, generate_c=options.generate_c)
        rest, past = settings.setup.rest, settings.setup.resting_moves()
        self._durations = problem.parameters(settings.samples, settings.setup.period)
        self._targets = problem.parameters((settings.samples, len(settings.tracked)))
        self._start = problem.parameters(len(rest.x), rest.x)
        self._past = problem.parameters(past.shape, past)
        self._p = problem.parameters(len(rest.p), rest.p)
        self._moves: dict[tuple[int, Scenario], Indices] = {}
        self._softened: list[tuple[str, Indices]] = []
        self.horizons = [self._branch(branch) for branch in options.branches]
        for horizon in self.horizons:
            self._add_cost(horizon, 1 / len(self.horizons))
            self._add_limits(horizon, 1 / len(self.horizons))
        problem.inputs = np.vstack(list(self._moves.values()))
        self._guard = LazyBounds(problem, [horizon.path.points for horizon in self.horizons])
        economic = bool(options.maximize or options.minimize)
        self._second_look = SecondLook(settings, self._guard, self.horizons, economic)
        self.solved = self.needed_full_solve = False  # both are of the last step

    def _branch(self, branch: Scenario) -> Horizon:
        settings, problem = self._settings, self.problem
        inputs, rest = settings.setup.inputs, settings.setup.rest
        for k in range(settings.moves):  # branches with the same history share their moves
            if (k, branch[:k]) not in self._moves:
                self._moves[k, branch[:k]] = new_moves(problem, inputs, 1, rest.p[inputs.positions])
        p = np.tile(self._p, (settings.samples, 1))
        values = problem.parameters(np.shape(branch), branch)
        p[:, self._options.uncertain] = values[np.minimum(np.arange(len(p)), len(branch) - 1)]
        return Horizon(
            problem,
            settings.setup,
            samples=settings.samples,
            durations=self._durations,
            collocation=self._options.collocation,
            start=self._start,
            p=p,
            u=np.vstack([self._moves[k, branch[:k]] for k in range(settings.moves)]),
            past=self._past,
        )

    def _add_cost(self, horizon: Horizon, share: float) -> None:
        settings, options, problem, dae = self._settings, self._options, self.problem, horizon.dae
        if settings.tracked:
            target, duration = ca.SX.sym("target", len(settings.tracked)), ca.SX.sym("duration")
            errors = stack(dae[name] for name in settings.tracked) - target
            problem.minimize(
                share * duration / settings.setup.period * ca.dot(settings.weights, errors**2),
                [*horizon.path.ends.bindings, (target, self._targets), (duration, self._durations)],
            )
        if economic := options.maximize or options.minimize:
            rate = (-share if options.maximize else share) * dae[economic] / settings.setup.period
            problem.minimize(*horizon.path.integral(rate))
        weights = share * settings.move_weights
        horizon.penalise_moves(problem.parameters(len(weights), weights))

    def _add_limits(self, horizon: Horizon, share: float) -> None:
        settings, options, problem = self._settings, self._options, self.problem

        def soften(name: str, limits: tuple[float, float], penalty: float) -> Indices:
            slacks, rows = horizon.soft_limit(name, limits, options.limits_at)
            problem.charge(
                slacks,
                share * penalty / (0.01 * horizon.size(name)),
                None if self._elastic else rows,
            )
            return slacks

        for name, limits in settings.soft_limits.items():
            soften(name, limits, settings.penalty)
        for name, limits in settings.limits.items():
            if self._elastic:
                slacks = soften(name, limits, HARD_OVER_SOFT * settings.penalty)
                self._softened.append((name, slacks))
            else:
                horizon.limit(name, *limits, options.limits_at)
        if options.end is not None and not self._elastic:
            self._pin_end(horizon, options.end)

    def _pin_end(self, horizon: Horizon, end: Vector) -> None:
        """End the horizon in a narrow box, which states that are barely controllable can reach."""
        dae, last = horizon.dae, horizon.path.ends.part(-1)
        scale = dae.scale(horizon.near)[: dae.state_count]
        names = row_names([f"the terminal constraint on {name}" for name in dae.states], last.time)
        low, high = end - 1e-4 * scale, end + 1e-4 * scale
        rows = self.problem.rows(len(end), names, lower=low, upper=high, scale=scale)
        self.problem.add(rows, dae.x, last.bindings)

    def solve(self, point: Point, past: Vector, targets: Vector, durations: Vector) -> OptimalMoves:
        """Solve from the last solution, shifted, or else from the plant at rest at `point`."""
        problem, warm = self.problem, self.solved and not self._elastic
        self.solved = self.needed_full_solve = False
        problem.values[self._p], problem.values[self._targets] = point.p, targets
        problem.values[self._durations] = durations
        for horizon in self.horizons:
            horizon.begin(point.x, past)
        outcome = None
        if warm:
            self._shift()
            if self._options.real_time:
                outcome = self._guard.attempt(lambda: problem.iterate(RESIDUAL))
        self.needed_full_solve = outcome is None
        if warm and outcome is None:
            outcome = self._guard.solve(warm=True)
        cold = outcome is None or not outcome.ok
        if outcome is None or cold:
            point = self._settings.setup.model.dae.consistent(point)
            for horizon in self.horizons:
                horizon.restart(point)
            outcome = self._guard.solve()
        if outcome.ok:
            outcome = self._second_look.improve(
                outcome, point, targets, cold=cold, full=self.needed_full_solve
            )
        elif rescued := self._second_look.rescue(point, targets):
            outcome = rescued
        else:
            raise problem.failure(outcome)
        self.solved = True
        moves = problem.values[self.horizons[0].u]
        return OptimalMoves(moves, outcome.objective, self._violation(), self._second_look.note)

    def prepare(self, past: Vector) -> None:
        """Factor the next step's matrices, at the state that the last solution expects."""
        problem = self.problem
        before = [getattr(problem, key).copy() for key in _MEMORY]
        expected = np.mean([problem.values[h.path.ends.x[0]] for h in self.horizons], axis=0)
        for horizon in self.horizons:
            horizon.begin(expected, past)
        self._shift()
        problem.sqp.prepare(problem.numbers())
        problem.values, problem.duals, problem.row_duals = before

    def _shift(self) -> None:
        for horizon in self.horizons:
            horizon.path.shift()
        earlier = np.concatenate([horizon.u[:-1] for horizon in self.horizons])
        later = np.concatenate([horizon.u[1:] for horizon in self.horizons])
        for array in (self.problem.values, self.problem.duals):
            array[earlier] = array[later]

    def _violation(self) -> str:
        """Say why the problem with hard limits had no solution."""
        if not self._elastic:
            return ""
        problem = self.problem
        sizes = [(problem.values[s] / problem.scale[s]).max() for _, s in self._softened]
        if max(sizes, default=0.0) > 1e-4:
            name, slacks = self._softened[int(np.argmax(sizes))]
            return describe_violation(name, self._settings.limits[name], problem.values[slacks])
        if self._options.end is not None:
            return "The best steady state cannot be reached within the horizon"
        return ""  # the limits hold after all: the first solve had only lost its way

    def warm_start(self) -> dict[str, Any] | None:
        """Give the last solution as JSON data, in the order of the slots; None if there is none."""
        if not self.solved:
            return None
        arrays = {key: getattr(self.problem, key).tolist() for key in _MEMORY}
        anchor = self.problem.sqp.anchor
        factored = anchor and [part.tolist() for part in anchor]
        return arrays | {"bounds": list(self._guard.added), "factored_at": factored}

    def recall(self, memory: dict[str, Any] | None) -> None:
        """Take up a warm start; one that does not fit, as after a change of horizon, is dropped."""
        if memory is None or len(memory["values"]) != len(self.problem.values):
            return
        for entry in memory["bounds"]:
            self._guard.add(*entry)
        arrays = {key: np.array(memory[key], dtype=float) for key in _MEMORY}
        if all(array.shape == getattr(self.problem, key).shape for key, array in arrays.items()):
            free = self.problem.free
            self.problem.values[free] = arrays["values"][free]
            self.problem.duals, self.problem.row_duals = arrays["duals"], arrays["row_duals"]
            if memory.get("factored_at"):
                parts = (np.array(part, dtype=float) for part in memory["factored_at"])
                self.problem.recall_factors(*parts)
            self.solved = True
