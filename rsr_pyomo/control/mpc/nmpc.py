"""Nonlinear model predictive control: tracking, economic, shrinking-horizon and robust."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from math import isclose
from typing import Any

import numpy as np

from rsr_pyomo.analysis.optimize import optimize
from rsr_pyomo.arguments import by_name, whole_number
from rsr_pyomo.control.mpc.base import PredictiveController
from rsr_pyomo.control.mpc.nmpc_problem import NmpcOptions, NmpcProblem, Scenario
from rsr_pyomo.control.mpc.settings import PENALTY, MoveWeight, MpcSettings, OptimalMoves
from rsr_pyomo.control.ocp.horizon import PLACES
from rsr_pyomo.control.ocp.inputs import Input
from rsr_pyomo.control.ocp.setup import ControlSetup, NamedState, Setpoints
from rsr_pyomo.errors import InputError, SolveError, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Plant
from rsr_pyomo.modelling.values import Limits, Measure
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.landmarks import clock_places
from rsr_pyomo.numerics.integration.missed_pulses import missed_pulses
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS, check_solver
from rsr_pyomo.results.trajectory import Trajectory

MOST_SCENARIOS = 250


class NMPC(PredictiveController):
    """A receding-horizon controller on the nonlinear model.

    Each `step` minimises, over `horizon` samples,

        sum of  weight (name - set point)^2  at each sample's end  +  move_weight (move)^2.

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
    limits_at
        Limits hold at all collocation "points", or only at sample "ends".
    maximize, minimize
        A name for economic NMPC; its mean over each sample joins the cost.
    terminal
        With `maximize` or `minimize`, whether the horizon must end at the best steady state.
    scenarios
        For robust NMPC, a list of the values that each uncertain parameter may take. Limits hold
        on every branch, the cost is their mean, and a move depends only on what has happened by
        then. These values are absolute: an estimate in the state does not shift them, and the
        move's message says so.
    robust_horizon
        In each of this many first samples, every combination of those values starts a branch.
    until
        The end of a batch; the horizon shrinks towards it.
    real_time
        Use real-time iteration: a step solves one quadratic program, and the whole problem only
        if that leaves an equation or limit off by more than 0.1 % of its size.
    generate_c
        Evaluate the model as compiled C. The first step then takes seconds longer, unless the
        code is in the cache; without a C compiler there is a warning, and all works as before.
    start
        A solved state to start and scale from; by default the plant's own.
    collocation
        How each sample is discretised; by default with three Radau points on one element.
    solver
        "rsr_ipopt" for IPOPT in this process, or "ipopt" for the executable.

    Attributes
    ----------
    period : float
        The length of a sample, in the plant's unit of time.
    full_solves : int
        How often the whole problem has been solved.

    Raises
    ------
    InputError
        If an argument is wrong, or the plant has no holdups.
    SolveError
        If no state to start from is found, or with `terminal` no best steady state.

    Warns
    -----
    UserWarning
        If an input is an integer variable, since it is moved continuously; and when an option is
        later assigned as an attribute.
    """

    _assignable = frozenset({"full_solves"})

    def __init__(
        self,
        plant: Plant,
        inputs: Mapping[str, Input],
        *,
        horizon: int,
        period: Measure,
        track: Mapping[str, float] | None = None,
        setpoints: Setpoints = None,
        moves: int | None = None,
        move_weight: MoveWeight = None,
        limits: Limits = None,
        soft_limits: Limits = None,
        penalty: float = PENALTY,
        limits_at: str = "points",
        maximize: str | None = None,
        minimize: str | None = None,
        terminal: bool = False,
        scenarios: Mapping[str, Sequence[Measure]] | None = None,
        robust_horizon: int = 1,
        until: Measure | None = None,
        real_time: bool = False,
        generate_c: bool = False,
        start: Start = None,
        collocation: Collocation | None = None,
        solver: str = IN_PROCESS,
    ) -> None:
        setup = ControlSetup.checked(plant, inputs, period, start)
        settings = MpcSettings.checked(
            setup, track, horizon, moves, move_weight, limits, soft_limits, penalty
        )
        super().__init__(settings, setpoints)
        if limits_at not in PLACES:
            raise unknown_name(limits_at, PLACES, "value of limits_at:")
        if (maximize and minimize) or not (track or maximize or minimize):
            raise InputError("NMPC needs names to track, or one name to maximize or to minimize.")
        if check_solver(solver) != IN_PROCESS and generate_c:
            raise InputError(f"generate_c needs the default solver, {IN_PROCESS!r}.")
        if economic := maximize or minimize:
            setup.model.dae.require(economic)
            self._economic = (economic,)
        self._until = np.inf if until is None else setup.model.duration(until, "until")
        scenarios = by_name(scenarios, "scenarios", "[values]")
        uncertain = [setup.model.dae.parameter_index(name) for name in scenarios]
        if terminal and (not economic or uncertain):
            raise InputError("terminal goes with maximize or minimize, and without scenarios.")
        self._options = NmpcOptions(
            limits_at,
            maximize,
            minimize,
            uncertain=uncertain,
            branches=self._branches(scenarios, robust_horizon),
            end=self._best_state(maximize, minimize) if terminal else None,
            collocation=collocation or Collocation(),
            solver=solver,
            generate_c=bool(generate_c),
            real_time=bool(real_time),
        )
        self._uncertain = dict(zip(scenarios, uncertain, strict=True))
        self._saved_start: dict[str, Any] | None = None
        self.full_solves = 0

    def _branches(self, scenarios: Mapping[str, Sequence[Measure]], depth: int) -> list[Scenario]:
        model, choices = self._setup.model, []
        for name, values in scenarios.items():
            if model.dae.parameter_index(name) in self._setup.inputs.positions:
                raise InputError(f"{name} is an input, so it cannot be uncertain.")
            if isinstance(values, str) or not np.iterable(values) or not len(values):
                raise InputError(f"The scenarios of {name} must be a list of values.")
            choices.append(list(dict.fromkeys(model.number(name, value) for value in values)))
        depth = min(whole_number(depth, "robust_horizon"), self._settings.samples)
        if (count := int(np.prod([len(values) for values in choices])) ** depth) > MOST_SCENARIOS:
            raise InputError(f"The tree would have {count} branches; the most is {MOST_SCENARIOS}.")
        return list(product(product(*choices), repeat=depth))

    def _best_state(self, maximize: str | None, minimize: str | None) -> Vector:
        """Find the states of the best steady state within the inputs' bounds and all limits."""
        plant, inputs = self._setup.plant, self._setup.inputs
        free = dict(zip(inputs.names, zip(inputs.lower, inputs.upper, strict=True), strict=True))
        limits = self._settings.soft_limits | self._settings.limits
        best = optimize(plant, maximize=maximize, minimize=minimize, free=free, limits=limits)
        return np.array([best[name] for name in self._setup.model.dae.states])

    def _build(self, *, elastic: bool) -> NmpcProblem:
        return NmpcProblem(self._settings, self._options, elastic)

    @cached_property
    def _program(self) -> NmpcProblem:
        program = self._build(elastic=False)
        program.recall(self._saved_start)
        self._saved_start = None
        return program

    @cached_property
    def _elastic(self) -> NmpcProblem:
        """The same problem with its hard limits softened, built only when they cannot be met."""
        return self._build(elastic=True)

    def _observe(self, state: NamedState) -> tuple[Point, list[str]]:
        point, notes = super()._observe(state)
        for name, k in self._uncertain.items():
            if not isclose(point.p[k], self._setup.rest.p[k]):
                notes.append(f"{name} = {point.p[k]:.6g} is not used, since the scenarios set it")
        return point, notes

    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> OptimalMoves:
        left = self._until - now - self.period * np.arange(self._settings.samples)
        durations = np.where(left > 1e-6 * self.period, np.minimum(left, self.period), 0.0)
        if not durations[0]:
            return OptimalMoves(past[-1:], 0.0)
        try:
            return self._run(self._program, point, past, targets, durations)
        except SolveError:
            if not self._settings.limits and self._options.end is None:
                raise
        return self._run(self._elastic, point, past, targets, durations)

    def _run(self, program: NmpcProblem, point: Point, *numbers: Vector) -> OptimalMoves:
        """Solve one of the two problems, and count a full solve even if it fails."""
        try:
            return program.solve(point, *numbers)
        finally:
            self.full_solves += program.needed_full_solve

    def prepare(self) -> None:
        """Do the costly part of the next `step` now, while waiting for the state.

        Calling it is optional. It linearises the plant along the last prediction and factors the
        result, so that with `real_time` only a quick feedback phase is left.
        """
        if self._program.solved:
            self._program.prepare(self._memory.past)

    @property
    def prediction(self) -> Trajectory:
        """The path that the last good step expected; with scenarios, the first branch's.

        Reading it raises `InputError` if the last step gave no solution.
        """
        if (path := self._path(self._memory.time - self.period)) is None:
            raise InputError("There is no prediction, since the last step gave no solution.")
        return self._setup.model.trajectory(*path)

    def _path(self, began: float) -> tuple[Vector, list[Point]] | None:
        """Give the times and points of the last solution's samples, if there is one."""
        programs = [vars(self)[key] for key in ("_program", "_elastic") if key in vars(self)]
        solved = [program for program in programs if program.solved]
        if not solved:
            return None
        horizon = solved[0].horizons[0]
        elapsed = np.cumsum([0.0, *horizon.problem.values[horizon.path.durations]])
        return began + elapsed, horizon.boundaries()

    def _remarks(self, now: float) -> list[str]:
        dae = self._setup.model.dae
        if not clock_places(dae) or self._until - now <= 1e-6 * self.period:
            return []
        try:
            path = self._path(now)
        except SolveError:  # a check must not cost the move
            return []
        return missed_pulses(dae, *path) if path else []

    def _warm_start(self) -> dict[str, Any] | None:
        return self._program.warm_start() if "_program" in vars(self) else self._saved_start

    def _set_warm_start(self, data: dict[str, Any] | None) -> None:
        fresh = self._build(elastic=False)
        rows = len(fresh.problem.row_duals)
        fresh.recall(data)  # first, so that damaged data changes nothing
        program = vars(self).setdefault("_program", fresh)
        if program is fresh:
            return
        # The compiled problem is kept, unless it has gained rows that the data would not match.
        if data is None or len(program.problem.row_duals) == rows:
            program.solved = False
            program.problem.sqp.forget()
            program.recall(data)
        else:
            self._program = fresh
