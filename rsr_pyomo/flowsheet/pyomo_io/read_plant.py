"""One instant of a user's own Pyomo model, algebraic or undiscretised ``pyomo.dae``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import replace_expressions
from pyomo.dae import DerivativeVar

from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.pyomo_io.time_probing import Members, Timeline, time_dependence
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.registry import Registry, leaves
from rsr_pyomo.modelling.values import Expression, Range
from rsr_pyomo.numerics.compile.instant import State

Imported = Callable[[Registry], "Reader"]
AT_REST = "at rest"  # the start of a state whose rate is 0 at first


def prepare(model: pyo.Block | Imported) -> Imported:
    """Make what a flowsheet keeps of a Pyomo model, to read it again at each assembly.

    A reader that is prepared already, as for an optimal-control problem, is kept as it is.
    """
    return model if isinstance(model, partial) else partial(Reader, Timeline(model))


class Reader:
    """Copies a model's components into the registry, under their names without the time.

    `copies` holds the one variable that stands for each name at all times, and `swaps` leads from
    the id of each original member to it.
    """

    def __init__(self, timeline: Timeline, registry: Registry) -> None:
        self.timeline, self.registry = timeline, registry
        self.variables = timeline.collect(pyo.Param, pyo.Var, DerivativeVar)
        self.copies: dict[str, pyo.Var] = {}
        self.swaps: dict[int, pyo.Var] = {}
        self.rates: dict[str, str] = {}  # the name of each state's derivative
        self.starts: dict[str, Any] = {}
        self.used: set[int] = set()  # ids of the copies that the equations hold
        self.conditions: list[tuple[str, Expression]] = []  # relations that hold at single times

    def read(self) -> None:
        self.declare_all()
        for name, members in self.timeline.collect(pyo.Constraint).items():
            self.read_constraint(name, members)
        self.follow_bounds()
        self.declare_clock()
        for name, members in self.timeline.collect(pyo.Expression, pyo.Objective).items():
            self.read_expression(name, members)
        self.complete()

    def declare_all(self) -> None:
        self.pair_derivatives()
        for name, members in self.variables.items():
            self.declare(name, members)
        if self.timeline.clock is not None:
            self.swaps[id(self.timeline.clock)] = self.new_variable(self.timeline.time.name)

    def follow_bounds(self) -> None:
        """Turn each bound that contains a parameter into an inequality, so that it moves along."""
        for name, members in self.variables.items():
            copy = self.copies[name]
            if copy.fixed or id(copy) not in self.used:
                continue
            for side, sign in (("lower", 1), ("upper", -1)):
                bounds = [getattr(item, side) for item in members.values()]
                moving = [bound for bound in bounds if bound is not None and self.can_move(bound)]
                if moving and getattr(copy, side) is not None:
                    setattr(copy, side, None)
                    constraint = pyo.Constraint(expr=(0, sign * (copy - moving[0]), None))
                    constraint.construct()
                    self.read_inequality(f"{name}_{side}_bound", constraint)

    def can_move(self, bound: Expression) -> bool:
        """Tell whether a bound must follow the parameters in it."""
        return bool(leaves(bound))

    def declare_clock(self) -> None:
        """Make time a state, but only if an equation uses it: that rules out a steady state."""
        clock = self.swaps.get(id(self.timeline.clock))
        if id(clock) in self.used:
            name = self.timeline.time.name
            self.accumulate(name, clock, 1.0, self.timeline.start)
            self.registry.never_steady = f"its equations depend on the time, {name}"

    def accumulate(self, name: str, state: pyo.Var, rate: Expression, start: float) -> None:
        """Declare a state that is no variable of the user's model, and that grows at `rate`."""
        slope = self.new_variable(f"{name}_rate")
        self.registry.register(name, state, None)
        self.registry.equate(self.registry.root, name, name, slope, rate)
        self.registry.instant.states[name] = State(state, slope, start, start)

    def complete(self) -> None:
        """Declare the states, and refuse any condition at a single time that is left over."""
        self.declare_states()
        if self.conditions:
            raise InputError(
                f"{self.conditions[0][0]} holds only at single times, but is no initial condition "
                "of a state. If it is an end condition, pass the model to optimize_trajectory, or "
                "deactivate it; if it should hold at all times, index it by time, with a rule."
            )
        self.hold_unused()

    def pair_derivatives(self) -> None:
        """Find the name of each state's rate.

        A second derivative is the rate of the first, which is made if the model left it out.
        """
        orders: dict[str, dict[int, str]] = {}
        for name, members in self.variables.items():
            item = next(iter(members.values()))
            if isinstance(component := item.parent_component(), DerivativeVar):
                state = self.timeline.locate(component.get_state_var()[item.index()])[0]
                orders.setdefault(state, {})[len(component.get_continuousset_list())] = name
        for state, by_order in orders.items():
            for order in range(1, max(by_order) + 1):
                self.rates[state] = state = by_order.get(order, f"d{state}_dt")
                if state not in self.variables:
                    self.copies[state] = self.new_variable(state)

    def new_variable(self, name: str, **options: float | Range) -> pyo.Var:
        return self.registry.attach(self.registry.root, name, pyo.Var(**options))

    def declare(self, name: str, members: Members) -> None:
        """Copy a variable or Param, and note what is fixed or bounded only at some times."""
        timeline = self.timeline
        present = timeline.present(members)
        if present is None:  # it exists in the block of one time only
            present = next(iter(members.values()))
        first, last = (members.get(moment, present) for moment in (timeline.start, timeline.end))
        copy = self.copies[name] = self.new_variable(name)
        self.swaps |= {id(item): copy for item in members.values()}
        is_rate = name in self.rates.values()
        if not is_rate:
            unit = present.parent_component().get_units()
            label = None if unit is None else str(unit).replace("dimensionless", "")
            self.registry.register(name, copy, label)
        if not first.is_variable_type():
            self.hold_constant(name, list(members.values()))
            return
        if not first.is_continuous() and not first.fixed:
            raise InputError(f"{name} is an integer variable; only continuous ones are solved.")
        copy.set_value(first.value or 0.0 if is_rate else first.value, skip_validation=True)
        if any(members.get(moment, present).bounds != present.bounds for moment in timeline.probes):
            raise time_dependence(f"A bound of {name}")
        # What is fixed or bounded before discretisation reaches only the times that exist by then.
        copy.bounds = (
            _common(max, present.lb, _loosest(min, first.lb, last.lb)),
            _common(min, present.ub, _loosest(max, first.ub, last.ub)),
        )
        if first.fixed and last.fixed and name not in self.rates and not is_rate:
            self.hold_constant(name, [item for item in members.values() if item.fixed])
            return
        for moment, item in members.items():
            if item.fixed and moment != timeline.start:
                self.conditions.append((item.name, pyo.inequality(item.value, item, item.value)))
        if not last.fixed and last.bounds not in (copy.bounds, (None, None)):
            self.conditions.append((last.name, pyo.inequality(last.lb, last, last.ub)))
        if first.fixed:
            self.take_start(name, first.value)

    def hold_constant(self, name: str, items: list[ComponentData]) -> None:
        values = {pyo.value(item, exception=False) for item in items}
        if len(values) > 1:
            raise InputError(f"{name} changes with time; give it one value, and step it later.")
        self.hold(name, to_number(values.pop(), None, name))
        if _is_whole(items[0]):  # so that whatever moves it can say that it ignores this
            self.copies[name].domain = pyo.Integers

    def hold(self, name: str, value: float) -> None:
        """Fix a copy at a value, which makes it a parameter."""
        self.copies[name].fix(value, skip_validation=True)
        self.registry.instant.parameters[name] = self.copies[name]

    def take_start(self, name: str, value: Expression) -> bool:
        """Note a value at the first time if it says where a state starts, and tell if it did."""
        if name in self.rates and name not in self.starts:
            self.starts[name] = value
            return True
        state = next((state for state, rate in self.rates.items() if rate == name), None)
        if state is not None and isinstance(value, int | float) and value == 0:
            self.starts.setdefault(state, AT_REST)
            return True
        return False

    def copy(self, expression: Expression) -> Expression:
        return replace_expressions(expression, self.swaps)

    def swaps_at(self, moment: float | None) -> dict[int, Expression]:
        """Give the swaps, with a definite time in place of the clock."""
        clock = self.timeline.clock
        return self.swaps if clock is None or moment is None else self.swaps | {id(clock): moment}

    def use(self, expression: Expression) -> Expression:
        """Copy an expression, and note that the equations use its variables."""
        expression = self.copy(expression)
        self.used |= {id(leaf) for leaf in leaves(expression)}
        return expression

    def read_constraint(self, name: str, members: Members) -> None:
        timeline = self.timeline
        present = timeline.present(members)
        if present is None or (None in members and timeline.moments(present.expr)):
            if set(members) & set(timeline.inner):
                raise time_dependence(name)
            exceptions = list(members.values())
        else:
            exceptions = self.differing_ends(name, members)
            if present.equality:
                sides = map(self.use, present.expr.args[:2])
                self.registry.equate(self.registry.root, name, name, *sides)
            else:
                self.read_inequality(name, present)
        for constraint in exceptions:
            if not self.initial_condition(constraint):
                self.conditions.append((constraint.name, constraint.expr))

    def differing_ends(self, name: str, members: Members) -> list[ConstraintData]:
        """Give the members at the two ends that differ from the rule; refuse any other change."""
        timeline = self.timeline
        if None in members:
            return []
        texts = {moment: str(self.copy(item.expr)) for moment, item in members.items()}
        usual = texts[timeline.now]
        others = timeline.moments(members[timeline.now].expr) - {timeline.now}
        if others or any(texts.get(moment) != usual for moment in timeline.inner):
            raise time_dependence(name)
        return [members[moment] for moment, text in texts.items() if text != usual]

    def initial_condition(self, constraint: ConstraintData) -> bool:
        """Take a constraint as a state's initial condition if it is one, and tell if it was."""
        timeline = self.timeline
        sides = constraint.expr.args[:2] if constraint.equality else ()
        for one, other in zip(sides, sides[::-1], strict=True):
            if getattr(one, "is_variable_type", bool)() and not timeline.moments(other):
                name, moment = timeline.locate(one)
                start = replace_expressions(other, self.swaps_at(moment))
                if moment == timeline.start and self.take_start(name, start):
                    return True
        return False

    def read_inequality(self, name: str, constraint: ConstraintData) -> None:
        """Turn an inequality into a slack that is at least 0, under the constraint's name."""
        lower, body, upper = constraint.to_bounded_expression()
        gaps = [] if upper is None else [upper - body]
        gaps += [] if lower is None else [body - lower]
        for gap, label in zip(gaps, (name, f"{name}_lower"), strict=False):
            slack = self.new_variable(f"{label}_slack", bounds=(0, None))
            self.registry.register(f"{label}.slack", slack, None)
            self.registry.equate(self.registry.root, label, label, slack, self.use(gap))

    def read_expression(self, name: str, members: Members) -> None:
        item = self.timeline.present(members)
        if item is None or item.expr is None or (None in members and self.timeline.moments(item)):
            return
        try:
            self.differing_ends(name, members)
        except InputError:
            return  # it cannot be a name; an equation that holds it is refused by itself
        expression, clock = self.copy(item.expr), self.swaps.get(id(self.timeline.clock))
        if id(clock) in self.used or not any(leaf is clock for leaf in leaves(expression)):
            self.define(name, expression)

    def define(self, name: str, expression: Expression) -> None:
        copy = self.registry.attach(self.registry.root, name, pyo.Expression(expr=expression))
        self.registry.register(name, copy, None)

    def states(self) -> list[str]:
        """List the variables whose derivative some equation uses, since only those are states."""
        for name, rate in reversed(self.rates.items()):
            if id(self.copies[rate]) in self.used:
                self.used.add(id(self.copies[name]))
        return [name for name, rate in self.rates.items() if id(self.copies[rate]) in self.used]

    def declare_states(self) -> None:
        states = self.states()
        for name in states:
            rate = self.rates[name]
            state, slope = self.copies[name], self.copies[rate]
            self.registry.register(rate, slope, None)
            if rate in states or slope.fixed:  # a rate must be an unknown of its own
                slope = self.new_variable(f"{name}_rate", initialize=0.0)
                label = f"the rate of {name}"
                self.registry.equate(self.registry.root, label, label, slope, self.copies[rate])
            start = self.start_of(name)
            self.registry.instant.states[name] = State(state, slope, start, start)

    def start_of(self, name: str) -> Expression | None:
        start = self.starts.get(name, self.copies[name].value)
        return None if start is AT_REST else start

    def hold_unused(self) -> None:
        """Keep each variable that no equation uses at its value, like a parameter."""
        for name, copy in self.copies.items():
            if not copy.fixed and id(copy) not in self.used:
                self.hold(name, copy.value or 0.0)
                if name in self.rates.values():
                    self.registry.register(name, copy, None)


def within_bounds(variable: pyo.Var, value: float) -> float:
    """Give the value, or the variable's bound if it lies beyond that."""
    value = value if variable.lb is None else max(value, variable.lb)
    return value if variable.ub is None else min(value, variable.ub)


def _is_whole(item: ComponentData) -> bool:
    """Tell whether a variable or a Param can only take whole numbers."""
    if item.is_variable_type():
        return bool(item.is_integer())
    domain = item.parent_component().domain
    return domain is pyo.Boolean or (isinstance(domain, pyo.RangeSet) and domain.isdiscrete())


def _loosest(pick: Callable[..., float], *bounds: float | None) -> float | None:
    """Pick the loosest of some bounds, which is None if one of them is open."""
    return None if None in bounds else pick(bounds)


def _common(pick: Callable[..., float], *bounds: float | None) -> float | None:
    """Pick the tightest of some bounds, which is None only if all are open."""
    return pick((bound for bound in bounds if bound is not None), default=None)
