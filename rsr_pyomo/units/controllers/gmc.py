"""Generic model control (Lee and Sullivan, 1988), with the flowsheet as its model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pyomo.environ as pyo

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.functions import maximum, minimum
from rsr_pyomo.modelling.registry import unaliased
from rsr_pyomo.modelling.scope import registry_of
from rsr_pyomo.modelling.values import NONNEGATIVE, Expression, Value
from rsr_pyomo.units.base.unit import Builder
from rsr_pyomo.units.controllers.feedback import Feedback, Saturation, Signal
from rsr_pyomo.units.controllers.model_inversion import Response


class _Inverse(NamedTuple):
    """The value of a cause that gives a wanted rate, and the rate once it has been limited."""

    value: Expression
    rate_at: Callable[[Expression], Expression]


@dataclass(kw_only=True)
class GMC(Feedback):
    """Generic model control: the input at which a state moves at ``K1 error + K2 integral``.

    The controller solves the flowsheet's own balances for that input, and sees every state.

    Parameters
    ----------
    measured, manipulated
        A state, and the parameter that the controller takes over.
    setpoint
        The value at which `measured` is to be held, in its unit.
    limits
        The pair (low, high) of the output; an open side, None, takes the input's own bound. An
        input that acts nonlinearly needs both limits.
    smoothing
        Rounds the corners at the limits over this width, for optimisers and `trace`.
    K1, K2
        The gains, per time and per time squared. Without `K2` there is no integral. While the
        output is limited, the integral never asks for a faster change than that limit gives, so it
        does not wind up.
    via, via_time
        A state that lies between the two, such as a jacket's temperature, and the time constant
        with which it is to approach the value that `measured` needs.
    model
        Parameters of which the controller assumes a value of its own, by name. All others it knows
        exactly, also after they change.

    Raises
    ------
    InputError
        If `measured` and `manipulated` are not two different names, `limits` is not a pair, only
        one of `via` and `via_time` is given, or `model` is not a dictionary.
    """

    K1: Value
    K2: Value | None = None
    via: str | None = None
    via_time: Value | None = None
    model: Mapping[str, Value] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.via is None) != (self.via_time is None):
            raise InputError("via and via_time go together.")
        if self.model is not None and not isinstance(self.model, Mapping):
            raise InputError(f"A GMC's model is a dictionary of parameters, not {self.model!r}.")

    def build(self, b: Builder) -> None:
        registry = registry_of(b)
        measured, moved = Signal(b, self.measured), Signal.parameter(b, self.manipulated)
        charged = registry.starts_from_holdups()
        error = self._error(b, measured)
        K1 = b.parameter("K1", self.K1, "1/h", bounds=NONNEGATIVE)
        slope = K1 * error
        if self.K2 is not None:
            integral = b.state("integral", guess=0.0, initial=0.0 if charged else None)
            K2 = b.parameter("K2", self.K2, "1/h**2", bounds=NONNEGATIVE)
            slope = slope + K2 * integral
            # Filled in once the model is inverted; until then it must be a valid expression.
            unwinding = pyo.Expression(expr=0)
            b.balance(
                integral, error - registry.attach(integral.parent_block(), "unwind", unwinding)
            )
        assumed = {}
        for name, value in (self.model or {}).items():
            signal = Signal.parameter(b, name)
            assumed[id(signal.source)] = signal.setting(f"model_{name}", value)
        via = None if self.via is None else Signal(b, self.via)
        rates = {s: registry.rate_of(s.plain, s.name) for s in (measured, via) if s is not None}
        if self.via_time is not None:
            lag = b.parameter("via_time", self.via_time, "h", positive=True)
        limits = self._limits(b, moved)
        # The demand is a parameter for now: the model can be inverted only when it is complete.
        demand = moved.label("demand", b.parameter("demand", 0.0))
        self._act(b, moved, limits, demand)

        def solve(state: Signal, wanted: Expression, cause: Signal, limits: Saturation) -> _Inverse:
            """Give the value of `cause` at which `state` changes at the wanted rate."""
            source = cause.source if cause is moved else unaliased(cause.plain)
            response = Response(registry, demand.parent_block(), rates[state], source, assumed)
            if not response.exists:
                raise InputError(
                    f"{cause.name} has no direct effect on the rate of {state.name}. "
                    "Name the state between them as via."
                )
            if response.linear:
                size = abs(source.value or 0.0) or 1.0
                here, there = response.at(size), response.at(2 * size)
                gain = (there - here) / size
                return _Inverse(size + (wanted - here) / gain, lambda u: here + gain * (u - size))
            return _invert_within(b, response, wanted, cause, limits)

        def law() -> Expression:
            wanted, within = measured.factor * slope, limits.clip(demand)
            if via is None:
                found = solve(measured, wanted, moved, limits)
                achieved = found.rate_at(within)
            else:
                needed = solve(measured, wanted, via, Saturation(None, None))
                found = solve(via, (needed.value - via.plain) / lag, moved, limits)
                achieved = needed.rate_at(via.plain + lag * found.rate_at(within))
            if self.K2 is not None:
                taken = _unwinding(error, K2 * integral, achieved / measured.factor, K1, K2)
                unwinding.set_value(pyo.Expr_if(K1 * K2 * (demand - within) ** 2 <= 0, 0.0, taken))
            return found.value

        # Put off twice, so that it comes after all that other units have put off.
        complete = registry.later(b.name, lambda: registry.later(b.name, law))
        b.drive(f"{b.name}.demand", moved.factor * complete + moved.offset)


def _unwinding(
    error: Expression, asked: Expression, achieved: Expression, K1: Expression, K2: Expression
) -> Expression:
    """Give what anti-windup takes from the integral's rate; `asked` is the integral's own demand.

    The integral is held to the rate that the limited input achieves, or to 0 if that is in the
    wrong direction. Plain back-calculation would instead drive it far the other way during a long
    heating, and with a small K2 it would take the whole batch to return.
    """
    shortfall = K1 * error + asked - achieved
    side = pyo.Expr_if(shortfall >= 0, 1.0, -1.0)
    room = maximum(side * achieved, 0.0) - side * asked
    pace = 1 / K1 + K1 / K2  # the integral then follows with the rate K1 + K2 / K1
    return side * minimum(maximum(side * error - pace * room, 0.0), pace * side * shortfall)


def _invert_within(
    b: Builder, response: Response, wanted: Expression, cause: Signal, limits: Saturation
) -> _Inverse:
    """Give the input at which a nonlinear response has the wanted value.

    Beyond the limits the response goes on along its secant, so that a demand always exists.
    """
    low, high = limits
    if low is None or high is None:
        raise InputError(
            f"{cause.name} acts nonlinearly, which only a manipulated input with both limits may."
        )
    demand = b.variable("unlimited", guess=cause.source.value)
    within = limits.clip(demand)
    secant = (response.at(high) - response.at(low)) / (high - low)
    rate = response.at(within)
    b.equation("inversion", rate + secant * (demand - within) == wanted)
    return _Inverse(demand, lambda _: rate)
