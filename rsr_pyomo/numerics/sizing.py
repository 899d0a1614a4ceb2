"""The usual sizes of a model's quantities, as a function of its parameters."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from rsr_pyomo.numerics.functions import Compiled, Form, stack
from rsr_pyomo.numerics.linalg import Mask, Vector

NEGLIGIBLE = 1e-9  # of the largest example: what is smaller stands for zero
PASSES = 3  # a size may need a guess that is itself a size, as a gas's amount needs its T
LEAST_DECADES = 2  # by which a size must move before it is worth compiling the model again
MOST_DECADES = 20  # a value that is set further off stands for zero or for infinity

Examples = Sequence[Sequence[Form]]  # lists of quantities of like size, the best list first


class Members(NamedTuple):
    """The group of each unknown and of each bounded quantity, which is -1 if it has none.

    The unknowns that are marked as `unguessed` start at their size.
    """

    unknowns: np.ndarray
    bounds: np.ndarray
    unguessed: Mask


class Sizing:
    """Each group of quantities is as large as the median of its first examples that are not zero.

    Attributes
    ----------
    guess : numpy.ndarray
        The declared guess, with the unguessed unknowns at their sizes.
    as_built : numpy.ndarray
        The size of each group, or NaN if it has none. A last NaN stands for the group -1.
    """

    def __init__(
        self,
        symbols: Sequence[ca.SX],
        groups: Sequence[Examples],
        members: Members,
        guess: Vector,
        defaults: Vector,
    ) -> None:
        self.members, self.guess, self._count = members, guess, len(defaults)
        forms: list[Form] = []
        self._groups: list[list[slice]] = []
        for examples in groups:
            self._groups.append([])
            for alike in examples:
                self._groups[-1].append(slice(len(forms), len(forms) + len(alike)))
                forms += alike
        self._examples = Compiled(symbols, [stack(forms)])
        for _ in range(PASSES):
            own = self._sizes(defaults)[members.unknowns]
            self.guess = np.where(members.unguessed & np.isfinite(own), own, self.guess)
        self.as_built = self._sizes(defaults)
        values = self._values(defaults)
        for parts in self._groups:  # a feed that is closed later leaves no say to worse examples
            while len(parts) > 1 and np.isfinite(_size(values, parts[:-1])):
                parts.pop()

    def decades(self, sizes: Vector, p: Vector) -> Vector:
        """Count the decades from `sizes` to each group's size at `p`; 0 if it need not move."""
        with np.errstate(all="ignore"):
            decades = np.log10(self._sizes(p[: self._count]) / np.nan_to_num(sizes, nan=1.0))
        moved = (np.abs(decades) >= LEAST_DECADES) & (np.abs(decades) <= MOST_DECADES)
        return np.where(moved, np.round(decades), 0.0)

    def of_bounded(self, sizes: Vector, values: Vector) -> Vector:
        """Give each bounded quantity its group's size, or the largest of the group's `values`."""
        largest = sizes.copy()
        np.fmax.at(largest, self.members.bounds, np.where(np.isfinite(values), abs(values), 0.0))
        return np.where(np.isnan(sizes), np.nan, largest)[self.members.bounds]

    def _values(self, p: Vector) -> list[float]:
        return np.abs(self._examples(self.guess, p)[0]).tolist()

    def _sizes(self, p: Vector) -> Vector:
        values = self._values(p)
        return np.array([*(_size(values, parts) for parts in self._groups), np.nan])


def _size(values: list[float], parts: list[slice]) -> float:
    for part in parts:
        if usable := [value for value in values[part] if 0 < value < np.inf]:
            least = NEGLIGIBLE * max(usable)
            return statistics.median(value for value in usable if value > least)
    return np.nan
