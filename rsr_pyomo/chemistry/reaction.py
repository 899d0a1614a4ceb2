"""Reactions written as text, and their rate laws."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any

from pyomo.environ import exp

from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.functions import maximum
from rsr_pyomo.modelling.registry import call
from rsr_pyomo.modelling.scope import Scope
from rsr_pyomo.modelling.values import NONNEGATIVE, Value

STANDARD_T = 298.15

_ARROW = re.compile(r"<=>|<->|->|=>")
_TERM = re.compile(r"(?:(\d+/0*[1-9]\d*|\d*\.?\d+)\s*\*?\s*)?(\S.*)")
_BASES = {"concentration": ("c", "kmol/m3"), "fraction": ("x", ""), "pressure": ("p", "kPa")}


@dataclass(frozen=True)
class Arrhenius:
    """A rate constant, ``k0 exp(-E_over_R / T)``."""

    k0: Value
    _: KW_ONLY
    E_over_R: Value


class Conditions:
    """The `s` of ``rate=lambda s: ...``: the reacting mixture.

    ``s.x["A"]`` is a mole fraction, ``s.c["A"]`` a concentration, ``s.n["A"]`` an amount held and
    ``s.p["A"]`` a partial pressure; ``s.T`` and ``s.volume`` are the vessel's. ``s["name"]`` is any
    quantity of the flowsheet.
    """

    def __init__(self, scope: Scope, **known: Any) -> None:
        self._scope = scope
        self._known = {key: value for key, value in known.items() if value is not None}

    def __getitem__(self, name: str) -> Any:
        return self._scope[name]

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        if key not in self._known:
            hint = "give it T=..." if key == "T" else f"it has {', '.join(self._known)}"
            raise InputError(f"A rate needs {key}, which {self._scope.name} lacks: {hint}.")
        value = self._known[key]
        return _ByComponent(value) if isinstance(value, Mapping) else value


class _ByComponent(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise unknown_name(key, self, "component")


@dataclass(frozen=True)
class Reaction:
    """A reaction, such as ``Reaction("A + 2 B -> C", k=0.4)``; its rate is per volume and time.

    Parameters
    ----------
    equation : "->" for one way, "<=>" for both. A product that is left out goes untracked.
    k, k_reverse : rate constants of the power law, each a value or an `Arrhenius`.
    orders, reverse_orders : exponents by component, if not the stoichiometric ones.
    basis : the power law is in "concentration", mole "fraction" or partial "pressure".
    rate : instead of a power law, a value or a function of the reacting mixture `s`, which has
        ``s.c[...]``, ``s.x[...]``, ``s.n[...]``, ``s.T``, ``s.volume`` and ``s["any name"]``.
    heat : enthalpy of reaction per extent, negative if exothermic. By default it follows from
        the heats of formation, or is 0.
    heat_at : the temperature at which `heat` holds; the heat capacities carry it to others.
        None keeps it constant, as many textbook models do.
    """

    equation: str
    _: KW_ONLY
    k: Value | Arrhenius | None = None
    k_reverse: Value | Arrhenius | None = None
    orders: Mapping[str, float] | None = None
    reverse_orders: Mapping[str, float] | None = None
    basis: str = "concentration"
    rate: Value | Callable[[Conditions], Any] | None = None
    heat: Value | None = None
    heat_at: Value = STANDARD_T

    def __post_init__(self) -> None:
        arrows = _ARROW.findall(self.equation) if isinstance(self.equation, str) else []
        if len(arrows) != 1:
            raise InputError(f"The reaction {self.equation!r} needs one arrow, -> or <=>.")
        if self.basis not in _BASES:
            raise unknown_name(self.basis, _BASES, "basis")
        if (self.k is None) == (self.rate is None):
            raise InputError(f"The reaction {self.equation!r} needs either k or rate.")
        if self.rate is not None:
            if any(item is not None for item in (self.k_reverse, self.orders, self.reverse_orders)):
                raise InputError(
                    f"{self.equation!r} has a rate, so it takes no constants or orders."
                )
        elif arrows[0].startswith("<") != (self.k_reverse is not None):
            raise InputError(f"In {self.equation!r}, the arrow <=> and k_reverse go together.")
        elif self.reverse_orders is not None and self.k_reverse is None:
            raise InputError(f"{self.equation!r} has reverse_orders but no k_reverse.")


def parse(equation: str, components: Sequence[str]) -> tuple[dict[str, float], dict[str, float]]:
    """The coefficients of the reactants and of the products."""
    sides: tuple[dict[str, float], dict[str, float]] = ({}, {})
    for side, text in zip(sides, _ARROW.split(equation), strict=True):
        for term in map(str.strip, text.split("+") if text.strip() else []):
            match = _TERM.fullmatch(term)
            count, name = (None, term) if term in components or not match else match.groups()
            if name not in components:
                error = unknown_name(name, components, "component")
                raise type(error)(f"In the reaction {equation!r}: {error}")
            side[name] = side.get(name, 0.0) + float(Fraction(count or 1))
    if not sides[0]:
        raise InputError(f"The reaction {equation!r} has no reactant.")
    return sides


class Kinetics:
    """A reaction in a model, with its numbers declared as parameters."""

    def __init__(
        self, reaction: Reaction, scope: Scope, components: Sequence[str], default_heat: Any
    ) -> None:
        self.reaction, self._scope = reaction, scope
        reactants, products = parse(reaction.equation, components)
        self.stoichiometry = {
            name: products.get(name, 0.0) - reactants.get(name, 0.0) for name in components
        }
        self.orders = dict(reactants if reaction.orders is None else reaction.orders)
        reverse = dict(products if reaction.reverse_orders is None else reaction.reverse_orders)
        for name in (*self.orders, *reverse):
            if name not in components:
                raise unknown_name(name, components, f"component in the orders of {scope.name}:")
        self._directions = [
            (sign, self._constant(constant, suffix, orders), orders)
            for sign, constant, suffix, orders in (
                (1, reaction.k, "", self.orders),
                (-1, reaction.k_reverse, "_reverse", reverse),
            )
            if constant is not None
        ]
        self._rate = reaction.rate
        if reaction.rate is not None and not _is_function(reaction.rate):
            self._rate = scope.parameter("rate", reaction.rate, "kmol/(m3 h)")
        self.heat = self.heat_at = None
        if default_heat is not None:
            given = default_heat(self.stoichiometry) if reaction.heat is None else reaction.heat
            self.heat = scope.parameter("heat", given, "kJ/kmol")
            if reaction.heat_at is not None:
                self.heat_at = scope.parameter("heat_at", reaction.heat_at, "K", positive=True)

    def _constant(self, given: Any, suffix: str, orders: Mapping[str, float]) -> tuple[Any, Any]:
        per, order = _BASES[self.reaction.basis][1], sum(orders.values())
        unit = f"kmol/(m3 h)/({per})**{order:g}" if per else "kmol/(m3 h)"
        if per == "kmol/m3":
            unit = {1.0: "1/h", 2.0: "m3/(kmol h)"}.get(order, unit)
        if not isinstance(given, Arrhenius):
            return self._scope.parameter(f"k{suffix}", given, unit, bounds=NONNEGATIVE), None
        return (
            self._scope.parameter(f"k0{suffix}", given.k0, unit, bounds=NONNEGATIVE),
            self._scope.parameter(f"E_over_R{suffix}", given.E_over_R, "K"),
        )

    def constant(self, conditions: Conditions, direction: int = 0) -> Any:
        """The rate constant at the mixture's temperature; None without a power law."""
        if not self._directions:
            return None
        factor, energy = self._directions[direction][1]
        return factor if energy is None else factor * exp(-energy / conditions.T)

    def capacities(self, conditions: Conditions, levels: Mapping[str, Any]) -> dict[str, Any]:
        """Each direction's rate if every reactant stood at the level given for the basis."""
        level = levels[self.reaction.basis]
        return {
            suffix: self.constant(conditions, k) * level ** sum(orders.values())
            for k, (suffix, (_, _, orders)) in enumerate(
                zip(("", "_reverse"), self._directions, strict=False)
            )
        }

    def rate(self, conditions: Conditions) -> Any:
        if _is_function(self._rate):
            return call(self._rate, f"The rate of {self._scope.name}", conditions)
        if self._rate is not None:
            return self._rate
        amounts = getattr(conditions, _BASES[self.reaction.basis][0])
        net = 0.0
        for direction, (sign, _, orders) in enumerate(self._directions):
            term = self.constant(conditions, direction)
            for name, order in orders.items():
                term = term * _power(amounts[name], order)
            net = net + sign * term
        return net


def _is_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "is_expression_type")


def _power(base: Any, order: float) -> Any:
    """A fractional power and its derivatives stay finite where a reactant runs out."""
    if order == int(order):
        return base ** int(order)
    return base * maximum(base, 1e-12) ** (order - 1)
