"""Simulated instruments: sampling, noise, dead time and lost readings."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.dae import Point


@dataclass(frozen=True)
class Sensor:
    """How a simulated plant is measured in one name.

    Parameters
    ----------
    noise : the standard deviation; by default the one that the estimator expects, or else 0.
    period : the time between samples; by default the estimator's, or else the controller's.
        Without an estimator, a reading stands for the state until the next one arrives.
    delay : the time until a sample's reading arrives.
    missing : the share of readings that are lost, at random.
    fault : a function of the time and the reading that gives what is reported instead.
    """

    noise: Value | None = None
    _: KW_ONLY
    period: Value | None = None
    delay: Value = 0.0
    missing: float = 0.0
    fault: Callable[[float, float], float | None] | None = None


class Instrument:
    def __init__(
        self,
        model: CompiledPlant,
        name: str,
        sensor: Sensor,
        noise: float,
        period: float,
        seed: int,
    ) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(f"The sensor of {name} must be a Sensor, not {sensor!r}.")
        self.name, self._fault = name, sensor.fault
        self._output = model.dae.outputs((name,))
        self._noise = noise if sensor.noise is None else model.difference(name, sensor.noise)
        given = period if sensor.period is None else sensor.period
        self.period = model.duration(given, f"The period of the sensor of {name}")
        self._delay = model.duration(sensor.delay, f"The delay of {name}", zero=True)
        self._missing = to_number(sensor.missing, "", f"The missing share of {name}")
        if self._noise < 0 or not 0 <= self._missing <= 1:
            raise InputError(f"The sensor of {name} needs noise of at least 0 and missing in 0-1.")
        # A stream per name, so that adding a sensor leaves the others' noise as it was.
        self._random = np.random.default_rng([seed, *name.encode()])
        self._under_way: deque[tuple[float, float]] = deque()

    def sample(self, time: float, point: Point) -> None:
        reading = float(self._output(point)[0] + self._noise * self._random.standard_normal())
        reading = np.nan if self._random.random() < self._missing else reading
        reported = reading if self._fault is None else self._fault(time, reading)
        self._under_way.append((time, np.nan if reported is None else float(reported)))

    def latest(self, time: float, slack: float) -> tuple[float, float] | None:
        """The newest reading that has arrived since the last call, and its age."""
        found = None
        while self._under_way and self._under_way[0][0] + self._delay <= time + slack:
            taken, reading = self._under_way.popleft()
            found = reading, time - taken
        return found
