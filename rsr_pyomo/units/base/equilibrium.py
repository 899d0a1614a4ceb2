"""Bubble and dew points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.environ import log

from rsr_pyomo.errors import InputError
from rsr_pyomo.units.base.builder import Builder

ATMOSPHERE = 101.325
TEMPERATURES = (100.0, 1500.0)  # above the poles of Antoine's equation


def unknown_temperature(b: Builder, name: str) -> Any:
    return b.variable(name, "K", guess=360.0, bounds=TEMPERATURES)


def require_vapour_pressures(b: Builder) -> None:
    if not b.chemistry.raoult:
        raise InputError(f"{b.name} has a pressure, so the chemistry needs vapour pressures.")


def saturation_temperature(
    b: Builder, name: str, composition: Mapping[str, Any], P: Any, *, dew: bool = False
) -> Any:
    """A new variable at the bubble point of a liquid, or the dew point of a vapour."""
    require_vapour_pressures(b)
    T = unknown_temperature(b, name)
    pressures = b.chemistry.volatilities(T, b.name)
    ratios = {i: P / pressures[i] if dew else pressures[i] / P for i in b.components}
    # The logarithm is nearly linear in T, so Newton converges from far away.
    b.equation(
        f"{name}_{'dew' if dew else 'bubble'}_point",
        log(sum(composition[i] * ratios[i] for i in b.components)) == 0,
    )
    return T


def vapour_over(b: Builder, x: Mapping[str, Any], T: Any) -> dict[str, Any]:
    """The vapour in equilibrium with a boiling liquid."""
    volatility = b.chemistry.volatilities(T, b.name)
    mean = b.define(
        "mean_volatility",
        sum(volatility[i] * x[i] for i in b.components),
        "kPa" if b.chemistry.raoult else "",
    )
    return b.define("y", {i: volatility[i] * x[i] / mean for i in b.components}, "")
