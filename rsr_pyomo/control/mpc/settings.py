"""The checked settings of a predictive controller, and what a solve of its problem gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from rsr_pyomo.arguments import by_name, whole_number
from rsr_pyomo.control.ocp.inputs import Inputs
from rsr_pyomo.control.ocp.setup import ControlSetup
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Limits
from rsr_pyomo.numerics.linalg import Vector

PENALTY = 1e4
HARD_OVER_SOFT = 10  # a softened hard limit still outranks the soft ones

MoveWeight: TypeAlias = float | Mapping[str, float] | None


@dataclass(frozen=True)
class MpcSettings:
    """What every predictive controller is told, in the model's units. `NMPC` explains each."""

    setup: ControlSetup
    tracked: list[str]
    weights: Vector  # of the tracked names
    samples: int  # in the horizon
    moves: int
    move_weights: Vector  # by input
    limits: dict[str, tuple[float, float]]
    soft_limits: dict[str, tuple[float, float]]
    penalty: float

    @staticmethod
    def checked(
        setup: ControlSetup,
        track: Mapping[str, float] | None,
        horizon: int,
        moves: int | None,
        move_weight: MoveWeight,
        limits: Limits,
        soft_limits: Limits,
        penalty: float,
    ) -> MpcSettings:
        """Make the settings from the user's arguments."""
        track = by_name(track, "track", "weight")
        samples = whole_number(horizon, "horizon")
        if (delay := max(setup.lags)) >= samples:
            raise InputError(f"The horizon must be longer than the delay, {delay} samples.")
        return MpcSettings(
            setup,
            tracked=list(track),
            weights=np.array([_weight(w, f"The weight of {name}") for name, w in track.items()]),
            samples=samples,
            moves=samples if moves is None else min(whole_number(moves, "moves"), samples),
            move_weights=_move_weights(setup.inputs, move_weight),
            limits=setup.model.intervals(limits),
            soft_limits=setup.model.intervals(soft_limits, "soft_limits"),
            penalty=_weight(penalty, "penalty"),
        )

    @property
    def all_limits(self) -> list[tuple[str, tuple[float, float]]]:
        """The hard limits and then the soft ones; a name may be among both."""
        return [*self.limits.items(), *self.soft_limits.items()]


def _move_weights(inputs: Inputs, given: MoveWeight) -> Vector:
    weights = inputs.named((0.1 / inputs.span) ** 2)
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(weights, given)
    for name, weight in given.items():
        if name not in weights:
            raise unknown_name(name, weights, "input")
        weights[name] = _weight(weight, f"The move weight of {name}")
    return np.array(list(weights.values()))


def _weight(value: float, what: str) -> float:
    weight = to_number(value, None, what)
    if weight < 0:
        raise InputError(f"{what} must be at least 0, not {value!r}.")
    return weight


class OptimalMoves(NamedTuple):
    """A row of inputs per move. `violation` says which hard limit had to give way, if any.

    A `note` says why the moves may not be optimal, although the step has not failed.
    """

    moves: Vector
    cost: float
    violation: str = ""
    note: str = ""


def describe_violation(name: str, limits: tuple[float, float], slacks: Vector) -> str:
    """Say in which sample a quantity passes its limits most, given a slack for each sample."""
    (low, high), sample = limits, int(np.argmax(slacks))
    return (
        f"{name} cannot be kept within {low:g} to {high:g}: it passes by "
        f"{slacks[sample]:.3g} in sample {sample + 1}"
    )
