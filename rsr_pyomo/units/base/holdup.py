"""The composition of a well-mixed holdup."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rsr_pyomo.modelling.functions import TRICKLE
from rsr_pyomo.modelling.values import FRACTION, NONNEGATIVE
from rsr_pyomo.units.base.builder import Builder


class Contents:
    """Mole fractions `x` (or concentrations ``c``, if dilute) as the states of a vessel.

    The last mole fraction is found by difference, which keeps the index at 1.
    """

    def __init__(
        self, b: Builder, *, initial: Mapping[str, Any] | None = None, name: str = "x"
    ) -> None:
        self._b = b
        flow, total = b.inflow()
        if b.chemistry.dilute:
            guess = {i: flow[i] / (total + TRICKLE) for i in b.components}
            self.x = b.state(
                "c", "kmol/m3", over=b.components, guess=guess, initial=initial, bounds=NONNEGATIVE
            )
            self._states = list(b.components)
            b._contents.append(self.x)
            return
        # A little of everything, since a pure feed can be a singular point of a recycle.
        even = 1 / len(b.components)
        *self._states, last = b.components
        self.x = b.variable(name, "", over=b.components, guess=even, bounds=FRACTION)
        b._contents.append(self.x)
        for i in self._states:
            share = (flow[i] + TRICKLE * even) / (sum(flow.values()) + TRICKLE)
            start = None if initial is None else initial[i]
            b._accumulate(name, i, self.x[i], 0.9 * share + 0.1 * even, start)
        b.equation(f"{name}_sum", self.x[last] == 1 - sum(self.x[i] for i in self._states))

    def balance(self, holdup: Any, gain: Mapping[str, Any], total_gain: Any) -> None:
        """Write the component balances, for a constant or a changing `holdup` (None: no lag).

        `gain` is all that enters, forms or leaves, except an outflow of the contents' own
        composition, which cannot change that composition.
        """
        # A trickle of the first inlet gives a vessel behind a closed valve a steady state.
        first = next(iter(self._b.inlets.values()), None)
        for i in self._states:
            trickle = 0.0 if first is None else TRICKLE * (first.x[i] - self.x[i])
            self._b.balance(self.x[i], gain[i] - self.x[i] * total_gain + trickle, holdup=holdup)
