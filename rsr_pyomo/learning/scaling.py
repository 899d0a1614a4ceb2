"""What the training data say about each variable: its mean, spread and range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rsr_pyomo.errors import InputError, warn
from rsr_pyomo.learning.algebra import Array

Entries = list[tuple[str, float, float]]  # names, with their means and spreads

_MARGIN = 0.02  # of the range: a step just beyond the last sample is no extrapolation


@dataclass
class Scaling:
    """The mean, standard deviation and range of some variables in the training data.

    The range of a variable that was not measured is NaN. The fields are stored by name.
    """

    names: list[str]
    mean: Array
    spread: Array
    low: Array
    high: Array

    def __post_init__(self) -> None:
        for field in ("mean", "spread", "low", "high"):
            values = np.array(getattr(self, field), dtype=float).reshape(len(self.names))
            setattr(self, field, values)

    @classmethod
    def of(cls, table: pd.DataFrame, names: Sequence[str]) -> Scaling:
        """Measure some columns of a table, and refuse one that does not vary."""
        columns = table[list(names)]
        low, high = columns.min(), columns.max()
        for name in names:
            if not high[name] - low[name] > 1e-9 * abs(high[name]):
                raise InputError(
                    f"{name!r} does not vary in the training data, so nothing can be learned "
                    "from it. Leave it out, or move it in a plant test."
                )
        return cls(list(names), columns.mean(), columns.std(ddof=0), low, high)

    def entries(self) -> Entries:
        return list(zip(self.names, self.mean.tolist(), self.spread.tolist(), strict=True))

    def scaled(self, values: Array) -> Array:
        return (values - self.mean) / self.spread

    def unscaled(self, values: Array) -> Array:
        return values * self.spread + self.mean

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Give the range of each measured variable in which the model may be trusted."""
        margin = _MARGIN * (self.high - self.low)
        limits = zip((self.low - margin).tolist(), (self.high + margin).tolist(), strict=True)
        known = zip(self.names, limits, strict=True)
        return {name: pair for name, pair in known if np.isfinite(pair).all()}

    def warn_outside(self, table: pd.DataFrame) -> None:
        """Warn of each column that leaves its range, quoting its farthest value."""
        for name, (low, high) in self.ranges().items():
            values = table[name] if name in table else pd.Series(dtype=float)
            if len(outside := values[(values < low) | (values > high)]):
                worst = max(outside, key=lambda value: abs(2 * value - low - high))
                warn(
                    f"{name} = {worst:.6g} is outside the range that the model was trained on, "
                    f"{low:.4g} to {high:.4g}."
                )
