"""Reactions written as text, and their rate laws."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any, NamedTuple, cast

from pyomo.environ import exp

from rsr_pyomo.arguments import blaming
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.functions import maximum
from rsr_pyomo.modelling.registry import call, is_function
from rsr_pyomo.modelling.scope import Scope, registry_of
from rsr_pyomo.modelling.values import NONNEGATIVE, Amounts, Expression, Symbolic, Value

STANDARD_T = 298.15

_ARROW = re.compile(r"<=>|<->|->|=>")
_TERM = re.compile(r"(?:(\d+/0*[1-9]\d*|\d*\.?\d+)\s*\*?\s*)?(\S.*)")
_BASES = {"concentration": ("c", "kmol/m3"), "fraction": ("x", ""), "pressure": ("p", "kPa")}
_Heat = Callable[[Amounts], Expression]  # the default heat of reaction, from the stoichiometry


@dataclass(frozen=True)
class Arrhenius:
    """A rate constant that follows the temperature, ``k0 exp(-E_over_R / T)``.

    Parameters
    ----------
    k0
        The pre-exponential factor, in the unit of the rate constant.
    E_over_R
        The activation energy divided by the gas constant, in K.
    """

    k0: Value
    _: KW_ONLY
    E_over_R: Value


class Conditions:
    """The reacting mixture, which is the `s` of ``rate=lambda s: ...``.

    ``s["name"]`` is any quantity of the flowsheet. Reading an attribute that the vessel lacks
    raises an `InputError`.

    Parameters
    ----------
    scope
        The builder of the unit in which the reaction runs.
    **known
        The attributes below, as far as the unit has them.

    Attributes
    ----------
    x : dict
        The mole fractions by component, as ``s.x["A"]``. A dilute solution has none.
    c : dict
        The concentrations, in kmol/m3.
    n : dict
        The amounts held, in kmol.
    p : dict
        The partial pressures, in kPa. Only a gas has them.
    T : Pyomo expression
        The temperature in K, if the vessel has one.
    volume : Pyomo expression
        The volume in which the reaction runs, in m3.
    """

    def __init__(self, scope: Scope, **known: Expression | Amounts | None) -> None:
        self._scope = scope
        self._known = {key: value for key, value in known.items() if value is not None}

    def __getitem__(self, name: str) -> Symbolic:
        return self._scope[name]

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        if key not in self._known:
            hint = "give it T=..." if key == "T" else f"it has {', '.join(self._known)}"
            raise InputError(f"A rate needs {key}, which {self._scope.name} lacks: {hint}.")
        value = self._known[key]
        return _ByComponent(value) if isinstance(value, Mapping) else value


class _ByComponent(dict[str, Expression]):
    def __missing__(self, key: str) -> Expression:
        raise unknown_name(key, self, "component")


@dataclass(frozen=True)
class Reaction:
    """A reaction, such as ``Reaction("A + 2 B -> C", k=0.4)``; its rate is per volume and time.

    Parameters
    ----------
    equation
        Its text, with "->" for one way and "<=>" for both. A product that is left out goes
        untracked.
    k, k_reverse
        The rate constants of the power law, each a value or an `Arrhenius`.
    orders, reverse_orders
        The exponents by component; by default the stoichiometric ones.
    basis
        Whether the power law is in "concentration", mole "fraction" or partial "pressure".
    rate
        Instead of a power law: a value, or a function of the reacting mixture `s`, which has
        ``s.c[...]``, ``s.x[...]``, ``s.n[...]``, ``s.T``, ``s.volume`` and ``s["any name"]``.
    heat
        The enthalpy of reaction per extent, in kJ/kmol, negative if exothermic. By default it
        follows from the heats of formation, or is 0.
    heat_at
        The temperature at which `heat` holds; the heat capacities carry it to others. None keeps
        it constant, as many textbook models do.

    Raises
    ------
    InputError
        If the equation has not exactly one arrow, the basis is unknown, or the constants, orders
        and `rate` do not fit the arrow or each other.
    """

    equation: str
    _: KW_ONLY
    k: Value | Arrhenius | None = None
    k_reverse: Value | Arrhenius | None = None
    orders: Mapping[str, float] | None = None
    reverse_orders: Mapping[str, float] | None = None
    basis: str = "concentration"
    rate: Value | Callable[[Conditions], Expression] | None = None
    heat: Value | None = None
    heat_at: Value | None = STANDARD_T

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
    """Read the coefficients of the reactants and of the products from an equation."""
    sides: tuple[dict[str, float], dict[str, float]] = ({}, {})
    for side, text in zip(sides, _ARROW.split(equation), strict=True):
        for term in map(str.strip, text.split("+") if text.strip() else []):
            match = _TERM.fullmatch(term)
            count, name = (None, term) if term in components or not match else match.groups()
            if name not in components:
                with blaming(f"In the reaction {equation!r}"):
                    raise unknown_name(name, components, "component")
            side[name] = side.get(name, 0.0) + float(Fraction(count or 1))
    if not sides[0]:
        raise InputError(f"The reaction {equation!r} has no reactant.")
    return sides


class _Direction(NamedTuple):
    """The forward or the reverse term of a power law."""

    sign: int
    suffix: str  # of its parameters' names
    orders: Mapping[str, float]
    factor: Expression
    E_over_R: Expression | None

    def constant(self, s: Conditions) -> Expression:
        return self.factor if self.E_over_R is None else self.factor * exp(-self.E_over_R / s.T)


class Kinetics:
    """A reaction in a model, with its numbers declared as parameters.

    A unit finds these in ``b.chemistry.reactions``.

    Attributes
    ----------
    reaction : Reaction
        The description that the user gave.
    stoichiometry : dict
        The coefficient of every component, negative for a reactant.
    orders : dict
        The exponents of the forward power law, by component.
    heat, heat_at : Pyomo variable or None
        The enthalpy of reaction and the temperature at which it holds. Both are None without a
        heat capacity, and `heat_at` is None for a constant heat.
    """

    def __init__(
        self, reaction: Reaction, scope: Scope, components: Sequence[str], heat_of: _Heat | None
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
        self._directions = []
        if reaction.k is not None:
            self._directions.append(self._direction(1, "", self.orders, reaction.k))
        if reaction.k_reverse is not None:
            self._directions.append(self._direction(-1, "_reverse", reverse, reaction.k_reverse))
        self._rate: Any = reaction.rate  # a function, a parameter, or None for a power law
        if not (self._rate is None or is_function(self._rate)):
            self._rate = scope.parameter("rate", cast(Value, reaction.rate), "kmol/(m3 h)")
        self.heat: Any = None
        self.heat_at: Symbolic | None = None
        if heat_of is not None:
            given = heat_of(self.stoichiometry) if reaction.heat is None else reaction.heat
            self.heat = scope.parameter("heat", given, "kJ/kmol")
            if reaction.heat_at is not None:
                self.heat_at = scope.parameter("heat_at", reaction.heat_at, "K", positive=True)

    def _direction(
        self, sign: int, suffix: str, orders: Mapping[str, float], k: Value | Arrhenius
    ) -> _Direction:
        (_, per), order = _BASES[self.reaction.basis], sum(orders.values())
        unit = f"kmol/(m3 h)/({per})**{order:g}" if per else "kmol/(m3 h)"
        if per == "kmol/m3":
            unit = {1.0: "1/h", 2.0: "m3/(kmol h)"}.get(order, unit)
        if isinstance(k, Arrhenius):
            factor = self._scope.parameter(f"k0{suffix}", k.k0, unit, bounds=NONNEGATIVE)
            energy = self._scope.parameter(f"E_over_R{suffix}", k.E_over_R, "K")
        else:
            factor, energy = self._scope.parameter(f"k{suffix}", k, unit, bounds=NONNEGATIVE), None
        return _Direction(sign, suffix, orders, factor, energy)

    def constant(self, conditions: Conditions, direction: int = 0) -> Expression | None:
        """Give a rate constant at the mixture's temperature.

        Parameters
        ----------
        conditions
            The reacting mixture.
        direction
            0 for the forward constant, and 1 for the reverse one.

        Returns
        -------
        Pyomo expression or None
            The constant; None if the reaction has no power law.
        """
        return self._directions[direction].constant(conditions) if self._directions else None

    def capacities(self, conditions: Conditions, levels: Amounts) -> dict[str, Expression]:
        """Give the rate of each direction if every reactant stood at one level.

        Parameters
        ----------
        conditions
            The reacting mixture.
        levels
            That level for each basis: "concentration", "fraction" and "pressure".

        Returns
        -------
        dict
            The forward rate under "", and the reverse one under "_reverse". It is empty if the
            reaction has no power law.
        """
        level = levels[self.reaction.basis]
        return {
            term.suffix: term.constant(conditions) * level ** sum(term.orders.values())
            for term in self._directions
        }

    def rate(self, conditions: Conditions) -> Expression:
        """Give the net rate of the reaction.

        Parameters
        ----------
        conditions
            The reacting mixture.

        Returns
        -------
        Pyomo expression
            The extent per volume and time.

        Raises
        ------
        InputError
            If the rate needs what the mixture lacks, or cannot be written as an equation.
        """
        if is_function(self._rate):
            return call(self._rate, f"The rate of {self._scope.name}", conditions)
        if self._rate is not None:
            return self._rate
        member, _ = _BASES[self.reaction.basis]
        amounts = getattr(conditions, member)
        net: Expression = 0.0
        for direction in self._directions:
            term = direction.constant(conditions)
            for name, order in direction.orders.items():
                term = term * self._power(amounts[name], order)
            net = net + direction.sign * term
        return net

    def _power(self, base: Expression, order: float) -> Expression:
        """Raise to a power such that its derivatives stay finite where a reactant runs out."""
        if order == int(order):
            return base ** int(order)
        return base * maximum(base, registry_of(self._scope).thresholds.trace) ** (order - 1)


def fractional_amounts(law: Kinetics, conditions: Conditions) -> dict[str, Expression]:
    """Give the amount of each component that has a fractional order, on the law's own basis."""
    terms = law._directions  # noqa: SLF001
    names = [name for term in terms for name, order in term.orders.items() if order != int(order)]
    return {name: getattr(conditions, _BASES[law.reaction.basis][0])[name] for name in names}
