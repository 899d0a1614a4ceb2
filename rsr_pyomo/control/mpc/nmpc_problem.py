"""The nonlinear program of an NMPC step, built once and solved from the step before."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from rsr_pyomo.control.mpc.base import HARD_OVER_SOFT, Solution, describe_violation
from rsr_pyomo.control.ocp.horizon import Horizon, new_moves
from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.compile.functions import stack
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Indices, Vector
from rsr_pyomo.numerics.nlp.collocation import at
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Problem
from rsr_pyomo.numerics.nlp.sqp import PrimalDual

if TYPE_CHECKING:
    from rsr_pyomo.control.mpc.nmpc import NMPC

_MEMORY = ("values", "duals", "row_duals")
RESIDUAL = 1e-3  # that real-time iteration may leave in an equation or limit, by its size


class NmpcProblem:
    """A horizon per scenario. If `elastic`, hard limits are soft and the end state is free."""

    def __init__(self, controller: NMPC, *, elastic: bool) -> None:
        self._controller, self._elastic = controller, elastic
        self.problem = problem = Problem(
            solver=controller._solver, generate_c=controller._generate_c
        )
        samples, rest = controller._samples, controller._rest
        self._durations = problem.parameters(samples, controller.period)
        self._targets = problem.parameters((samples, len(controller._tracked)))
        self._shared = {
            "start": problem.parameters(len(rest.x), rest.x),
            "past": problem.parameters(
                controller._past.shape, rest.p[controller._inputs.positions]
            ),
        }
        self._p = problem.parameters(len(rest.p), rest.p)
        self._moves: dict[Any, Indices] = {}
        self._softened: list[tuple[str, Indices]] = []
        self.horizons = [self._branch(branch) for branch in controller._branches]
        for horizon in self.horizons:
            self._add_cost(horizon, 1 / len(self.horizons))
            self._add_limits(horizon, 1 / len(self.horizons))
        problem.inputs = np.vstack(list(self._moves.values()))
        self._guard = LazyBounds(problem, [horizon.path.points for horizon in self.horizons])
        self.solved = False

    def _branch(self, branch: tuple[tuple[float, ...], ...]) -> Horizon:
        controller, problem = self._controller, self.problem
        inputs, rest = controller._inputs, controller._rest
        for k in range(controller._moves):  # branches with the same history share their moves
            if (k, branch[:k]) not in self._moves:
                self._moves[k, branch[:k]] = new_moves(problem, inputs, 1, rest.p[inputs.positions])
        p = np.tile(self._p, (controller._samples, 1))
        values = problem.parameters(np.shape(branch), branch)
        p[:, controller._uncertain] = values[np.minimum(np.arange(len(p)), len(branch) - 1)]
        return Horizon(
            problem,
            controller._model.dae,
            inputs,
            near=rest,
            samples=controller._samples,
            durations=self._durations,
            collocation=controller._collocation,
            lags=controller._lags,
            p=p,
            u=np.vstack([self._moves[k, branch[:k]] for k in range(controller._moves)]),
            **self._shared,  # type: ignore[arg-type]
        )

    def _add_cost(self, horizon: Horizon, share: float) -> None:
        controller, problem, dae = self._controller, self.problem, horizon.dae
        if controller._tracked:
            target, duration = ca.SX.sym("target", len(controller._tracked)), ca.SX.sym("duration")
            errors = stack(dae[name] for name in controller._tracked) - target
            problem.minimize(
                share * duration / controller.period * ca.dot(controller._weights, errors**2),
                [*horizon.path.ends.bindings, (target, self._targets), (duration, self._durations)],
            )
        if controller._economic:
            rate = share * controller._sign * dae[controller._economic] / controller.period
            problem.minimize(*horizon.path.integral(rate))
        weights = share * controller._move_weights
        horizon.penalise_moves(problem.parameters(len(weights), weights))

    def _add_limits(self, horizon: Horizon, share: float) -> None:
        controller, problem = self._controller, self.problem

        def soften(name: str, limits: tuple[float, float], penalty: float) -> Indices:
            slacks, slack = (
                horizon.soft_limit(name, *limits, controller._limits_at)[0],
                ca.SX.sym("s"),
            )
            problem.minimize(
                share * penalty * slack / (0.01 * horizon.size(name)), [(slack, slacks)]
            )
            return slacks

        for name, limits in controller._soft_limits.items():
            soften(name, limits, controller._penalty)
        for name, limits in controller._limits.items():
            if self._elastic:
                self._softened.append(
                    (name, soften(name, limits, HARD_OVER_SOFT * controller._penalty))
                )
            else:
                horizon.limit(name, *limits, controller._limits_at)
        if controller._end is not None and not self._elastic:
            self._pin_end(horizon, controller._end)

    def _pin_end(self, horizon: Horizon, end: Vector) -> None:
        """A narrow box, not a point: states that are barely controllable can then reach it."""
        dae, last = horizon.dae, horizon.path.ends.part(-1)
        scale = dae.scale(horizon.near)[: dae.state_count]
        names = [f"the terminal constraint on {name}" for name in dae.states]
        low, high = end - 1e-4 * scale, end + 1e-4 * scale
        rows = self.problem.rows(
            len(end), at(names, np.array(last.time)), lower=low, upper=high, scale=scale
        )
        self.problem.add(rows, dae.x, last.bindings)

    def solve(self, point: Point, past: Vector, targets: Vector, durations: Vector) -> Solution:
        problem, warm = self.problem, self.solved and not self._elastic
        self.solved = False
        values = problem.values
        values[self._p], values[self._targets], values[self._durations] = (
            point.p,
            targets,
            durations,
        )
        for horizon in self.horizons:
            horizon.begin(point.x, past)
        outcome = None
        if warm:
            self._shift()
            if self._controller._real_time:
                outcome = self._guard.attempt(lambda: problem.iterate(RESIDUAL))
        self._controller.full_solves += outcome is None
        if warm and outcome is None:
            outcome = self._guard.solve(warm=True)
        if outcome is None or not outcome.ok:
            point = self._controller._model.dae.consistent(point)
            for horizon in self.horizons:
                horizon.restart(point)
            outcome = self._guard.solve()
        if not outcome.ok:
            raise SolveError(problem.explain(outcome))
        self.solved = True
        return Solution(problem.values[self.horizons[0].u], outcome.objective, self._violation())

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
        earlier, later = (
            np.concatenate([horizon.u[part] for horizon in self.horizons])
            for part in (np.s_[:-1], np.s_[1:])
        )
        for array in (self.problem.values, self.problem.duals):
            array[earlier] = array[later]

    def _violation(self) -> str:
        """Why the problem with hard limits had no solution."""
        if not self._elastic:
            return ""
        problem = self.problem
        sizes = [(problem.values[s] / problem.scale[s]).max() for _, s in self._softened]
        if max(sizes, default=0.0) > 1e-4:
            name, slacks = self._softened[int(np.argmax(sizes))]
            return describe_violation(name, self._controller._limits[name], problem.values[slacks])
        if self._controller._end is not None:
            return "The best steady state cannot be reached within the horizon"
        return ""  # the limits hold after all: the first solve had only lost its way

    def memory(self) -> Any:
        if not self.solved:
            return None
        arrays = {key: getattr(self.problem, key).tolist() for key in _MEMORY}
        anchor = self.problem.sqp.anchor
        factored = anchor and [part.tolist() for part in anchor]
        return arrays | {"bounds": self._guard.added, "factored_at": factored}

    def recall(self, memory: Any) -> None:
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
                self.problem.sqp.recall(PrimalDual(*parts))
            self.solved = True
