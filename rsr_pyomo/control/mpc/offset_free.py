"""Predictive control towards a steady target that allows for the estimated disturbances."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from rsr_pyomo.control.mpc.base import Move
from rsr_pyomo.control.mpc.nmpc import NMPC
from rsr_pyomo.control.mpc.nmpc_problem import NmpcOptions, NmpcProblem
from rsr_pyomo.control.mpc.settings import PENALTY, MoveWeight, MpcSettings, OptimalMoves
from rsr_pyomo.control.mpc.steady_target import SteadyTarget
from rsr_pyomo.control.ocp.horizon import Horizon
from rsr_pyomo.control.ocp.inputs import Input
from rsr_pyomo.control.ocp.setup import NamedState, Setpoints
from rsr_pyomo.errors import InputError, SolveError, listed
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Plant
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Limits, Measure
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.functions import stack
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.linear.state_space import state_space, zero_order_hold
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS
from rsr_pyomo.results.base import Named


def cost_to_go(settings: MpcSettings, target: Point, weights: Mapping[str, float]) -> Vector:
    """Give Riccati's matrix for the deviations of the states and the last inputs from a target.

    It prices all later samples of the linearised plant, without bounds.
    """
    dae, inputs = settings.setup.model.dae, settings.setup.inputs
    model = state_space(dae, target, inputs.positions, list(weights))
    A, B, C, D, _ = zero_order_hold(model, settings.setup.period, dae.sample_time)
    n, m = B.shape
    scale = np.concatenate([dae.scale(target)[:n], inputs.span, inputs.span])
    # Columns: the state, the last input, the next input.
    following = np.block([[A, np.zeros((n, m)), B], [np.zeros((m, n + m)), np.eye(m)]])
    errors = np.hstack([C, D]) @ following * np.sqrt(list(weights.values()))[:, None]
    moves = np.hstack([np.zeros((m, n)), -np.eye(m), np.eye(m)])
    moves *= np.sqrt(settings.move_weights)[:, None]
    priced = np.vstack([errors, moves]) * scale
    cost, k = priced.T @ priced, n + m
    size = cost.max() or 1.0
    cost = cost / size + 1e-13 * np.eye(len(cost))  # so that no mode is free of charge
    following = following * scale / scale[:k, None]
    try:
        matrix = solve_discrete_are(
            following[:, :k], following[:, k:], cost[:k, :k], cost[k:, k:], s=cost[:k, k:]
        )
    except (np.linalg.LinAlgError, ValueError):
        names = ", ".join(inputs.names)
        raise SolveError(f"{names} cannot stabilise the plant at the target.") from None
    return size * matrix / scale[:k] / scale[:k, None]


class OffsetFreeMPC(NMPC):
    """A controller that steers to the steady state at which the set points are met.

    Each step finds that target for the estimated disturbances, then minimises the weighted squared
    distance from it, with Riccati's terminal cost. So weights on inputs and other names leave no
    offset, and a short horizon will do. Give it, and the estimator, a plant from
    `with_disturbances`; on one from `linear_plant` it is linear MPC with a fixed model.

    Parameters
    ----------
    plant
        The model: a flowsheet or a Pyomo model. Later changes to it do not reach the controller.
    inputs
        An `Input` for each parameter that may be moved, by name.
    horizon
        The number of samples over which it predicts, which must be more than the longest delay.
    period
        The length of a sample, and so the time between calls of `step`.
    track
        The controlled names, each with a weight above 0. Set points that cannot be held are missed
        by least squares with these weights, and the move's message says so.
    setpoints
        Values for the tracked names; by default those that they have at the start.
    weights
        Weights on the distance of other names from the target, such as inputs and states.
    move_weight
        One number, or one by input; by default a move across an input's range costs 0.01.
    limits, soft_limits
        (low, high) by name. Hard limits give way only if they cannot be met, and the move is then
        marked as a fallback.
    penalty
        What passing a soft limit costs, per sample and per 1 % of the quantity's size.
    start
        A solved state to start and scale from; by default the plant's own.
    collocation
        How each sample is discretised; by default with three Radau points on one element.
    solver
        "rsr_ipopt" for IPOPT in this process, or "ipopt" for the executable.

    Raises
    ------
    InputError
        If an argument is wrong, or the plant has no holdups or can have no steady state.
    SolveError
        If no state to start from is found.
    """

    def __init__(
        self,
        plant: Plant,
        inputs: Mapping[str, Input],
        *,
        track: Mapping[str, float],
        horizon: int,
        period: Measure,
        weights: Mapping[str, float] | None = None,
        setpoints: Setpoints = None,
        move_weight: MoveWeight = None,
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
        model, settings = self._setup.model, self._settings
        if model.never_steady:
            raise InputError(f"The plant has no steady target: {model.never_steady}.")
        self._regulated = dict(zip(settings.tracked, settings.weights.tolist(), strict=True))
        for name, weight in (weights or {}).items():
            model.dae.require(name)
            if name in settings.tracked:
                raise InputError(f"{name} is tracked, so it has its weight already.")
            self._regulated[name] = to_number(weight, None, f"The weight of {name}")
        if idle := [name for name, weight in self._regulated.items() if weight <= 0]:
            raise InputError(f"The weight of {listed(idle)} must be above 0.")
        self._target: Point | None = None

    @cached_property
    def _finder(self) -> SteadyTarget:
        return SteadyTarget(self._settings, self._options.solver)

    def _build(self, *, elastic: bool) -> NmpcProblem:
        return _Regulator(self._settings, self._options, elastic, self._regulated)

    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> OptimalMoves:
        self._target = None
        target = self._finder.solve(point, targets[-1])
        self._terminal, self._target = cost_to_go(self._settings, target, self._regulated), target
        return super()._solve(point, past, targets, now)

    def _run(self, program: NmpcProblem, point: Point, *numbers: Vector) -> OptimalMoves:
        assert isinstance(program, _Regulator) and self._target is not None
        program.aim_at(self._target, self._terminal)
        return super()._run(program, point, *numbers)

    def step(self, state: NamedState, **options: Any) -> Move:
        """Find the steady target, and compute the move for the sample that begins now.

        Parameters
        ----------
        state
            Every state by name, with the estimated disturbances; usually an estimate.
        **options
            `setpoints`, `plan` and `time`, as for `NMPC.step`. With a plan, the set points are
            where it stands at the horizon's end.

        Returns
        -------
        Move
            The inputs to apply, with the fallbacks of `NMPC.step`. Its message also names each
            set point that cannot be held.

        Raises
        ------
        InputError
            If a state is lacking, a name or unit is wrong, or the plan does not fit the model.
        """
        move, tracked = super().step(state, **options), self._settings.tracked
        if self._target is not None:
            reached = self._setup.model.dae.outputs(tuple(tracked))(self._target)
            setpoints = self._memory.targets[-1]
            missed = [
                f"{name} can be held at {value:.6g}, not at its set point {wanted:.6g}"
                for name, value, wanted in zip(tracked, reached, setpoints, strict=True)
                if not np.isclose(value, wanted, rtol=1e-5, atol=1e-8)
            ]
            move.message = ". ".join(filter(None, [move.message, *missed]))
        return move

    @property
    def target(self) -> Mapping[str, float]:
        """Every name at the steady state at which the last step aimed.

        Reading it raises `InputError` if the last step found no target.
        """
        if self._target is None:
            raise InputError("There is no target, since the last step found none.")
        return Named(self._setup.model.values(self._target))


class _Regulator(NmpcProblem):
    """A problem whose cost is the distance of the names in `weights` from a steady target."""

    def __init__(
        self, settings: MpcSettings, options: NmpcOptions, elastic: bool, weights: dict[str, float]
    ) -> None:
        self._regulated = weights
        super().__init__(settings, options, elastic)

    def _add_cost(self, horizon: Horizon, share: float) -> None:
        problem, dae, weights, ends = self.problem, horizon.dae, self._regulated, horizon.path.ends
        aim = ca.SX.sym("aim", len(weights))
        self._aimed = problem.parameters(len(weights))
        errors = stack(dae[name] for name in weights) - aim
        cost = ca.dot(np.array(list(weights.values())), errors**2)
        problem.minimize(cost, [*ends.bindings, (aim, self._aimed)])
        horizon.penalise_moves(problem.parameters(horizon.u.shape[1], self._settings.move_weights))

        last = np.append(ends.x[-1], ends.p[-1, horizon.inputs.positions])
        count = len(last)
        self._centre, self._matrix = problem.parameters(count), problem.parameters((count, count))
        end, centre = ca.SX.sym("end", count), ca.SX.sym("centre", count)
        matrix = ca.SX.sym("matrix", count, count)
        bindings = [(end, last), (centre, self._centre), (matrix, self._matrix.ravel())]
        problem.minimize(ca.bilin(matrix, end - centre), bindings)

    def aim_at(self, target: Point, terminal: Vector) -> None:
        """Set the target and the matrix of the terminal cost for the next solve."""
        setup, values = self._settings.setup, self.problem.values
        values[self._matrix] = terminal
        values[self._aimed] = setup.model.dae.outputs(tuple(self._regulated))(target)
        values[self._centre] = np.append(target.x, target.p[setup.inputs.positions])
