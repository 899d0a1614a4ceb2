"""Model predictive control by successive linearisation: one quadratic program per step."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import groupby

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from rsr_pyomo.control.mpc.base import (
    HARD_OVER_SOFT,
    PENALTY,
    Controller,
    Solution,
    describe_violation,
)
from rsr_pyomo.control.ocp.inputs import Input
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import integrate
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.linear.state_space import state_space, zero_order_hold


class LinearMPC(Controller):
    """Interchangeable with `NMPC`, whose arguments these are; limits hold at sample ends.

    The response with the inputs held comes from the nonlinear model, and the effect of moves
    from the model linearised at the present state.
    """

    _compiled_parts = (*Controller._compiled_parts, "_solvers")

    def __init__(
        self,
        plant: Flowsheet,
        inputs: Mapping[str, Input],
        *,
        horizon: int,
        period: Value,
        track: Mapping[str, float],
        setpoints: Mapping[str, Value] | None = None,
        moves: int | None = None,
        move_weight: float | Mapping[str, float] | None = None,
        limits: Limits = None,
        soft_limits: Limits = None,
        penalty: float = PENALTY,
        start: Start = None,
    ) -> None:
        super().__init__(
            plant,
            inputs,
            track=track,
            horizon=horizon,
            period=period,
            setpoints=setpoints,
            moves=moves,
            move_weight=move_weight,
            limits=limits,
            soft_limits=soft_limits,
            penalty=penalty,
            start=start,
        )
        if not track:
            raise InputError("LinearMPC needs names to track.")
        self._limited = [*self._limits.items(), *self._soft_limits.items()]
        self._outputs = (*self._tracked, *(name for name, _ in self._limited))
        self._sizes = self._model.dae.sizes(self._outputs, self._rest)[len(self._tracked) :]

    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> Solution:
        free, gains = self._predict(self._model.dae.consistent(point), past)
        try:
            return self._optimise(free, gains, past[-1], targets, elastic=False)
        except SolveError:
            if not self._limits:
                raise
        return self._optimise(free, gains, past[-1], targets, elastic=True)

    def _predict(self, point: Point, past: Vector) -> tuple[Vector, Vector]:
        """The outputs by sample with the inputs held, and their slopes by each scaled move."""
        dae, inputs, samples = self._model.dae, self._inputs, self._samples
        columns = np.arange(len(inputs.names))
        acting = np.arange(samples)[:, None] - np.array(self._lags)  # below 0: a past move
        path: list[Point] = []
        reached = point
        for held, run in groupby(past[np.minimum(acting, -1), columns].tolist()):
            p, count = point.p.copy(), len(list(run))
            p[inputs.positions] = held
            path += integrate(dae, reached._replace(p=p), count * self.period, count, 1e-8)
            reached = path[-1]
        free = np.array([dae.outputs(self._outputs)(each) for each in path])
        if not np.isfinite(free).all():
            name = self._outputs[np.argmin(np.isfinite(free).all(axis=0))]
            raise SolveError(f"{name} cannot be evaluated along the path with the inputs held")
        linear = state_space(dae, point, inputs.positions, self._outputs)
        A, B, C, D, _ = zero_order_hold(linear, self.period, dae.sample_time)
        slopes, gains = np.zeros((len(A), self._moves * len(columns))), []
        for row in acting:
            pick = np.zeros((len(columns), slopes.shape[1]))
            pick[columns, np.clip(row, 0, self._moves - 1) * len(columns) + columns] = (
                inputs.span * (row >= 0)
            )
            slopes = A @ slopes + B @ pick
            gains.append(C @ slopes + D @ pick)
        return free, np.array(gains)

    def _optimise(
        self, free: Vector, gains: Vector, latest: Vector, targets: Vector, *, elastic: bool
    ) -> Solution:
        """The unknowns are the inputs' distances from `latest` over their spans, then slacks."""
        inputs, tracked, count = self._inputs, len(self._tracked), gains.shape[-1]
        span, rates = np.tile(inputs.span, self._moves), np.tile(inputs.rates, self._moves)
        difference = (np.eye(count) - np.eye(count, k=-len(latest))) * span
        roots = np.sqrt(self._weights)
        design = np.vstack(
            [
                (gains[:, :tracked] * roots[:, None]).reshape(-1, count),
                difference * np.sqrt(np.tile(self._move_weights, self._moves))[:, None],
            ]
        )
        errors = np.append((free[:, :tracked] - targets) * roots, np.zeros(count))
        lower, upper = (np.tile(side, (self._moves, 1)) for side in (inputs.lower, inputs.upper))
        lower[0], upper[0] = (inputs.allowed(side, latest) for side in (lower[0], upper[0]))
        rates[: len(latest)] = np.inf  # the first move's is in its bounds

        unit = 0.01 * self._sizes
        low, high = np.reshape([pair for _, pair in self._limited], (-1, 2)).T
        watched = (gains[:, tracked:] / unit[:, None]).reshape(-1, count)
        hard = np.tile(np.arange(len(unit)) < len(self._limits), self._samples)
        slack, prices = np.eye(len(hard)), self._penalty * np.where(hard, HARD_OVER_SOFT, 1)
        above, below = (((side - free[:, tracked:]) / unit).ravel() for side in (low, high))
        curvature = 2 * design.T @ design
        ridge = 1e-12 * max(1.0, curvature.diagonal().max())  # the solver needs strict convexity
        solution, cost = self._quadratic_program(
            h=block_diag(curvature + ridge * np.eye(count), np.diag(1e-4 * prices + ridge)),
            g=np.append(2 * design.T @ errors, prices),
            a=np.block(
                [[difference, np.zeros((count, len(hard)))], [watched, slack], [watched, -slack]]
            ),
            lba=np.concatenate([-rates, above, np.full(len(hard), -np.inf)]),
            uba=np.concatenate([rates, np.full(len(hard), np.inf), below]),
            lbx=np.append((lower - latest).ravel() / span, np.zeros(len(hard))),
            ubx=np.append(
                (upper - latest).ravel() / span, np.where(hard & (not elastic), 0, np.inf)
            ),
        )
        moves = latest + (solution[:count] * span).reshape(self._moves, -1)
        passed = (solution[count:] * hard).reshape(self._samples, -1)
        violation = ""
        if passed.max(initial=0.0) > 1e-4:
            worst = int(np.argmax(passed.max(axis=0)))
            violation = describe_violation(*self._limited[worst], passed[:, worst] * unit[worst])
        return Solution(moves, cost + float(errors @ errors), violation)

    @cached_property
    def _solvers(self) -> dict[tuple[int, ...], ca.Function]:
        return {}

    def _quadratic_program(self, **numbers: Vector) -> tuple[Vector, float]:
        if not all(np.isfinite(numbers[key]).all() for key in "hga"):
            raise SolveError("The linearised model is not finite at this state")
        shape = numbers["a"].shape
        if shape not in self._solvers:
            layout = {key: ca.Sparsity.dense(*numbers[key].shape) for key in "ha"}
            self._solvers[shape] = ca.conic("qp", "daqp", layout, {"error_on_fail": False})
        solver = self._solvers[shape]
        result = solver(**numbers)
        solution = result["x"].full().ravel()
        if not solver.stats()["success"] or not np.isfinite(solution).all():
            raise SolveError(f"The quadratic program failed ({solver.stats()['return_status']})")
        return solution, float(result["cost"])
