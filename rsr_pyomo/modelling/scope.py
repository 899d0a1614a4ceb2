"""A Pyomo Block whose variables have the user's names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import EqualityExpression

from rsr_pyomo.arguments import as_dict, quoted
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.measures import is_quantity, to_number
from rsr_pyomo.modelling.registry import Registry
from rsr_pyomo.modelling.values import FRACTION, FREE, NONNEGATIVE, Range, Value
from rsr_pyomo.numerics.compile.instant import Equation, State


class Scope:
    """Declares the parameters, variables and equations of one instant.

    Units of measure are written with h and kmol, and follow the flowsheet's own. Whatever is
    declared over keys, such as components, comes back as a dictionary.
    """

    def __init__(self, registry: Registry, block: Any, name: str) -> None:
        self.name = name
        self._registry, self._block = registry, block

    def __getitem__(self, name: str) -> Any:
        """Any quantity of the flowsheet, by its full name."""
        return self._registry.refer(name, self.name)

    def parameter(
        self,
        name: str,
        value: Value | Mapping[str, Value],
        unit: str | None = None,
        *,
        bounds: Range = FREE,
        positive: bool = False,
    ) -> Any:
        """An argument of the unit: a named parameter, or a variable if it follows a formula."""
        values = _keyed(value)
        variables = self._declare(name, list(values), unit, NONNEGATIVE if positive else bounds)
        formulas = {}
        for key, variable in variables.items():
            full, given = self._full(name, key), values[key]
            if positive:
                self._registry.instant.positive.add(id(variable))
            if is_quantity(given):
                number = to_number(given, self._label(unit), full)
                check_range(full, number, variable.bounds, positive)
                variable.fix(number)
                self._registry.instant.parameters[full] = variable
            else:
                self._registry.check_dimension(full, given)
                formulas[key] = self._registry.formula(given, full)
        self._define(name, variables, formulas)
        return _unkeyed(variables)

    def variable(
        self,
        name: str,
        unit: str | None = None,
        *,
        over: Iterable[str] | None = None,
        guess: float | None = None,
        bounds: Range = FREE,
    ) -> Any:
        """An unknown, for which some `equation` must be written."""
        variables = self._declare(name, [None] if over is None else list(over), unit, bounds)
        self._guess(variables, guess, unit)
        return _unkeyed(variables)

    def define(
        self, name: str, formula: Any, unit: str | None = None, *, bounds: Range = FREE
    ) -> Any:
        """A named result of other quantities."""
        formulas = {
            key: self._registry.adopt(item, self._full(name, key))
            for key, item in _keyed(formula).items()
        }
        if bounds != FREE:
            variables = self._declare(name, list(formulas), unit, bounds)
            self._guess(variables, None, unit)
            self._define(name, variables, formulas)
            return _unkeyed(variables)
        members = self._members(name, list(formulas), pyo.Expression)
        for key, member in members.items():
            member.set_value(formulas[key])
            self._register(name, key, member, unit)
        return _unkeyed(members)

    def equation(self, name: str, equality: Any) -> None:
        """An algebraic equation, ``left == right``."""
        full = self._full(name, None)
        if not isinstance(equality, EqualityExpression):
            raise InputError(f"{full} must be an equation between expressions, left == right.")
        left, right = (self._registry.adopt(side, full) for side in equality.args)
        self._registry.equate(self._block, name, full, left, right)

    def state(
        self,
        name: str,
        unit: str | None = None,
        *,
        over: Iterable[str] | None = None,
        guess: Any = None,
        initial: Any = None,
        bounds: Range = FREE,
    ) -> Any:
        """A variable that accumulates; it needs a `balance`.

        `guess` may be an expression, such as the inlet's temperature. `initial`, an expression
        of parameters, makes simulations start there instead of at the steady state.
        """
        keys: list[Any] = [None] if over is None else list(over)
        variables = self._declare(name, keys, unit, bounds)
        self._guess(variables, guess if isinstance(guess, int | float) else None, unit)
        for key, variable in variables.items():
            self._accumulate(name, key, variable, _pick(guess, key), _pick(initial, key))
        return _unkeyed(variables)

    def balance(self, state: Any, net: Any, *, holdup: Any = 1.0) -> None:
        """holdup * d(state)/dt = net. With ``holdup=None`` the state has no lag: net = 0."""
        states = self._registry.instant.states
        name = next((key for key in reversed(states) if states[key].variable is state), None)
        if name is None:
            raise InputError(f"{self.name} writes a balance for {state}, which is not a state.")
        states[name].quasi_steady = holdup is None
        label = f"the balance of {name}"
        self._registry.equate(
            self._block,
            f"{state.local_name}_balance".replace("[", "_").replace("]", ""),
            label,
            self._registry.adopt(1.0 if holdup is None else holdup, label) * states[name].rate,
            self._registry.adopt(net, label),
        )

    def rate(self, state: Any) -> Any:
        """The rate of change of a state, given as a variable or by its full name."""
        registry = self._registry
        if isinstance(state, str):
            return registry.later(self.name, lambda: registry.rate_of(registry.find(state), state))
        return registry.rate_of(state, str(state))

    def drive(self, name: str, formula: Any) -> None:
        """Make a parameter anywhere in the flowsheet follow a formula, as a controller does."""
        self._registry.drive(name, self._registry.adopt(formula, self.name), self.name)

    def _full(self, name: str, key: str | None) -> str:
        return (f"{self.name}." if self.name else "") + name + ("" if key is None else f"[{key}]")

    def _label(self, unit: str | None) -> str | None:
        return unit and self._registry.measures.label(unit)

    def _members(self, name: str, keys: Sequence[Any], kind: Any, **options: Any) -> dict[Any, Any]:
        if list(keys) == [None]:
            return {None: self._registry.attach(self._block, name, kind(**options))}
        component = self._registry.attach(self._block, name, kind(list(keys), **options))
        return {key: component[key] for key in keys}

    def _register(self, name: str, key: str | None, quantity: Any, unit: str | None) -> None:
        self._registry.register(self._full(name, key), quantity, self._label(unit))

    def _declare(
        self, name: str, keys: Sequence[Any], unit: str | None, bounds: Range
    ) -> dict[Any, Any]:
        variables = self._members(name, keys, pyo.Var, bounds=bounds)
        for key, variable in variables.items():
            self._register(name, key, variable, unit)
        return variables

    def _guess(self, variables: Mapping[Any, Any], guess: float | None, unit: str | None) -> None:
        for variable in variables.values():
            if guess is not None:
                variable.set_value(guess, skip_validation=True)
            if not guess or variable.bounds == FRACTION:
                self._registry.unguessed.append((variable, self._label(unit) or ""))

    def _define(self, name: str, variables: Mapping[Any, Any], formulas: Mapping[Any, Any]) -> None:
        if not formulas:
            return
        rules = {key: (variables[key], formula) for key, formula in formulas.items()}
        constraint = (
            pyo.Constraint(expr=rules[None])
            if None in rules
            else pyo.Constraint(list(rules), rule=rules)
        )
        self._registry.attach(self._block, f"{name}_equation", constraint)
        for key, sides in rules.items():
            self._registry.instant.equations.append(Equation(self._full(name, key), *sides))

    def _accumulate(
        self, name: str, key: str | None, variable: Any, guess: Any, start: Any
    ) -> None:
        full = self._full(name, key)
        rate = self._registry.attach(
            self._block, f"d{name}{'' if key is None else f'_{key}'}_dt", pyo.Var(initialize=0.0)
        )
        guess, start = (
            item if item is None else self._registry.adopt(item, full) for item in (guess, start)
        )
        self._registry.instant.states[full] = State(variable, rate, start, guess)


def registry_of(scope: Scope) -> Registry:
    """Give the library's own units the model under construction, which is not public."""
    return scope._registry


def to_limits(pair: Any, unit: str | None, name: str) -> Range:
    """(low, high) in `unit`, with None for a side that is open."""
    ends = pair.tolist() if isinstance(pair, np.ndarray) else pair
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"The limits of {name} must be a pair (low, high), not {quoted(pair)}.")
    low, high = (
        None
        if end is None or (isinstance(end, Real) and end == side)
        else to_number(end, unit, name)
        for end, side in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if low is not None and high is not None and low > high:
        raise InputError(f"The limits of {name} are reversed: {low:g} is above {high:g}.")
    return low, high


def check_range(name: str, number: float, bounds: Range, positive: bool = False) -> None:
    low, high = bounds
    if positive and number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}.")
    if low is not None and number < low:
        raise InputError(f"{name} must be at least {low:g}, not {number:g}.")
    if high is not None and number > high:
        raise InputError(f"{name} must be at most {high:g}, not {number:g}.")


def per_component(
    value: Any, components: Sequence[str], name: str, default: Value | None = None
) -> dict[str, Value]:
    """A value for each component, from a list in their order or a dictionary."""
    value = as_dict(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        if len(value) != len(components):
            raise InputError(f"{name} has {len(value)} values for {len(components)} components.")
        return dict(zip(components, value, strict=True))
    if not isinstance(value, Mapping):
        raise InputError(f"{name} needs a value per component, as {{{components[0]!r}: ...}}.")
    for key in value:
        if key not in components:
            raise type(error := unknown_name(key, components, "component"))(f"{name}: {error}")
    if default is None and (missing := [key for key in components if key not in value]):
        raise InputError(f"{name} has no value for {', '.join(missing)}.")
    return {key: value.get(key, default) for key in components}


def _keyed(value: Any) -> dict[Any, Any]:
    return dict(value) if isinstance(value, Mapping) else {None: value}


def _unkeyed(members: dict[Any, Any]) -> Any:
    return members.get(None, members)


def _pick(value: Any, key: str | None) -> Any:
    return value[key] if isinstance(value, Mapping) else value
