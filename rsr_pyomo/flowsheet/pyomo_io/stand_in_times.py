"""What is passed to a user's rule in place of a time, to learn how the rule depends on it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import ScalarExpression

from rsr_pyomo.modelling.registry import replaced
from rsr_pyomo.modelling.values import Expression

SCANNED = 200  # intervals of the horizon
BESIDE = 1e-6  # of the horizon; what is nearer to an end or to a named time is that time


def _comparison(name: str) -> Callable[[_Moment, object], object]:
    """Make a method that compares a `_Moment` as its own number, or else as the clock."""

    def compare(self: _Moment, other: object) -> object:
        holds = getattr(operator, name)
        if isinstance(other, _Moment):
            return holds(self.number, other.number)
        if isinstance(other, Real):
            never_changes = holds(self.start, other) == holds(np.inf, other)  # as `t >= 0`
            if name == "__eq__" or never_changes or self.is_decided(other):
                return holds(self.number, other)
        return getattr(ScalarExpression, name)(self, other)

    return compare


class _Moment(ScalarExpression):
    """A time that indexes as its number, but is the `clock` in arithmetic.

    Python's own `if` needs True or False, which it gets for the numbers that are `is_decided`.
    """

    def __init__(
        self, number: float, clock: pyo.Var, start: float, is_decided: Callable[[object], bool]
    ) -> None:
        self.number, self.start, self.is_decided = number, start, is_decided
        super().__init__(expr=clock)
        self.construct()

    __eq__, __lt__, __le__, __gt__, __ge__ = (  # type: ignore[assignment]
        _comparison(f"__{name}__") for name in ("eq", "lt", "le", "gt", "ge")
    )

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.number)

    def __bool__(self) -> bool:
        return bool(self.number)

    def __sub__(self, other: Expression) -> Expression:
        return self.number - other.number if isinstance(other, _Moment) else self.expr - other


def with_clock(
    run: Callable[..., Expression | tuple],
    numbers: list[float],
    clock: pyo.Var,
    ends: tuple[float, float],
) -> tuple[Any, bool]:
    """Run a rule for some times, with the clock in their place; give None if it cannot be.

    Also tell whether the result is all that the rule does between the two `ends`.
    """
    attempts: list[tuple[Callable[[object], bool], bool]] = [
        (lambda _: False, True),
        (ends.__contains__, True),  # as in `if t > 0`
        (lambda _: True, False),
    ]
    for is_decided, is_whole in attempts:
        moments = [_Moment(number, clock, ends[0], is_decided) for number in numbers]
        plain = partial(replaced, swaps={id(moment): clock for moment in moments})
        try:
            result = run(*moments)
            written = tuple(map(plain, result)) if isinstance(result, tuple) else plain(result)
        except Exception:  # it needs a true number, as `if` and `math.sin` do
            continue
        return written, is_whole
    return None, False


def _noting(name: str) -> Callable[[_Disguised, object], object]:
    """Make a method of a float that notes the number which it meets."""

    def method(self: _Disguised, other: object) -> object:
        if isinstance(other, Real):
            self.named.add(float(other))
        return getattr(float, name)(self, other)

    return method


class _Disguised(float):
    """A time that finds the members of the time `index`, and notes which times the rule names."""

    index: float
    named: set[float]

    __lt__, __le__, __gt__, __ge__, __sub__, __rsub__ = (  # type: ignore[assignment]
        _noting(f"__{name}__") for name in ("lt", "le", "gt", "ge", "sub", "rsub")
    )

    def __eq__(self, other: object) -> bool:
        return other == self.index

    def __hash__(self) -> int:
        return hash(self.index)


def hidden_change(
    rule: Callable[[object], object],
    now: float,
    probes: Sequence[float],
    ends: tuple[float, float],
    *,
    scan: bool,
) -> float | None:
    """Seek a time at which a rule is not as it is `now`; give None if the `probes` show one.

    The times that the rule names are tried, and with `scan` even ones too.
    """
    named: set[float] = set()

    def text(time: float) -> str | None:
        moment = _Disguised(time)
        moment.index, moment.named = now, named
        try:
            result = rule(moment)
        except Exception:  # the disguise may be the cause, so this proves nothing
            return None
        return str([*map(str, result)] if isinstance(result, tuple) else result)

    usual, (start, end) = text(now), ends
    if any(text(time) != usual for time in probes):
        return None
    gap = BESIDE * (end - start)
    times = [time + side for time in sorted(named) for side in (0, gap / 2, -gap / 2)]
    times += np.linspace(start, end, SCANNED + 1).tolist() if scan else []
    inner = (time for time in times if start + gap < time < np.inf and abs(time - end) > gap)
    return next((time for time in inner if text(time) not in (usual, None)), None)
