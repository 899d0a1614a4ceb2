"""What the controller of a closed loop gets to know about the plant."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rsr_pyomo.control.closed_loop.result import Log
from rsr_pyomo.control.closed_loop.sensors import Instrument, Sensor
from rsr_pyomo.control.closed_loop.timing import Commands, Timetable, Values
from rsr_pyomo.control.mpc.base import Controller
from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.estimation.filters.ekf import EKF
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import advance
from rsr_pyomo.results.base import Named


class Observer:
    """Reads the instruments, and keeps the latest `state`: estimated, or else as last read.

    It knows the inputs only by the controller's delays, which need not be the plant's.
    """

    def __init__(
        self,
        model: CompiledPlant,
        controller: Controller,
        estimator: EKF | None,
        sensors: Mapping[str, Sensor],
        seed: int,
    ) -> None:
        self._controller, self._estimator = controller, estimator
        self._outputs = model.legend.outputs
        self.period = (controller if estimator is None else estimator).period
        noises = self._noises(model, sensors)
        self.instruments = [
            Instrument(model, name, sensors.get(name, Sensor()), noise, self.period, seed)
            for name, noise in noises.items()
        ]
        self.state: Values = dict.fromkeys(controller._model.dae.states, np.nan)
        self._since = 0.0
        self._disturbances: Values = {}

    def _noises(self, model: CompiledPlant, sensors: Mapping[str, Sensor]) -> Values:
        """Every name that is measured, with its noise by default."""
        own, places = self._controller._model.dae, self._controller._places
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

    def tick(
        self, time: float, point: Point, timetable: Timetable, commands: Commands, log: Log
    ) -> None:
        for instrument in self.instruments:
            if timetable.due(time, instrument.period):
                instrument.sample(time, point)
        if not timetable.due(time, self.period):
            return
        found = {each.name: each.latest(time, timetable.slack) for each in self.instruments}
        arrived = {name: pair for name, pair in found.items() if pair is not None}
        readings = log.measurements[time] = {name: pair[0] for name, pair in arrived.items()}
        if self._estimator is None:
            self.state = self.state | self._possible(time, readings, log)
        else:
            ours = {name: arrived[name] for name in self._estimator.measure if name in arrived}
            self._estimate(self._estimator, time, ours, commands, log)
            others = {n: v for n, v in readings.items() if n not in ours and np.isfinite(v)}
            self._disturbances |= self._possible(time, others, log)
            self.state |= self._disturbances
        self._since = time

    def _possible(self, time: float, readings: Values, log: Log) -> Values:
        """The readings without those of parameters that the model cannot take."""
        model, places = self._controller._model, self._controller._places
        kept = dict(readings)
        for name, reading in readings.items():
            if (position := places[name] - len(model.dae.unknown_names)) < 0:
                continue
            p = model.p.copy()
            bounds = model.dae.parameter_lower[position], model.dae.parameter_upper[position]
            if np.isfinite(reading):  # noise may carry a flow that is shut to below zero
                p[position] = kept[name] = float(np.clip(reading, *bounds))
            try:
                model.dae.check_parameters(p)
            except InputError as error:
                del kept[name]
                log.note(time, "sensor", f"The reading of {name} was dropped: {error}")
        return kept

    def _estimate(
        self,
        estimator: EKF,
        time: float,
        readings: Mapping[str, tuple[float, float]],
        commands: Commands,
        log: Log,
    ) -> None:
        """An input that changed within the estimator's sample counts by its mean."""
        delays = self._controller._delays
        pieces = commands.pieces(self._since, time, delays) or [(1.0, commands.latest)]
        whole = sum(length for length, _ in pieces)
        inputs = {name: sum(length * u[name] for length, u in pieces) / whole for name in delays}
        estimate = estimator.step(
            {name: reading for name, (reading, _) in readings.items()},
            inputs | self._disturbances,
            age={name: age for name, (_, age) in readings.items() if age},
        )
        log.note(time, "estimator", estimate.message, failed=not estimate.ok)
        names = [*self._controller._model.dae.unknown_names, *estimate.estimated]
        self.state = {name: estimate[name] for name in names if name in estimate}
        shown = [*self.state, *self._outputs]
        log.estimates[time] = {name: estimate[name] for name in shown if name in estimate}

    def expected(self, time: float, commands: Commands) -> Values:
        """The latest state, carried on to a time by the controller's model."""
        controller = self._controller
        pieces = commands.pieces(self._since, time, controller._delays)
        if not pieces:
            return self.state
        dae = controller._model.dae
        point = controller._read(Named(self.state), controller._point)[0]
        for length, inputs in pieces:
            p = point.p.copy()
            p[controller._inputs.positions] = list(inputs.values())
            point = advance(dae, point._replace(p=p), length, 1e-8)
        unknowns = np.concatenate(point[:2]).tolist()
        return self.state | dict(zip(dae.unknown_names, unknowns, strict=True))
