"""The few operations in which learned models are written.

A model is written once against `Algebra`, and then runs on NumPy numbers (prediction), on JAX
tracers (training) and on Pyomo expressions (every analysis of a flowsheet).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import root

from rsr_pyomo.errors import SolveError
from rsr_pyomo.units.base.unit import Builder

if TYPE_CHECKING:
    import jax

# A NumPy array may hold Pyomo expressions. `apply` and `choose` take single entries as well.
Array: TypeAlias = "np.ndarray | jax.Array"
Weights: TypeAlias = dict[str, Array]
Arrays: TypeAlias = Sequence[Array]
Transition: TypeAlias = Callable[[Array, Arrays], Array]  # from a state and a row, the next state
Recorder: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]  # it gives a result as well


class Algebra:
    """Arithmetic on NumPy vectors; subclasses carry it over to other kinds of number."""

    xp = np

    def apply(self, function: str, values: Array) -> Array:
        """Apply a function, named as in NumPy, to each entry."""
        return getattr(self.xp, function)(values)

    def softplus(self, values: Array) -> Array:
        return self.xp.logaddexp(0.0, values)

    def choose(self, condition: Array, then: Array, otherwise: Array) -> Array:
        """Give `then` where the condition holds, and `otherwise` elsewhere."""
        return self.xp.where(condition, then, otherwise)

    def vector(self, entries: Sequence[object]) -> Array:
        return self.xp.array(entries, dtype=float)

    def join(self, *vectors: Array) -> Array:
        return self.xp.concatenate(vectors)

    def keep(self, values: Array) -> Array:
        """Mark an intermediate result that is used many times."""
        return values

    def solve(self, residuals: Callable[[Array], Array], guess: Array) -> Array:
        """Find the vector at which the residuals vanish."""
        found = root(residuals, guess, tol=1e-13)
        if not np.abs(found.fun).max() < 1e-7:
            raise SolveError("The hybrid model's algebraic equations have no solution here.")
        return found.x

    def repeat(self, step: Transition, state: Array, rows: Arrays) -> Array:
        """Pass a state through ``step`` once for each row of the arrays in ``rows``."""
        for row in zip(*rows, strict=True):
            state = step(state, row)
        return state

    def record(self, step: Recorder, state: Array, rows: Array) -> Array:
        """Pass a state through a step that returns (state, result), and stack the results."""
        results = []
        for row in rows:
            state, result = step(state, row)
            results.append(result)
        return np.array(results)


class PyomoAlgebra(Algebra):
    """Arithmetic on vectors of Pyomo expressions, for the unit that `b` builds."""

    def __init__(self, b: Builder) -> None:
        self._builder, self._numbers = b, count(1)

    def apply(self, function: str, values: Array) -> Array:
        scalar = abs if function == "abs" else getattr(pyo, function.replace("arc", "a"))
        if isinstance(values, np.ndarray):
            return self.vector([scalar(value) for value in values])
        return scalar(values)

    def softplus(self, values: Array) -> Array:
        return self.apply("log", 1.0 + self.apply("exp", values))

    def choose(self, condition: Array, then: Array, otherwise: Array) -> Array:
        return pyo.Expr_if(condition, then, otherwise)

    def vector(self, entries: Sequence[object]) -> Array:
        # np.array would try to iterate over Pyomo's scalar components.
        vector = np.empty(len(entries), dtype=object)
        for place, entry in enumerate(entries):
            vector[place] = entry
        return vector

    def keep(self, values: Array) -> Array:
        """Give the values variables of their own, so that expressions which use them stay small."""
        return self.solve(lambda unknowns: unknowns - values, np.ones(len(values)))

    def solve(self, residuals: Callable[[Array], Array], guess: Array) -> Array:
        """Declare the unknowns and their equations, which are then solved with the flowsheet."""
        name = f"inner{next(self._numbers)}"
        unknowns = self.vector(
            [self._builder.variable(f"{name}_{k}", guess=float(v)) for k, v in enumerate(guess)]
        )
        for k, gap in enumerate(residuals(unknowns)):
            self._builder.equation(f"{name}_{k}_equation", gap == 0)
        return unknowns


NUMBERS = Algebra()
