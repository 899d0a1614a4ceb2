"""Predictive control towards a steady target that allows for the estimated disturbances."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from rsr_pyomo.control.mpc.base import PENALTY, Move, Solution
from rsr_pyomo.control.mpc.nmpc import NMPC
from rsr_pyomo.control.mpc.nmpc_problem import NmpcProblem
from rsr_pyomo.control.mpc.steady_target import SteadyTarget, cost_to_go
from rsr_pyomo.control.ocp.horizon import Horizon
from rsr_pyomo.control.ocp.inputs import Input
from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.numerics.compile.functions import stack
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS
from rsr_pyomo.results.base import Named


class OffsetFreeMPC(NMPC):
    """Steers to the steady state at which the tracked names meet their set points.

    Each step finds that target for the estimated disturbances, then minimises the weighted squared
    distance from it, with Riccati's terminal cost. So weights on inputs and other names leave no
    offset, and a short horizon will do. Give it, and the estimator, a plant from
    `with_disturbances`; on one from `linear_plant` it is linear MPC with a fixed model.

    Parameters
    ----------
    track : the controlled names, each with a weight. Set points that cannot be held are missed
        by least squares with these weights, and the move's message says so.
    weights : on the distance of other names from the target, such as inputs and states.

    The other arguments are those of `NMPC`.
    """

    _compiled_parts = (*NMPC._compiled_parts, "_finder")

    def __init__(
        self,
        plant: Flowsheet,
        inputs: Mapping[str, Input],
        *,
        track: Mapping[str, float],
        horizon: int,
        period: Value,
        weights: Mapping[str, float] | None = None,
        setpoints: Mapping[str, Value] | None = None,
        move_weight: float | Mapping[str, float] | None = None,
        limits: Limits = None,
        soft_limits: Limits = None,
        penalty: float = PENALTY,
        start: Start = None,
        collocation: Collocation | None = None,
        solver: str = IN_PROCESS,
    ) -> None:
        if not track or not isinstance(weights, Mapping | None):
            raise InputError("track, which may not be empty, and weights give a weight by name.")
        super().__init__(
            plant,
            inputs,
            track=track,
            horizon=horizon,
            period=period,
            setpoints=setpoints,
            move_weight=move_weight,
            limits=limits,
            soft_limits=soft_limits,
            penalty=penalty,
            start=start,
            collocation=collocation,
            solver=solver,
        )
        if self._model.never_steady:
            raise InputError(f"The plant has no steady target: {self._model.never_steady}.")
        self._track = dict(zip(self._tracked, self._weights.tolist(), strict=True))
        self._regulated = dict(self._track)
        for name, weight in (weights or {}).items():
            self._model.dae.require(name)
            if name in self._track:
                raise InputError(f"{name} is tracked, so it has its weight already.")
            self._regulated[name] = to_number(weight, None, f"The weight of {name}")
        if idle := [name for name, weight in self._regulated.items() if weight <= 0]:
            raise InputError(f"The weight of {listed(idle)} must be above 0.")
        self._aim: tuple[Point, Vector] | None = None  # the target, and its terminal matrix

    @cached_property
    def _finder(self) -> SteadyTarget:
        limits = [*self._limits.items(), *self._soft_limits.items()]
        return SteadyTarget(
            self._model.dae, self._inputs, self._rest, self._track, limits, self._solver
        )

    def _build(self, *, elastic: bool) -> NmpcProblem:
        return _Regulator(self, elastic=elastic)

    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> Solution:
        self._aim = None
        target = self._finder.solve(point, targets[-1])
        tuning = (self._regulated, self._move_weights, self.period)
        self._aim = target, cost_to_go(self._model.dae, target, self._inputs, *tuning)
        return super()._solve(point, past, targets, now)

    def step(self, state: Mapping[str, Value], **options: Any) -> Move:
        """As `NMPC.step`. With a plan, the target is where that stands at the horizon's end."""
        move = super().step(state, **options)
        if self._aim is not None:
            reached = self._model.dae.outputs(tuple(self._tracked))(self._aim[0])
            missed = [
                f"{name} can be held at {value:.6g}, not at its set point {wanted:.6g}"
                for name, value, wanted in zip(
                    self._tracked, reached, self._targets[-1], strict=True
                )
                if not np.isclose(value, wanted, rtol=1e-5, atol=1e-8)
            ]
            move.message = ". ".join(filter(None, [move.message, *missed]))
        return move

    @property
    def target(self) -> Mapping[str, float]:
        """Every name at the steady state at which the last step aimed."""
        if self._aim is None:
            raise InputError("There is no target, since the last step found none.")
        return Named(self._model.values(self._aim[0]))


class _Regulator(NmpcProblem):
    _controller: OffsetFreeMPC

    def _add_cost(self, horizon: Horizon, share: float) -> None:
        controller, problem, dae = self._controller, self.problem, horizon.dae
        weights, ends = controller._regulated, horizon.path.ends
        aim = ca.SX.sym("aim", len(weights))
        self._aimed = problem.parameters(len(weights))
        errors = stack(dae[name] for name in weights) - aim
        cost = ca.dot(np.array(list(weights.values())), errors**2)
        problem.minimize(cost, [*ends.bindings, (aim, self._aimed)])
        horizon.penalise_moves(problem.parameters(horizon.u.shape[1], controller._move_weights))

        last = np.append(ends.x[-1], ends.p[-1, controller._inputs.positions])
        count = len(last)
        self._centre, self._matrix = problem.parameters(count), problem.parameters((count, count))
        end, centre = ca.SX.sym("end", count), ca.SX.sym("centre", count)
        matrix = ca.SX.sym("matrix", count, count)
        bindings = [(end, last), (centre, self._centre), (matrix, self._matrix.ravel())]
        problem.minimize(ca.bilin(matrix, end - centre), bindings)

    def solve(self, point: Point, past: Vector, targets: Vector, durations: Vector) -> Solution:
        controller, values = self._controller, self.problem.values
        assert controller._aim is not None
        target, values[self._matrix] = controller._aim
        values[self._aimed] = controller._model.dae.outputs(tuple(controller._regulated))(target)
        values[self._centre] = np.append(target.x, target.p[controller._inputs.positions])
        return super().solve(point, past, targets, durations)
