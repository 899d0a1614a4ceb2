"""A nonlinear program built from small terms, each differentiated once and used many times.

Variables and parameters are *slots* of one vector. A term is a symbolic expression together
with *bindings*, pairs of a symbol and the slots that it reads: an array of shape
``(instances, len(symbol))``, or ``(len(symbol),)`` if all instances read the same slots.
Set-up time thus follows the size of one instant of the model, not the length of a horizon.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .arrays import Indices, Vector
from .assembly import Term, assemble
from .ipopt import IN_PROCESS, Ipopt, Outcome, check_solver

Bindings: TypeAlias = Sequence[tuple[ca.SX, Indices]]
Shape: TypeAlias = int | tuple[int, ...]


class Problem:
    """Declare slots, rows and terms; then change numbers and `solve` as often as needed.

    All arrays are in the model's own units and are indexed by slots or rows. `values` holds the
    parameters and the start, and after a successful solve the solution. Terms can be added
    after a solve; the program is then assembled again.
    """

    def __init__(
        self, *, solver: str = IN_PROCESS, options: Mapping[str, Any] | None = None
    ) -> None:
        self.values, self.lower, self.upper, self.scale, self.duals = np.empty((5, 0))
        self.row_lower, self.row_upper, self.row_scale, self.row_duals = np.empty((4, 0))
        self.row_values = np.empty(0)
        self.free = np.empty(0, dtype=bool)
        self._row_names: list[tuple[Indices, Callable[..., str]]] = []
        self._terms: list[Term] = []
        self._solver = check_solver(solver)
        self._options = options
        self._ipopt: Ipopt | None = None

    def variables(
        self,
        shape: Shape,
        value: ArrayLike = 0.0,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        scale: ArrayLike = 1.0,
    ) -> Indices:
        """New unknowns; `scale` is their usual size."""
        return self._extend(
            shape, values=value, lower=lower, upper=upper, scale=scale, duals=0.0, free=True
        )

    def parameters(self, shape: Shape, value: ArrayLike = 0.0) -> Indices:
        slots = self.variables(shape, value)
        self.free[slots] = False
        return slots

    def rows(
        self,
        shape: Shape,
        name: Callable[..., str],
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
    ) -> Indices:
        """New constraints, empty until terms are added. `name` describes one by its indices."""
        rows = self._extend(
            shape, row_lower=lower, row_upper=upper, row_scale=scale, row_duals=0.0, row_values=0.0
        )
        self._row_names.append((rows, name))
        return rows

    def add(self, rows: Indices, expression: ca.SX, bindings: Bindings) -> None:
        """Add each instance of `expression` to its rows; instances may share rows."""
        if expression.numel() and np.size(rows):
            self._terms.append(Term(rows, expression, bindings))
            self._ipopt = None

    def minimize(self, expression: ca.SX, bindings: Bindings) -> None:
        """Add every instance of a scalar `expression` to the objective."""
        self.add(np.array([Term.OBJECTIVE]), expression, bindings)

    def solve(self, *, warm: bool = False) -> Outcome:
        """Solve from `values` (and the duals, if `warm`). A failure changes nothing."""
        free, scale = self.free, self.scale[self.free]
        if self._ipopt is None:
            program, derivatives = assemble(self._terms, free, self.scale, self.row_scale)
            self._ipopt = Ipopt(
                program, derivatives=derivatives, options=self._options, solver=self._solver
            )
        outcome = self._ipopt.solve(
            warm=warm,
            x0=self.values[free] / scale,
            p=self.values[~free],
            lbx=self.lower[free] / scale,
            ubx=self.upper[free] / scale,
            lbg=self.row_lower / self.row_scale,
            ubg=self.row_upper / self.row_scale,
            lam_x0=self.duals[free] * scale,
            lam_g0=self.row_duals * self.row_scale,
        )
        if outcome.ok:
            self.values[free] = np.clip(outcome.x * scale, self.lower[free], self.upper[free])
            self.duals[free] = outcome.lam_x / scale
            self.row_values = outcome.g * self.row_scale
            self.row_duals = outcome.lam_g / self.row_scale
        return outcome

    def explain(self, outcome: Outcome) -> str:
        """Why a solve failed: IPOPT's status, and the constraint that is furthest from holding."""
        status = f"IPOPT stopped with '{outcome.status.replace('_', ' ').lower()}'"
        reached: Vector = outcome.g * self.row_scale
        miss = np.maximum(self.row_lower - reached, reached - self.row_upper)
        relative = np.where(np.isnan(miss), np.inf, miss / self.row_scale)
        if relative.max(initial=0.0) < 1e-6:
            return status
        worst = int(np.argmax(relative))
        rows, name = next(block for block in self._row_names if worst in block[0])
        how = "cannot be evaluated" if np.isnan(miss[worst]) else f"is missed by {miss[worst]:.3g}"
        return f"{status}; {name(*np.argwhere(rows == worst)[0])} {how}"

    def _extend(self, shape: Shape, **columns: ArrayLike) -> Indices:
        for attribute, column in columns.items():
            before = getattr(self, attribute)
            setattr(self, attribute, np.append(before, np.broadcast_to(column, shape)))
        self._ipopt = None
        return len(before) + np.arange(np.prod(shape), dtype=np.int64).reshape(shape)
