"""What the feedback controllers share: a measurement, a set point, and an input with limits."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import pyomo.environ as pyo

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.functions import maximum, minimum
from rsr_pyomo.modelling.measures import conversion, is_quantity, to_number
from rsr_pyomo.modelling.registry import unaliased
from rsr_pyomo.modelling.scope import registry_of
from rsr_pyomo.modelling.values import NONNEGATIVE, Value
from rsr_pyomo.units.base.builder import Builder
from rsr_pyomo.units.base.unit import Unit


class Signal:
    """A quantity of the flowsheet in the unit in which users see it, such as degC or kW."""

    def __init__(self, b: Builder, name: str) -> None:
        self._b, self.name, registry = b, name, registry_of(b)
        self.plain = registry.find(name)
        self.unit = registry.instant.units.get(name)
        self.factor, self.offset = 1.0, 0.0
        if self.unit and name in registry.plain:
            self.factor, self.offset = conversion(self.unit, registry.measures.plain(self.unit))
        self.value = self.shown(self.plain)
        self.source = unaliased(registry.instant.quantities[name])

    @classmethod
    def parameter(cls, b: Builder, name: str) -> Signal:
        signal = cls(b, name)
        if not any(signal.source is item for item in registry_of(b).instant.parameters.values()):
            raise InputError(
                f"{b.name} needs a parameter, but {name} is a result, or is driven already."
            )
        return signal

    def shown(self, plain: Any) -> Any:
        return (plain - self.offset) / self.factor

    def setting(self, name: str, value: Value) -> Any:
        """An argument of the controller that has this quantity's unit."""
        b, full = self._b, f"{self._b.name}.{name}"
        if is_quantity(value):
            value = to_number(value, self.unit, full)
        else:
            value = self.shown(registry_of(b).formula(value, full))
        return self.label(name, b.parameter(name, value))

    def label(self, name: str, quantity: Any) -> Any:
        """Give one of the controller's names this quantity's unit."""
        registry, full = registry_of(self._b), f"{self._b.name}.{name}"
        if self.unit is not None:
            registry.instant.units[full] = self.unit
        if (self.factor, self.offset) != (1, 0):
            registry.plain[full] = self.factor * quantity + self.offset
        return quantity


class Saturation(NamedTuple):
    low: Any
    high: Any

    def clip(self, value: Any, smoothing: Any = None) -> Any:
        low, high = self
        if smoothing is None:
            value = value if low is None else maximum(value, low)
            return value if high is None else minimum(value, high)

        def ramp(excess: Any) -> Any:
            return (excess + pyo.sqrt(excess**2 + smoothing**2)) / 2

        raised = value if low is None else value + ramp(low - value)
        return raised if high is None else raised - ramp(value - high)


@dataclass
class Feedback(Unit):
    """A controller in continuous time. It has no ports: it reads one name and drives another."""

    measured: str
    manipulated: str
    _: KW_ONLY
    setpoint: Value
    limits: tuple[Value, Value] = (None, None)
    smoothing: Value | None = None

    inlets = outlets = ()

    def __post_init__(self) -> None:
        for role, name in (("measures", self.measured), ("manipulates", self.manipulated)):
            if not isinstance(name, str):
                raise InputError(f"Give the name of what the controller {role}, not {name!r}.")
        if self.measured == self.manipulated:
            raise InputError(f"A controller cannot both measure and manipulate {self.measured}.")
        if not isinstance(self.limits, tuple | list) or len(self.limits) != 2:
            raise InputError(f"A controller's limits are a pair (low, high), not {self.limits!r}.")

    def _error(self, b: Builder, measured: Signal) -> Any:
        return b.define("error", measured.setting("setpoint", self.setpoint) - measured.value)

    def _limits(self, b: Builder, moved: Signal) -> Saturation:
        """An open side takes the parameter's own bound, so that a flow is never negative."""
        low, high = (
            bound if given is None else moved.setting(side, given)
            for side, given, bound in zip(
                ("low", "high"), self.limits, moved.source.bounds, strict=True
            )
        )
        if low is not None and high is not None:
            numbers = all(side is None or is_quantity(side) for side in self.limits)
            if numbers and pyo.value(high - low) <= 0:
                raise InputError(f"The limits of {b.name} are reversed, or leave no room.")
            b.define("span", high - low, bounds=NONNEGATIVE)
        return Saturation(low, high)

    def _act(self, b: Builder, moved: Signal, limits: Saturation, demand: Any) -> Any:
        """Drive the input with the demand, kept within the limits."""
        smoothing = None
        if self.smoothing is not None:
            smoothing = b.parameter("smoothing", self.smoothing, positive=True)
        output = moved.label("output", b.define("output", limits.clip(demand, smoothing)))
        plain = moved.factor * output + moved.offset
        registry_of(b).link(self.manipulated, plain, f"{b.name}'s action")
        return output


def starts_from_holdups(b: Builder) -> bool:
    """Whether the plant starts from initial conditions, as a batch does, and not at rest."""
    states = [state for state in registry_of(b).instant.states.values() if not state.quasi_steady]
    return bool(states) and all(state.initial is not None for state in states)
