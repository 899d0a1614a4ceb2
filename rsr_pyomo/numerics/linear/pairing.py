"""Measures of how the loops of a multivariable plant interact."""

from __future__ import annotations

import math
from itertools import combinations, permutations
from typing import NamedTuple, TypeVar

import numpy as np

from rsr_pyomo.numerics.linalg import ComplexVector, Vector

MOST_CANDIDATES = 50_000  # a little over all pairings of eight loops
LEAST_RELATIVE_GAIN = 1e-9

Gains = TypeVar("Gains", Vector, ComplexVector)


class Pairing(NamedTuple):
    """In a pairing, `inputs` holds the input of each output; `fault` says why it is rejected.

    `distance` is the sum of the absolute differences between its relative gain array and the
    identity. A usable pairing has an empty `fault`.
    """

    inputs: tuple[int, ...]
    relative_gains: Vector
    distance: float
    niederlinski: float
    fault: str


def balanced(gains: Gains) -> Gains:
    """Scale rows and columns to a largest entry of 1, so that a rank does not depend on units."""
    for axis in (1, 0):
        sizes = np.abs(gains).max(axis=axis, keepdims=True)
        gains = gains / np.where(sizes > 0, sizes, 1.0)
    return gains


def relative_gains(gains: Gains) -> Gains:
    """Compute Bristol's array, real or complex; raise ``LinAlgError`` if the rank is not full."""
    scaled = balanced(gains)
    if np.linalg.matrix_rank(scaled, tol=1e-9) < min(gains.shape):
        raise np.linalg.LinAlgError("the gains are singular")
    if gains.shape[0] == gains.shape[1]:
        return scaled * np.linalg.inv(scaled).T
    return gains * np.linalg.pinv(gains).T


def niederlinski(gains: Vector) -> float:
    """Compute the Niederlinski index of the diagonal pairing; it is NaN if a paired gain is 0."""
    diagonal = gains.diagonal()
    return float(np.linalg.det(gains / diagonal)) if diagonal.all() else np.nan


def ranked_pairings(gains: Vector) -> list[Pairing]:
    """List each way to give every output its own input, the usable and least coupled first.

    With spare inputs, each choice is judged on its own square matrix, as the others stay put.
    """
    rows, columns = gains.shape
    if math.perm(columns, rows) > MOST_CANDIDATES:
        raise OverflowError(f"more than {MOST_CANDIDATES} pairings")
    found = []
    for used in combinations(range(columns), rows):
        try:
            array = relative_gains(gains[:, used])
        except np.linalg.LinAlgError:
            continue
        for choice in permutations(used):
            found.append(_judge(choice, gains, array[:, [used.index(k) for k in choice]]))
    return sorted(found, key=lambda way: (bool(way.fault), round(way.distance, 9), way.inputs))


def _judge(choice: tuple[int, ...], gains: Vector, array: Vector) -> Pairing:
    paired, index, fault = array.diagonal(), niederlinski(gains[:, choice]), ""
    if paired.min() < -LEAST_RELATIVE_GAIN:
        fault = "negative relative gain"
    elif paired.min() < LEAST_RELATIVE_GAIN:
        fault = "zero relative gain"
    elif not index > 0:
        fault = "negative Niederlinski index"
    return Pairing(choice, paired, float(np.abs(array - np.eye(len(array))).sum()), index, fault)
