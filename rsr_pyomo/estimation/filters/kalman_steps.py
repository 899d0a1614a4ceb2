"""A mean with its covariance, and the two halves of a Kalman step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.estimation.filters.augmented_state import Augmented, BoundsByName
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import advance
from rsr_pyomo.numerics.linalg import Vector


class Belief(NamedTuple):
    point: Point
    covariance: Vector


class Sample(NamedTuple):
    """The readings of one instant, and the belief before them, with the last period's inputs."""

    prior: Belief
    readings: tuple[tuple[str, float], ...] = ()

    def plain(self) -> list[object]:
        """Give the sample as JSON data: x, z, p, the covariance, and then the readings."""
        arrays = (*self.prior.point, self.prior.covariance)
        return [*(array.tolist() for array in arrays), self.readings]

    @staticmethod
    def from_plain(row: list[Any], like: Belief, measure: Mapping[str, float]) -> Sample:
        """Undo `plain`; a damaged row raises a ValueError, TypeError or LookupError."""
        x, z, p, covariance = (
            np.asarray_chkfinite(given, float).reshape(own.shape)
            for given, own in zip(row[:-1], (*like.point, like.covariance), strict=True)
        )
        readings = tuple((name, float(value)) for name, value in row[-1])
        if not all(name in measure and math.isfinite(value) for name, value in readings):
            raise ValueError("a reading is wrong")
        return Sample(Belief(Point(x, z, p), covariance), readings)


def predict(space: Augmented, belief: Belief, period: float, noise: Vector) -> Belief:
    """Carry a belief over one period, in which each entry gains the deviation in `noise`."""
    end = advance(space.dae, belief.point, period)
    transition = space.transition(belief.point, end, period)
    covariance = transition @ belief.covariance @ transition.T + np.diag(noise**2)
    if not np.isfinite(covariance).all():
        raise SolveError("Its covariance is not finite.")
    return Belief(end, covariance)


def correct(
    space: Augmented, sample: Sample, measure: Mapping[str, float], limits: BoundsByName
) -> Belief:
    """Update a sample's prior by its readings, and move the result within the bounds."""
    point, covariance = sample.prior
    before = vector = space.vector(point)
    expected, slopes = space.outputs(tuple(measure), point)
    rows = {name: row for row, name in enumerate(measure)}
    for name, value in sample.readings:  # one at a time, since their errors are independent
        slope, variance = slopes[rows[name]], measure[name] ** 2
        reach = covariance @ slope
        gain = reach / (slope @ reach + variance)
        vector = vector + gain * (value - expected[rows[name]] - slope @ (vector - before))
        covariance = covariance - np.outer(gain, reach)
        covariance += np.outer(variance * gain - covariance @ slope, gain)  # Joseph's form
    if not np.isfinite(vector @ vector + covariance.sum()):
        raise SolveError("It is not finite.")
    covariance = (covariance + covariance.T) / 2
    return Belief(space.projected(point, vector, covariance, limits), covariance)


def settled_covariance(
    space: Augmented, point: Point, period: float, noise: Vector, measure: Mapping[str, float]
) -> Vector:
    """Give the covariance before a correction, after a long time at `point` with every reading."""
    size = space.scale(point)
    A = space.transition(point, point, period) * size / size[:, None]
    C = space.outputs(tuple(measure), point)[1] * size / np.array([*measure.values()])[:, None]
    try:
        scaled = solve_discrete_are(A.T, C.T, np.diag((noise / size) ** 2), np.eye(len(C)))
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "The filter does not settle: what does not decay must be seen (ask `observability`) "
            "and must have noise or drift."
        ) from None
    return scaled * size * size[:, None]
