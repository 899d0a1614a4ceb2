"""Functions of Pyomo expressions that both CasADi and the IPOPT executable accept."""

from __future__ import annotations

from pyomo.environ import Expr_if

from rsr_pyomo.modelling.values import Expression

# Added to a flow that is divided by, so that a closed valve leaves every quantity defined.
TRICKLE = 1e-13


def maximum(first: Expression, second: Expression) -> Expression:
    return Expr_if(first >= second, first, second)


def minimum(first: Expression, second: Expression) -> Expression:
    return Expr_if(first <= second, first, second)
