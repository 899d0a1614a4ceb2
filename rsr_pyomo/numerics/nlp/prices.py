"""The prices of slacks, kept as low as will do, so that they do not drown the rest of a cost.

Solvers measure convergence against the steepest part of the cost. But a slack that is zero at a
low price is zero at any higher one, with the same solution. So prices are capped, and the cap
rises only when a limit pushes against it. Outside a solve, multipliers are for the full prices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from rsr_pyomo.numerics.linalg import Indices, Vector
from rsr_pyomo.numerics.nlp.outcome import INFEASIBLE, Outcome

LEAST_CAP = 100.0  # IPOPT scales down a cost that is steeper than this
RISE = 100.0

Numbers: TypeAlias = dict[str, Vector]


class Prices:
    """The `full` prices of the scaled variables at `places`; they are the last of the parameters."""

    def __init__(self, places: Indices, full: Vector) -> None:
        self._places, self._full = places, full

    def capped(self, numbers: Numbers, cap: float | None = None) -> Numbers:
        """Add the prices to a solver's numbers; by default the cap fits their multipliers."""
        if not self._places.size:
            return numbers
        prices = np.minimum(self._full, cap or self._fitting(numbers, numbers["lam_x0"]))
        multipliers = numbers["lam_x0"].copy()
        multipliers[self._places] = np.minimum(multipliers[self._places] + self._full - prices, 0)
        return numbers | {"p": np.append(numbers["p"], prices), "lam_x0": multipliers}

    def solve(
        self, method: Callable[[Numbers], Outcome | None], numbers: Numbers
    ) -> Outcome | None:
        """Solve by a method under the lowest cap that gives the solution of the full prices."""
        if not self._places.size:
            return method(numbers)
        highest = self._full.max()
        cap = min(self._fitting(numbers, numbers["lam_x0"]), highest)
        outcome = self._under(cap, method, numbers)
        if outcome and outcome.ok and RISE * self._fitting(numbers, outcome.lam_x) <= cap:
            # The limit that pushed last time has let go.
            lower = self._fitting(numbers, outcome.lam_x)
            finer = self._under(lower, method, numbers)
            return finer if finer and self._suffices(lower, numbers, finer) else outcome
        while outcome and cap < highest and not self._suffices(cap, numbers, outcome):
            if outcome.status == INFEASIBLE:  # at any price
                break
            cap = min(RISE * cap, highest) if outcome.ok else highest
            outcome = self._under(cap, method, numbers)
        return outcome

    def _forces(self, numbers: Numbers, multipliers: Vector) -> Vector:
        """Give what each slack that may grow would be worth to the rest of the problem."""
        places = self._places
        return (self._full + multipliers[places]) * (numbers["ubx"][places] > 0)

    def _fitting(self, numbers: Numbers, multipliers: Vector) -> float:
        return max(LEAST_CAP, 10 * float(self._forces(numbers, multipliers).max()))

    def _suffices(self, cap: float, numbers: Numbers, outcome: Outcome) -> bool:
        forces = self._forces(numbers, outcome.lam_x)[self._full > cap]
        return outcome.ok and bool((forces < 0.5 * cap).all())

    def _under(
        self, cap: float, method: Callable[[Numbers], Outcome | None], numbers: Numbers
    ) -> Outcome | None:
        """Solve under a cap, and give the multipliers for the full prices."""
        outcome = method(self.capped(numbers, cap))
        if outcome is None or not outcome.ok:
            return outcome
        places, prices = self._places, np.minimum(self._full, cap)
        x, multipliers = outcome.x.copy(), outcome.lam_x.copy()
        # A barrier leaves a slack a little off the zero at which its bound holds it.
        x[places[(multipliers[places] < -0.5 * prices) | (x[places] < 0)]] = 0.0
        multipliers[places] -= self._full - prices
        return replace(outcome, x=x, lam_x=multipliers)
