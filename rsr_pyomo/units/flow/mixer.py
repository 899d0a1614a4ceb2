"""Streams joined into one."""

from __future__ import annotations

from dataclasses import dataclass

from rsr_pyomo.units.base.energy import mixed_temperature
from rsr_pyomo.units.base.unit import Builder, Unit, trickle
from rsr_pyomo.units.flow.feed import vapour_share


@dataclass(kw_only=True)
class Mixer(Unit):
    """An adiabatic mixer without holdup, for any number of inlets.

    Parameters
    ----------
    phase
        With "liquid" or "vapour", all leaves in that phase and the latent heat changes the
        temperature. By default nothing boils or condenses.
    """

    phase: str | None = None

    many_inlets = True

    def build(self, b: Builder) -> None:
        flow, total = b.inflow()
        if self.phase is None:
            streams = list(b.inlets.values())
            vapour_flow = sum(stream.vapour * stream.total for stream in streams)
            added = trickle(b, total)
            vapour = (vapour_flow + added * streams[0].vapour) / (total + added)
        else:
            vapour = vapour_share(b, self.phase)
        T = mixed_temperature(b, vapour) if b.chemistry.thermal else None
        b.outlet("outlet", flow=flow, total=total, T=T, vapour=vapour)
