"""Nonlinear model predictive control: tracking, economic, shrinking-horizon and robust."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from rsr_pyomo.analysis.steady.optimize import optimize
from rsr_pyomo.arguments import by_name
from rsr_pyomo.control.mpc.base import PENALTY, Controller, Solution
from rsr_pyomo.control.mpc.nmpc_problem import NmpcProblem
from rsr_pyomo.control.ocp.horizon import PLACES
from rsr_pyomo.control.ocp.inputs import Input, count_of
from rsr_pyomo.errors import InputError, SolveError, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS, check_solver
from rsr_pyomo.results.trajectory import Trajectory

MOST_SCENARIOS = 250


class NMPC(Controller):
    """A receding-horizon controller. Each `step` minimises, over `horizon` samples,

        sum of  weight (name - set point)^2  at each sample's end  +  move_weight (move)^2.

    Parameters
    ----------
    inputs : an `Input` by name.
    track : a weight by name, for outputs and inputs alike.
    setpoints : for the tracked names; by default their values at the start.
    moves : the control horizon, after which the inputs are held; by default every sample.
    move_weight : one number, or one by input; by default a move across the range costs 0.01.
    limits, soft_limits : (low, high) by name. Passing a soft limit costs `penalty` per sample
        and per 1 % of the quantity's size.
    limits_at : limits hold at all collocation "points", or only at sample "ends".
    maximize, minimize : economic NMPC; the name's mean over each sample joins the cost.
    terminal : with those, the horizon must end at the best steady state.
    scenarios : robust NMPC; the values that some parameters may take. Each combination is a
        branch, for each of the first `robust_horizon` samples; limits hold on every branch, the
        cost is their mean, and a move depends only on what has happened by then.
    until : the end of a batch; the horizon shrinks towards it.
    real_time : real-time iteration: a step solves one quadratic program, and the whole problem
        only if that leaves an equation or limit off by more than 0.1 % of its size.
    generate_c : evaluate the model as compiled C. The first step then takes seconds longer, unless
        it is in the cache; without a C compiler there is a warning, and all works as before.
    start : a solved state to start and scale from; by default the plant's own.

    Attributes
    ----------
    full_solves : how often the whole problem has been solved.
    """

    _compiled_parts = (*Controller._compiled_parts, "_program", "_elastic")

    def __init__(
        self,
        plant: Flowsheet,
        inputs: Mapping[str, Input],
        *,
        horizon: int,
        period: Value,
        track: Mapping[str, float] | None = None,
        setpoints: Mapping[str, Value] | None = None,
        moves: int | None = None,
        move_weight: float | Mapping[str, float] | None = None,
        limits: Limits = None,
        soft_limits: Limits = None,
        penalty: float = PENALTY,
        limits_at: str = "points",
        maximize: str | None = None,
        minimize: str | None = None,
        terminal: bool = False,
        scenarios: Mapping[str, Sequence[Value]] | None = None,
        robust_horizon: int = 1,
        until: Value | None = None,
        real_time: bool = False,
        generate_c: bool = False,
        start: Start = None,
        collocation: Collocation | None = None,
        solver: str = IN_PROCESS,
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
        if limits_at not in PLACES:
            raise unknown_name(limits_at, PLACES, "value of limits_at:")
        if (maximize and minimize) or not (track or maximize or minimize):
            raise InputError("NMPC needs names to track, or one name to maximize or to minimize.")
        self._limits_at, self._collocation = limits_at, collocation or Collocation()
        self._solver = check_solver(solver)
        if generate_c and solver != IN_PROCESS:
            raise InputError(f"generate_c needs the default solver, {IN_PROCESS!r}.")
        self._generate_c = bool(generate_c)
        self._economic, self._sign = maximize or minimize, -1 if maximize else 1
        if self._economic:
            self._model.dae[self._economic]
        self._until = np.inf if until is None else self._model.duration(until, "until")
        self._uncertain, self._branches = self._tree(
            by_name(scenarios, "scenarios", "[values]"), robust_horizon
        )
        self._end = self._best_state(maximize, minimize) if terminal else None
        self._saved_start: Any = None
        self._real_time, self.full_solves = bool(real_time), 0

    def _tree(
        self, scenarios: Mapping[str, Sequence[Value]], depth: int
    ) -> tuple[list[int], list[tuple[tuple[float, ...], ...]]]:
        """The uncertain parameters, and for each branch their values in each early sample."""
        model, choices = self._model, []
        positions = [model.dae.parameter_index(name) for name in scenarios]
        for (name, values), position in zip(scenarios.items(), positions, strict=True):
            if position in self._inputs.positions:
                raise InputError(f"{name} is an input, so it cannot be uncertain.")
            if isinstance(values, str) or not np.iterable(values) or not len(values):
                raise InputError(f"The scenarios of {name} must be a list of values.")
            choices.append(list(dict.fromkeys(model.number(name, value) for value in values)))
        depth = min(count_of(depth, "robust_horizon"), self._samples)
        if (count := int(np.prod([len(values) for values in choices])) ** depth) > MOST_SCENARIOS:
            raise InputError(f"The tree would have {count} branches; the most is {MOST_SCENARIOS}.")
        return positions, list(product(product(*choices), repeat=depth))

    def _best_state(self, maximize: str | None, minimize: str | None) -> Vector:
        if not self._economic or self._uncertain:
            raise InputError("terminal goes with maximize or minimize, and without scenarios.")
        inputs = self._inputs
        best = optimize(
            self._plant,
            maximize=maximize,
            minimize=minimize,
            free=dict(zip(inputs.names, zip(inputs.lower, inputs.upper, strict=True), strict=True)),
            limits=self._soft_limits | self._limits,
        )
        return np.array([best[name] for name in self._model.dae.states])

    def _build(self, *, elastic: bool) -> NmpcProblem:
        return NmpcProblem(self, elastic=elastic)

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

    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> Solution:
        left = self._until - now - self.period * np.arange(self._samples)
        durations = np.where(left > 1e-6 * self.period, np.minimum(left, self.period), 0.0)
        if not durations[0]:
            return Solution(past[-1:], 0.0)
        try:
            return self._program.solve(point, past, targets, durations)
        except SolveError:
            if not self._limits and self._end is None:
                raise
        return self._elastic.solve(point, past, targets, durations)

    def prepare(self) -> None:
        """Do the costly part of the next `step` now, while waiting for the state.

        Calling it is optional. It linearises the plant along the last prediction and factors the
        result, so that with `real_time` only a quick feedback phase is left.
        """
        if self._program.solved:
            self._program.prepare(self._past)

    @property
    def prediction(self) -> Trajectory:
        """The path that the last good step expected; with scenarios, the first branch's."""
        programs = [vars(self)[key] for key in ("_program", "_elastic") if key in vars(self)]
        solved = [program for program in programs if program.solved]
        if not solved:
            raise InputError("There is no prediction, since the last step gave no solution.")
        horizon = solved[0].horizons[0]
        elapsed = np.cumsum([0.0, *horizon.problem.values[horizon.path.durations]])
        return self._model.trajectory(self._time - self.period + elapsed, horizon.boundaries())

    def _warm_start(self) -> Any:
        return self._program.memory() if "_program" in vars(self) else self._saved_start

    def _set_warm_start(self, data: Any) -> None:
        program = self._build(elastic=False)
        program.recall(data)
        self._program = program
