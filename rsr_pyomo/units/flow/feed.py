"""A stream that enters the plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.scope import per_component
from rsr_pyomo.modelling.values import FRACTION, NONNEGATIVE, Value
from rsr_pyomo.units.base.heating import require_heat_capacity
from rsr_pyomo.units.base.unit import Builder, Unit

PHASES = {"liquid": 0, "vapour": 1}


def vapour_share(b: Builder, phase: str) -> int:
    """Give the share of vapour in a phase: 0 for "liquid", and 1 for "vapour"."""
    if not isinstance(phase, str) or phase not in PHASES:
        raise unknown_name(phase, PHASES, "phase")
    if PHASES[phase] and b.chemistry.dilute:
        raise InputError(f"{b.name} carries a dilute solution, which cannot be a vapour.")
    return PHASES[phase]


@dataclass
class Feed(Unit):
    """A feed, as ``Feed({"A": 35})`` or ``Feed(total=35, x={"A": 1})``.

    Parameters
    ----------
    flow
        The flows by component, in kmol/h; those left out are 0.
    total
        The total flow that goes with `x`, in kmol/h, or with `c`, in m3/h. Without it, a unit
        downstream must set the flow.
    x
        The mole fractions, which are scaled to sum to 1.
    c
        The concentrations of a dilute solution, in kmol/m3.
    T
        The temperature in K, if the chemistry has a heat capacity.
    phase
        Either "liquid" or "vapour".
    """

    flow: Mapping[str, Value] | None = None
    _: KW_ONLY
    total: Value | None = None
    x: Mapping[str, Value] | None = None
    c: Mapping[str, Value] | None = None
    T: Value | None = None
    phase: str = "liquid"

    inlets = ()

    def build(self, b: Builder) -> None:
        given = [name for name in ("flow", "x", "c") if getattr(self, name) is not None]
        if b.chemistry.dilute and given != ["c"]:
            raise InputError(f"{b.name} is a dilute solution: give its c and total.")
        if not b.chemistry.dilute and (
            given not in (["flow"], ["x"]) or (self.flow is not None and self.total is not None)
        ):
            raise InputError(f"{b.name} takes either component flows, or x and total.")
        name, T, total = given[0], None, None
        values = per_component(getattr(self, name), b.components, f"{b.name}.{name}", default=0.0)
        if self.T is not None:
            require_heat_capacity(b, "a temperature")
            T = b.parameter("T", self.T, "K", positive=True)
        if self.total is not None:
            unit = f"{b.chemistry.total_unit}/h"
            total = b.parameter("total", self.total, unit, bounds=NONNEGATIVE)
        if name == "flow":
            stream = {"flow": b.parameter("flow", values, "kmol/h", bounds=NONNEGATIVE)}
        elif name == "c":
            stream = {"x": b.parameter("c", values, "kmol/m3", bounds=NONNEGATIVE)}
        else:
            x = b.parameter("x", values, "", bounds=FRACTION)
            whole = b.parameter("x_sum", sum(x.values()), "", positive=True)
            stream = {"x": {i: x[i] / whole for i in b.components}}
        b.outlet("outlet", **stream, total=total, T=T, vapour=vapour_share(b, self.phase))

    def _lumped(self, solved: Mapping[str, float], energy: bool) -> Unit:
        """For Stage 1, a feed whose flow is set downstream gets its solved total."""
        drawn = self.flow is None and self.total is None
        return replace(self, total=solved["outlet.total"]) if drawn else self
