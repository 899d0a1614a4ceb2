"""The usual sizes of a model's quantities, as a function of its parameters."""

from __future__ import annotations

import statistics
from collections.abc import Sequence

import casadi as ca
import numpy as np

from rsr_pyomo.numerics.functions import Compiled, Form, stack
from rsr_pyomo.numerics.linalg import Mask, Vector

NEGLIGIBLE = 1e-9  # of the largest example: what is smaller stands for zero
PASSES = 3  # a size may need a guess that is itself a size, as a gas's amount needs its T

Examples = Sequence[Sequence[Form]]  # lists of quantities of like size, the best list first


class Sizing:
    """Each group of quantities is as large as the median of its first examples that are not zero.

    `of_unknowns` and `of_bounds` give the group of each unknown and each bounded quantity, or -1
    for none. The unknowns that are marked as `unguessed` start at their size.
    """

    def __init__(
        self,
        symbols: Sequence[ca.SX],
        groups: Sequence[Examples],
        of_unknowns: Sequence[int],
        of_bounds: Sequence[int],
        unguessed: Mask,
    ) -> None:
        self.of_unknowns, self.of_bounds = np.array(of_unknowns, int), np.array(of_bounds, int)
        self.unguessed, self.parameter_count = unguessed, symbols[1].numel()
        forms: list[Form] = []
        self._groups: list[list[slice]] = []
        for examples in groups:
            self._groups.append([])
            for alike in examples:
                self._groups[-1].append(slice(len(forms), len(forms) + len(alike)))
                forms += alike
        self._examples = Compiled(symbols, [stack(forms)])

    def sizes(self, guess: Vector, p: Vector) -> Vector:
        """Give the size of each group, or NaN if it has none; a last NaN is for the group -1."""
        values = np.abs(self._examples(guess, p)[0]).tolist()
        return np.array([*(_size(values, parts) for parts in self._groups), np.nan])

    def settled(self, guess: Vector, p: Vector) -> tuple[Vector, Vector]:
        """Give the guess with the unguessed unknowns at their sizes, and the sizes there."""
        for _ in range(PASSES):
            own = self.sizes(guess, p)[self.of_unknowns]
            guess = np.where(self.unguessed & np.isfinite(own), own, guess)
        return guess, self.sizes(guess, p)


def _size(values: list[float], parts: list[slice]) -> float:
    for part in parts:
        if usable := [value for value in values[part] if 0 < value < np.inf]:
            least = NEGLIGIBLE * max(usable)
            return statistics.median(value for value in usable if value > least)
    return np.nan
