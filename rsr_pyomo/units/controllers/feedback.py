"""What the feedback controllers share: a measurement, a set point, and an input with limits."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import pyomo.environ as pyo

from rsr_pyomo.errors import InputError, warn
from rsr_pyomo.modelling.functions import maximum, minimum
from rsr_pyomo.modelling.measures import is_quantity, to_number
from rsr_pyomo.modelling.registry import unaliased
from rsr_pyomo.modelling.scope import registry_of
from rsr_pyomo.modelling.values import NONNEGATIVE, Expression, Symbolic, Value
from rsr_pyomo.units.base.unit import Builder, Unit


class Signal:
    """A quantity of the flowsheet in the unit in which users see it, such as degC or kW."""

    def __init__(self, b: Builder, name: str) -> None:
        self._b, self.name, registry = b, name, registry_of(b)
        self.plain: Symbolic = registry.find(name)
        self.factor, self.offset = registry.to_plain(name)
        self.value = self.shown(self.plain)
        self.source = unaliased(registry.shown(name, b.name))

    @classmethod
    def parameter(cls, b: Builder, name: str) -> Signal:
        """Give the signal of a name that must be a parameter, for the controller to take over."""
        signal = cls(b, name)
        if registry_of(b).parameter_name(name) is None:
            raise InputError(
                f"{b.name} needs a parameter, but {name} is a result, or is driven already."
            )
        return signal

    def shown(self, plain: Expression) -> Expression:
        """Convert a value in plain units to the unit of this quantity."""
        return (plain - self.offset) / self.factor

    def setting(self, name: str, value: Value) -> Expression:
        """Declare an argument of the controller that has this quantity's unit."""
        b, full = self._b, f"{self._b.name}.{name}"
        if is_quantity(value):
            value = to_number(value, registry_of(b).unit_of(self.name), full)
        else:
            value = self.shown(registry_of(b).formula(value, full))
        return self.label(name, b.parameter(name, value))

    def label(self, name: str, quantity: pyo.Var) -> pyo.Var:
        """Give one of the controller's names this quantity's unit."""
        registry_of(self._b).show_like(f"{self._b.name}.{name}", self.name)
        return quantity


class Saturation(NamedTuple):
    """The limits of a controller's output; None leaves a side open."""

    low: Expression | None
    high: Expression | None

    def clip(self, value: Expression, smoothing: Expression | None = None) -> Expression:
        """Keep a value within the limits, with corners that are rounded over `smoothing`."""
        low, high = self
        if smoothing is None:
            value = value if low is None else maximum(value, low)
            return value if high is None else minimum(value, high)

        def ramp(excess: Expression) -> Expression:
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
    limits: tuple[Value | None, Value | None] = (None, None)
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

    def _error(self, b: Builder, measured: Signal) -> Expression:
        return b.define("error", measured.setting("setpoint", self.setpoint) - measured.value)

    def _limits(self, b: Builder, moved: Signal) -> Saturation:
        """Declare the limits. An open side takes the input's own bound, such as 0 for a flow."""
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

    def _act(self, b: Builder, moved: Signal, limits: Saturation, demand: Expression) -> Expression:
        """Drive the input with the demand, kept within the limits."""
        if moved.source.is_integer():
            moved.source.domain = pyo.Reals
            warn(f"{moved.name} can only be a whole number, but {b.name} moves it continuously.")
        smoothing = None
        if self.smoothing is not None:
            smoothing = b.parameter("smoothing", self.smoothing, positive=True)
        output = moved.label("output", b.define("output", limits.clip(demand, smoothing)))
        plain = moved.factor * output + moved.offset
        registry_of(b).link(self.manipulated, plain, f"{b.name}'s action")
        return output
