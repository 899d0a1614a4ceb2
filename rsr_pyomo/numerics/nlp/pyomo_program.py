"""Any continuous Pyomo model as a CasADi program, in which the model's numbers stay free."""

from __future__ import annotations

import operator

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.base.component import ActiveComponent, ComponentData
from pyomo.core.expr import NumericValue
from pyomo.dae import DerivativeVar

from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.numerics.compile.translate import translate
from rsr_pyomo.numerics.functions import stack
from rsr_pyomo.numerics.linalg import Vector

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


class PyomoProgram:
    """The active constraints and objective of a model, always as a minimisation.

    Mutable Params and fixed variables are the program's parameters. Bounds are read anew by
    `numbers`. Constraints without a free variable are set aside in `settled`.
    """

    def __init__(self, model: BlockData) -> None:
        self._structure = _structure(model)
        objectives = _active(model, pyo.Objective)
        if len(objectives) > 1:
            raise InputError(f"Only one objective may be active, not {listed(objectives)}.")
        self.objective = objectives[0] if objectives else None
        self.sign = -1.0 if objectives and not objectives[0].is_minimizing() else 1.0
        self.variables: list[VarData] = []
        self.parameters: list[NumericValue] = []
        self.constraints: list[ConstraintData] = []
        self.settled: list[ConstraintData] = []
        symbols: dict[int, ca.SX] = {}
        reads_variable = False

        def symbol(item: NumericValue) -> ca.SX:
            nonlocal reads_variable
            free = not item.is_fixed()
            reads_variable |= free
            if id(item) not in symbols:
                symbols[id(item)] = ca.SX.sym(f"v{len(symbols)}")
                (self.variables if free else self.parameters).append(item)
            return symbols[id(item)]

        rows = []
        for constraint in _active(model, pyo.Constraint):
            reads_variable = False
            row = translate(constraint.body, symbol, constraint.name, enter_named=True)
            (self.constraints if reads_variable else self.settled).append(constraint)
            rows += [row] * reads_variable
        cost = sum(translate(goal.expr, symbol, goal.name, enter_named=True) for goal in objectives)
        self.program = {
            "x": stack(symbols[id(item)] for item in self.variables),
            "p": stack(symbols[id(item)] for item in self.parameters),
            "f": ca.densify(stack([self.sign * cost])),
            "g": ca.densify(stack(rows)),
        }

    def describes(self, model: BlockData) -> bool:
        """Tell whether `model` still has these equations, with the same variables fixed."""
        structure = _structure(model)
        return (
            len(structure) == len(self._structure)
            and all(map(operator.is_, structure, self._structure))
            and not any(item.fixed for item in self.variables)
            and all(item.is_fixed() for item in self.parameters)
        )

    def numbers(self) -> dict[str, Vector]:
        """Read the start, the parameters and the bounds from the model."""
        if discrete := [item for item in self.variables if not item.is_continuous()]:
            raise InputError(
                f"IPOPT takes only continuous variables; fix or relax {listed(discrete)}."
            )
        if derivatives := [item for item in self.variables if item.ctype is DerivativeVar]:
            raise InputError(f"Discretise the model first, or fix {listed(derivatives)}.")
        values = [pyo.value(item, exception=False) for item in self.parameters]
        given = np.array(values, dtype=float)
        if unset := [self.parameters[index] for index in np.flatnonzero(np.isnan(given))]:
            raise InputError(f"These are fixed but have no value, or NaN: {listed(unset)}.")
        lbx, ubx = limits(self.variables)
        lbg, ubg = limits(self.constraints)
        start = np.array([item.value or 0.0 for item in self.variables], dtype=float)
        return {"x0": start, "p": given, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}


def limits(items: list[VarData] | list[ConstraintData]) -> tuple[Vector, Vector]:
    """Read the lower and upper bounds of variables or constraints."""
    lower = [-np.inf if (bound := item.lb) is None else bound for item in items]
    upper = [np.inf if (bound := item.ub) is None else bound for item in items]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def _active(model: BlockData, kind: type) -> list[ComponentData]:
    return list(model.component_data_objects(kind, active=True))


def _structure(model: BlockData) -> list[object]:
    """List the objects that define the equations. Pyomo replaces an expression, never edits it."""
    for kind in model.collect_ctypes(active=True):
        foreign = issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD
        if foreign and (found := _active(model, kind)):
            raise InputError(
                f"IPOPT cannot take an active {kind.__name__} ({listed(found)}). Transform the "
                "model first, as 'network.expand_arcs' does for Arcs, or deactivate it."
            )
    objectives = _active(model, pyo.Objective)
    named = model.model().component_data_objects((pyo.Expression, pyo.Objective))
    items = [*objectives, *_active(model, pyo.Constraint), *named]
    return [*items, *(item.expr for item in items), *(goal.sense for goal in objectives)]
