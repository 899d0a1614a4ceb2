"""Trained models as units of a flowsheet, in Pyomo expressions."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from rsr_pyomo.flowsheet.flowsheet import Flowsheet, description_of, model_of
from rsr_pyomo.learning.algebra import Array, PyomoAlgebra, Weights
from rsr_pyomo.learning.hybrid_recurrence import Hybrid
from rsr_pyomo.learning.recurrences import Recurrence
from rsr_pyomo.learning.scaling import Scaling
from rsr_pyomo.modelling.measures import is_unit
from rsr_pyomo.modelling.scope import registry_of
from rsr_pyomo.units.base.unit import Builder, Unit

UNIT = "learned"


@dataclass
class _Learned(Unit):
    """A unit without ports, whose results warn outside the training data."""

    write: Callable[[Builder], None]
    ranges: Mapping[str, tuple[float, float]]

    inlets = outlets = ()

    def build(self, b: Builder) -> None:
        registry_of(b).instant.ranges.update(self.ranges)
        self.write(b)


def _shown(b: Builder, names: list[str]) -> Array:
    """Refer to quantities in the units in which they are shown, as in the training data."""
    return PyomoAlgebra(b).vector([registry_of(b).shown(name, b.name) for name in names])


def standalone(
    write: Callable[[Builder, Array], Array],
    inputs: list[Scaling],
    outputs: Scaling,
    units: Mapping[str, str],
) -> Flowsheet:
    """Make a flowsheet with the data's own names, in which `write` gives outputs from inputs."""
    in_moles = any(re.search(r"\bmol", unit) for unit in units.values())
    amount = units.get("amount", "mol" if in_moles else "kmol")
    # A file may state a unit that cannot be converted; its numbers then count as plain.
    known = {name: unit for name, unit in units.items() if unit and is_unit(unit)}
    plant = Flowsheet(time=known.get("time", "h"), amount=amount)
    entries = [entry for scaling in inputs for entry in scaling.entries()]
    for name, mean, _ in entries:
        plant.parameter(name, mean, unit=known.get(name))

    def declare(b: Builder) -> None:
        values = write(b, _shown(b, [name for name, _, _ in entries]))
        registry = registry_of(b)
        for name, value in zip(outputs.names, values, strict=True):
            if f"{UNIT}.{name}" not in registry:  # or else it is a state
                b.define(name, value)
            if name in known:
                registry.show_in(f"{UNIT}.{name}", known[name])

    ranges = {name: pair for kind in (*inputs, outputs) for name, pair in kind.ranges().items()}
    plant.add(UNIT, _Learned(declare, ranges))
    for name in outputs.names:
        plant.output(name, f"{UNIT}.{name}")
    return plant


def sampled(recurrence: Recurrence, weights: Weights) -> Callable[[Builder, Array], Array]:
    """Write x+ = F(x, u) as dx/dt = (F - x) / period, which is stepped only by whole periods."""

    def write(b: Builder, inputs: Array) -> Array:
        registry_of(b).instant.sample_time = recurrence.period
        algebra = PyomoAlgebra(b)
        names, mean, spread = map(np.array, zip(*recurrence.state_entries(), strict=True))
        x = algebra.vector(
            [b.state(str(n), guess=float(m)) for n, m in zip(names, mean, strict=True)]
        )
        for variable, size in zip(x, np.maximum(np.abs(mean), spread), strict=True):
            registry_of(b).set_typical(variable, float(size))
        state = (x - mean) / spread
        following = recurrence.step(algebra, weights, state, inputs) * spread + mean
        for variable, change in zip(x, following - x, strict=True):
            b.balance(variable, change, holdup=recurrence.period)
        return recurrence.observe(algebra, weights, state, inputs)

    return write


def completed(plant: Flowsheet, hybrid: Hybrid, weights: Weights) -> Flowsheet:
    """Copy the plant, with a unit whose network drives the unknown parameters."""
    dae = model_of(plant).dae
    own = [dae.parameters[dae.parameter_index(name)] for name in hybrid.unknown]

    def write(b: Builder) -> None:
        algebra, features = PyomoAlgebra(b), _shown(b, hybrid.features.names)
        values = hybrid.parameters(algebra, weights, features, algebra.vector([]))
        for name, value in zip(own, values, strict=True):
            factor, offset = registry_of(b).to_plain(name)
            b.drive(name, factor * value + offset)

    plant = plant.copy()
    taken = sum(name.startswith(UNIT) for name in description_of(plant).layout.units)
    plant.add(f"{UNIT}{taken + 1 if taken else ''}", _Learned(write, hybrid.features.ranges()))
    return plant
