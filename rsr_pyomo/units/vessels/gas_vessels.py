"""Vessels of fixed volume whose pressure follows from what they hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rsr_pyomo.chemistry.properties import GAS_CONSTANT
from rsr_pyomo.chemistry.reaction import Conditions
from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.functions import TRICKLE
from rsr_pyomo.modelling.measures import conversion
from rsr_pyomo.modelling.scope import per_component, registry_of
from rsr_pyomo.modelling.values import NONNEGATIVE, Value
from rsr_pyomo.units.base.builder import Builder
from rsr_pyomo.units.base.energy import require_heat_capacity
from rsr_pyomo.units.base.equilibrium import ATMOSPHERE
from rsr_pyomo.units.base.heating import Jacket, jacket_duty
from rsr_pyomo.units.base.holdup import Contents
from rsr_pyomo.units.base.lumping import lumped_form
from rsr_pyomo.units.base.stream import Stream
from rsr_pyomo.units.base.unit import Unit
from rsr_pyomo.units.vessels.cstr import react

Amounts = Mapping[str, Any]


@dataclass(kw_only=True)
class _Vessel(Unit):
    volume: Value
    T: Value | None = None
    duty: Value | None = None
    jacket: Jacket | None = None

    many_inlets = True

    def __post_init__(self) -> None:
        if sum(item is not None for item in (self.T, self.duty, self.jacket)) > 1:
            raise InputError("A vessel takes only one of T, duty and jacket.")
        if self.jacket is not None and not isinstance(self.jacket, Jacket):
            raise InputError(f"A vessel's jacket must be a Jacket, not {self.jacket!r}.")

    def _temperature(self, b: Builder) -> Any:
        if b.chemistry.dilute:
            raise InputError(f"{b.name} holds a gas, so the chemistry cannot be dilute.")
        if self.T is not None:
            return b.parameter("T", self.T, "K", positive=True)
        require_heat_capacity(b, "no fixed T")
        return b.state("T", "K", guess=_inlet_temperature(b), bounds=NONNEGATIVE)

    def _energy_balance(
        self,
        b: Builder,
        n: Amounts,
        T: Any,
        extents: Amounts,
        *,
        liquid: Sequence[str] = (),
        latent_T: Any = None,
    ) -> None:
        """All is reckoned as vapour at T, so latent heat shows only where liquid comes or goes."""
        chemistry = b.chemistry
        if not chemistry.thermal:
            return

        def latent(stream: Stream) -> Any:
            at = T if latent_T is None else latent_T
            return (1 - stream.vapour) * chemistry.latent_heat(stream.flow, stream.total, at)

        gain = sum(latent(stream) for port, stream in b.outlets.items() if port == "liquid")
        for inlet in b.inlets.values():
            sensible = chemistry.heat_capacity(inlet.flow, inlet.total, inlet.vapour)
            gain += sensible * (inlet.T - T) - latent(inlet)
        if extents:
            released = -sum(chemistry.reaction_heat(r, T, 1) * extents[r] for r in extents)
            gain += b.define("heat_release", released, "kJ/h")
        if self.T is not None:
            b.define("duty", -gain, "kJ/h")
            return
        if self.jacket is None:
            duty = b.parameter("duty", 0.0 if self.duty is None else self.duty, "kJ/h")
        else:
            duty = b.define("duty", jacket_duty(b, self.jacket, T), "kJ/h")
        capacity = sum(chemistry.heat_capacity({i: n[i]}, n[i], int(i not in liquid)) for i in n)
        b.balance(T, gain + duty, holdup=b.define("heat_capacity", capacity, "kJ/K"))


@dataclass(kw_only=True)
class GasVessel(_Vessel):
    """A well-mixed volume of ideal gas with any number of inlets: a mixing zone or a reactor.

    Its states are the amounts ``n`` and ``T``, which give the pressure ``P``. A unit downstream,
    such as a `Valve`, sets the outflow. The heat of compressing the contents is neglected.

    Parameters
    ----------
    volume : its size.
    P : holds the pressure instead. The outflow then follows, and the states are ``y`` and ``T``.
    T, duty, jacket : at most one; it is adiabatic by default.
    reactions : the names of those that run here; none by default.
    """

    P: Value | None = None
    reactions: Sequence[str] | None = ()

    _size = "volume"

    def build(self, b: Builder) -> None:
        volume = b.parameter(self._size, self.volume, "m3", positive=True)
        T = self._temperature(b)
        per_amount = _gas_constant(b) * T / volume
        if self.P is None:
            guess = _mixed(b, ATMOSPHERE / per_amount, dict.fromkeys(b.components, 1.0))
            n = b.state("n", "kmol", over=b.components, guess=guess, bounds=NONNEGATIVE)
            held = b.define("holdup", sum(n.values()), "kmol")
            b.define("P", held * per_amount, "kPa")
            y = b.define("y", {i: n[i] / held for i in n}, "")
        else:
            P = b.parameter("P", self.P, "kPa", positive=True)
            held, contents = b.define("holdup", P / per_amount, "kmol"), Contents(b, name="y")
            y = contents.x
            n = b.define("n", {i: held * y[i] for i in y}, "kmol")
        p = b.define("p", {i: n[i] * per_amount for i in n}, "kPa")
        extents = _react_in_gas(b, self.reactions, p, y, T, volume)
        self._energy_balance(b, n, T, extents)
        if self.P is None:
            b.outlet("outlet", x=y, T=T, vapour=1)
            _material_balances(b, n, extents)
            return
        changes = {r: sum(b.chemistry.reactions[r].stoichiometry.values()) for r in extents}
        total = b.inflow()[1] + sum(changes[r] * extents[r] for r in extents)
        contents.balance(held, _gains(b, extents), total)
        expansion = 0.0 if self.T is not None else held / T * b.rate(T)
        b.outlet("outlet", total=total + expansion, x=y, T=T, vapour=1)


class _GasSpace(GasVessel):
    """What is left of a `GasLiquidReactor` in Stage 1; its size keeps the name that it had."""

    _size = "gas_volume"


@dataclass(kw_only=True)
class _TwoPhaseVessel(_Vessel):
    density: Value | None = None
    activity: Mapping[str, Value] | None = None

    def _phases(self, b: Builder, T: Any) -> tuple[Amounts, Amounts, Amounts, Amounts, Any]:
        """The amounts, the liquid's x, the gas's y and partial pressures, and the gas volume."""
        chemistry = b.chemistry
        liquids, gases = chemistry.condensables, chemistry.gases
        if not (chemistry.raoult and liquids):
            raise InputError(f"{b.name} holds a liquid, so the chemistry needs vapour pressures.")
        volume = b.parameter("volume", self.volume, "m3", positive=True)
        density = self.density
        if density is not None:
            density = b.parameter("density", density, "kmol/m3", positive=True)

        def room(amounts: Amounts, total: Any) -> Any:
            return chemistry.volume(amounts, total) if density is None else total / density

        RT = _gas_constant(b) * T
        half_full = volume / 2 / room(dict.fromkeys(liquids, 1 / len(liquids)), 1.0)
        saturated = chemistry.volatilities(T, b.name)
        guess = _mixed(b, ATMOSPHERE * volume / 2 / RT, dict.fromkeys(gases, 1.0))
        guess |= _mixed(b, half_full, {i: 1 / saturated[i] for i in liquids})
        n = b.state("n", "kmol", over=b.components, guess=guess, bounds=NONNEGATIVE)
        held = b.define("liquid_holdup", sum(n[i] for i in liquids), "kmol")
        filled = b.define("liquid_volume", room({i: n[i] for i in liquids}, held), "m3")
        space = b.define("gas_volume", volume - filled, "m3", bounds=NONNEGATIVE)
        x = b.define("x", {i: n[i] / held if i in liquids else 0.0 for i in n}, "")
        activity = dict.fromkeys(liquids, 1.0)
        if self.activity is not None:
            given = per_component(self.activity, liquids, f"{b.name}.activity", default=1.0)
            activity = b.parameter("activity", given, "", positive=True)
        pressures = {
            i: activity[i] * x[i] * saturated[i] if i in liquids else n[i] * RT / space for i in n
        }
        p = b.define("p", pressures, "kPa")
        P = b.define("P", sum(p.values()), "kPa")
        return n, x, b.define("y", {i: p[i] / P for i in p}, ""), p, space


@dataclass(kw_only=True)
class GasLiquidReactor(_TwoPhaseVessel):
    """A boiling reactor: reactions run in the gas above a liquid, and only vapour leaves.

    Non-condensables are held in the gas and all else in the liquid, so the amounts ``n`` and
    ``T`` give ``P``, ``x``, ``y`` and ``liquid_volume`` without iteration. A unit downstream, such
    as a `Valve`, sets the outflow. Rates are per gas volume, and heats of reaction are the gas's.
    The latent heat of liquid that accumulates is neglected, which leaves steady states exact.

    Parameters
    ----------
    volume : of the whole vessel.
    T, duty, jacket : at most one; it is adiabatic by default.
    density : of the liquid, if not the chemistry's.
    activity : coefficients by component, 1 by default. Each may be a formula of ``x`` and ``T``.
    reactions : the names of those that run here; all by default.
    """

    reactions: Sequence[str] | None = None

    def build(self, b: Builder) -> None:
        T = self._temperature(b)
        n, _, y, p, space = self._phases(b, T)
        b.outlet("outlet", x=y, T=T, vapour=1)
        extents = _react_in_gas(b, self.reactions, p, y, T, space)
        _material_balances(b, n, extents)
        self._energy_balance(b, n, T, extents, liquid=b.chemistry.condensables)


@dataclass(kw_only=True)
class Separator(_TwoPhaseVessel):
    """A flash drum whose pressure and level move, with the outlets `vapour` and `liquid`.

    It holds its contents as a `GasLiquidReactor` does. A unit downstream sets the vapour's flow.
    The level integrates: specify ``liquid_volume``, or control it.

    Parameters
    ----------
    volume, T, duty, jacket, density, activity : as for a `GasLiquidReactor`.
    liquid_flow : the amount drawn off per time; without it, a unit downstream sets it.
    latent_heat_at : latent heats are taken at this temperature, not at the vessel's. 298.15 K
        keeps them at the chemistry's values, as in models with constant latent heats.
    """

    liquid_flow: Value | None = None
    latent_heat_at: Value | None = None

    outlets = ("vapour", "liquid")

    def build(self, b: Builder) -> None:
        T = self._temperature(b)
        n, x, y, _, _ = self._phases(b, T)
        flow, latent_T = self.liquid_flow, self.latent_heat_at
        if flow is not None:
            flow = b.parameter("liquid_flow", flow, "kmol/h", bounds=NONNEGATIVE)
        if latent_T is not None:
            require_heat_capacity(b, "latent_heat_at")
            latent_T = b.parameter("latent_heat_at", latent_T, "K", positive=True)
        b.outlet("vapour", x=y, T=T, vapour=1)
        b.outlet("liquid", total=flow, x=x, T=T)
        _material_balances(b, n, {})
        self._energy_balance(b, n, T, {}, liquid=b.chemistry.condensables, latent_T=latent_T)


def _gains(b: Builder, extents: Amounts) -> dict[str, Any]:
    """What enters or forms."""
    reactions = b.chemistry.reactions
    return {
        i: flow + sum(reactions[r].stoichiometry[i] * extents[r] for r in extents)
        for i, flow in b.inflow()[0].items()
    }


def _material_balances(b: Builder, n: Amounts, extents: Amounts) -> None:
    for i, gain in _gains(b, extents).items():
        b.balance(n[i], gain - sum(outlet.flow[i] for outlet in b.outlets.values()))


def _gas_constant(b: Builder) -> float:
    return GAS_CONSTANT * conversion(registry_of(b).measures.amount, "kmol")[0]


def _mixed(b: Builder, amount: Any, weights: Amounts) -> dict[str, Any]:
    """A first guess: `amount` shared out as the inflow is, with some of everything, by weight."""
    flow = b.inflow()[0]
    mean = sum(flow[i] for i in weights) / max(len(weights), 1) + TRICKLE
    parts = {i: weights[i] * (flow[i] + mean) for i in weights}
    return {i: amount * parts[i] / sum(parts.values()) for i in parts}


def _react_in_gas(
    b: Builder, names: Sequence[str] | None, p: Amounts, y: Amounts, T: Any, volume: Any
) -> dict[str, Any]:
    c = {i: p[i] / (_gas_constant(b) * T) for i in p}
    n = {i: c[i] * volume for i in c}
    conditions = Conditions(b, x=y, c=c, n=n, p=p, T=T, volume=volume)
    extents = react(b, names, conditions, volume)
    levels = {"pressure": sum(p.values()), "concentration": sum(c.values()), "fraction": 1.0}
    capacities = {
        name + direction: volume * rate
        for name in extents
        for direction, rate in b.chemistry.reactions[name].capacities(conditions, levels).items()
    }
    if capacities:  # the Damköhler number times the feed
        b.define("capacity", capacities, "kmol/h")
    return extents


def _inlet_temperature(b: Builder) -> Any:
    """A mean that ignores latent heat, since the vessel's phases are not yet known."""
    inlets = b.inlets.values()
    return sum((s.total + TRICKLE) * s.T for s in inlets) / sum(s.total + TRICKLE for s in inlets)


@lumped_form.register
def _lumped_gas_vessel(unit: GasVessel, solved: Mapping[str, float], energy: bool) -> Unit:
    held = replace(unit, P=solved["P"])
    return held if energy else replace(held, T=solved["T"], duty=None, jacket=None)


@lumped_form.register
def _lumped_reactor(unit: GasLiquidReactor, solved: Mapping[str, float], energy: bool) -> Unit:
    """At steady state the liquid takes no part: only the gas space reacts."""
    gas = _GasSpace(
        volume=solved["gas_volume"],
        T=unit.T,
        duty=unit.duty,
        jacket=unit.jacket,
        reactions=unit.reactions,
    )
    return lumped_form(gas, solved, energy)
