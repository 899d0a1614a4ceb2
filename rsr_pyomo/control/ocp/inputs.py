"""Manipulated variables and their limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.linalg import Vector


@dataclass(frozen=True)
class Input:
    """A parameter that may be moved between `low` and `high`; None leaves a side open.

    Parameters
    ----------
    rate : the largest move from one sample to the next.
    delay : the dead time until a move reaches the plant, a whole number of samples.
    """

    low: Value
    high: Value
    _: KW_ONLY
    rate: Value | None = None
    delay: Value = 0.0


class Inputs:
    """Checked inputs as arrays. `span` is the size of a large move, and `delays` are times."""

    def __init__(
        self,
        model: CompiledPlant,
        inputs: Mapping[str, Input],
        p: Vector,
        *,
        optional: bool = False,
    ) -> None:
        if not isinstance(inputs, Mapping) or not (inputs or optional):
            raise InputError("Name at least one input, as {name: Input(low, high)}.")
        dae = model.dae
        self.names = list(inputs)
        self.positions = [dae.parameter_index(name) for name in inputs]
        if len(set(self.positions)) < len(inputs):
            raise InputError(f"Two of the inputs {', '.join(inputs)} are the same parameter.")
        rows = []
        for (name, given), position in zip(inputs.items(), self.positions, strict=True):
            if not isinstance(given, Input):
                raise InputError(f"{name} must be an Input(low, high), not {given!r}.")
            low, high = model.interval(name, (given.low, given.high))
            own = dae.parameter_lower[position], dae.parameter_upper[position]
            if low > own[1] or high < own[0]:
                raise InputError(f"{name} can only lie between {own[0]:g} and {own[1]:g}.")
            rate = np.inf if given.rate is None else model.difference(name, given.rate)
            if rate <= 0:
                raise InputError(f"The rate of {name} must be above 0, not {given.rate!r}.")
            delay = model.duration(given.delay, f"The delay of {name}", zero=True)
            rows.append((max(low, own[0]), min(high, own[1]), rate, delay))
        self.lower, self.upper, self.rates, self.delays = np.reshape(rows, (-1, 4)).T
        width = self.upper - self.lower
        self.span = np.where(np.isfinite(width), width, np.abs(p[self.positions]))
        self.span[self.span == 0] = 1.0

    def lags(self, period: float) -> list[int]:
        """The delays in samples."""
        return [
            whole_samples(delay, period, f"The delay of {name}")
            for name, delay in zip(self.names, self.delays, strict=True)
        ]

    def allowed(self, wanted: Vector, previous: Vector) -> Vector:
        """The nearest move within the limits; where they conflict, the bounds win over the rate."""
        step = np.clip(wanted, previous - self.rates, previous + self.rates)
        return np.clip(step, self.lower, self.upper)


def whole_samples(duration: float, period: float, what: str) -> int:
    count = round(duration / period)
    if abs(count * period - duration) > 1e-6 * period:
        raise InputError(f"{what}, {duration:g}, is not a whole number of samples of {period:g}.")
    return count


def count_of(value: object, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{what} must be a whole number of samples, at least 1, not {value!r}.")
    return int(value)
