"""Which readings and inputs an estimator does not believe."""

from __future__ import annotations

import math
from numbers import Real

import numpy as np

from rsr_pyomo.errors import SolveError
from rsr_pyomo.estimation.filters.augmented_state import Augmented
from rsr_pyomo.estimation.filters.kalman_steps import Belief

# How many times its size, and its standard deviation, a number may be off before it is absurd.
ABSURD = 1e6
ABSURD_FOR_A_GUESS = 1e9  # where no reading has confirmed that size
ABSURD_INPUT = 1e12  # an input has no deviation, and may start from 0 in any unit


def is_missing(value: object) -> bool:
    value = getattr(value, "magnitude", value)
    blank = value is None or type(value).__name__ == "NAType"  # pandas' own missing value
    return blank or (isinstance(value, Real) and not math.isfinite(value))


def is_absurd_input(value: float, last: float, nominal: float) -> bool:
    return abs(value) > ABSURD_INPUT * max(abs(last), abs(nominal), 1.0)


def objection(
    space: Augmented,
    prior: Belief,
    reading: tuple[str, float],
    noise: float,
    reject: float,
    *,
    confirmed: bool,
) -> str:
    """Say why a reading is dropped; the text is empty if it is believed.

    `noise` is its standard deviation, and `confirmed` tells that its name was read lately.
    """
    name, value = reading
    (expected,) = space.dae.outputs((name,))(prior.point)
    expected_size = abs(expected) if math.isfinite(expected) else 0.0
    miss = abs(value - expected) if math.isfinite(expected) else abs(value)
    absurd = ABSURD if confirmed else ABSURD_FOR_A_GUESS
    if reject == math.inf and miss <= absurd * max(expected_size, noise):
        return ""  # the usual case, which needs no slopes
    try:
        (slope,) = space.outputs((name,), prior.point)[1]
    except SolveError:
        return ""  # the correction reports it
    deviation = np.sqrt(slope @ prior.covariance @ slope + noise**2)
    size = np.fmax(expected_size, np.abs(slope) @ space.scale(prior.point))
    if miss > reject * deviation:
        return f"The reading {name} = {value:g} was dropped: {expected:g} was expected."
    if miss > absurd * np.fmax(size, deviation):
        return f"The reading {name} = {value:g} was dropped as absurd: {expected:g} was expected."
    return ""
