"""One instant of a user's own Pyomo model, algebraic or undiscretised ``pyomo.dae``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.dae.misc import expand_components
from pyomo.network import Arc

from ..errors import InputError, listed
from ..modelling.measures import to_number
from ..modelling.registry import Registry
from ..numerics.instant import State
from ..numerics.translate import fold


def prepare(model: Any) -> Any:
    """A private copy, with arcs expanded and two inner times at which to read its equations."""
    if not isinstance(model, pyo.Block) or not model.is_constructed():
        raise InputError(f"Expected a concrete Pyomo model, not {model!r}.")
    copy = model.clone()
    sets = list(copy.component_objects(ContinuousSet))
    if len(sets) > 1:
        raise InputError(f"Only time may be continuous, but the model has {listed(sets)}.")
    if any(copy.component_data_objects(Arc, active=True)):
        pyo.TransformationFactory("network.expand_arcs").apply_to(copy)
    for time in sets:
        if time.get_discretization_info():
            raise InputError(f"{time} is already discretised; pass the model as it was before.")
        first, second = time.at(1), time.at(2)
        for share in (0.382, 0.618):
            time.add(first + share * (second - first))
        time.set_changed(True)
        expand_components(copy)
    return copy


def declare_imported(registry: Registry, model: Any) -> None:
    _Reader(registry, model).read()


class _Reader:
    """Copies the model's components into the registry under their names without the time."""

    def __init__(self, registry: Registry, model: Any) -> None:
        self.registry, self.model = registry, model
        self.time = next(model.component_objects(ContinuousSet), None)
        times = list(self.time or [None] * 3)
        self.start, self.now, self.later = times[:3]
        self.copies: dict[str, Any] = {}
        self.swaps: dict[int, Any] = {}

    def locate(self, item: Any) -> tuple[str, float | None]:
        """The name of a component without its time index, and that index."""
        parts, moment = [], None
        while item is not self.model and item is not None:
            component = item.parent_component()
            index = item.index() if component.is_indexed() else ()
            keys, kept = list(index) if isinstance(index, tuple) else [index], []
            for subset in component.index_set().subsets() if keys else ():
                width = subset.dimen if isinstance(subset.dimen, int) else len(keys)
                own, keys = keys[:width], keys[width:]
                if subset is self.time:
                    moment = own[0]
                else:
                    kept += own
            parts.append(component.local_name + (f"[{','.join(map(str, kept))}]" if kept else ""))
            item = item.parent_block()
        return ".".join(reversed(parts)), moment

    def collect(self, *kinds: Any) -> dict[str, dict[float | None, Any]]:
        found: dict[str, dict[float | None, Any]] = {}
        for item in self.members(kinds):
            name, moment = self.locate(item)
            found.setdefault(name, {})[moment] = item
        return found

    def members(self, kinds: Any) -> Iterator[Any]:
        for component in self.model.component_objects(kinds, active=True):
            if component.ctype is not pyo.Param or component.mutable:
                yield from (item for item in component.values() if getattr(item, "active", True))

    def present(self, members: dict[float | None, Any]) -> Any:
        return members.get(self.now, members.get(None))

    def read(self) -> None:
        variables = self.collect(pyo.Param, pyo.Var, DerivativeVar)
        constraints = self.collect(pyo.Constraint)
        expressions = self.collect(pyo.Expression, pyo.Objective)
        integrals = {self.locate(item)[0] for item in self.members(Integral)}
        rates = {
            self.locate(item.parent_component().get_state_var()[item.index()])[0]: name
            for name, members in variables.items()
            if isinstance((item := self.present(members)).parent_component(), DerivativeVar)
        }
        for name, members in variables.items():
            self.declare(name, members, is_state=name in rates, is_rate=name in rates.values())
        used: set[int] = set()
        starts = {}
        for name, members in constraints.items():
            constraint = self.present(members)
            if constraint is None or (None in members and self.is_momentary(constraint.expr)):
                starts |= self.initial_condition(name, next(iter(members.values())), rates)
                continue
            self.check_time_invariant(name, members)
            used |= {id(leaf) for leaf in _leaves(self.copy(constraint.expr))}
            self.constrain(name, constraint)
        for name, members in expressions.items():
            item = self.present(members)
            if item is None or name in integrals or (None in members and self.is_momentary(item)):
                continue
            self.check_time_invariant(name, members)
            copy = pyo.Expression(expr=self.copy(item.expr))
            self.registry.register(name, self.registry.attach(self.registry.root, name, copy), None)
        for name, rate in rates.items():
            if id(self.copies[rate]) in used:
                self.declare_state(name, variables[name][self.start], rate, starts.get(name))
        for name, copy in self.copies.items():
            if not copy.fixed and id(copy) not in used and name not in self.registry.instant.states:
                self.hold_unused(name, copy, is_rate=name in rates.values())

    def declare(self, name: str, members: dict[Any, Any], *, is_state: bool, is_rate: bool) -> None:
        registry, present = self.registry, self.present(members)
        first = members.get(self.start, present)
        copy = self.copies[name] = registry.attach(registry.root, name, pyo.Var())
        self.swaps |= {id(item): copy for item in members.values()}
        if is_rate:
            copy.set_value(0.0)
            return
        registry.register(name, copy, None)
        if first.is_variable_type():
            if not first.is_continuous() and not first.fixed:
                raise InputError(f"{name} is an integer variable; only continuous ones are solved.")
            copy.bounds = present.bounds
            copy.set_value(first.value, skip_validation=True)
        last = members.get(self.time.last(), present) if self.time else present
        # Fixing a variable before discretisation reaches only the times that exist by then.
        if not first.is_variable_type() or (first.fixed and last.fixed and not is_state):
            values = {pyo.value(item, exception=False) for item in (first, last)}
            if len(values) > 1:
                raise InputError(f"{name} changes with time; give it one value, and step it later.")
            copy.fix(to_number(values.pop(), None, name), skip_validation=True)
            registry.instant.parameters[name] = copy

    def hold_unused(self, name: str, copy: Any, *, is_rate: bool) -> None:
        """A variable that no equation holds keeps its value, like a parameter."""
        copy.fix(copy.value or 0.0, skip_validation=True)
        if not is_rate:
            self.registry.instant.parameters[name] = copy

    def declare_state(self, name: str, first: Any, rate: str, start: Any) -> None:
        start = first.value if start is None else start
        self.registry.instant.states[name] = State(
            self.copies[name], self.copies[rate], start, start
        )

    def copy(self, expression: Any) -> Any:
        return replace_expressions(expression, self.swaps)

    def is_momentary(self, expression: Any) -> bool:
        """Whether something without a time index refers to particular times."""
        return any(self.locate(leaf)[1] is not None for leaf in _leaves(expression))

    def check_time_invariant(self, name: str, members: dict[Any, Any]) -> None:
        if None in members:
            return
        texts = {str(self.copy(members[t].expr)) for t in (self.now, self.later) if t in members}
        moments = {self.locate(leaf)[1] for leaf in _leaves(members[self.now].expr)}
        if len(texts) > 1 or moments - {None, self.now}:
            raise InputError(
                f"{name} depends on time itself, or on another time. Add a state with a rate "
                "of 1 as a clock, or a parameter that holds the value."
            )

    def initial_condition(self, name: str, constraint: Any, rates: Any) -> dict[str, Any]:
        for one, other in (constraint.expr.args, constraint.expr.args[::-1]) * constraint.equality:
            if getattr(one, "is_variable_type", bool)() and not self.is_momentary(other):
                state, moment = self.locate(one)
                if state in rates and moment == self.start:
                    return {state: self.copy(other)}
        raise InputError(
            f"{name} holds only at one time, but is no initial condition of a state. Deactivate "
            "it, and give end-point conditions to the optimiser."
        )

    def constrain(self, name: str, constraint: Any) -> None:
        """An inequality becomes a bounded quantity under the constraint's name."""
        registry = self.registry
        if constraint.equality:
            sides = constraint.expr.args[:2]
            registry.equate(registry.root, name, name, *map(self.copy, sides))
            return
        lower, body, upper = constraint.to_bounded_expression()
        gaps = [body - lower] if upper is None else [upper - body]
        gaps += [] if lower is None or upper is None else [body - lower]
        for gap, label in zip(gaps, (name, f"{name}_lower"), strict=False):
            slack = registry.attach(registry.root, f"{label}_slack", pyo.Var(bounds=(0, None)))
            registry.register(f"{label}.slack", slack, None)
            registry.equate(registry.root, label, label, slack, self.copy(gap))


def _leaves(expression: Any) -> list[Any]:
    found: list[Any] = []
    fold(expression, found.append, lambda *_: None, enter_named=True)
    return [leaf for leaf in found if not isinstance(leaf, float)]
