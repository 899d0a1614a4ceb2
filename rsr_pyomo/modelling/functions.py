"""Functions of Pyomo expressions that both CasADi and the IPOPT executable accept."""

from __future__ import annotations

from pyomo.environ import Expr_if

from rsr_pyomo.modelling.values import Expression

# Added to the flow in a balance, so that a closed valve leaves it a solution; no real flow is as
# small. It is lost in rounding, so a flow that is divided by takes `units.base.unit.trickle`.
TRICKLE = 1e-40


def maximum(first: Expression, second: Expression) -> Expression:
    return Expr_if(first >= second, first, second)


def minimum(first: Expression, second: Expression) -> Expression:
    return Expr_if(first <= second, first, second)
