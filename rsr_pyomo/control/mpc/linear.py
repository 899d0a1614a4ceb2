"""Model predictive control by successive linearisation: one quadratic program per step."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import groupby

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from rsr_pyomo.control.mpc.base import PredictiveController
from rsr_pyomo.control.mpc.settings import (
    HARD_OVER_SOFT,
    PENALTY,
    MoveWeight,
    MpcSettings,
    OptimalMoves,
    describe_violation,
)
from rsr_pyomo.control.ocp.inputs import Input
from rsr_pyomo.control.ocp.setup import ControlSetup, Setpoints
from rsr_pyomo.control.ocp.stall import StallWatch
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Plant
from rsr_pyomo.modelling.values import Limits, Measure
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import advance, integrate
from rsr_pyomo.numerics.linalg import Mask, Vector
from rsr_pyomo.numerics.linear.state_space import state_space, zero_order_hold

MOST_PRICE = 1e6  # of a slack, by the curvature of the cost, that the solver surely copes with
ELSEWHERE = (
    "The model was linearised elsewhere, to leave a region where small moves have no effect on a "
    "set point, so the move may not be optimal"
)


class LinearMPC(PredictiveController):
    """A controller that linearises at each step; it is interchangeable with `NMPC`.

    The response with the inputs held comes from the nonlinear model, and the effect of moves
    from the model linearised at the present state. Limits hold at the sample ends.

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
        A weight by name, for outputs and inputs alike.
    setpoints
        Values for the tracked names; by default those that they have at the start.
    moves
        The control horizon, after which the inputs are held; by default every sample has a move.
    move_weight
        One number, or one by input; by default a move across an input's range costs 0.01.
    limits, soft_limits
        (low, high) by name. Hard limits give way only if they cannot be met, and the move is then
        marked as a fallback.
    penalty
        What passing a soft limit costs, per sample and per 1 % of the quantity's size.
    start
        A solved state to start and scale from; by default the plant's own.

    Attributes
    ----------
    period : float
        The length of a sample, in the plant's unit of time.

    Raises
    ------
    InputError
        If an argument is wrong, or the plant has no holdups.
    SolveError
        If no state to start from is found.
    """

    def __init__(
        self,
        plant: Plant,
        inputs: Mapping[str, Input],
        *,
        horizon: int,
        period: Measure,
        track: Mapping[str, float],
        setpoints: Setpoints = None,
        moves: int | None = None,
        move_weight: MoveWeight = None,
        limits: Limits = None,
        soft_limits: Limits = None,
        penalty: float = PENALTY,
        start: Start = None,
    ) -> None:
        setup = ControlSetup.checked(plant, inputs, period, start)
        settings = MpcSettings.checked(
            setup, track, horizon, moves, move_weight, limits, soft_limits, penalty
        )
        super().__init__(settings, setpoints)
        if not track:
            raise InputError("LinearMPC needs names to track.")
        self._outputs = (*settings.tracked, *(name for name, _ in settings.all_limits))
        self._sizes = setup.model.dae.sizes(self._outputs, setup.rest)[len(settings.tracked) :]

    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> OptimalMoves:
        point = self._setup.model.dae.consistent(point)
        free, gains = self._predict(point, past)
        best = self._best_moves(free, gains, past, targets)
        last = np.array([max(len(free) - 2, 0), -1])
        steps = ((best.moves - past[-1]) / self._setup.inputs.span).ravel()
        expected = (free[last] + gains[last] @ steps)[:, : targets.shape[1]]
        if (stalled := self._watch.stalled(expected, targets[-1], point.p)) is not None:
            with suppress(SolveError):
                return self._way_back(point, past, targets, stalled, best) or best
        return best

    @cached_property
    def _watch(self) -> StallWatch:
        settings = self._settings
        return StallWatch(self._setup, settings.tracked, settings.weights, settings.samples)

    def _way_back(
        self, point: Point, past: Vector, targets: Vector, stalled: Mask, stuck: OptimalMoves
    ) -> OptimalMoves | None:
        """Linearise where the inputs have an effect again; give the moves, if they do better."""
        dae, inputs = self._setup.model.dae, self._setup.inputs
        length, limits = self._settings.samples * self.period, self._settings.all_limits
        end = advance(dae, inputs.applied(point, stuck.moves[-1]), length, 1e-6)
        for way in self._watch.ways_back(point, end, targets[-1], stalled):
            free, gains = self._predict(point, past, way.end)
            moves = self._best_moves(free, gains, past, targets)
            if moves.violation and not stuck.violation:
                continue
            if self._watch.pays(way, point, targets[-1], limits):
                self._watch.patience.reward()
                return moves._replace(note=ELSEWHERE)
        return None

    def _best_moves(
        self, free: Vector, gains: Vector, past: Vector, targets: Vector
    ) -> OptimalMoves:
        try:
            return self._optimise(free, gains, past[-1], targets, elastic=False)
        except SolveError:
            if not self._settings.limits:
                raise
        return self._optimise(free, gains, past[-1], targets, elastic=True)

    def _predict(
        self, point: Point, past: Vector, about: Point | None = None
    ) -> tuple[Vector, Vector]:
        """Give the outputs by sample with the inputs held, and their slopes by each scaled move.

        Both come from the present state and inputs, unless there is a point to linearise `about`.
        """
        settings, dae, inputs = self._settings, self._setup.model.dae, self._setup.inputs
        columns = np.arange(len(inputs.names))
        acting = np.arange(settings.samples)[:, None] - self._setup.lags  # below 0: a past move
        path: list[Point] = []
        level = past[-1] if about is None else about.p[inputs.positions]
        course = np.where(acting < 0, past[np.minimum(acting, -1), columns], level)
        for held, run in groupby(course.tolist()):
            first, count = inputs.applied(path[-1] if path else point, held), len(list(run))
            path += integrate(dae, first, count * self.period, count, 1e-8)
        free = np.array([dae.outputs(self._outputs)(each) for each in path])
        if not np.isfinite(free).all():
            name = self._outputs[np.argmin(np.isfinite(free).all(axis=0))]
            raise SolveError(f"{name} cannot be evaluated along the path with the inputs held")
        linear = state_space(dae, about or point, inputs.positions, self._outputs)
        A, B, C, D, _ = zero_order_hold(linear, self.period, dae.sample_time)
        slopes, gains = np.zeros((len(A), settings.moves * len(columns))), []
        for row in acting:
            pick = np.zeros((len(columns), slopes.shape[1]))
            move = np.clip(row, 0, settings.moves - 1)
            pick[columns, move * len(columns) + columns] = inputs.span * (row >= 0)
            slopes = A @ slopes + B @ pick
            gains.append(C @ slopes + D @ pick)
        back = np.tile((past[-1] - level) / inputs.span, settings.moves)
        return free + np.array(gains) @ back, np.array(gains)

    def _optimise(
        self, free: Vector, gains: Vector, latest: Vector, targets: Vector, *, elastic: bool
    ) -> OptimalMoves:
        """Solve the quadratic program; if `elastic`, the hard limits are soft too.

        Its unknowns are the inputs' distances from `latest` over their spans, and then the slacks.
        """
        settings, inputs = self._settings, self._setup.inputs
        tracked, count = len(settings.tracked), gains.shape[-1]
        span, rates = np.tile(inputs.span, settings.moves), np.tile(inputs.rates, settings.moves)
        difference = (np.eye(count) - np.eye(count, k=-len(latest))) * span
        roots = np.sqrt(settings.weights)
        by_errors = (gains[:, :tracked] * roots[:, None]).reshape(-1, count)
        by_moves = difference * np.sqrt(np.tile(settings.move_weights, settings.moves))[:, None]
        design = np.vstack([by_errors, by_moves])
        errors = np.append((free[:, :tracked] - targets) * roots, np.zeros(count))
        lower, upper = (np.tile(x, (settings.moves, 1)) for x in (inputs.lower, inputs.upper))
        lower[0], upper[0] = (inputs.allowed(side, latest) for side in (lower[0], upper[0]))
        rates[: len(latest)] = np.inf  # the first move's is in its bounds

        unit = 0.01 * self._sizes
        low, high = np.reshape([pair for _, pair in settings.all_limits], (-1, 2)).T
        watched = (gains[:, tracked:] / unit[:, None]).reshape(-1, count)
        hard = np.tile(np.arange(len(unit)) < len(settings.limits), settings.samples)
        slack, prices = np.eye(len(hard)), settings.penalty * np.where(hard, HARD_OVER_SOFT, 1)
        above, below = (((side - free[:, tracked:]) / unit).ravel() for side in (low, high))
        curvature = 2 * design.T @ design
        ridge = 1e-12 * max(1.0, curvature.diagonal().max())  # the solver needs strict convexity
        most_slack = np.where(hard & (not elastic), 0, np.inf)
        solve = partial(
            self._quadratic_program,
            a=np.block(
                [[difference, np.zeros((count, len(hard)))], [watched, slack], [watched, -slack]]
            ),
            lba=np.concatenate([-rates, above, np.full(len(hard), -np.inf)]),
            uba=np.concatenate([rates, np.full(len(hard), np.inf), below]),
            lbx=np.append((lower - latest).ravel() / span, np.zeros(len(hard))),
            ubx=np.append((upper - latest).ravel() / span, most_slack),
        )

        def solve_at(prices: Vector) -> Vector:
            h = block_diag(curvature + ridge * np.eye(count), np.diag(1e-4 * prices + ridge))
            return solve(h=h, g=np.append(2 * design.T @ errors, prices))

        try:
            solution = solve_at(prices)
        except SolveError:
            # Prices that dwarf the rest defeat the solver, and lower ones rank the limits as high.
            most = MOST_PRICE * max(1.0, curvature.diagonal().max())
            if prices.max(initial=0.0) <= most:
                raise
            solution = solve_at(prices * most / prices.max())
        moves = latest + (solution[:count] * span).reshape(settings.moves, -1)
        passed = (solution[count:] * hard).reshape(settings.samples, -1)
        violation = ""
        if passed.max(initial=0.0) > 1e-4:
            worst = int(np.argmax(passed.max(axis=0)))
            name, limits = settings.all_limits[worst]
            violation = describe_violation(name, limits, passed[:, worst] * unit[worst])
        left, slacks = errors + design @ solution[:count], solution[count:]
        cost = left @ left + prices @ np.where(slacks > 1e-9, slacks, 0.0)
        return OptimalMoves(moves, float(cost), violation)

    @cached_property
    def _solvers(self) -> dict[tuple[int, ...], ca.Function]:
        return {}

    def _quadratic_program(self, **numbers: Vector) -> Vector:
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
        return solution
