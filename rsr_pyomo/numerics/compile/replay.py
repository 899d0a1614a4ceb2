"""CasADi's scalar operations in plain Python, for replaying a function on other kinds of number."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca

ARITHMETIC: dict[int, Callable[..., Any]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2.0 * a,
    ca.OP_INV: lambda a: 1.0 / a,
}

# Each gives (condition, value if it holds, value if not). A truth value is the number 0 or 1.
CHOICES: dict[int, Callable[..., tuple[Any, Any, Any]]] = {
    ca.OP_LT: lambda a, b: (a < b, 1.0, 0.0),
    ca.OP_LE: lambda a, b: (a <= b, 1.0, 0.0),
    ca.OP_EQ: lambda a, b: (a == b, 1.0, 0.0),
    ca.OP_NE: lambda a, b: (a == b, 0.0, 1.0),
    ca.OP_NOT: lambda a: (a == 0, 1.0, 0.0),
    ca.OP_AND: lambda a, b: (a * b == 0, 0.0, 1.0),
    ca.OP_OR: lambda a, b: (a**2 + b**2 == 0, 0.0, 1.0),
    ca.OP_FMIN: lambda a, b: (a <= b, a, b),
    ca.OP_FMAX: lambda a, b: (a <= b, b, a),
    ca.OP_IF_ELSE_ZERO: lambda a, b: (a == 0, 0.0, b),
}
