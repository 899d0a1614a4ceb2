"""The few operations in which learned models are written.

A model is written once against `Algebra`, and then runs on NumPy numbers (prediction), on JAX
tracers (training) and on Pyomo expressions (every analysis of a flowsheet).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import root

from rsr_pyomo.errors import SolveError

Array = Any  # a NumPy array of numbers or of Pyomo expressions, or a JAX array
Weights = dict[str, Array]


class Algebra:
    """Arithmetic on NumPy vectors; subclasses carry it over to other kinds of number."""

    xp: Any = np

    def apply(self, function: str, values: Array) -> Array:
        """Apply a function, named as in NumPy, to each entry."""
        return getattr(self.xp, function)(values)

    def softplus(self, values: Array) -> Array:
        return self.xp.logaddexp(0.0, values)

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return self.xp.where(condition, then, otherwise)

    def vector(self, entries: Sequence[Any]) -> Array:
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

    def repeat(
        self, step: Callable[[Array, Any], Array], state: Array, rows: Sequence[Array]
    ) -> Array:
        """Pass a state through ``step`` once for each row of the arrays in ``rows``."""
        for row in zip(*rows, strict=True):
            state = step(state, row)
        return state

    def record(self, step: Callable[[Array, Any], Any], state: Array, rows: Array) -> Array:
        """Like `repeat`, for a step that returns (state, result); stack the results."""
        results = []
        for row in rows:
            state, result = step(state, row)
            results.append(result)
        return np.array(results)


class PyomoAlgebra(Algebra):
    """Arithmetic on vectors of Pyomo expressions; new unknowns go on a unit's `scope`."""

    def __init__(self, scope: Any = None) -> None:
        self._scope, self._numbers = scope, count(1)

    def apply(self, function: str, values: Array) -> Array:
        scalar = abs if function == "abs" else getattr(pyo, function.replace("arc", "a"))
        if isinstance(values, np.ndarray):
            return self.vector([scalar(value) for value in values])
        return scalar(values)

    def softplus(self, values: Array) -> Array:
        return self.apply("log", 1.0 + self.apply("exp", values))

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return pyo.Expr_if(condition, then, otherwise)

    def vector(self, entries: Sequence[Any]) -> Array:
        # np.array would try to iterate over Pyomo's scalar components.
        vector = np.empty(len(entries), dtype=object)
        for place, entry in enumerate(entries):
            vector[place] = entry
        return vector

    def keep(self, values: Array) -> Array:
        return self.solve(lambda unknowns: unknowns - values, np.ones(len(values)))

    def solve(self, residuals: Callable[[Array], Array], guess: Array) -> Array:
        name = f"inner{next(self._numbers)}"
        unknowns = self.vector(
            [self._scope.variable(f"{name}_{k}", guess=float(v)) for k, v in enumerate(guess)]
        )
        for k, gap in enumerate(residuals(unknowns)):
            self._scope.equation(f"{name}_{k}_equation", gap == 0)
        return unknowns


NUMBERS = Algebra()
