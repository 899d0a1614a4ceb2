"""Streams joined into one."""

from __future__ import annotations

from dataclasses import dataclass

from .builder import Builder
from .energy import mixed_temperature
from .feed import vapour_share
from .unit import Unit


@dataclass(kw_only=True)
class Mixer(Unit):
    """An adiabatic mixer without holdup, for any number of inlets; all leaves in one `phase`."""

    phase: str = "liquid"

    many_inlets = True

    def build(self, b: Builder) -> None:
        flow, total = b.inflow()
        vapour = vapour_share(self.phase)
        b.outlet("outlet", flow=flow, total=total, T=mixed_temperature(b, vapour), vapour=vapour)
