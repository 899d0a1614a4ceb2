"""The instants of a closed loop, and the inputs that are under way between them."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from rsr_pyomo.errors import InputError

MOST_TICKS = 2_000_000

Values = dict[str, float]


def tidy(time: float) -> float:
    """A time without its rounding noise, so that 3 * 0.1 is listed as 0.3."""
    return float(f"{time:.12g}")


class Timetable:
    """From 0 to `end`. Times that lie within `slack` of each other are one instant."""

    def __init__(self, end: float) -> None:
        self.end, self.slack = end, 1e-9 * end

    def due(self, time: float, period: float) -> bool:
        return abs(round(time / period) * period - time) <= self.slack

    def ticks(self, clocks: Iterable[tuple[float, float]], others: Sequence[float]) -> list[float]:
        """Every instant of some clocks, each a first time and a period, and some `others`."""
        clocks = set(clocks)
        if sum(self.end / period for _, period in clocks) > MOST_TICKS:
            raise InputError(
                f"The run would take more than {MOST_TICKS} samples; check the periods."
            )
        times = [np.arange(first, self.end, period) for first, period in clocks]
        merged = np.unique(np.concatenate([*times, others]))
        apart = np.append(True, np.diff(merged) > self.slack) & (merged < self.end - self.slack)
        return [*map(tidy, merged[apart]), self.end]


class Commands:
    """The controller's moves so far; before the first, the inputs are `resting`."""

    def __init__(self, resting: Values, slack: float) -> None:
        self._slack = slack
        self._times, self._moves = [-np.inf], [resting]

    def add(self, time: float, move: Mapping[str, float]) -> None:
        self._times.append(time)
        self._moves.append(dict(move))

    @property
    def latest(self) -> Values:
        return self._moves[-1]

    def acting(self, time: float, delays: Values) -> Values:
        """The inputs that have arrived by a time."""
        return {
            name: self._moves[bisect_right(self._times, time - delay + self._slack) - 1][name]
            for name, delay in delays.items()
        }

    def pieces(self, begin: float, end: float, delays: Values) -> list[tuple[float, Values]]:
        """The lengths and values of the inputs that act between two times."""
        recent = self._times[bisect_right(self._times, begin - max(delays.values())) :]
        arrivals = {time + delay for time in recent for delay in delays.values()}
        inside = sorted(t for t in arrivals if begin + self._slack < t < end - self._slack)
        return [
            (last - first, self.acting(first, delays))
            for first, last in pairwise([begin, *inside, end])
            if last - first > self._slack
        ]
