"""Antoine's equation for a vapour pressure."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo.environ import exp

from rsr_pyomo.modelling.measures import conversion
from rsr_pyomo.modelling.scope import Scope
from rsr_pyomo.modelling.values import Value


@dataclass(frozen=True)
class Antoine:
    """``log P = A - B / (T + C)``, to the `base` and in the units in which it was published."""

    A: Value
    B: Value
    C: Value
    _: KW_ONLY
    base: float = math.e
    P_unit: str = "kPa"
    T_unit: str = "K"

    def __post_init__(self) -> None:
        conversion(self.P_unit, "kPa")
        conversion("K", self.T_unit)


def vapour_pressure(antoine: Antoine, scope: Scope, component: str) -> Callable[[Any], Any]:
    """The pressure in kPa as a function of T in K, with the constants as parameters."""
    a, b, c = (
        scope.parameter(f"antoine_{letter}[{component}]", getattr(antoine, letter))
        for letter in "ABC"
    )
    to_kpa = conversion(antoine.P_unit, "kPa")[0]
    factor, offset = conversion("K", antoine.T_unit)
    return lambda T: to_kpa * exp(math.log(antoine.base) * (a - b / (factor * T + offset + c)))
