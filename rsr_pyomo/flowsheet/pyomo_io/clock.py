"""Time itself in the rules of a Pyomo model, as in ``sin(t)``, turned into a variable."""

from __future__ import annotations

import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

from pyomo.core.base.expression import ScalarExpression
from pyomo.core.expr import replace_expressions


def _as_number(name: str) -> Callable[[Any, Any], Any]:
    def compare(self: Moment, other: Any) -> Any:
        if isinstance(other, Real | Moment):
            return getattr(operator, name)(self.number, getattr(other, "number", other))
        return getattr(ScalarExpression, name)(self, other)

    return compare


class Moment(ScalarExpression):
    """A time that indexes and compares as its number, but is the `clock` in arithmetic."""

    def __init__(self, number: float, clock: Any) -> None:
        self.number = number
        super().__init__(expr=clock)
        self.construct()

    __eq__, __lt__, __le__, __gt__, __ge__ = (  # type: ignore[assignment]
        _as_number(f"__{name}__") for name in ("eq", "lt", "le", "gt", "ge")
    )

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.number)

    def __bool__(self) -> bool:
        return bool(self.number)

    def __sub__(self, other: Any) -> Any:
        return self.number - other.number if isinstance(other, Moment) else self.expr - other


def with_clock(run: Callable[..., Any], numbers: list[float], clock: Any) -> Any:
    """What a rule gives for some times, with the clock in their place; None if it cannot."""
    moments = [Moment(number, clock) for number in numbers]
    swaps = {id(moment): clock for moment in moments}

    def plain(expression: Any) -> Any:
        return replace_expressions(
            expression, swaps, descend_into_named_expressions=False, remove_named_expressions=False
        )

    try:
        result = run(*moments)
        return tuple(map(plain, result)) if isinstance(result, tuple) else plain(result)
    except Exception:  # it needs a true number, as `math.sin` does; the plain result stands
        return None
