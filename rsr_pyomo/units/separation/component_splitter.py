"""A separation given by its recoveries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.scope import per_component
from rsr_pyomo.modelling.values import FRACTION, Value
from rsr_pyomo.units.base.energy import define_duty
from rsr_pyomo.units.base.equilibrium import boiling_pressure, saturation_temperature
from rsr_pyomo.units.base.heating import require_heat_capacity
from rsr_pyomo.units.base.unit import Builder, Unit, trickle


@dataclass
class ComponentSplitter(Unit):
    """A separator without holdup, with the outlets `top` and `bottom`.

    Parameters
    ----------
    recovery
        The share of each component that goes to the top; 0 for those left out.
    solvent
        That share for the solvent, which a dilute solution needs.
    P
        A pressure in kPa makes it a recovery column, whose top leaves at its dew point and whose
        bottom leaves at its bubble point. Otherwise both keep the inlet's temperature.
    """

    recovery: Mapping[str, Value]
    _: KW_ONLY
    solvent: Value | None = None
    P: Value | None = None

    outlets = ("top", "bottom")

    def build(self, b: Builder) -> None:
        inlet = b.inlets["inlet"]
        given = per_component(self.recovery, b.components, f"{b.name}.recovery", default=0.0)
        recovery = b.parameter("recovery", given, "", bounds=FRACTION)
        if b.chemistry.dilute != (self.solvent is not None):
            raise InputError(
                f"{b.name} takes a solvent share if, and only if, the liquid is dilute."
            )
        totals = [None, None]
        if self.solvent is not None:
            solvent = b.parameter("solvent", self.solvent, "", bounds=FRACTION)
            totals = [solvent * inlet.total, (1 - solvent) * inlet.total]
        if self.P is not None:
            require_heat_capacity(b, "dew and bubble points")
            P = boiling_pressure(b, self.P)
        for port, total in zip(self.outlets, totals, strict=True):
            top = port == "top"
            flow = {i: (recovery[i] if top else 1 - recovery[i]) * inlet.flow[i] for i in recovery}
            T, vapour = inlet.T, inlet.vapour
            if self.P is not None:
                whole = sum(flow.values())
                added = trickle(b, whole)
                x = {i: (flow[i] + added / len(flow)) / (whole + added) for i in flow}
                T, vapour = saturation_temperature(b, f"T_{port}", x, P, dew=top), int(top)
            b.outlet(port, flow=flow, total=total, T=T, vapour=vapour)
        if self.P is not None:
            define_duty(b)
