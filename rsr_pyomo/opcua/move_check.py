"""The last check of a move, against what the plant's inputs are at the moment of writing."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from rsr_pyomo.opcua.control_step import Hold, Readings
from rsr_pyomo.opcua.tag_file import TagFile


def guarded(
    move: Mapping[str, float], tags: TagFile, readings: Readings, single: Collection[str]
) -> dict[str, float]:
    """Give the number to write to each input's node, within bounds and rate, or raise `Hold`.

    The nodes in `single` have 32 bits, so their rounding must not pass a limit either.
    """
    limits, values = tags.limits, {}
    for name, low, high, rate in zip(
        limits.names, limits.lower, limits.upper, limits.rates, strict=True
    ):
        tag, actual = tags.inputs[name], readings[tags.readbacks[name].node]
        if actual.fault:
            raise Hold(f"No good value for {name}.")
        step = rate / tag.scale
        first = max(tag.to_node(low), actual.value - step)
        last = min(tag.to_node(high), actual.value + step)
        if first > last:
            raise Hold(
                f"{name} is at {tag.to_model(actual.value):g}, more than one move of {rate:g} "
                f"outside its bounds {low:g} to {high:g}."
            )
        # A readback may lag, so the command too changes by at most the rate, where it can.
        command, wanted = readings[tag.node], tag.to_node(move[name])
        if not command.fault and command.value - step <= last and command.value + step >= first:
            first, last = max(first, command.value - step), min(last, command.value + step)
        value = float(np.clip(wanted, first, last))
        if tag.node in single:
            rounded = np.float32(value)
            if not first <= float(rounded) <= last:
                inward = np.float32(np.inf if float(rounded) < first else -np.inf)
                rounded = np.nextafter(rounded, inward)
            value = float(rounded)
        if not first <= value <= last:
            raise Hold(f"No value for {name} keeps both its bounds and its rate.")
        values[tag.node] = value
    return values
