"""From the user's names and standard deviations to an estimator's vectors."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.estimation.filters.augmented_state import Augmented
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.flowsheet.variants import disturbances_of, unbiased
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Measure
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.landmarks import ticking
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Named

Deviations: TypeAlias = Mapping[str, Measure]
Spread: TypeAlias = Measure | Deviations | None
Estimated: TypeAlias = Mapping[str, Measure | None] | Sequence[str] | None

DRIFT = 0.01  # per sample, as a fraction of a parameter's size, where none is given


def deviation(
    model: CompiledPlant, name: str, value: Measure, what: str, *, zero: bool = True
) -> float:
    """Check a standard deviation, and convert it to the unit of `name`."""
    number, label = model.difference(name, value), f"The {what} of {name}"
    if number < 0 or (number == 0 and not zero):
        raise InputError(f"{label} must be {'at least' if zero else 'above'} 0, not {value!r}.")
    return number


def measured(model: CompiledPlant, measure: Deviations) -> dict[str, float]:
    if not isinstance(measure, Mapping) or not measure:
        raise InputError(f"Give what is measured as {{name: standard deviation}}, not {measure!r}.")
    return {
        name: deviation(model, name, value, "standard deviation", zero=False)
        for name, value in measure.items()
    }


def unknowns(
    plant: Flowsheet, model: CompiledPlant, estimate: Estimated, start: Start, period: float = 1.0
) -> tuple[Augmented, Point, Vector]:
    """Give what is estimated, its first guess, and the drift of the parameters among it."""
    dae, disturbances = model.dae, disturbances_of(plant)
    drifts = {dae.parameter_index(name): None for name in disturbances} | _drifts(model, estimate)
    if not dae.states and not drifts:
        raise InputError("The plant has no states, so name parameters in `estimate`.")
    names = [dae.parameters[k] for k in drifts]
    point = _first_point(model, names, start)
    sizes = np.abs(point.p[list(drifts)])
    for k, (name, drift) in enumerate(zip(names, drifts.values(), strict=True)):
        if name in disturbances:
            size = dae.sizes((disturbances[name],), point)[0]
            sizes[k] = size / period if name.startswith("load[") else size
        sizes[k] = sizes[k] or (drift or DRIFT) / DRIFT
    pairs = zip(sizes, drifts.values(), strict=True)
    drift_values = np.array([DRIFT * size if drift is None else drift for size, drift in pairs])
    return Augmented(dae, list(drifts), sizes), point, drift_values


def _drifts(model: CompiledPlant, estimate: Estimated) -> dict[int, float | None]:
    if estimate is None:
        return {}
    if not isinstance(estimate, Mapping | list | tuple) or not all(
        isinstance(name, str) for name in estimate
    ):
        raise InputError(f"estimate takes {{parameter: drift}} or a list, not {estimate!r}.")
    given = estimate if isinstance(estimate, Mapping) else dict.fromkeys(estimate)
    places = model.distinct_parameters(estimate)
    return {
        place: None if value is None else deviation(model, name, value, "drift")
        for place, (name, value) in zip(places, given.items(), strict=True)
    }


def _first_point(model: CompiledPlant, estimated: list[str], start: Start) -> Point:
    dae = model.dae
    if not isinstance(start, Mapping):
        return model.initial_point(start)
    whole = isinstance(start, Named) or all(name in start for name in dae.parameters)
    twins = {n: unbiased(n) for n in start if unbiased(n) in dae.forms and unbiased(n) not in start}
    start = {twins.get(name, name): value for name, value in start.items()}
    guesses = {name: model.number(name, start[name]) for name in estimated if name in start}
    states = {name: value for name, value in start.items() if name not in guesses}
    point = model.initial_point(Named(start) if whole else states or None)
    p = point.p.copy()
    p[[dae.parameter_index(name) for name in guesses]] = list(guesses.values())
    dae.check_parameters(p)
    return dae.consistent(point._replace(p=p))


def uncertain_sizes(space: Augmented, point: Point) -> Vector:
    """Give each state's size, as a measure of its errors; a clock that times a pulse has none."""
    return np.where(ticking(space.dae), 0.0, space.scale(point)[: len(point.x)])


def spread(
    model: CompiledPlant, space: Augmented, point: Point, given: Spread, default: Vector, what: str
) -> Vector:
    """Give a deviation for each of the first ``len(default)`` entries of the vector.

    `given` is a fraction of each state's size, or values by name, in which * matches any text.
    """
    values, count = default.copy(), len(point.x)
    if isinstance(given, Mapping):
        for key, value in given.items():
            for name, place, slope in _places(space, point, len(default), key, what):
                values[place] = deviation(model, name, value, what) / slope
    elif given is not None:
        if (fraction := to_number(given, "", what)) < 0:
            raise InputError(f"{what} must be at least 0, not {given!r}.")
        values[:count] = fraction * uncertain_sizes(space, point)
    return values


def _places(
    space: Augmented, point: Point, count: int, key: str, what: str
) -> list[tuple[str, int, float]]:
    """Find the entries that a name or pattern means, each with the name's slope by it.

    A name may stand for the only state on which it depends, as a level does for a volume.
    """
    names = space.names[:count]
    if key in space.dae.forms:
        slopes = np.abs(space.outputs((key,), point)[1][0, :count])
        places = np.flatnonzero(slopes[: len(point.x)]).tolist() or np.flatnonzero(slopes).tolist()
        if len(places) != 1:
            raise InputError(f"{key} takes no {what}, which is for {listed(names, 12)}.")
        return [(key, places[0], slopes[places[0]])]
    pattern = ".*".join(map(re.escape, str(key).split("*")))
    found = [(name, k, 1.0) for k, name in enumerate(names) if re.fullmatch(pattern, name)]
    if not found:
        raise unknown_name(key, names, "state")
    return found
