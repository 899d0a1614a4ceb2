"""The names of a model under construction, and references to them."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.param import ScalarParam
from pyomo.core.expr import identify_mutable_parameters, replace_expressions

from rsr_pyomo.arguments import quoted
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.measures import (
    Measures,
    conversion,
    has_pyomo_units,
    is_quantity,
    to_number,
)
from rsr_pyomo.modelling.values import Symbolic
from rsr_pyomo.numerics.compile.instant import Equation, Instant


class Handle(ScalarParam):
    """Stands for a user's parameter in expressions that are written before the model exists."""

    def __init__(self, name: str = "") -> None:
        super().__init__(mutable=True, initialize=math.nan, within=pyo.Any, name=name, doc=name)
        self.construct()

    __hash__ = object.__hash__  # in a name's place, it is then answered with the name

    def __repr__(self) -> str:
        return f"<parameter {self.doc!r}>"


class Names:
    """The `v` of ``lambda v: v["reactor.T"]``: every quantity, in the flowsheet's plain units."""

    def __init__(self, find: Callable[[str], Any]) -> None:
        self._find = find

    def __getitem__(self, name: str) -> Any:
        return self._find(name.doc if isinstance(name, Handle) else name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(f'In a formula, write a name in brackets, as v["{name}"].')

    def __call__(self, name: str) -> Any:
        return getattr(self, str(name))


class Registry:
    """Collects what the units declare into an `Instant`."""

    def __init__(self, root: Any, measures: Measures) -> None:
        self.root, self.measures = root, measures
        self.instant = Instant(root)
        self.plain: dict[str, Any] = {}  # names with a unit of their own, in plain units
        self.unguessed: list[tuple[Any, str]] = []
        self.never_steady = ""  # why the plant has no steady state, if a unit knows
        self._awaited: list[tuple[Any, str, Callable[[], Any]]] = []
        self._followers: list[tuple[str, str]] = []  # of names that are declared only later
        self._drives: list[tuple[str, Any, str]] = []

    def __contains__(self, name: str) -> bool:
        return name in self.instant.quantities

    def attach(self, block: Any, name: str, component: Any) -> Any:
        while hasattr(block, name):  # Pyomo keeps words such as "name" and "index" for itself
            name += "_"
        block.add_component(name, component)
        return component

    def register(self, name: str, quantity: Any, unit: str | None) -> None:
        if name in self.instant.quantities:
            raise InputError(f"The name {name!r} is already in use.")
        self.instant.quantities[name] = quantity
        if unit is not None:
            self.instant.units[name] = unit

    def equate(self, block: Any, label: str, name: str, left: Any, right: Any) -> None:
        self.attach(block, label, pyo.Constraint(expr=(left, right)))
        self.instant.equations.append(Equation(name, left, right))

    def find(self, name: str) -> Any:
        if not isinstance(name, str) or name not in self.instant.quantities:
            raise unknown_name(name, self.instant.quantities)
        return self.plain.get(name, self.instant.quantities[name])

    def refer(self, name: str, owner: str) -> Any:
        """A quantity that may be declared only later, by a unit further downstream."""
        if not isinstance(name, str) or name in self.instant.quantities:
            return self.find(name)
        return self.later(owner, lambda: self.find(name))

    def shown(self, name: str, owner: str) -> Symbolic:
        """Refer to a quantity in the unit in which users see it, such as degC or kW."""
        quantities = self.instant.quantities
        return quantities[name] if name in self else self.later(owner, lambda: quantities[name])

    def unit_of(self, name: str) -> str | None:
        """Give the unit in which users see a quantity, or None if it has none."""
        return self.instant.units.get(name)

    def to_plain(self, name: str) -> tuple[float, float]:
        """Give the factor and offset that take a quantity from its shown unit to plain units."""
        unit = self.unit_of(name)
        if unit and name in self.plain:
            return conversion(unit, self.measures.plain(unit))
        return 1.0, 0.0

    def show_in(self, name: str, unit: str) -> None:
        """Declare that a quantity's numbers are in `unit`; formulas then see them converted."""
        factor, offset = conversion(unit, self.measures.plain(unit))
        self.instant.units[name] = unit
        self.plain[name] = factor * self.instant.quantities[name] + offset

    def set_typical(self, variable: Symbolic, size: float) -> None:
        """Give a variable its usual size, which is otherwise taken from the parameters."""
        self.unguessed = [entry for entry in self.unguessed if entry[0] is not variable]
        self.instant.typical[id(variable)] = size

    def later(self, owner: str, find: Callable[[], Any]) -> Any:
        placeholder = self.attach(self.root, f"reference{len(self._awaited)}", pyo.Expression())
        self._awaited.append((placeholder, owner, find))
        return placeholder

    def formula(self, value: Any, owner: str, *, at_once: bool = False) -> Any:
        """The Pyomo expression for a name, a lambda of names, or an expression of parameters."""
        find = self.find if at_once else lambda name: self.refer(name, owner)
        if isinstance(value, str) and (value in self.instant.quantities or not is_quantity(value)):
            return find(value)
        if has_pyomo_units(value):
            raise InputError(f"{owner}: a formula takes no units; give the parameter a `unit`.")
        if callable(value) and not hasattr(value, "is_expression_type"):
            value = call(value, owner, Names(find))
        return self.adopt(value, owner, find)

    def check_dimension(self, follower: str, source: Any) -> None:
        """Refuse a name that follows another of a different dimension, such as a volume in K."""
        source = source.doc if isinstance(source, Handle) else source
        if not isinstance(source, str):
            return
        if source not in self.instant.quantities:
            self._followers.append((follower, source))
        elif all(units := [self.instant.units.get(name) for name in (source, follower)]):
            try:
                conversion(*units)
            except InputError as error:
                raise InputError(f"{follower} cannot follow {source}: {error}") from None

    def adopt(self, value: Any, owner: str, find: Callable[[str], Any] | None = None) -> Any:
        """An expression with the model's own variables in place of the user's handles."""
        if is_quantity(value):
            return to_number(value, None, owner)
        if not (hasattr(value, "is_numeric_type") and value.is_numeric_type()):
            raise InputError(
                f"{owner} must be a number, a name or an expression, not {quoted(value)}."
            )
        swaps = {
            id(handle): find(handle.doc) if find else self.refer(handle.doc, owner)
            for handle in identify_mutable_parameters(value)
            if isinstance(handle, Handle)
        }
        if not swaps:
            return value
        if id(value) in swaps:
            return swaps[id(value)]
        return replace_expressions(
            value, swaps, descend_into_named_expressions=False, remove_named_expressions=False
        )

    def release(self, name: str) -> Any:
        """Turn a parameter, or an alias of one, into a variable; give it in plain units."""
        parameters = self.instant.parameters
        if not isinstance(name, str) or name not in self.instant.quantities:
            raise unknown_name(name, parameters, "parameter")
        variable = unaliased(self.instant.quantities[name])
        own = next((key for key, item in parameters.items() if item is variable), None)
        if own is None:
            raise InputError(f"{name} is not a parameter, so it cannot be freed or driven.")
        parameters.pop(own).unfix()
        return self.find(own)

    def link(self, name: str, expression: Any, label: str) -> None:
        self.equate(self.root, f"{name}_link", label, self.release(name), expression)

    def drive(self, name: str, expression: Any, owner: str) -> None:
        self._drives.append((name, expression, owner))

    def rate_of(self, quantity: Any, name: str) -> Any:
        variable = unaliased(quantity)
        for state in self.instant.states.values():
            if state.variable is variable:
                return state.rate
        raise InputError(f"{name} is not a state, so its rate of change is not known.")

    def finish(self) -> Instant:
        """Resolve what referred ahead, and give sizes to the variables that have none."""
        for owner, action in self._unfinished():
            try:
                action()
            except InputError as error:
                raise type(error)(f"{owner}: {error}") from None
        for pair in tuple(self._followers):
            self.check_dimension(*pair)
        sizes: dict[str | None, list[float]] = {}
        for name, parameter in self.instant.parameters.items():
            if parameter.value and ".E_over_R" not in name:  # in K, but no temperature
                sizes.setdefault(self.instant.units.get(name), []).append(abs(parameter.value))
        usual = {unit: statistics.median(values) for unit, values in sizes.items() if unit}
        for variable, unit in self.unguessed:
            self.instant.typical[id(variable)] = usual.get(unit, 1.0)
            if variable.value is None and unit in usual:
                variable.set_value(usual[unit], skip_validation=True)
        return self.instant

    def _unfinished(self) -> Iterator[tuple[str, Callable[[], None]]]:
        for placeholder, owner, find in self._awaited:
            yield owner, lambda p=placeholder, find=find: p.set_value(find())  # type: ignore[misc]
        while self._drives:
            name, expression, owner = self._drives.pop(0)
            yield owner, lambda a=(name, expression, f"{owner}'s action"): self.link(*a)  # type: ignore[misc]


def unaliased(quantity: Any) -> Any:
    while quantity.is_named_expression_type() and hasattr(quantity.expr, "is_expression_type"):
        quantity = quantity.expr
    return quantity


def call(function: Callable[..., Any], owner: str, *arguments: Any) -> Any:
    """Run a user's function on symbols, explaining the usual way in which that fails."""
    try:
        return function(*arguments)
    except (TypeError, PyomoException) as error:
        if error.__traceback__ and not error.__traceback__.tb_next and "argument" in str(error):
            raise InputError(
                f"{owner} is given a function with the wrong arguments: {error}. A formula "
                'takes one, as `lambda v: 2 * v["name"]`.'
            ) from None
        raise InputError(
            f"{owner} could not be written as an equation. Use arithmetic and Pyomo's functions "
            "(exp, log, sqrt, Expr_if), not those of `math` or NumPy, nor `if`, `min` or `max`. "
            f"({str(error).strip().splitlines()[0]})"
        ) from error
