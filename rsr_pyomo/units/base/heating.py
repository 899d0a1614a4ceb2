"""Heat exchange between a vessel and a coolant."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo.environ import exp

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.functions import TRICKLE
from rsr_pyomo.modelling.values import NONNEGATIVE, Value
from rsr_pyomo.units.base.builder import Builder


@dataclass(frozen=True)
class Jacket:
    """A vessel's jacket or coil. Its numbers are the vessel's parameters, as ``reactor.UA``.

    Parameters
    ----------
    UA : heat transfer coefficient times area.
    coolant : the coolant's flow. Without it, the jacket stays at `T_coolant`.
    T_coolant : the temperature at which the coolant enters.
    holdup : the coolant in a well-mixed jacket, whose temperature ``T_jacket`` is then a state.
        Without it the coolant passes in plug flow (the log-mean law) and leaves at ``T_jacket``.
    heat_capacity : the coolant's; water by default.
    """

    UA: Value
    _: KW_ONLY
    coolant: Value | None = None
    T_coolant: Value = 300.0
    holdup: Value | None = None
    heat_capacity: Value = "75.3 kJ/(kmol K)"

    def __post_init__(self) -> None:
        if self.coolant is None and self.holdup is not None:
            raise InputError("A jacket with a holdup needs a coolant flow.")


def jacket_duty(b: Builder, jacket: Jacket, T: Any, initial: Any = None) -> Any:
    """Write the jacket's equations; give the heat that it passes to contents at T."""
    UA = b.parameter("UA", jacket.UA, "kJ/(h K)", bounds=NONNEGATIVE)
    entering = b.parameter("T_coolant", jacket.T_coolant, "K", positive=True)
    if jacket.coolant is None:
        return UA * (entering - T)
    flow = b.parameter("coolant", jacket.coolant, "kmol/h", bounds=NONNEGATIVE)
    capacity = b.parameter(
        "coolant_heat_capacity", jacket.heat_capacity, "kJ/(kmol K)", positive=True
    )
    if jacket.holdup is None:
        approach = 1 - exp(-UA / (flow * capacity + TRICKLE))
        leaving = b.define("T_jacket", entering + approach * (T - entering), "K")
        return flow * capacity * (entering - leaving)
    holdup = b.parameter("jacket_holdup", jacket.holdup, "kmol", positive=True)
    mixed = b.state("T_jacket", "K", guess=entering, initial=initial, bounds=NONNEGATIVE)
    duty = UA * (mixed - T)
    b.balance(mixed, flow * capacity * (entering - mixed) - duty, holdup=holdup * capacity)
    return duty
