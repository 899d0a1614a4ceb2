"""What the builders of all kinds share: random draws, tolerances, and the form of a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import rsr_pyomo as rsr

DENSITY, HEAT_CAPACITY = 10.0, 100.0


class Tolerance(NamedTuple):
    """An output may differ from its reference by the sum of these two parts."""

    relative: float
    absolute: float = 0.0


LUMPED = Tolerance(1e-6)
# A mole fraction may be one minus the others, so its rounding does not shrink with it.
FRACTION = Tolerance(1e-6, 1e-12)
# A column's impurity is the small difference of flows that pass through up to 150 stages.
IMPURITY = Tolerance(1e-6, 1e-11)


def along_tube(span=1.0):
    return Tolerance(0.0, 1e-3 * span)


class Reference(NamedTuple):
    """One steady state. Its stability is None unless that is known for certain."""

    values: dict
    stable: bool | None = None


@dataclass
class Problem:
    """A plant, the outputs that are judged, and `solve(effort)`, which lists their values.

    Each row from `solve` is in the order of `tolerances`, and may end with the stability.
    """

    variant: str
    plant: rsr.Flowsheet
    tolerances: dict
    solve: Callable

    def references(self, effort):
        count = len(self.tolerances)
        return [
            Reference(
                dict(zip(self.tolerances, map(float, row[:count]), strict=True)), *row[count:]
            )
            for row in self.solve(effort)
        ]


class Draw:
    """Random numbers for one case. `flow` is its fresh feed, and `turn` picks its variant."""

    def __init__(self, seed, turn):
        self.random, self.turn = np.random.default_rng(seed), turn
        self.flow = self.log(0.1, 1000)

    def even(self, low, high):
        return float(self.random.uniform(low, high))

    def log(self, low, high):
        return float(np.exp(self.even(np.log(low), np.log(high))))

    def next_of(self, *options):
        """Take the options in turn, so that each is used about equally often."""
        self.turn, index = divmod(self.turn, len(options))
        return options[index]


def chain(chemistry, **units):
    """Join the units in a row."""
    plant = rsr.Flowsheet(chemistry)
    plant.connect(*(plant.add(name, unit) for name, unit in units.items()))
    return plant


def recycled(chemistry, feed, reactor, ratio):
    """Send `ratio` times the product back round the reactor. The product is `split.rest`."""
    split = rsr.Splitter({"back": ratio / (1 + ratio)})
    plant = chain(chemistry, feed=feed, mixer=rsr.Mixer(), reactor=reactor, split=split)
    plant.connect("split.back", "mixer")
    return plant
