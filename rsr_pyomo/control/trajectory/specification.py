"""A trajectory problem in checked numbers, apart from any grid."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from rsr_pyomo.control.ocp.horizon import with_inputs
from rsr_pyomo.control.ocp.inputs import Input, Inputs, count_of, whole_samples
from rsr_pyomo.control.ocp.objectives import check_objectives
from rsr_pyomo.control.ocp.setup import Agent
from rsr_pyomo.control.trajectory.problem import Draft
from rsr_pyomo.control.trajectory.replay import Replay, replay
from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, model_of
from rsr_pyomo.flowsheet.schedule import Schedule, Steps
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.numerics.nlp.ipopt import check_solver
from rsr_pyomo.results.trajectory import Trajectory

DURATION = "duration"
SHAPES = ("constant", "linear")


class TrajectorySpec(Agent):
    """`clock` is the place of the parameter that is the end time, if that is free.

    `tied` are the states whose initial conditions follow the `free` parameters.
    """

    def __init__(
        self,
        plant: Flowsheet,
        inputs: Mapping[str, Input],
        *,
        objectives: Any,
        until: Any,
        samples: int,
        shape: str,
        free: Mapping[str, Any],
        limits: Mapping[str, Any],
        final: Mapping[str, Any],
        steps: Steps,
        start: Start,
        tolerance: float | None,
        collocation: Collocation | None,
        solver: str,
    ) -> None:
        free, self.begin, self.clock = dict(free), 0.0, None
        self.own_names = set(model_of(plant).dae.names)
        self._plant = plant.copy()
        if isinstance(until, tuple | list):
            free[DURATION] = self._free_duration(until)
        model = self._model
        dae = model.dae
        if not dae.states:
            raise InputError("The plant has no holdups; `optimize` takes steady problems.")
        self._rest = model.initial_point(start)
        self._inputs = Inputs(model, inputs, self._rest.p, optional=bool(free))
        ranges = {name: Input(*model.interval(name, pair)) for name, pair in free.items()}
        self.free = Inputs(model, ranges, self._rest.p, optional=True)
        if isinstance(until, tuple | list):
            self.clock = dae.parameter_index(DURATION)
        self.end = np.nan if self.clock is not None else model.duration(until, "until")
        if shape not in SHAPES:
            raise unknown_name(shape, SHAPES, "shape")
        self.samples, self.ramps = count_of(samples, "samples"), shape == "linear"
        if dae.sample_time and (self.ramps or self.clock is not None):
            raise InputError("A model with a sample time needs a fixed end and constant inputs.")
        self.objectives = check_objectives(model, objectives)
        self.limits = model.intervals(limits)
        self.final = {
            name: model.interval(name, given if isinstance(given, tuple | list) else (given, given))
            for name, given in final.items()
        }
        self._read_steps(steps)
        self._lags = [0] * len(inputs) if self.clock is not None else self._inputs.lags(self.period)
        self.past = np.tile(self._rest.p[self._inputs.positions], (max([1, *self._lags]), 1))
        given = {dae.unknown_index(name) for name in start or () if name in dae.forms}
        decisions = dae.p[self.free.positions]
        self.tied = [
            k
            for k, form in dae.initial.items()
            if free and k not in given and ca.depends_on(form, decisions)
        ]
        if tolerance is not None and not 1e-8 <= to_number(tolerance, "", "tolerance") < 1:
            raise InputError(f"tolerance must be None or lie in 1e-8 to 1, not {tolerance!r}.")
        if collocation is not None and not isinstance(collocation, Collocation):
            raise InputError(f"collocation must be a Collocation, not {collocation!r}.")
        self.tolerance, self.collocation, self.solver = tolerance, collocation, check_solver(solver)

    def _free_duration(self, until: Any) -> tuple[float, float]:
        model = model_of(self._plant)
        if len(until) != 2:
            raise InputError(f"until is a time, or a pair (shortest, longest), not {until!r}.")
        low = 0.0 if until[0] is None else model.duration(until[0], "until", zero=True)
        high = np.inf if until[1] is None else model.duration(until[1], "until")
        if DURATION not in self.own_names:
            middle = (low + high) / 2 if np.isfinite(high) else 2 * low or 1.0
            self._plant.parameter(DURATION, middle, unit=model.legend.time_unit)
        elif model.dae.units.get(DURATION) not in (None, model.legend.time_unit):
            raise InputError(f"The plant's {DURATION} must be in {model.legend.time_unit}.")
        return low, high

    def _read_steps(self, steps: Steps) -> None:
        schedule, dae = Schedule(self._model, steps), self._model.dae
        schedule.check_parameters(self._rest.p)
        self.stepped_positions = [dae.parameter_index(name) for name in schedule.names]
        roles = [*self._inputs.positions, *self.free.positions, *self.stepped_positions]
        if twice := {dae.parameters[k] for k in roles if roles.count(k) > 1}:
            raise InputError(f"{listed(twice)} can be only one of an input, free, and stepped.")
        if self.clock is not None and (any(schedule.times) or self._inputs.delays.any()):
            raise InputError("Steps in time and delays need a fixed end time, `until`.")
        length = self.period if self.clock is None else 0.0
        for time in filter(None, schedule.times):
            if whole_samples(time, length, "The time of a step") > self.samples:
                raise InputError(f"The step at {time:g} lies after the end, {self.end:g}.")
        self._steps = np.array(
            [schedule.applied(self._rest.p, k * length) for k in range(self.samples)]
        )[:, self.stepped_positions]

    @property
    def period(self) -> float:  # type: ignore[override]
        return self.sample_length(self._rest.p)

    def sample_length(self, p: Vector) -> float:
        end = self.end if self.clock is None else p[self.clock]
        return float(end - self.begin) / self.samples

    def stepped(self, p: Vector) -> Vector:
        """A row of parameters per sample, with the steps that are known ahead."""
        table = np.tile(p, (self.samples, 1))
        table[:, self.stepped_positions] = self._steps
        return table

    def tables(self, p: Vector, moves: Vector) -> tuple[Vector, Vector]:
        """The parameters at the start and at the end of each sample."""
        inputs = self._inputs.positions
        first, last = with_inputs(self.stepped(p), inputs, self.past, moves, self._lags)
        return first, last if self.ramps else first

    def substeps(self, wanted: int) -> int:
        """In how many steps a sample is replayed; a sampled model has only its own."""
        dae = self._model.dae
        return dae.steps_in(self.period) if dae.sample_time else wanted

    def replay(self, start: Point, moves: Vector, steps: int) -> Replay:
        tables = self.tables(start.p, moves)
        return replay(self._model.dae, start, *tables, self.sample_length(start.p), steps)

    def first_point(self, decisions: Vector) -> Point:
        p, x = self._rest.p.copy(), self._rest.x.copy()
        p[self.free.positions] = np.clip(decisions, self.free.lower, self.free.upper)
        x[self.tied] = self._model.dae.initial_state(p)[self.tied]
        return Point(x, self._rest.z, p)

    def simulated(self, start: Point, moves: Vector) -> Draft:
        """The path that some moves give; where the integrator gives up, it stays as it was."""
        steps = self.substeps(max(2, 200 // self.samples))
        run = self.replay(start, moves, steps)
        points = run.flat() if run.samples else [start, start]
        unknowns = np.array([np.concatenate(point[:2]) for point in points])
        return Draft(start, moves, np.arange(len(points)) / steps, unknowns)

    def draft(self, guess: Trajectory | Steps) -> Draft:
        """The user's guess. A run brings its states along, since they may be unstable."""
        dae, inputs, rest = self._model.dae, self._inputs, self._rest
        defaults = dict(zip(self.free.names, rest.p[self.free.positions], strict=True))
        defaults |= dict(zip(inputs.names, rest.p[inputs.positions], strict=True))
        if isinstance(guess, Trajectory):
            defaults |= {} if self.clock is None else {DURATION: guess.time[-1]}

            def at(time: float) -> Mapping[str, float]:
                row = max(0, int(np.searchsorted(guess.time, time, side="right")) - 1)
                return {name: guess[name][row] for name in defaults if name in guess}
        else:
            schedule = Schedule(self._model, guess)
            at = schedule.at
            for name in schedule.names:
                if name not in defaults:
                    raise unknown_name(name, defaults, "input or free parameter")
        first = defaults | dict(at(self.begin))
        start = self.first_point(np.array([first[name] for name in self.free.names]))
        length, count = self.sample_length(start.p), self.samples + self.ramps
        if not length > 0:
            raise InputError(f"The guess of {DURATION} must lie after the start.")
        times = self.begin + length * (np.arange(count) + (0.0 if self.ramps else 0.5))
        rows = [defaults | dict(at(time)) for time in times]
        moves = np.reshape(
            [row[name] for row in rows for name in inputs.names], (count, -1 if inputs.names else 0)
        )
        moves = np.clip(moves, inputs.lower, inputs.upper)
        if isinstance(guess, Trajectory) and all(name in guess for name in dae.unknown_names):
            unknowns = np.array([guess[name] for name in dae.unknown_names]).T
            return Draft(start, moves, (guess.time - self.begin) / length, unknowns)
        return self.simulated(start, moves)

    def remainder(
        self, state: Mapping[str, Value], time: float, p: Vector, moves: Vector
    ) -> TrajectorySpec:
        """What is left at `time` of a solution with these parameters and moves.

        The decisions are made by then, except the end time.
        """
        rest, length = copy.copy(self), self.sample_length(p)
        done = (time - self.begin) / length
        if not -1e-9 <= done < self.samples - 1e-6:
            end = self.begin + self.samples * length
            raise InputError(
                f"The time {time:g} is not within the recipe, {self.begin:g} to {end:g}."
            )
        whole = int(done + 1e-6)
        if done - whole > 1e-6 and (self.stepped_positions or any(self._lags)):
            raise InputError("With steps or delays, plan again only at the start of a sample.")
        rest.past = np.vstack([self.past, moves[: whole + (done - whole > 1e-6)]])[
            -len(self.past) :
        ]
        now = p.copy()
        now[self._inputs.positions] = rest.past[-1]
        rest._rest, bad = self._read(state, self._rest._replace(p=now))
        if bad:
            raise InputError(f"A plan needs finite values, but got none for {listed(bad)}.")
        prompt = np.equal(self._lags, 0)
        rest.past[-1, prompt] = rest._rest.p[self._inputs.positions][prompt]
        rest.begin, rest.samples, rest._steps = time, self.samples - whole, self._steps[whole:]
        kept = {
            name: Input(low, high)
            for name, low, high in zip(
                self.free.names, self.free.lower, self.free.upper, strict=True
            )
            if name == DURATION and self.clock is not None
        }
        rest.free, rest.tied = Inputs(self._model, kept, now, optional=True), []
        return rest
