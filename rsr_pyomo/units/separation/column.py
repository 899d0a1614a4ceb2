"""A distillation column, made of a reboiler, trays and a total condenser."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

from rsr_pyomo.arguments import whole_number
from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.values import NONNEGATIVE, Amounts, Value
from rsr_pyomo.units.base.energy import define_duty
from rsr_pyomo.units.base.equilibrium import boiling_pressure, require_equilibrium
from rsr_pyomo.units.base.unit import Builder, Unit
from rsr_pyomo.units.separation.trays import Condenser, Reboiler, Tray

MOST_STAGES = 500
_FLOWS = ("reflux", "boilup", "distillate", "bottoms")


@dataclass(kw_only=True)
class Column(Unit):
    """A column with constant molar overflow and the outlets `top` and `bottom`.

    Its stages are named from the bottom, as ``column.stage3.x[A]``.

    Parameters
    ----------
    stages
        Their number, 3 to 500; stage 1 is the reboiler and the last a total condenser.
    feed_stage
        The number of a tray between them.
    reflux, reflux_ratio, boilup, distillate, bottoms
        Two of these set the flows, but not the last two together. Flows are in kmol/h, and the
        ratio is that of the reflux to the distillate.
    holdup
        The liquid on each stage, in kmol; without it, the column has no lag.
    P
        With vapour pressures, each stage is at its bubble point at this pressure, in kPa
        (atmospheric by default). With constant volatilities, the products keep the feed's
        temperature.

    Raises
    ------
    InputError
        If `stages` or `feed_stage` is out of range, or the flows are not set by two arguments.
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
        stages = whole_number(self.stages, "stages", 3, MOST_STAGES)
        whole_number(self.feed_stage, "feed_stage", 2, stages - 1)
        given = [name for name in (*_FLOWS, "reflux_ratio") if getattr(self, name) is not None]
        if len(given) != 2 or given == ["distillate", "bottoms"]:
            raise InputError(
                "A column needs two of reflux, reflux_ratio, boilup, and distillate or bottoms; "
                f"it was given {', '.join(given) or 'none'}."
            )

    def build(self, b: Builder) -> None:
        feed = b.inlets["inlet"]
        require_equilibrium(b)
        flows = self._flows(b)
        common = {"T": feed.T}
        if b.chemistry.raoult or self.P is not None:
            common = {"P": boiling_pressure(b, self.P)}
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
            rising = "inlet" if above is stages[-1] else "vapour_in"
            falling = "inlet" if below is stages[0] else "liquid_in"
            b.connect(below.outlets["vapour"], above.inlets[rising])
            b.connect(above.outlets["liquid"], below.inlets[falling])
        for port, stage in (("top", stages[-1]), ("bottom", stages[0])):
            product = stage.outlets[port]
            b.outlet(port, flow=product.flow, total=product.total, x=product.x, T=product.T)
        define_duty(b)

    def _flows(self, b: Builder) -> Amounts:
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
