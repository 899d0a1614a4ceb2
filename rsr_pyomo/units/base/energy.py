"""Energy balances that several units share."""

from __future__ import annotations

from typing import Any

from rsr_pyomo.chemistry.reaction import STANDARD_T
from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.functions import TRICKLE
from rsr_pyomo.units.base.builder import Builder


def mixed_temperature(b: Builder, vapour: Any = 0, duty: Any = 0) -> Any:
    """The temperature of all inlets mixed and given `duty`; without flow, that of the first."""
    if not b.chemistry.thermal:
        return None
    streams, (flow, total) = list(b.inlets.values()), b.inflow()
    heat = duty + sum(stream.enthalpy for stream in streams)
    heat -= b.chemistry.enthalpy(flow, total, STANDARD_T, vapour)
    capacity = b.chemistry.heat_capacity(flow, total, vapour)
    idle: Any = streams[0].T
    return STANDARD_T + (heat + TRICKLE * (idle - STANDARD_T)) / (capacity + TRICKLE)


def heat_taken_up(b: Builder) -> Any:
    """The enthalpy that leaves less that which enters: the duty of a unit without reaction."""
    return sum(s.enthalpy for s in b.outlets.values()) - sum(s.enthalpy for s in b.inlets.values())


def require_heat_capacity(b: Builder, what: str) -> None:
    if not b.chemistry.thermal:
        raise InputError(f"{b.name} has {what}, so the chemistry needs a heat_capacity.")
