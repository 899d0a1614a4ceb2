"""Units of measure: the flowsheet's own system, and conversion into it."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from ..errors import InputError

_STARTS_WITH_NUMBER = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL
)


@cache
def _registry() -> Any:
    import pint  # slow to start, and plain numbers never need it

    registry: Any = pint.UnitRegistry()
    registry.define("dollar = [currency]")
    return registry


@cache
def _parse(unit: str) -> Any:
    spelled = re.sub(r"(?<=[A-Za-z])(\d+(?:\.\d+)?)\b", r"**\1", unit.replace("$", "dollar"))
    try:
        return _registry().Unit("" if spelled == "-" else re.sub(r"^/", "1/", spelled))
    except Exception as error:  # Pint lets its tokenizer's errors through
        raise InputError(f"{unit!r} is not a unit of measure.") from error


@cache
def conversion(source: str, target: str) -> tuple[float, float]:
    """The factor and offset that take a number in `source` to `target`."""
    if source == target:
        return 1.0, 0.0
    if _parse(source).dimensionality != _parse(target).dimensionality:
        raise InputError(
            f"{source or 'a plain number'} cannot be converted to {target or 'a plain number'}."
        )
    zero, one = (_registry().Quantity(v, _parse(source)).m_as(_parse(target)) for v in (0.0, 1.0))
    return (round(one - zero, 12) if zero else one), zero


def is_quantity(value: Any) -> bool:
    """Whether a value is a number, with or without a unit, and not a name or a formula."""
    if isinstance(value, str):
        return bool(_STARTS_WITH_NUMBER.match(value))
    return isinstance(value, numbers.Real) or hasattr(value, "m_as")


def to_number(value: Any, unit: str | None, name: str) -> float:
    """A finite number in `unit`, from a number, a Pint quantity or text such as "3 min".

    If `unit` is None the dimension is not known, and only plain numbers are taken.
    """
    given = ""
    if isinstance(value, bool) or not is_quantity(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if isinstance(value, str) and (match := _STARTS_WITH_NUMBER.match(value)):
        number, given = float(match[1]), match[2].strip()
    elif hasattr(value, "m_as"):
        number, given = float(value.magnitude), format(value.units, "D")
    else:
        number = float(value)
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not given:
        return number
    if unit is None:
        raise InputError(f"{name} has no declared unit, so give it a plain number, not {value!r}.")
    try:
        factor, offset = conversion(given, unit)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return number * factor + offset


@dataclass(frozen=True)
class Measures:
    """Plain numbers are in m3, kJ, K, kPa, and these units of time and amount."""

    time: str = "h"
    amount: str = "kmol"

    def __post_init__(self) -> None:
        conversion(self.time, "h")
        conversion(self.amount, "kmol")

    def label(self, unit: str) -> str:
        """A unit that is written with h and kmol, in this system."""
        own = {"h": self.time, "kmol": self.amount}
        return re.sub(r"\b(h|kmol)(?![A-Za-z])", lambda match: own[match[1]], unit)

    def plain(self, unit: str) -> str:
        """The unit of this system that has the same dimension: kJ/h for kW, kJ/m3 for mmHg."""
        powers = _parse(unit).dimensionality
        mass, length, time = (powers[name] for name in ("[mass]", "[length]", "[time]"))
        # Energy is a base unit here; take as much of it as leaves the simplest remainder.
        energy = min(
            (0, 1, -1, 2, -2),
            key=lambda e: abs(e) + abs(mass - e) + abs(length - 2 * e) / 3 + 2 * abs(time + 2 * e),
        )
        factors = {
            "kJ": energy,
            "kg": mass - energy,
            "m": length - 2 * energy,
            self.time: time + 2 * energy,
            self.amount: powers["[substance]"],
            "K": powers["[temperature]"],
            "A": powers["[current]"],
            "dollar": powers["[currency]"],
        }
        return " * ".join(f"{base} ** {power}" for base, power in factors.items() if power)
