"""Which variables an equation holds, and whether it can be solved for one in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pyomo.core.expr import numeric_expr

from rsr_pyomo.numerics.compile.instant import Equation
from rsr_pyomo.numerics.compile.translate import fold

# Coefficients that are not numbers. Arithmetic keeps them apart: inf stays inf, NaN stays NaN.
VARYING = math.inf
NONLINEAR = math.nan


class _Form(NamedTuple):
    constant: float | None
    coefficients: dict[int, float]


def coefficients(equation: Equation, number: Callable[[Any], int | None]) -> dict[int, float]:
    """The coefficient of each variable in left - right: a number, VARYING or NONLINEAR.

    `number` gives a variable's number, or None for a parameter.
    """

    def leaf(item: Any) -> _Form:
        if isinstance(item, float):
            return _Form(item, {})
        key = number(item)
        return _Form(None, {} if key is None else {key: 1.0})

    left, right = (fold(side, leaf, _combine) for side in (equation.left, equation.right))
    return _add([left, _scale(right, -1.0)]).coefficients


def _combine(node: Any, forms: list[_Form]) -> _Form:
    if isinstance(node, numeric_expr.SumExpression):
        return _add(forms)
    if isinstance(node, numeric_expr.NegationExpression):
        return _scale(forms[0], -1.0)
    if isinstance(node, numeric_expr.ProductExpression):
        first, second = forms
        if first.constant is not None:
            return _scale(second, first.constant)
        if second.constant is not None:
            return _scale(first, second.constant)
        shared = first.coefficients.keys() & second.coefficients.keys()
        return _vary({**first.coefficients, **second.coefficients}, shared)
    if isinstance(node, numeric_expr.DivisionExpression):
        top, bottom = forms
        if bottom.constant:
            return _scale(top, 1 / bottom.constant)
        return _vary({**top.coefficients, **bottom.coefficients}, bottom.coefficients)
    return _Form(None, {key: NONLINEAR for form in forms for key in form.coefficients})


def _vary(merged: dict[int, float], nonlinear: Any) -> _Form:
    return _Form(
        None,
        {key: NONLINEAR if key in nonlinear else abs(c) + VARYING for key, c in merged.items()},
    )


def _scale(form: _Form, factor: float) -> _Form:
    if factor == 0:
        return _Form(0.0, {})
    constant = None if form.constant is None else form.constant * factor
    return _Form(
        constant,
        {key: c * factor if math.isfinite(c) else c for key, c in form.coefficients.items()},
    )


def _add(forms: list[_Form]) -> _Form:
    total: dict[int, float] = {}
    for form in forms:
        for key, coefficient in form.coefficients.items():
            before = total.get(key, 0.0)
            cancels = math.isclose(before, -coefficient, rel_tol=1e-14)  # but for rounding
            total[key] = 0.0 if cancels else before + coefficient
    constants = [form.constant for form in forms if form.constant is not None]
    return _Form(sum(constants) if len(constants) == len(forms) else None, total)
