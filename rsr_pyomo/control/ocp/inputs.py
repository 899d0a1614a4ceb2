"""Manipulated variables and their limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from rsr_pyomo.errors import InputError, listed, warn
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.values import Measure
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector


@dataclass(frozen=True)
class Input:
    """A parameter that a controller or an optimiser may move.

    Parameters
    ----------
    low, high
        Its bounds; None leaves a side open. The model's own bounds hold in any case.
    rate
        The largest move from one sample to the next; by default there is no such limit.
    delay
        The dead time until a move reaches the plant, which must last a whole number of samples.
    """

    low: Measure | None
    high: Measure | None
    _: KW_ONLY
    rate: Measure | None = None
    delay: Measure = 0.0


class Inputs:
    """Checked inputs as arrays, of which `positions` has their places among the parameters `p`.

    `span` is the size of a large move, and `delays` are times. With `optional`, there may
    be no inputs at all. `doubts` are the warnings that were given, for a result to carry.
    """

    def __init__(
        self, model: CompiledPlant, inputs: Mapping[str, Input], p: Vector, optional: bool = False
    ) -> None:
        if not isinstance(inputs, Mapping) or not (inputs or optional):
            raise InputError("Name at least one input, as {name: Input(low, high)}.")
        dae = model.dae
        self.names, self.positions = list(inputs), model.distinct_parameters(inputs)
        rows = []
        for (name, given), position in zip(inputs.items(), self.positions, strict=True):
            if not isinstance(given, Input):
                raise InputError(f"{name} must be an Input(low, high), not {given!r}.")
            low, high = model.interval(name, (given.low, given.high))
            least, most = dae.parameter_lower[position], dae.parameter_upper[position]
            if low > most or high < least:
                raise InputError(f"{name} can only lie between {least:g} and {most:g}.")
            rate = np.inf if given.rate is None else model.difference(name, given.rate)
            if rate <= 0:
                raise InputError(f"The rate of {name} must be above 0, not {given.rate!r}.")
            delay = model.duration(given.delay, f"The delay of {name}", zero=True)
            rows.append((max(low, least), min(high, most), rate, delay))
        self.lower, self.upper, self.rates, self.delays = np.reshape(rows, (-1, 4)).T
        width = self.upper - self.lower
        self.span = np.where(np.isfinite(width), width, np.abs(p[self.positions]))
        self.span[self.span == 0] = 1.0
        moving = zip(self.names, self.positions, width > 0, strict=True)
        whole = [name for name, k, moves in moving if moves and dae.parameters[k] in dae.integers]
        self.doubts = [
            f"{listed(whole)} can only be a whole number in the model, but is moved as a "
            "continuous input, so it may get a fraction. Round the moves, and simulate them."
        ] * bool(whole)
        for text in self.doubts:
            warn(text)

    def lags(self, period: float) -> list[int]:
        """Give the delays in samples."""
        return [
            whole_samples(delay, period, f"The delay of {name}")
            for name, delay in self.named(self.delays).items()
        ]

    def named(self, values: Vector) -> dict[str, float]:
        """Put the inputs' names to one value for each."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def applied(self, point: Point, values: Vector | list[float]) -> Point:
        """Give a copy of a point in which the inputs have these values."""
        p = point.p.copy()
        p[self.positions] = values
        return point._replace(p=p)

    def allowed(self, wanted: Vector, previous: Vector) -> Vector:
        """Give the nearest move within the limits; the bounds win over a rate that conflicts."""
        step = np.clip(wanted, previous - self.rates, previous + self.rates)
        return np.clip(step, self.lower, self.upper)


def whole_samples(duration: float, period: float, what: str) -> int:
    """Count the samples in a duration, and refuse one that ends within a sample."""
    count = round(duration / period)
    if abs(count * period - duration) > 1e-6 * period:
        raise InputError(f"{what}, {duration:g}, is not a whole number of samples of {period:g}.")
    return count


def tidy(time: float) -> float:
    """Remove the rounding noise from a time, so that 3 * 0.1 is listed as 0.3."""
    return float(f"{time:.12g}")
