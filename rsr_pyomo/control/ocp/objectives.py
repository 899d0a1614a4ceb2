"""Objectives that can be ranked: each holds its best score, within epsilon, for those below it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.values import Measure

EPSILON = 1e-3
OVER = ("samples", "integral", "end")


@dataclass(frozen=True)
class Terminal:
    """Bring `name` to `target` at the horizon's end. Its score is the distance that remains.

    Parameters
    ----------
    name
        The name of a quantity of the plant.
    target
        The value wanted. A set point of the same name replaces it.
    epsilon
        How much objectives of lower rank may add to that distance, in the unit of `name`.
    """

    name: str
    target: Measure
    _: KW_ONLY
    epsilon: Measure = EPSILON


@dataclass(frozen=True)
class Track(Terminal):
    """Keep `name` near `target`. Its score is the root mean square error at the sample ends.

    Parameters
    ----------
    name
        The name of a quantity of the plant.
    target
        The value wanted. A set point of the same name replaces it.
    epsilon
        How much objectives of lower rank may add to that score, in the unit of `name`.
    """


@dataclass(frozen=True)
class Within:
    """Keep `name` between `low` and `high` if it can be done, and else pass them least.

    Its score is the mean over the samples of the violation in each.

    Parameters
    ----------
    name
        The name of a quantity of the plant.
    low, high
        Its limits; None leaves a side open.
    epsilon
        How much objectives of lower rank may add to the violation in any sample, in the unit of
        `name`.
    """

    name: str
    low: Measure | None
    high: Measure | None
    _: KW_ONLY
    epsilon: Measure = EPSILON


@dataclass(frozen=True)
class Minimize:
    """Make `name` small.

    Parameters
    ----------
    name
        The name of a quantity of the plant.
    over
        What the score is: the mean at the "samples" (each at its start, with its inputs), the
        "integral" over time, or the value at the "end".
    epsilon
        By how much objectives of lower rank may worsen the score.

    Raises
    ------
    InputError
        If `over` is none of those three.
    """

    name: str
    _: KW_ONLY
    over: str = "samples"
    epsilon: Measure = EPSILON

    def __post_init__(self) -> None:
        if self.over not in OVER:
            raise unknown_name(self.over, OVER, "value of over:")


@dataclass(frozen=True)
class Maximize(Minimize):
    """Make `name` large.

    Parameters
    ----------
    name
        The name of a quantity of the plant.
    over
        What the score is: the mean at the "samples" (each at its start, with its inputs), the
        "integral" over time, or the value at the "end".
    epsilon
        By how much objectives of lower rank may worsen the score.

    Raises
    ------
    InputError
        If `over` is none of those three.
    """


Objective = Terminal | Within | Minimize


def check_objectives(model: CompiledPlant, objectives: object) -> list[Objective]:
    """Take one objective or several as a list, and refuse any that does not fit the model."""
    ranked: list[Any] = list(objectives) if isinstance(objectives, Sequence) else [objectives]
    if not ranked or not all(isinstance(item, Objective) for item in ranked):
        raise InputError(
            "Objectives are a list of Terminal, Track, Within, Maximize or Minimize, the most "
            f"important first, not {objectives!r}."
        )
    for item in ranked:
        if model.difference(item.name, item.epsilon) < 0:
            raise InputError(f"The epsilon of {item.name} must be at least 0.")
        if isinstance(item, Terminal):
            model.number(item.name, item.target)
        elif isinstance(item, Within):
            model.interval(item.name, (item.low, item.high))
    return ranked
