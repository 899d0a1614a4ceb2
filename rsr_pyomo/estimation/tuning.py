"""From the user's standard deviations, by name, to vectors."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ..errors import InputError, listed, unknown_name
from ..flowsheet.model import Model
from ..modelling.measures import to_number
from ..modelling.scope import Value
from ..numerics.arrays import Vector
from .augmented import Augmented

Deviations: TypeAlias = Mapping[str, Value]
Estimated: TypeAlias = Mapping[str, Value] | Sequence[str] | None


def deviation(model: Model, name: str, value: Value, what: str, *, zero: bool = True) -> float:
    """A standard deviation in the unit of `name`. It is a difference, so 1 degC is 1 K."""
    model.dae[name]
    unit, label = model.dae.units.get(name), f"The {what} of {name}"
    number = to_number(value, unit, label)
    if isinstance(value, str):
        number -= to_number(re.sub(r"^\s*[-+]?[\d.]+([eE][-+]?\d+)?", "0", value), unit, label)
    elif hasattr(value, "m_as"):
        number -= to_number(type(value)(0.0, value.units), unit, label)
    if number < 0 or (number == 0 and not zero):
        raise InputError(f"{label} must be {'at least' if zero else 'above'} 0, not {value!r}.")
    return number


def measured(model: Model, measure: Deviations) -> dict[str, float]:
    if not isinstance(measure, Mapping) or not measure:
        raise InputError(f"Give what is measured as {{name: standard deviation}}, not {measure!r}.")
    return {
        name: deviation(model, name, value, "standard deviation", zero=False)
        for name, value in measure.items()
    }


def drifts(model: Model, estimate: Estimated) -> dict[int, float | None]:
    """The drift of each estimated parameter, by its place; None where it is not given."""
    if estimate is None:
        return {}
    if not isinstance(estimate, Mapping | list | tuple):
        raise InputError(f"estimate takes {{parameter: drift}} or a list, not {estimate!r}.")
    given = estimate if isinstance(estimate, Mapping) else dict.fromkeys(estimate)
    found = {
        model.dae.parameter_index(name): value
        if value is None
        else deviation(model, name, value, "drift")
        for name, value in given.items()
    }
    if len(found) < len(estimate):
        raise InputError(f"A parameter is named twice in {listed(estimate)}.")
    return found


def spread(
    model: Model, space: Augmented, given: Any, default: Vector, sizes: Vector, what: str
) -> Vector:
    """A deviation for each of the first ``len(default)`` entries of the vector.

    `given` is a fraction of the states' `sizes`, or values by name, in which * matches any text.
    """
    values, names = default.copy(), space.names[: len(default)]
    if given is None:
        return values
    if not isinstance(given, Mapping):
        fraction = to_number(given, "", what)
        if fraction < 0:
            raise InputError(f"{what} must be at least 0, not {given!r}.")
        values[: len(sizes)] = fraction * sizes
        return values
    for key, value in given.items():
        for position in _places(model, names, key, what):
            values[position] = deviation(model, names[position], value, what)
    return values


def _places(model: Model, names: list[str], key: str, what: str) -> list[int]:
    dae = model.dae
    if key in dae.forms:
        places = [k for k, name in enumerate(names) if ca.is_equal(dae[name], dae[key])]
        if not places:
            raise InputError(f"{key} takes no {what}, which is for {listed(names, 12)}.")
        return places
    pattern = ".*".join(map(re.escape, str(key).split("*")))
    places = [k for k, name in enumerate(names) if re.fullmatch(pattern, name)]
    if not places:
        raise unknown_name(key, names, "state")
    return places


def default_drift(sizes: Vector, given: Sequence[float | None]) -> Vector:
    """1 % of its size per sample, for a parameter whose drift is not given."""
    return np.array([0.01 * s if d is None else d for s, d in zip(sizes, given, strict=True)])
