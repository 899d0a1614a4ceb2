"""A ``pyomo.dae`` model that states a whole optimal-control problem."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import replace_expressions
from pyomo.dae import Integral
from scipy import sparse
from scipy.sparse import csgraph

from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.flowsheet.pyomo_io.read_plant import Reader, within_bounds
from rsr_pyomo.flowsheet.pyomo_io.time_probing import Timeline, time_dependence
from rsr_pyomo.modelling.registry import Registry, leaves
from rsr_pyomo.modelling.values import Expression, Range
from rsr_pyomo.numerics.compile.instant import Equation
from rsr_pyomo.numerics.compile.structure import coefficients
from rsr_pyomo.numerics.compile.translate import translate


class ProblemReader(Reader):
    """Sorts a model into a plant and what is asked of it.

    Variables that the equations leave free become parameters: the `inputs` if they have a time
    index, else the `free` ones. Those in `chosen` do so first. An ``Integral`` becomes a state.
    With `as_stated`, the model's own objective is read, and a state without an initial condition
    starts where it is best, as it would in Pyomo.
    """

    def __init__(
        self, timeline: Timeline, chosen: Collection[str], as_stated: bool, registry: Registry
    ) -> None:
        super().__init__(timeline, registry)
        if timeline.time is None:
            raise InputError("The model has no ContinuousSet; `optimize` takes steady problems.")
        self.chosen, self.as_stated = chosen, as_stated
        self.duration = timeline.end - timeline.start
        self.inputs: list[str] = []
        self.free: list[str] = []
        self.limits: dict[str, Range] = {}
        self.final: dict[str, Range] = {}
        self.objective, self.maximize = "", False
        self.integrals: dict[int, Expression] = {}

    def declare_all(self) -> None:
        super().declare_all()
        for name, members in self.timeline.collect(Integral).items():
            total = self.new_variable(name)
            self.accumulate(name, total, self.use(self.integrand(name, members[None])), 0.0)
            self.swaps[id(members[None])] = self.integrals[id(members[None])] = total

    def integrand(self, name: str, integral: Integral) -> Expression:
        """Give what an integral sums, and refuse one whose form changes with time."""
        times, means = sorted(self.timeline.probes), self.timeline.integrand(integral)
        early, late = [
            float(translate(self.copy(item), lambda leaf: 1 + id(leaf) % 997 / 997, name))
            for item in means
        ]
        other_times = self.timeline.moments(means[0]) - set(times[:2])
        if other_times or not np.allclose(early, late, rtol=1e-9, atol=0, equal_nan=True):
            raise time_dependence(name)
        return means[0]

    def can_move(self, bound: Expression) -> bool:
        """Let a bound move only with a chosen name, since numbers suit the optimiser better."""
        return any(self.timeline.locate(leaf)[0] in self.chosen for leaf in leaves(bound))

    def read_inequality(self, name: str, constraint: ConstraintData) -> None:
        for label, body, limits in _ranges(name, constraint):
            self.define(label, self.use(body))
            self.limits[label] = limits

    def complete(self) -> None:
        objective = self.find_objective() if self.as_stated else None
        for expression in (*(relation for _, relation in self.conditions), objective):
            if expression is not None:
                self.use(expression)
        for rate in self.rates.values():
            if rate in self.chosen or self.copies[rate].bounds != (None, None):
                self.used.add(id(self.copies[rate]))
        self.choose_decisions()
        self.declare_states()
        for name, relation in self.conditions:
            self.read_condition(name, relation)
        if objective is not None and self.objective not in self.registry.instant.quantities:
            self.define(self.objective, self.at_the_ends(self.objective, objective))
        self.hold_unused()

    def find_objective(self) -> Expression:
        found = list(self.timeline.model.component_data_objects(pyo.Objective, active=True))
        if len(found) != 1:
            raise InputError(
                f"The model needs one active Objective, but has {listed(found) or 'none'}. "
                "Or give maximize, minimize or objectives."
            )
        self.objective, self.maximize = found[0].name, not found[0].is_minimizing()
        return found[0].expr

    def choose_decisions(self) -> None:
        """Make inputs or free parameters of the variables that no equation determines."""
        states = self.states()
        unknown = [
            name
            for name, copy in self.copies.items()
            if not copy.fixed and id(copy) in self.used and name not in states
        ]
        open_names = [name for name in unknown if name not in self.chosen]
        determined = self.match(open_names)
        for name in unknown:
            if name not in determined:
                timed = self.is_timed(name)
                self.hold(name, _guess(self.copies[name], 0.0 if timed else 1.0))
                (self.inputs if timed else self.free).append(name)

    def is_timed(self, name: str) -> bool:
        return None not in self.variables.get(name, {})

    def match(self, names: list[str]) -> set[str]:
        """Find which names the equations determine, by the matching of the least `cost`."""
        numbers = {id(self.copies[name]): k for k, name in enumerate(names)}
        own = {id(state.rate) for state in self.registry.instant.states.values()}
        equations = [e for e in self.registry.instant.equations if id(e.left) not in own]
        graph = sparse.lil_array((len(equations), len(names)))
        for row, equation in enumerate(equations):
            for k, slope in coefficients(equation, lambda item: numbers.get(id(item))).items():
                graph[row, k] = self.cost(names[k], equation, slope)
        if not graph.nnz:
            return set()
        try:
            columns = csgraph.min_weight_full_bipartite_matching(graph.tocsr())[1]
        except ValueError:  # too many equations, which compiling will explain
            columns = csgraph.maximum_bipartite_matching(graph.tocsr(), perm_type="column")
        return {names[k] for k in columns if k >= 0}

    def cost(self, name: str, equation: Equation, slope: float) -> float:
        """Rate how unlikely it is that an equation is meant to determine a variable.

        Rates come first, then what stands alone on a side, has a constant slope or lacks a bound.
        """
        copy = self.copies[name]
        if name in self.rates.values():
            return 1 if None in copy.bounds else 2
        alone = 10 if equation.left is copy else 14 if equation.right is copy else 20
        varying, bounded = not math.isfinite(slope), None not in copy.bounds
        return alone + 10 * varying + 5 * bounded + 1000 * (not self.is_timed(name))

    def start_of(self, name: str) -> Expression | None:
        if name in self.starts or not self.as_stated:
            return super().start_of(name)
        label, state = f"initial_{name}", self.copies[name]
        first = self.variables.get(name, {}).get(self.timeline.start, state)
        start = self.starts[name] = self.new_variable(label, bounds=first.bounds)
        start.fix(_guess(first, 0.0), skip_validation=True)
        self.registry.register(label, start, None)
        self.registry.instant.parameters[label] = start
        self.free.append(label)
        return start

    def read_condition(self, name: str, relation: Expression) -> None:
        """Turn a relation that holds at one end of the horizon into limits on final values."""
        places = {self.timeline.locate(leaf) for leaf in leaves(relation)}
        if all(key in self.inputs and moment == self.timeline.start for key, moment in places):
            return  # an input's value at the very first instant has no effect
        constraint = pyo.Constraint(expr=self.at_the_ends(name, relation))
        constraint.construct()
        for label, body, limits in _ranges(name, constraint):
            self.define(label, body)
            self.final[label] = limits

    def at_the_ends(self, name: str, expression: Expression) -> Expression:
        """Rewrite an expression of the first and last times in final values and parameters."""
        expression = replace_expressions(expression, self.integrals)
        states = self.registry.instant.states
        starts: dict[int, Expression] = {}
        for leaf in leaves(expression):
            key, moment = self.timeline.locate(leaf)
            if moment in (None, self.timeline.end):
                continue
            if self.swaps[id(leaf)].fixed and key not in self.inputs:  # the same at all times
                continue
            if moment != self.timeline.start or key not in states or states[key].initial is None:
                raise InputError(
                    f"{name} refers to {leaf.name}, but only the last time, and states at the "
                    "first, can be singled out. Write a sum over time as an Integral, and a "
                    "constraint for all times with a rule."
                )
            starts[id(leaf)] = states[key].initial
        moment = max(self.timeline.moments(expression), default=None)
        return replace_expressions(expression, self.swaps_at(moment) | starts)


def _ranges(name: str, constraint: ConstraintData) -> Iterator[tuple[str, Expression, Range]]:
    """Yield a constraint as named quantities with numbers for their limits.

    A limit that contains a parameter is subtracted from the quantity.
    """
    lower, body, upper = constraint.to_bounded_expression()
    if not any(leaves(side) for side in (lower, upper) if side is not None):
        yield name, body, (constraint.lb, constraint.ub)
    elif constraint.equality:
        yield name, body - upper, (0.0, 0.0)
    else:
        if upper is not None:
            yield name, body - upper, (None, 0.0)
        if lower is not None:
            yield name if upper is None else f"{name}_lower", body - lower, (0.0, None)


def _guess(variable: pyo.Var, default: float) -> float:
    """Give a variable's value, else the middle of its bounds, else `default`, within its bounds."""
    low, high = variable.bounds
    value = variable.value
    if value is None:
        value = default if low is None or high is None else (low + high) / 2
    return float(within_bounds(variable, value))
