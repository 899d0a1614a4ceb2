"""Feed-forward and input-convex networks: their first weights and their values."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rsr_pyomo.arguments import whole_number
from rsr_pyomo.errors import InputError
from rsr_pyomo.learning.algebra import Algebra, Array, Weights

_SHARPNESS = 4.0  # of the convex activation: sharp enough to bend within the scaled range


def layer_widths(hidden: int | Sequence[int]) -> list[int]:
    """Read the option ``hidden``: the width of one layer, or of each."""
    widths = list(hidden) if isinstance(hidden, Sequence) else [hidden]
    if not widths:
        raise InputError("hidden must give the width of at least one layer.")
    return [whole_number(width, "hidden", 1) for width in widths]


def glorot(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Draw a matrix of first weights from Glorot's uniform distribution."""
    limit = np.sqrt(6.0 / (rows + columns))
    return rng.uniform(-limit, limit, (rows, columns))


def dense_weights(rng: np.random.Generator, sizes: Sequence[int], silent: bool = False) -> Weights:
    """Start a tanh network. A silent one gives zero, so a hybrid starts as its physical model."""
    weights = {}
    for layer, (before, after) in enumerate(pairwise(sizes)):
        weights[f"W{layer}"] = glorot(rng, after, before)
        weights[f"b{layer}"] = np.zeros(after)
    if silent:
        weights[f"W{len(sizes) - 2}"] *= 0.0
    return weights


def dense_value(algebra: Algebra, weights: Weights, values: Array) -> Array:
    """Evaluate a network of tanh layers with a linear output."""
    layer = 0
    while f"W{layer + 1}" in weights:
        values = algebra.apply("tanh", weights[f"W{layer}"] @ values + weights[f"b{layer}"])
        layer += 1
    return weights[f"W{layer}"] @ values + weights[f"b{layer}"]


def convex_weights(
    rng: np.random.Generator, inputs: int, context: int, hidden: Sequence[int]
) -> Weights:
    """Start a network that is convex in its inputs, whatever its context."""
    weights: Weights = {}
    width = hidden[0]
    if context:
        weights |= {"context": glorot(rng, width, context), "context_bias": np.zeros(width)}
    for layer, (before, after) in enumerate(pairwise([0, *hidden, 1])):
        weights[f"input{layer}"] = glorot(rng, after, inputs)
        weights[f"bias{layer}"] = rng.uniform(-1.0, 1.0, after)
        if before:
            weights[f"carry{layer}"] = glorot(rng, after, before) - np.log(before)
        if context:
            weights[f"shift{layer}"] = glorot(rng, after, width)
            weights[f"input_gate{layer}"] = np.zeros((inputs, width))
            if before:
                weights[f"carry_gate{layer}"] = np.zeros((before, width))
    return weights


def convex_value(algebra: Algebra, weights: Weights, inputs: Array, context: Array) -> Array:
    """Evaluate a partly input-convex network (Amos, Xu and Kolter, 2017).

    Each layer takes the one before with non-negative factors and applies a convex, rising
    function. The factors are softplus values of free weights, so any weights give convexity.
    """
    gated = "context" in weights
    if gated:
        context = algebra.apply("tanh", weights["context"] @ context + weights["context_bias"])
    layer, carried = 0, None
    while True:
        direct = inputs * (1.0 + weights[f"input_gate{layer}"] @ context) if gated else inputs
        total = weights[f"input{layer}"] @ direct + weights[f"bias{layer}"]
        if gated:
            total = total + weights[f"shift{layer}"] @ context
        if carried is not None:
            if gated:
                carried = carried * algebra.softplus(weights[f"carry_gate{layer}"] @ context)
            total = total + algebra.xp.logaddexp(0.0, weights[f"carry{layer}"]) @ carried
        layer += 1
        if f"input{layer}" not in weights:
            return total
        carried = algebra.softplus(_SHARPNESS * total) / _SHARPNESS
