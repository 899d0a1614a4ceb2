"""Planner, controller, estimator and simulated plant, each on its own clock."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from tqdm.auto import tqdm

from rsr_pyomo.analysis.simulate import failure_at
from rsr_pyomo.arguments import by_name
from rsr_pyomo.control.closed_loop.matching import check_parts
from rsr_pyomo.control.closed_loop.measurement import Observer
from rsr_pyomo.control.closed_loop.replanning import Planner, Replanning
from rsr_pyomo.control.closed_loop.result import Log, Run
from rsr_pyomo.control.closed_loop.sensors import Sensor
from rsr_pyomo.control.closed_loop.timing import Commands, Timetable, Values, tidy
from rsr_pyomo.control.mpc.base import Controller
from rsr_pyomo.errors import InputError, SolveError, unknown_name
from rsr_pyomo.estimation.filters.ekf import EKF
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, model_of
from rsr_pyomo.flowsheet.schedule import Schedule, Steps
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import IntegrationError, advance
from rsr_pyomo.results.base import Named


def closed_loop(
    plant: Flowsheet,
    controller: Controller,
    *,
    until: Value,
    planner: Planner | None = None,
    estimator: EKF | None = None,
    setpoints: Steps = None,
    steps: Steps = None,
    sensors: Mapping[str, Sensor] | None = None,
    input_delays: Mapping[str, Value] | None = None,
    seed: int = 0,
    period: Value | None = None,
    start: Start = None,
    progress: bool = False,
) -> Run:
    """Run a controller against a simulated plant, which may differ from the controller's model.

    The controller, planner and estimator are copied, so they stay as they were. A failed step is
    recorded in ``run.events`` and the loop goes on. If the plant itself leaves its model's
    range, the run ends there with a warning, and ``run.stopped`` says why.

    Parameters
    ----------
    planner : a `DRTO` or ``recipe.planner(every=...)``, whose plans the controller follows.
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
    model = model_of(plant)
    check_parts(model, controller, planner, estimator)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    timetable = Timetable(model.duration(until, "until"))
    recording = controller.period if period is None else model.duration(period, "period")
    controller, planner, estimator = copy.deepcopy((controller, planner, estimator))
    loop = _Loop(
        model,
        controller,
        Observer(model, controller, estimator, by_name(sensors, "sensors", "Sensor()"), seed),
        None if planner is None else Replanning(planner, timetable.slack),
        timetable,
        setpoints=_setpoints(controller, planner, setpoints),
        steps=_steps(model, controller, steps),
        delays=_delays(model, controller, input_delays),
        first=model.initial_point(start),
    )
    run = Run(model, loop.run(recording, progress), controller._inputs.names)
    if run.stopped:
        warnings.warn(f"The closed loop ended early. {run.stopped}", stacklevel=2)
    return run


def _setpoints(controller: Controller, planner: Planner | None, given: Steps) -> Schedule:
    setpoints = Schedule(controller._model, given)
    known = [*controller._tracked, *(planner._setpoints if planner else ())]
    for name in setpoints.names:
        if name not in known:
            raise unknown_name(name, dict.fromkeys(known), "set point")
        if planner and name not in planner._setpoints:
            raise InputError(f"The controller follows the plan, which has no target for {name}.")
    return setpoints


def _steps(model: CompiledPlant, controller: Controller, given: Steps) -> Schedule:
    steps = Schedule(model, given)
    steps.check_parameters(model.p)
    moved = [model.dae.parameter_index(name) for name in controller._inputs.names]
    for name in steps.names:
        if model.dae.parameter_index(name) in moved:
            raise InputError(f"{name} is the controller's input, so it cannot be stepped too.")
    return steps


def _delays(
    model: CompiledPlant, controller: Controller, given: Mapping[str, Value] | None
) -> Values:
    delays = controller._delays
    for name, delay in by_name(given, "input_delays").items():
        if name not in delays:
            raise unknown_name(name, delays, "input")
        delays[name] = model.duration(delay, f"The delay of {name}", zero=True)
    return delays


class _Loop:
    def __init__(
        self,
        model: CompiledPlant,
        controller: Controller,
        observer: Observer,
        planning: Replanning | None,
        timetable: Timetable,
        *,
        setpoints: Schedule,
        steps: Schedule,
        delays: Values,
        first: Point,
    ) -> None:
        self.model, self.controller, self.observer = model, controller, observer
        self.planning, self.timetable, self.log = planning, timetable, Log()
        self.setpoints, self.steps, self.delays, self.first = setpoints, steps, delays, first
        self.positions = [model.dae.parameter_index(name) for name in delays]
        resting = first.p[self.positions]
        self.commands = Commands(dict(zip(delays, resting.tolist(), strict=True)), timetable.slack)
        controller._take_over(resting)

    def ticks(self, recording: float) -> list[float]:
        periods = [recording, self.observer.period, *(i.period for i in self.observer.instruments)]
        clocks = [(delay, self.controller.period) for delay in (0.0, *self.delays.values())]
        return self.timetable.ticks([*clocks, *((0.0, p) for p in periods)], self.steps.times)

    def run(self, recording: float, progress: bool) -> Log:
        dae, point, quiet = self.model.dae, self.first, None if progress else True
        intervals = list(pairwise(self.ticks(recording)))
        for time, following in tqdm(
            intervals, "Closed loop", unit="step", leave=False, disable=quiet
        ):
            try:
                p = self.steps.applied(point.p, time + self.timetable.slack)
                if not np.array_equal(p, point.p):
                    point = dae.consistent(point._replace(p=p.copy()))
                self.act(time, point)
                p[self.positions] = list(self.commands.acting(time, self.delays).values())
                self.log.path[time] = point = dae.consistent(point._replace(p=p))
                point = advance(dae, point, following - time)
            except IntegrationError as error:
                return self.stop(time, point, str(failure_at(self.model, error, time)))
            except SolveError as error:
                return self.stop(time, point, f"At {time:.6g}: {error}")
            if broken := dae.violations(point, 1e-5):
                cause = dae.cause(point, broken[0])
                return self.stop(following, point, f"At {following:.6g}, {cause}.")
        self.log.path[self.timetable.end] = point
        return self.log

    def stop(self, time: float, point: Point, reason: str) -> Log:
        self.log.path[time], self.log.stopped = point, reason
        self.log.note(time, "plant", reason, failed=True)
        return self.log

    def act(self, time: float, point: Point) -> None:
        self.observer.tick(time, point, self.timetable, self.commands, self.log)
        if not self.timetable.due(time, self.controller.period):
            return
        setpoints, planning = self.setpoints.at(time + self.timetable.slack), self.planning
        if planning and not planning.delay:
            planning.tick(time, setpoints, self.start_of_plan, self.log)
        self.control(time, setpoints)
        if planning and planning.delay:  # it can allow for the move that was just made
            planning.tick(time, setpoints, self.start_of_plan, self.log)

    def start_of_plan(self, time: float) -> Values:
        return self.observer.expected(time, self.commands) | self.commands.latest

    def control(self, time: float, setpoints: Values) -> None:
        controller, planning, log = self.controller, self.planning, self.log
        try:
            state = Named(self.observer.expected(time, self.commands))
        except SolveError:
            state = Named(self.observer.state)
        if planning:
            move = controller.step(state, plan=planning.in_force(time), time=time)
            log.setpoints[time] = planning.targets | setpoints
        else:
            move = controller.step(state, setpoints=setpoints, time=time)
            log.setpoints[time] = {n: controller._setpoints[n] for n in self.setpoints.names}
        self.commands.add(time, move)
        log.note(time, "controller", move.message, failed=not move.ok)
        log.moves[time] = {**move, "ok": move.ok, "cost": move.cost}
        if len(controller._targets):
            aims = zip(controller._tracked, controller._targets[0], strict=True)
            log.references[tidy(time + controller.period)] = dict(aims)
