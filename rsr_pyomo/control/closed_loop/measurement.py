"""Simulated sensors, and what the controller of a closed loop gets to know through them."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from rsr_pyomo.control.closed_loop.parts import Estimator, Values
from rsr_pyomo.control.closed_loop.result import Log
from rsr_pyomo.control.closed_loop.timing import Commands, Timetable
from rsr_pyomo.control.mpc.base import MpcInternals
from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Measure
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import advance
from rsr_pyomo.results.base import Named


@dataclass(frozen=True)
class Sensor:
    """How a simulated plant is measured in one name.

    Parameters
    ----------
    noise
        The standard deviation; by default the one that the estimator expects, or else 0.
    period
        The time between samples; by default the estimator's, or else the controller's. Without an
        estimator, a reading stands for the state until the next one arrives.
    delay
        The time until a sample's reading arrives.
    missing
        The share of readings that are lost, at random.
    fault
        A function of the time and the reading that gives what is reported instead; if it gives
        None, the reading is lost.
    """

    noise: Measure | None = None
    _: KW_ONLY
    period: Measure | None = None
    delay: Measure = 0.0
    missing: float = 0.0
    fault: Callable[[float, float], float | None] | None = None


class Arrival(NamedTuple):
    reading: float
    age: float


class Instrument:
    """A sensor at work; `noise` and the period `every` hold where the sensor gives none."""

    def __init__(
        self, model: CompiledPlant, name: str, sensor: Sensor, noise: float, every: float, seed: int
    ) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(f"The sensor of {name} must be a Sensor, not {sensor!r}.")
        self.name, self._fault = name, sensor.fault
        self._output = model.dae.outputs((name,))
        self.noise = noise if sensor.noise is None else model.difference(name, sensor.noise)
        given = every if sensor.period is None else sensor.period
        self.period = model.duration(given, f"The period of the sensor of {name}")
        self._delay = model.duration(sensor.delay, f"The delay of {name}", zero=True)
        self._missing = to_number(sensor.missing, "", f"The missing share of {name}")
        if self.noise < 0 or not 0 <= self._missing <= 1:
            raise InputError(f"The sensor of {name} needs noise of at least 0 and missing in 0-1.")
        # A stream per name, so that adding a sensor leaves the others' noise as it was.
        self._random = np.random.default_rng([seed, *name.encode()])
        self._under_way: deque[tuple[float, float]] = deque()

    def sample(self, time: float, point: Point) -> None:
        reading = float(self._output(point)[0] + self.noise * self._random.standard_normal())
        reading = np.nan if self._random.random() < self._missing else reading
        reported = reading if self._fault is None else self._fault(time, reading)
        self._under_way.append((time, np.nan if reported is None else float(reported)))

    def latest(self, time: float, slack: float) -> Arrival | None:
        """Give the newest reading that has arrived since the last call, if any has."""
        found = None
        while self._under_way and self._under_way[0][0] + self._delay <= time + slack:
            taken, reading = self._under_way.popleft()
            found = Arrival(reading, time - taken)
        return found


class Observer:
    """Reads the instruments, and keeps the latest `state`: estimated, or else as last read.

    It knows the inputs only by the controller's delays, which need not be the plant's.
    """

    def __init__(
        self,
        model: CompiledPlant,
        mpc: MpcInternals,
        estimator: Estimator | None,
        sensors: Mapping[str, Sensor],
        seed: int,
    ) -> None:
        self._setup, self._memory, self._estimator = mpc.settings.setup, mpc.memory, estimator
        self._delays = self._setup.inputs.named(self._setup.inputs.delays)
        self._outputs = model.legend.outputs
        self.period = self._setup.period if estimator is None else estimator.period
        self.instruments = [
            Instrument(model, name, sensors.get(name, Sensor()), noise, self.period, seed)
            for name, noise in self._noises(model, sensors).items()
        ]
        self.state: Values = dict.fromkeys(self._setup.model.dae.states, np.nan)
        self._since = 0.0
        self._disturbances: Values = {}
        self._estimated: list[str] = []
        # Where the states are known exactly, so are the tracked names that follow from them.
        exact = estimator is None and not sensors.keys() & set(self._setup.model.dae.states)
        calculated = self._setup.calculated & model.dae.forms.keys() if exact else ()
        self._tracked = tuple(
            name for name in mpc.settings.tracked if name in calculated and name not in sensors
        )
        self._read_tracked = model.dae.outputs(self._tracked)
        self.tracked: Values = {}

    def _noises(self, model: CompiledPlant, sensors: Mapping[str, Sensor]) -> Values:
        """Give every name that is measured, with the noise that it has by default."""
        own, places = self._setup.model.dae, self._setup.places
        if self._estimator is None:
            if unseen := [name for name in own.states if name not in model.dae.forms]:
                raise InputError(f"The plant has no {listed(unseen)} to measure; add an estimator.")
            needed, optional = dict.fromkeys(own.states, 0.0), list(places)
        else:
            needed = dict(self._estimator.measure)
            optional = [name for name, place in places.items() if place >= len(own.unknown_names)]
        for name in sensors:
            if name not in needed and name not in optional:
                raise unknown_name(name, [*needed, *optional], "measurement")
        return dict.fromkeys([*needed, *sensors], 0.0) | needed

    def unused(self, uncertain: Iterable[str]) -> Iterator[str]:
        """Name the readings and estimates that are not used; scenarios set the `uncertain`."""
        dae, places = self._setup.model.dae, self._setup.places
        taken = {places[name] for name in uncertain}
        if overruled := [name for name in self._estimated if places.get(name) in taken]:
            yield f"The estimate of {listed(overruled)} is not used, since the scenarios set it."
        if lost := [name for name in self._estimated if name not in places]:
            yield (
                f"The controller's model has no {listed(lost)}, so it predicts without that "
                "estimate. Give the controller the estimator's model."
            )
        calculated = range(dae.state_count, len(dae.unknown_names))
        idle = [each.name for each in self.instruments if places.get(each.name, -1) in calculated]
        if idle and self._estimator is None:
            yield (
                f"The readings of {listed(idle)} are not used, since the controller calculates "
                "that from the states. Add an estimator that measures it."
            )

    def tick(
        self, time: float, point: Point, timetable: Timetable, commands: Commands, log: Log
    ) -> None:
        """Take the samples that are due, and once a period update the state from their readings."""
        for instrument in self.instruments:
            if timetable.due(time, instrument.period):
                instrument.sample(time, point)
        if not timetable.due(time, self.period):
            return
        found = {each.name: each.latest(time, timetable.slack) for each in self.instruments}
        arrived = {name: arrival for name, arrival in found.items() if arrival}
        readings = log.measurements[time] = {name: each.reading for name, each in arrived.items()}
        if self._tracked:
            self.tracked = dict(zip(self._tracked, self._read_tracked(point).tolist(), strict=True))
        if self._estimator is None:
            self.state = self.state | self._possible(time, readings, log)
        else:
            ours = {name: arrived[name] for name in self._estimator.measure if name in arrived}
            self._estimate(time, ours, commands, log)
            others = {n: v for n, v in readings.items() if n not in ours and np.isfinite(v)}
            self._disturbances |= self._possible(time, others, log)
            self.state |= self._disturbances
        self._since = time

    def _possible(self, time: float, readings: Values, log: Log) -> Values:
        """Give the readings without those of parameters that the model cannot take."""
        dae, kept = self._setup.model.dae, dict(readings)
        for name, reading in readings.items():
            position = self._setup.places[name] - len(dae.unknown_names)
            if position < 0 or not np.isfinite(reading):
                continue
            bounds = dae.parameter_lower[position], dae.parameter_upper[position]
            kept[name] = float(np.clip(reading, *bounds))  # noise may take a shut flow below zero
            try:
                self._setup.check_parameter(name, kept[name])
            except InputError as error:
                del kept[name]
                log.note(time, "sensor", f"The reading of {name} was dropped: {error}")
        return kept

    def _estimate(
        self, time: float, arrived: dict[str, Arrival], commands: Commands, log: Log
    ) -> None:
        """Step the estimator. An input that changed within its sample counts by its mean."""
        assert self._estimator is not None
        pieces = commands.pieces(self._since, time, self._delays) or [(1.0, commands.latest)]
        whole = sum(length for length, _ in pieces)
        inputs = {n: sum(length * u[n] for length, u in pieces) / whole for n in self._delays}
        readings = {name: each.reading for name, each in arrived.items()}
        ages = {name: each.age for name, each in arrived.items() if each.age}
        estimate = self._estimator.step(readings, inputs | self._disturbances, age=ages)
        log.note(time, "estimator", estimate.message, failed=not estimate.ok)
        self._estimated = list(estimate.estimated)
        names = [*self._setup.model.dae.unknown_names, *estimate.estimated]
        self.state = {name: estimate[name] for name in names if name in estimate}
        shown = [*self.state, *self._outputs]
        log.estimates[time] = {name: estimate[name] for name in shown if name in estimate}

    def expected(self, time: float, commands: Commands) -> Values:
        """Give the latest state, carried on to a time by the controller's model."""
        setup, dae = self._setup, self._setup.model.dae
        if not (pieces := commands.pieces(self._since, time, self._delays)):
            return self.state
        point, _ = setup.read_state(Named(self.state), self._memory.point)
        for length, inputs in pieces:
            point = advance(dae, setup.inputs.applied(point, list(inputs.values())), length, 1e-8)
        unknowns = np.append(point.x, point.z).tolist()
        return self.state | dict(zip(dae.unknown_names, unknowns, strict=True))
