"""One stage of vapour-liquid equilibrium."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.functions import TRICKLE, maximum, minimum
from rsr_pyomo.modelling.values import FRACTION, Value
from rsr_pyomo.units.base.builder import Builder
from rsr_pyomo.units.base.energy import heat_taken_up, require_heat_capacity
from rsr_pyomo.units.base.equilibrium import ATMOSPHERE, unknown_temperature
from rsr_pyomo.units.base.holdup import Contents
from rsr_pyomo.units.base.unit import Unit


@dataclass(kw_only=True)
class Flash(Unit):
    """A flash drum with the outlets `vapour` and `liquid`.

    Outside the two-phase region, one outlet has no flow and ``vapour_fraction`` is 0 or 1.

    Parameters
    ----------
    P : the pressure, with vapour pressures; atmospheric by default.
    T, vapour_fraction, duty : at most one; by default it keeps the inlet's temperature.
        Constant volatilities need `vapour_fraction`.
    holdup : both phases together; it lags their overall composition ``z`` and, with a `duty`,
        their ``enthalpy``.
    """

    P: Value | None = None
    T: Value | None = None
    vapour_fraction: Value | None = None
    duty: Value | None = None
    holdup: Value | None = None

    outlets = ("vapour", "liquid")

    def __post_init__(self) -> None:
        if sum(item is not None for item in (self.T, self.vapour_fraction, self.duty)) > 1:
            raise InputError("A flash takes only one of T, vapour_fraction and duty.")

    def build(self, b: Builder) -> None:
        inlet = b.inlets["inlet"]
        z, holdup = inlet.x, None
        if self.holdup is not None:
            holdup = b.parameter("holdup", self.holdup, "kmol", positive=True)
            contents = Contents(b, name="z")
            contents.balance(holdup, *b.inflow())
            z = contents.x
        if self.vapour_fraction is None:
            share = b.variable("vapour_fraction", "", guess=0.5, bounds=FRACTION)
        else:
            share = b.parameter("vapour_fraction", self.vapour_fraction, "", bounds=FRACTION)
        T, K = self._ratios(b)
        liquid = {i: z[i] / (1 + share * (K[i] - 1)) for i in z}
        liquid_sum = b.define("liquid_sum", sum(liquid.values()), "")
        vapour_sum = b.define("vapour_sum", sum(K[i] * liquid[i] for i in z), "")
        gap = (liquid_sum - vapour_sum) / (2 * (liquid_sum + vapour_sum))  # Rachford and Rice
        if self.vapour_fraction is None:  # the middle one of the three: boiling, or one phase
            gap = maximum(share - 1, minimum(share, gap))
        b.equation("equilibrium", gap == 0)
        x = {i: liquid[i] / liquid_sum for i in z}
        y = {i: K[i] * liquid[i] / vapour_sum for i in z}
        b.outlet("vapour", total=share * inlet.total, x=y, T=T, vapour=1)
        b.outlet("liquid", total=(1 - share) * inlet.total, x=x, T=T)
        if self.duty is not None:
            require_heat_capacity(b, "a duty")
            enthalpy = b.chemistry.enthalpy
            leaving = share * enthalpy(y, 1.0, T, 1) + (1 - share) * enthalpy(x, 1.0, T)
            b.equation("energy", leaving == self._molar_enthalpy(b, holdup))
        elif b.chemistry.thermal:
            b.define("duty", heat_taken_up(b), "kJ/h")

    def _molar_enthalpy(self, b: Builder, holdup: Any) -> Any:
        """That of both phases together. Per amount, it stays defined without flow."""
        inlet, duty = b.inlets["inlet"], b.parameter("duty", self.duty, "kJ/h")
        entering = b.chemistry.enthalpy(inlet.x, 1.0, inlet.T, inlet.vapour)
        steady = entering + duty / (inlet.total + TRICKLE)
        if holdup is None:
            return steady
        held = b.state("enthalpy", "kJ/kmol", guess=steady)
        b.balance(held, (inlet.total + TRICKLE) * (entering - held) + duty, holdup=holdup)
        return held

    def _ratios(self, b: Builder) -> tuple[Any, dict[str, Any]]:
        """The temperature, and y/x for each component."""
        T = b.inlets["inlet"].T
        if not b.chemistry.raoult:
            volatility = b.chemistry.volatilities(T, b.name)
            if self.vapour_fraction is None or self.P is not None:
                raise InputError(
                    f"With constant volatilities, {b.name} takes only a vapour_fraction."
                )
            start = sum(volatility.values()) / len(volatility)
            mean = b.variable("relative_mean_volatility", "", guess=1.0, bounds=(1e-9, None))
            return T, b.define("K", {i: volatility[i] / (start * mean) for i in volatility}, "")
        P = b.parameter("P", ATMOSPHERE if self.P is None else self.P, "kPa", positive=True)
        if self.T is not None:
            T = b.parameter("T", self.T, "K", positive=True)
        elif self.vapour_fraction is not None or self.duty is not None:
            T = unknown_temperature(b, "T")
        elif T is None:
            raise InputError(f"{b.name} needs T or vapour_fraction, since streams have no T.")
        else:
            T = b.define("T", T, "K")
        pressures = b.chemistry.volatilities(T, b.name)
        return T, b.define("K", {i: pressures[i] / P for i in pressures}, "")
