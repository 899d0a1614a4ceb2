"""The types of what users give as arguments, and of what units calculate with."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Protocol, SupportsFloat, TypeAlias


class Symbolic(Protocol):
    """A Pyomo variable, parameter or expression, for which Pyomo itself declares no types."""

    def is_expression_type(self) -> bool: ...
    def __neg__(self) -> Symbolic: ...
    def __abs__(self) -> Symbolic: ...
    def __add__(self, other: Expression, /) -> Symbolic: ...
    def __radd__(self, other: float, /) -> Symbolic: ...
    def __sub__(self, other: Expression, /) -> Symbolic: ...
    def __rsub__(self, other: float, /) -> Symbolic: ...
    def __mul__(self, other: Expression, /) -> Symbolic: ...
    def __rmul__(self, other: float, /) -> Symbolic: ...
    def __truediv__(self, other: Expression, /) -> Symbolic: ...
    def __rtruediv__(self, other: float, /) -> Symbolic: ...
    def __pow__(self, other: Expression, /) -> Symbolic: ...
    def __rpow__(self, other: float, /) -> Symbolic: ...
    def __le__(self, other: Expression, /) -> Symbolic: ...
    def __ge__(self, other: Expression, /) -> Symbolic: ...
    def __lt__(self, other: Expression, /) -> Symbolic: ...
    def __gt__(self, other: Expression, /) -> Symbolic: ...


class Quantities(Protocol):
    """The `v` of ``lambda v: v["reactor.T"]``, which finds any quantity by its name."""

    def __getitem__(self, name: str, /) -> Symbolic: ...


Expression: TypeAlias = float | Symbolic
"""A term of an equation."""

Amounts: TypeAlias = Mapping[str, Expression]
"""Flows, holdups or fractions, by component."""

Measure: TypeAlias = SupportsFloat | str
"""A number, a Pint quantity, or text such as ``"3 min"``."""

Value: TypeAlias = Measure | Symbolic | Callable[[Quantities], Expression]
"""A measure, another quantity's name, an expression of parameters, or a lambda of names."""

Range: TypeAlias = tuple[float | None, float | None]
"""A pair (low, high) of plain numbers, with None for a side that is open."""

Span: TypeAlias = tuple[Measure | None, Measure | None]
"""A pair (low, high) as the user gives it, with None for a side that is open."""

Limits: TypeAlias = Mapping[str, Span] | None
"""A pair (low, high) for each of some names."""

FREE: Range = (None, None)
NONNEGATIVE: Range = (0, None)
FRACTION: Range = (0, 1)
