"""Planner, controller, estimator and simulated plant, each on its own clock."""

from __future__ import annotations

import copy
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..analysis.simulate import failure_at
from ..errors import InputError, SolveError, listed, unknown_name
from ..flowsheet.flowsheet import Flowsheet, model_of
from ..flowsheet.model import Model, Start
from ..flowsheet.results import Named
from ..flowsheet.schedule import Schedule, Steps
from ..modelling.scope import Value
from ..numerics.dae import Point
from ..numerics.integrator import IntegrationError, advance
from .controller import Controller
from .run import Event, Log, Run
from .sensors import Sensor, instruments

MOST_TICKS = 2_000_000


def closed_loop(
    plant: Flowsheet,
    controller: Controller,
    *,
    until: Value,
    planner: Any = None,
    estimator: Any = None,
    setpoints: Steps = None,
    steps: Steps = None,
    sensors: Mapping[str, Sensor] | None = None,
    input_delays: Mapping[str, Value] | None = None,
    seed: int = 0,
    period: Value = None,
    start: Start = None,
    progress: bool = False,
) -> Run:
    """Run a controller against a simulated plant, which may differ from the controller's model.

    The controller, planner and estimator are copied, so they stay as they were. A failed step is
    recorded in ``run.events`` and the loop goes on. If the plant itself leaves its model's
    range, the run ends there with a warning, and ``run.stopped`` says why.

    Parameters
    ----------
    planner : a `DRTO`, whose plans the controller follows.
    estimator : an `EKF` or `MHE`; without one, the states are measured directly.
    setpoints, steps : set points and disturbances, as ``{name: {time: value}}``. Neither is
        known ahead.
    sensors : a `Sensor` by name. One on a parameter makes it a measured disturbance.
    input_delays : the plant's dead times, where they differ from those of the `Input`s.
    seed : of the sensors' noise and losses.
    period : how often the plant is recorded, besides whenever anything happens.
    start : as in `simulate`.
    progress : show a progress bar.
    """
    if not isinstance(controller, Controller):
        raise InputError(f"The controller must be an NMPC or a LinearMPC, not {controller!r}.")
    model = model_of(plant)
    loop = _Loop(
        model, *copy.deepcopy((controller, planner, estimator)), model.duration(until, "until")
    )
    loop.schedule(setpoints, steps, input_delays or {})
    loop.instrument(sensors, seed)
    recording = controller.period if period is None else model.duration(period, "period")
    run = loop.run(model.initial_point(start), recording, progress)
    if run.stopped:
        warnings.warn(f"The closed loop ended early. {run.stopped}", stacklevel=2)
    return run


class _Loop:
    def __init__(
        self, model: Model, controller: Controller, planner: Any, estimator: Any, end: float
    ) -> None:
        self.model, self.end, self.log = model, end, Log()
        self.controller, self.planner, self.estimator = controller, planner, estimator
        self.inputs = controller._inputs.names
        self.positions = [model.dae.parameter_index(name) for name in self.inputs]
        for part in (controller, planner):
            if part is not None and part._model.legend.time_unit != model.legend.time_unit:
                raise InputError("The plant and its models must have the same unit of time.")
        self.slack = 1e-9 * end
        self.commands: tuple[list[float], list[Mapping[str, float]]] = ([], [])
        self.belief: tuple[float, dict[str, float]] = (0.0, {})
        self.measured_parameters: dict[str, float] = {}
        self.planned_for: dict[str, float] | None = None
        self.next_plan = np.inf if planner is None else planner._first

    def schedule(self, setpoints: Steps, steps: Steps, delays: Mapping[str, Value]) -> None:
        self.setpoints = Schedule(self.controller._model, setpoints)
        known = [*self.controller._tracked, *(self.planner._setpoints if self.planner else ())]
        for name in self.setpoints.names:
            if name not in known:
                raise unknown_name(name, dict.fromkeys(known), "set point")
            if self.planner and name not in self.planner._setpoints:
                raise InputError(
                    f"The controller follows the plan, which has no target for {name}."
                )
        self.steps = Schedule(self.model, steps)
        self.steps.check_parameters(self.model.p)
        for name in self.steps.names:
            if self.model.dae.parameter_index(name) in self.positions:
                raise InputError(f"{name} is the controller's input, so it cannot be stepped too.")
        self.delays = dict(zip(self.inputs, self.controller._inputs.delays, strict=True))
        for name, delay in delays.items():
            if name not in self.delays:
                raise unknown_name(name, self.inputs, "input")
            self.delays[name] = self.model.duration(delay, f"The delay of {name}", zero=True)

    def instrument(self, sensors: Mapping[str, Sensor] | None, seed: int) -> None:
        own = self.controller._model.dae
        expected = dict.fromkeys(own.states, 0.0)
        if self.estimator is not None:
            expected = dict(self.estimator.measure)
        elif unseen := [name for name in own.states if name not in self.model.dae.forms]:
            raise InputError(f"The plant has no {listed(unseen)} to measure; add an estimator.")
        for name in sensors or {}:
            if name not in expected and name not in self.controller._places:
                raise unknown_name(name, [*expected, *own.parameters], "measurement")
            place = self.controller._places.get(name, -1)
            if (
                self.estimator is not None
                and name not in expected
                and place < len(own.unknown_names)
            ):
                raise unknown_name(name, expected, "measurement")
        self.observer = self.controller if self.estimator is None else self.estimator
        self.instruments = instruments(self.model, expected, sensors, self.observer.period, seed)

    def due(self, time: float, period: float) -> bool:
        return abs(round(time / period) * period - time) <= self.slack

    def ticks(self, recording: float) -> list[float]:
        clocks = {
            (0.0, p)
            for p in (recording, self.observer.period, *(i.period for i in self.instruments))
        }
        clocks |= {(delay, self.controller.period) for delay in (0.0, *self.delays.values())}
        if sum(self.end / period for _, period in clocks) > MOST_TICKS:
            raise InputError(
                f"The run would take more than {MOST_TICKS} samples; check the periods."
            )
        times = [np.arange(first, self.end, period) for first, period in clocks]
        merged = np.unique(np.concatenate([*times, self.steps.times]))
        merged = merged[
            np.append(True, np.diff(merged) > self.slack) & (merged < self.end - self.slack)
        ]
        return [*(float(f"{time:.12g}") for time in merged), self.end]

    def run(self, point: Point, recording: float, progress: bool) -> Run:
        dae, base, ticks = self.model.dae, point.p, self.ticks(recording)
        self.resting = dict(zip(self.inputs, base[self.positions].tolist(), strict=True))
        self.controller._past[:] = base[self.positions]
        for time, following in tqdm(
            list(pairwise(ticks)),
            "Closed loop",
            unit="step",
            leave=False,
            disable=None if progress else True,
        ):
            try:
                p = self.steps.applied(point.p, time)
                point = point if np.array_equal(p, point.p) else dae.consistent(point._replace(p=p))
                self.act(time, point)
                p[self.positions] = list(self.acting(time).values())
                self.log.path[time] = point = dae.consistent(point._replace(p=p))
                point = advance(dae, point, following - time)
            except IntegrationError as error:
                return self.stop(time, point, str(failure_at(self.model, error, time)))
            except SolveError as error:
                return self.stop(time, point, f"At {time:.6g}: {error}")
            if broken := dae.violations(point, 1e-5):
                return self.stop(following, point, f"At {following:.6g}, {broken[0]}.")
        self.log.path[self.end] = point
        return Run(self.model, self.log, self.inputs)

    def stop(self, time: float, point: Point, reason: str) -> Run:
        self.log.path[time], self.log.stopped = point, reason
        self.log.events.append(Event(time, "plant", True, reason))
        return Run(self.model, self.log, self.inputs)

    def act(self, time: float, point: Point) -> None:
        for instrument in self.instruments:
            if self.due(time, instrument.period):
                instrument.sample(time, point)
        if self.due(time, self.observer.period):
            self.observe(time)
        if self.due(time, self.controller.period):
            setpoints = self.setpoints.at(time)
            if self.planner is not None and self.planner._delay == 0:
                self.replan(time, setpoints)
            self.control(time, setpoints)
            if self.planner is not None and self.planner._delay > 0:
                self.replan(time, setpoints)

    def acting(self, time: float, delays: Mapping[str, float] | None = None) -> dict[str, float]:
        """The inputs that have reached the plant by a time."""
        times, moves = self.commands
        delays = self.delays if delays is None else delays
        counts = {
            name: bisect_right(times, time - delays[name] + self.slack) for name in self.inputs
        }
        return {n: moves[k - 1][n] if k else self.resting[n] for n, k in counts.items()}

    def believed_inputs(self, begin: float, end: float) -> list[tuple[float, dict[str, float]]]:
        """The lengths and values of the inputs between two times, by the controller's delays."""
        delays = dict(zip(self.inputs, self.controller._inputs.delays, strict=True))
        recent = self.commands[0][bisect_right(self.commands[0], begin - max(delays.values())) :]
        arrivals = {time + delay for time in recent for delay in delays.values()}
        inside = sorted(t for t in arrivals if begin + self.slack < t < end - self.slack)
        return [
            (b - a, self.acting(a, delays))
            for a, b in pairwise([begin, *inside, end])
            if b - a > self.slack
        ]

    def observe(self, time: float) -> None:
        arrived = {i.name: found for i in self.instruments if (found := i.latest(time)) is not None}
        readings = {name: reading for name, (reading, _) in arrived.items()}
        self.log.measurements[time] = readings
        if self.estimator is None:
            held = self.belief[1] or dict.fromkeys(self.controller._model.dae.states, np.nan)
            self.belief = (time, held | readings)
            return
        pieces = self.believed_inputs(self.belief[0], time) or [(1.0, self.resting)]
        whole = sum(length for length, _ in pieces)
        inputs = {n: sum(length * u[n] for length, u in pieces) / whole for n in self.inputs}
        ours = [name for name in readings if name in self.estimator.measure]
        estimate = self.estimator.step(
            {name: readings[name] for name in ours},
            inputs | self.measured_parameters,
            age={name: arrived[name][1] for name in ours if arrived[name][1] > self.slack},
        )
        self.measured_parameters |= {
            n: v for n, v in readings.items() if n not in ours and np.isfinite(v)
        }
        self.note(time, "estimator", estimate)
        dae = self.controller._model.dae
        names = [*dae.unknown_names, *estimate.estimated]
        state = {name: estimate[name] for name in names if name in estimate}
        self.belief = (time, state | self.measured_parameters)
        shown = [*state, *self.model.legend.outputs]
        self.log.estimates[time] = {name: estimate[name] for name in shown if name in estimate}

    def expected(self, time: float) -> dict[str, float]:
        """The latest estimate, carried on to a time by the controller's model."""
        controller, (since, state) = self.controller, self.belief
        pieces = self.believed_inputs(since, time)
        if not pieces:
            return state
        dae, point = controller._model.dae, controller._read(Named(state), controller._point)[0]
        for length, inputs in pieces:
            p = point.p.copy()
            p[controller._inputs.positions] = list(inputs.values())
            point = advance(dae, point._replace(p=p), length, 1e-8)
        return state | dict(zip(dae.unknown_names, np.concatenate(point[:2]).tolist(), strict=True))

    def control(self, time: float, setpoints: dict[str, float]) -> None:
        controller = self.controller
        arrived = [plan for plan in self.log.plans[-50:] if plan.time[0] <= time + self.slack]
        try:
            state = self.expected(time)
        except SolveError:
            state = self.belief[1]
        move = controller.step(
            Named(state),
            setpoints=None if self.planner else setpoints,
            plan=arrived[-1] if arrived else None,
            time=time,
        )
        self.note(time, "controller", move)
        self.commands[0].append(time)
        self.commands[1].append(move)
        self.log.moves[time] = {**move, "ok": move.ok, "cost": move.cost}
        aims = self.planner._setpoints if self.planner else {}
        self.log.setpoints[time] = aims | (
            setpoints
            if self.planner
            else {n: controller._setpoints[n] for n in self.setpoints.names}
        )
        if len(controller._targets):
            following = float(f"{time + controller.period:.12g}")
            self.log.references[following] = dict(
                zip(controller._tracked, controller._targets[0], strict=True)
            )

    def replan(self, time: float, setpoints: dict[str, float]) -> None:
        """A plan arrives late, so it starts from the state that is expected by then."""
        planner, changed = self.planner, self.planned_for not in (None, setpoints)
        if time < self.next_plan - self.slack and not changed:
            return
        arrival, self.planned_for = time + planner._delay, setpoints
        try:
            commanded = self.commands[1][-1] if self.commands[1] else self.resting
            state = Named({**self.expected(arrival), **commanded})
            plan = planner.plan(state, setpoints=setpoints, time=arrival)
        except (SolveError, InputError) as error:
            self.log.events.append(Event(time, "planner", True, f"{error} The last plan stays."))
            self.next_plan = time + planner.period
            return
        self.log.plans.append(plan)
        self.next_plan = min(plan.time[-1], time + planner._every)
        for failure in getattr(plan, "_failures", ()):
            self.log.events.append(Event(time, "planner", False, failure))

    def note(self, time: float, source: str, result: Any) -> None:
        if result.message:
            self.log.events.append(Event(time, source, not result.ok, result.message))
