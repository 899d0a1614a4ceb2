"""What predictive controllers share: one step from a named state to a move that is always safe."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rsr_pyomo.arguments import by_name
from rsr_pyomo.control.drto.plan import Reference
from rsr_pyomo.control.ocp.inputs import Input, count_of
from rsr_pyomo.control.ocp.setup import Agent
from rsr_pyomo.errors import InputError, SolveError, listed, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import advance
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Named, view_of
from rsr_pyomo.results.trajectory import Trajectory
from rsr_pyomo.storage import read_json, write_json

PENALTY = 1e4
HARD_OVER_SOFT = 10  # a softened hard limit still outranks the soft ones


class Move(Named[float]):
    """The inputs to apply now, by name; always finite and within their bounds.

    Attributes
    ----------
    ok : False if the step failed, and this is a fallback.
    message : what failed and which fallback this is, or what was wrong with the state.
    cost : the optimal cost over the horizon; NaN after a failure.
    """

    def __init__(self, values: Mapping[str, float], ok: bool, message: str, cost: float) -> None:
        super().__init__(values)
        self.ok, self.message, self.cost = ok, message, cost

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.items())
        return f"{'Move' if self.ok else 'FALLBACK'}: {values}" + (
            self.message and f" ({self.message})"
        )


class Solution(NamedTuple):
    """A row of inputs per move. `violation` says which hard limit had to give way, if any."""

    moves: Vector
    cost: float
    violation: str = ""


class Controller(Agent, ABC):
    _compiled_parts = (*Agent._compiled_parts, "_reference")

    def __init__(
        self,
        plant: Flowsheet,
        inputs: Mapping[str, Input],
        *,
        track: Mapping[str, float] | None,
        horizon: int,
        period: Value,
        setpoints: Mapping[str, Value] | None,
        moves: int | None,
        move_weight: float | Mapping[str, float] | None,
        limits: Limits,
        soft_limits: Limits,
        penalty: float,
        start: Start,
    ) -> None:
        super().__init__(plant, inputs, period, start)
        model = self._model
        weights = by_name(track, "track", "weight")
        self._tracked = list(weights)
        present = model.dae.outputs(tuple(self._tracked))(self._rest)
        self._weights = np.array([_weight(w, f"The weight of {n}") for n, w in weights.items()])
        self._samples = count_of(horizon, "horizon")
        self._moves = self._samples if moves is None else min(count_of(moves, "moves"), horizon)
        if max(self._lags) >= self._samples:
            raise InputError(
                f"The horizon must be longer than the delay, {max(self._lags)} samples."
            )
        self._move_weights = self._check_move_weights(move_weight)
        self._limits = model.intervals(limits)
        self._soft_limits = model.intervals(soft_limits, "soft_limits")
        self._penalty = _weight(penalty, "penalty")
        # What it remembers from step to step.
        self._time = 0.0
        self._setpoints = dict(zip(self._tracked, present.tolist(), strict=True))
        self._setpoints |= self._check_setpoints(setpoints)
        self._point = self._rest
        self._past = np.tile(self._rest.p[self._inputs.positions], (max(1, *self._lags), 1))
        self._queue = np.empty((0, len(inputs)))  # the moves left from the last good solve
        self._targets = np.empty((0, len(self._tracked)))

    def _check_move_weights(self, given: float | Mapping[str, float] | None) -> Vector:
        weights = dict(zip(self._inputs.names, (0.1 / self._inputs.span) ** 2, strict=True))
        if not isinstance(given, Mapping):
            given = {} if given is None else dict.fromkeys(weights, given)
        for name, weight in given.items():
            if name not in weights:
                raise unknown_name(name, weights, "input")
            weights[name] = _weight(weight, f"The move weight of {name}")
        return np.array(list(weights.values()))

    def _check_setpoints(self, setpoints: Mapping[str, Value] | None) -> dict[str, float]:
        given = by_name(setpoints, "setpoints")
        for name in given:
            if name not in self._tracked:
                raise unknown_name(name, self._tracked, "set point")
        return {name: self._model.number(name, value) for name, value in given.items()}

    @property
    def _delays(self) -> dict[str, float]:
        return dict(zip(self._inputs.names, self._inputs.delays.tolist(), strict=True))

    def _take_over(self, inputs: Vector) -> None:
        """Go on from inputs that have long been at these values."""
        p = self._point.p.copy()
        p[self._inputs.positions] = self._past[:] = inputs
        self._point, self._queue = self._point._replace(p=p), self._queue[:0]

    def step(
        self,
        state: Mapping[str, Value],
        *,
        setpoints: Mapping[str, Value] | None = None,
        plan: Trajectory | None = None,
        time: Value | None = None,
    ) -> Move:
        """The move for the sample that begins now.

        If hard limits cannot be met, the fallback is the move that passes them least. After any
        other failure it is the next move of the last good solve, or else the inputs are held.

        Parameters
        ----------
        state : every state by name, such as an estimate; one that is NaN is predicted instead.
            Parameters in it, such as disturbances and the inputs now in force, are used too.
        setpoints : for tracked names; they hold until changed.
        plan : a planner's result, which replaces the set points.
        time : now, on the plan's clock; by default a period after the last step, from 0.
        """
        changed = self._check_setpoints(setpoints)
        now = self._time if time is None else self._model.duration(time, "time", zero=True)
        point, notes = self._observe(state)
        positions, prompt = self._inputs.positions, np.equal(self._lags, 0)
        past = self._past.copy()
        past[-1, prompt] = point.p[positions][prompt]
        try:
            targets = self._targets_from(self._setpoints | changed, plan, now)
            self._targets = targets
            moves, cost, failure = self._solve(point, past, targets, now)
            if failure:
                notes.append(f"{failure}; applied the move that passes the limits least")
        except SolveError as error:
            failure, cost = str(error).rstrip("."), np.nan
            moves = self._queue if len(self._queue) else past[-1:]
            what = (
                "applied the next move of the last good solve"
                if len(self._queue)
                else "held the inputs"
            )
            notes.append(f"{failure}; {what}")
        move = self._inputs.allowed(moves[0], past[-1])
        history = np.vstack([past, move])
        p = point.p.copy()
        p[positions] = history[-1 - np.array(self._lags), np.arange(len(move))]
        self._point, self._past, self._queue = point._replace(p=p), history[1:], moves[1:]
        self._setpoints, self._time = self._setpoints | changed, now + self.period
        values = dict(zip(self._inputs.names, move.tolist(), strict=True))
        return Move(values, not failure, ". ".join(notes), np.nan if failure else cost)

    def _observe(self, state: Mapping[str, Value]) -> tuple[Point, list[str]]:
        notes: list[str] = []
        point, bad = self._read(state, self._point, notes)
        if not bad:
            return point, notes
        try:
            expected = advance(self._model.dae, self._point, self.period, 1e-7)
        except SolveError:
            expected = self._point
        notes.append(f"No finite value for {listed(bad)}; predicted it")
        return self._read(state, expected)[0], notes

    @cached_property
    def _reference(self) -> list[Reference]:
        return []

    def _targets_from(
        self, setpoints: Mapping[str, float], plan: Trajectory | None, now: float
    ) -> Vector:
        """The tracked names' targets at each sample's end."""
        if plan is None:
            return np.tile([setpoints[name] for name in self._tracked], (self._samples, 1))
        if not isinstance(plan, Trajectory):
            raise InputError(f"plan must be a planner's result, not {plan!r}.")
        if view_of(plan).legend.time_unit != self._model.legend.time_unit:
            raise InputError("The plan and the controller must have the same unit of time.")
        if not self._reference or self._reference[0].plan is not plan:
            self._reference[:] = [Reference(self._model, plan, self._tracked)]
        return self._reference[0].at(now + self.period * np.arange(1, self._samples + 1))

    @abstractmethod
    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> Solution:
        """Raise `SolveError` if there is no move to offer."""

    def _identity(self) -> dict[str, Any]:
        """What a saved controller must agree in."""
        return {
            "type": type(self).__name__,
            "states": self._model.dae.states,
            "inputs": self._inputs.names,
            "tracked names": self._tracked,
            "period": self.period,
            "delays": self._lags,
        }

    def _warm_start(self) -> Any:
        """What the solver remembers, as JSON data; None if nothing."""
        return None

    def _set_warm_start(self, data: Any) -> None:
        """Take it back, if it still fits."""
        return

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the controller remembers, for `restore`."""
        dae = self._model.dae
        values = np.concatenate(self._point)
        # A parameter that no state has changed is the model's, which may be refitted meanwhile.
        own = np.append(np.zeros(len(dae.unknown_names), bool), self._point.p == self._rest.p)
        own[len(dae.unknown_names) + np.array(self._inputs.positions)] = False
        names = np.array(dae.unknown_names + dae.parameters)
        data = {
            "controller": self._identity(),
            "time": self._time,
            "setpoints": self._setpoints,
            "values": dict(zip(names[~own].tolist(), values[~own].tolist(), strict=True)),
            "past": self._past.tolist(),
            "queue": self._queue.tolist(),
            "warm_start": self._warm_start(),
        }
        write_json(path, "controller", data)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from where a controller of the same make was saved, with the same later moves."""
        data, dae = read_json(path, "controller"), self._model.dae
        try:
            differing = [k for k, own in self._identity().items() if data["controller"][k] != own]
            if differing:
                raise InputError(
                    f"{path} is of another controller: it differs in {listed(differing)}."
                )
            names, rest = dae.unknown_names + dae.parameters, np.concatenate(self._rest)
            flat = np.array(
                [data["values"].get(n, v) for n, v in zip(names, rest, strict=True)], float
            )
            past = np.array(data["past"], float).reshape(self._past.shape)
            queue = np.array(data["queue"], float).reshape(-1, len(self._lags))
            time, setpoints = float(data["time"]), self._check_setpoints(data["setpoints"])
            if not all(np.isfinite(part).all() for part in (flat, past, queue, time)):
                raise ValueError("a value is not a number")
            self._set_warm_start(data["warm_start"])
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is not a whole controller ({error!r}).") from error
        self._point = dae.point(flat[: len(dae.unknown_names)], flat[len(dae.unknown_names) :])
        self._past, self._queue, self._time = past, queue, time
        self._setpoints |= setpoints

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_saved_start": self._warm_start()}

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {listed(self._inputs.names)}: {self._samples} samples of "
            f"{self.period:g} {self._model.legend.time_unit}>"
        )


def _weight(value: Any, what: str) -> float:
    weight = to_number(value, None, what)
    if weight < 0:
        raise InputError(f"{what} must be at least 0, not {value!r}.")
    return weight


def describe_violation(name: str, limits: tuple[float, float], slacks: Vector) -> str:
    sample = int(np.argmax(slacks))
    return (
        f"{name} cannot be kept within {limits[0]:g} to {limits[1]:g}: it passes by "
        f"{slacks[sample]:.3g} in sample {sample + 1}"
    )
