"""A distillation column, made of a reboiler, trays and a total condenser."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.values import NONNEGATIVE, Value
from rsr_pyomo.units.base.builder import Builder
from rsr_pyomo.units.base.energy import heat_taken_up
from rsr_pyomo.units.base.equilibrium import ATMOSPHERE, require_vapour_pressures
from rsr_pyomo.units.base.unit import Unit
from rsr_pyomo.units.separation.trays import Condenser, Reboiler, Tray

MOST_STAGES = 500
_FLOWS = ("reflux", "boilup", "distillate", "bottoms")


@dataclass(kw_only=True)
class Column(Unit):
    """A column with constant molar overflow and the outlets `top` and `bottom`.

    Its stages are named from the bottom, as ``column.stage3.x[A]``.

    Parameters
    ----------
    stages : their number; stage 1 is the reboiler and the last a total condenser.
    feed_stage : a tray between them.
    reflux, reflux_ratio, boilup, distillate, bottoms : two of these set the flows.
    holdup : the liquid on each stage; without it, the column has no lag.
    P : with vapour pressures, each stage is at its bubble point at P (atmospheric by default).
        With constant volatilities, the products keep the feed's temperature.
    """

    stages: int
    feed_stage: int
    reflux: Value | None = None
    reflux_ratio: Value | None = None
    boilup: Value | None = None
    distillate: Value | None = None
    bottoms: Value | None = None
    holdup: Value | None = None
    P: Value | None = None

    outlets = ("top", "bottom")

    def __post_init__(self) -> None:
        if not isinstance(self.stages, Integral) or self.stages < 3:
            raise InputError(f"stages must be an integer, at least 3, not {self.stages!r}.")
        if self.stages > MOST_STAGES:
            raise InputError(f"A column can have at most {MOST_STAGES} stages, not {self.stages}.")
        if not isinstance(self.feed_stage, Integral) or not 1 < self.feed_stage < self.stages:
            raise InputError(
                f"feed_stage must be an integer, 2 to {self.stages - 1}, not {self.feed_stage!r}."
            )
        given = [name for name in (*_FLOWS, "reflux_ratio") if getattr(self, name) is not None]
        if len(given) != 2 or given == ["distillate", "bottoms"]:
            raise InputError(
                "A column needs two of reflux, reflux_ratio, boilup, and distillate or bottoms; "
                f"it was given {', '.join(given) or 'none'}."
            )

    def build(self, b: Builder) -> None:
        feed = b.inlets["inlet"]
        b.chemistry.volatilities(300.0, b.name)
        flows = self._flows(b)
        common = {"T": feed.T}
        if b.chemistry.raoult or self.P is not None:
            require_vapour_pressures(b)
            P = b.parameter("P", ATMOSPHERE if self.P is None else self.P, "kPa", positive=True)
            common = {"P": P}
        if self.holdup is not None:
            common["holdup"] = b.parameter("holdup", self.holdup, "kmol", positive=True)
        units = [
            Reboiler(boilup=flows["boilup"], **common),
            *(Tray(feed=bool(k == self.feed_stage), **common) for k in range(2, self.stages)),
            Condenser(reflux=flows["reflux"], **common),
        ]
        stages = [b.add(f"stage{k}", unit) for k, unit in enumerate(units, 1)]
        b.connect(feed, stages[self.feed_stage - 1].inlets["feed"])
        for below, above in pairwise(stages):
            b.connect(
                below.outlets["vapour"], above.inlets.get("vapour_in") or above.inlets["inlet"]
            )
            b.connect(
                above.outlets["liquid"], below.inlets.get("liquid_in") or below.inlets["inlet"]
            )
        for port, stage in (("top", stages[-1]), ("bottom", stages[0])):
            product = stage.outlets[port]
            b.outlet(port, flow=product.flow, total=product.total, x=product.x, T=product.T)
        if b.chemistry.thermal:
            b.define("duty", heat_taken_up(b), "kJ/h")

    def _flows(self, b: Builder) -> dict[str, Any]:
        feed = b.inlets["inlet"]
        flows = {
            name: b.variable(name, "kmol/h", bounds=NONNEGATIVE)
            if getattr(self, name) is None
            else b.parameter(name, getattr(self, name), "kmol/h", bounds=NONNEGATIVE)
            for name in _FLOWS
        }
        reflux, boilup, distillate, bottoms = flows.values()
        b.equation("overall_balance", bottoms == feed.total - distillate)
        b.equation("vapour_balance", boilup == reflux + distillate - feed.vapour * feed.total)
        if self.reflux_ratio is not None:
            ratio = b.parameter("reflux_ratio", self.reflux_ratio, "", bounds=NONNEGATIVE)
            b.equation("reflux_equation", reflux == ratio * distillate)
        return flows
