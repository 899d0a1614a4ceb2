"""Functions of Pyomo expressions that both back ends accept."""

from __future__ import annotations

from typing import Any

from pyomo.environ import Expr_if

# Added to a flow that is divided by, so that a closed valve leaves every quantity defined.
TRICKLE = 1e-13


def maximum(first: Any, second: Any) -> Any:
    return Expr_if(first >= second, first, second)


def minimum(first: Any, second: Any) -> Any:
    return Expr_if(first <= second, first, second)
