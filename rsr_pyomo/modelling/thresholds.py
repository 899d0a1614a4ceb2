"""The flow and the concentration below which a model treats them as next to nothing."""

from __future__ import annotations

import math
from collections.abc import Callable

import pyomo.environ as pyo

from rsr_pyomo.modelling.roles import AsBuilt, Roles, unit_named_in
from rsr_pyomo.numerics.cautions import Caution
from rsr_pyomo.numerics.compile.instant import Instant

NOISE = 1e-14  # of the smallest feed: a smaller flow may be only a rounding error
NO_FLOW = 1e-13  # the most that counts as no flow, since the feeds may be set far lower later
FADED = 5  # times the flow that counts as none: there the trickle is 3e-12 of the flow
TRACE = 1e-12  # of the lowest concentration that is fed or charged, if that is below 1


class Thresholds:
    """Each is a constant of the model, which is made on first use and gets its value in `suit`."""

    def __init__(self, declare: Callable[[str, float], pyo.Expression]) -> None:
        self._declare = declare
        self._declared: dict[str, pyo.Expression] = {}

    @property
    def no_flow(self) -> pyo.Expression:
        """The flow below which a stream counts as closed."""
        return self._constant("no_flow", NO_FLOW)

    @property
    def trace(self) -> pyo.Expression:
        """The amount below which a power law of fractional order turns linear."""
        return self._constant("least_trace", TRACE)

    def _constant(self, name: str, value: float) -> pyo.Expression:
        if name not in self._declared:
            self._declared[name] = self._declare(name, value)
        return self._declared[name]

    def suit(self, instant: Instant, roles: Roles) -> None:
        """Suit the thresholds to the feeds as built."""
        built, sources = AsBuilt(instant), roles.sources()
        if "no_flow" in self._declared:
            least = min(NO_FLOW, NOISE * built.least(source.total for _, source in sources))
            self.no_flow.set_value(least)
            for place, (total, _, _) in sources:
                if not math.isnan(built.value(total)):
                    text = (
                        f"{unit_named_in(place)} is set so low that it counts as partly closed, "
                        "which falsifies the results. Build the flowsheet with flows of this size."
                    )
                    # An optimiser that closes a feed for a while may leave a rounding error.
                    low = pyo.Expr_if(total < FADED * least, total, 0)
                    instant.cautions.append(Caution(low, text, lasting=True))
        if "least_trace" in self._declared:
            members = [pair for _, source in sources for pair in source.members.items()]
            fed = [c for unit, group in members if unit.endswith("/m3") for c in group]
            charged = [
                state.initial
                for name, state in instant.states.items()
                if state.initial is not None and instant.units.get(name, "").endswith("/m3")
            ]
            self.trace.set_value(TRACE * min(1.0, built.least([*fed, *charged])))
