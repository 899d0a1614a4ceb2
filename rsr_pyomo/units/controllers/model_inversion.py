"""Copies of the model's equations that predict a state's rate of change at other inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import casadi as ca
import pyomo.environ as pyo

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.registry import Registry, leaves, replaced
from rsr_pyomo.modelling.values import Expression, Symbolic
from rsr_pyomo.numerics.compile.instant import Equation
from rsr_pyomo.numerics.compile.structure import Structure
from rsr_pyomo.numerics.compile.translate import translate


class Response:
    """How the `rate` of a state responds to a `cause`, which is a parameter or another state.

    Each call writes a copy of those equations that lie between the two. `assumed` gives, by id,
    what the copies use in place of some parameters. The model must be complete.
    """

    def __init__(
        self,
        registry: Registry,
        block: pyo.Block,
        rate: Symbolic,
        cause: Symbolic,
        assumed: Mapping[int, Expression],
    ) -> None:
        self._registry, self._block, self._assumed = registry, block, assumed
        self._rate, self._cause = rate, cause
        structure = Structure(registry.instant, relax=False)
        self._definitions: dict[int, tuple[pyo.Var, Equation]] = {}  # all that the rate needs
        self._reads: dict[int, set[int]] = {}
        waiting = [structure.number(rate)]
        while waiting:
            number = waiting.pop()
            item = None if number is None else structure.variables[number]
            if number not in structure.row_of or item is cause or id(item) in self._definitions:
                continue
            row = structure.row_of[number]
            equation = structure.equations[row]
            self._definitions[id(item)] = (item, equation)
            sides = (leaves(side, enter_named=False) for side in (equation.left, equation.right))
            self._reads[id(item)] = {id(leaf) for side in sides for leaf in side}
            waiting += structure.rows[row]
        self._affected = self._reached_from({id(cause)})
        self._copied = self._reached_from({id(cause), *assumed})

    def _reached_from(self, sources: set[int]) -> list[int]:
        """Give the ids of the definitions that depend on any of the sources."""
        found = set(sources)
        while new := {key for key, reads in self._reads.items() if reads & found} - found:
            found |= new
        return [key for key in self._definitions if key in found]

    @property
    def exists(self) -> bool:
        """Whether the cause reaches the rate without passing through another state."""
        return bool(self._affected)

    @property
    def linear(self) -> bool:
        """Whether the equations between the two are linear in the cause."""
        symbols: dict[int, ca.SX] = {}

        def symbol(item: object) -> ca.SX:
            return symbols.setdefault(id(item), ca.SX.sym("item"))

        equations = (self._definitions[key][1] for key in self._affected)
        residuals = [
            translate(left, symbol, name) - translate(right, symbol, name)
            for name, left, right in equations
        ]
        varying = [symbols[key] for key in (id(self._cause), *self._affected)]
        return bool(ca.is_linear(ca.vertcat(*residuals), ca.vertcat(*varying)))

    def at(self, value: Expression) -> Expression:
        """Give the rate that the state would have if the cause had this value."""
        registry, swaps = self._registry, {**self._assumed, id(self._cause): value}
        for key in self._copied:
            item = self._definitions[key][0]
            guess = item.value if item.is_variable_type() else None
            swaps[key] = registry.attach(self._block, "predicted", pyo.Var(initialize=guess))
        for key in self._copied:
            name, left, right = self._definitions[key][1]
            left, right = replaced(left, swaps), replaced(right, swaps)
            if key == id(self._rate):
                left, right = swaps[key], _root(left - right, swaps[key], name)
            label = f"{self._block.name}'s model of {name}"
            registry.equate(self._block, "prediction", label, left, right)
        return swaps[id(self._rate)]


def _root(residual: Expression, unknown: Expression, name: str) -> Expression:
    """Solve a balance for its rate, which spares the solvers an algebraic unknown."""
    symbol = ca.SX.sym("rate")
    form = translate(residual, lambda item: symbol if item is unknown else ca.SX.sym("item"), name)
    if not ca.is_linear(ca.SX(form), symbol):
        raise InputError(f"{name} is not linear in its rate of change.")
    return invert(lambda value: replaced(residual, {id(unknown): value}), 0.0, 0.0, 1.0)


def invert(
    linear: Callable[[Expression], Expression],
    wanted: Expression,
    first: Expression,
    second: Expression,
) -> Expression:
    """Find where a linear function has the wanted value, from its values at two points."""
    here, there = linear(first), linear(second)
    return first + (wanted - here) * (second - first) / (there - here)
