"""Heat added to a stream, or taken from it."""

from __future__ import annotations

from dataclasses import dataclass

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.units.base.energy import define_duty, mixed_temperature
from rsr_pyomo.units.base.heating import require_heat_capacity
from rsr_pyomo.units.base.unit import Builder, Unit
from rsr_pyomo.units.flow.feed import vapour_share


@dataclass(kw_only=True)
class Heater(Unit):
    """A heater or cooler without holdup.

    Parameters
    ----------
    T, duty
        One of them: the outlet's temperature in K, or the heat added in kJ/h (negative cools).
    phase
        "liquid" or "vapour" makes it a total condenser or vaporiser; by default the phase stays.
        For partial boiling, use a `Flash`.

    Raises
    ------
    InputError
        Unless it has exactly one of `T` and `duty`.
    """

    T: Value | None = None
    duty: Value | None = None
    phase: str | None = None

    def __post_init__(self) -> None:
        if (self.T is None) == (self.duty is None):
            raise InputError("A heater needs either T or duty.")

    def build(self, b: Builder) -> None:
        require_heat_capacity(b)
        inlet = b.inlets["inlet"]
        vapour = inlet.vapour if self.phase is None else vapour_share(b, self.phase)
        if self.duty is not None:
            duty = b.parameter("duty", self.duty, "kJ/h")
            T = b.define("T", mixed_temperature(b, vapour, duty), "K")
        elif self.T is not None:
            T = b.parameter("T", self.T, "K", positive=True)
        b.outlet("outlet", flow=inlet.flow, total=inlet.total, x=inlet.x, T=T, vapour=vapour)
        if self.duty is None:
            define_duty(b)
