"""One unit as a Block, outside any flowsheet."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from ..chemistry.chemistry import Chemistry
from ..modelling.measures import Measures
from ..modelling.registry import Registry
from .builder import Builder, declare_chemistry
from .unit import Unit, inlet_names


def standalone_block(unit: Unit, chemistry: Chemistry, inlets: int | None) -> Any:
    block = pyo.Block(concrete=True)
    registry = Registry(block, Measures())
    properties = declare_chemistry(registry, chemistry)
    name = type(unit).__name__.lower()
    Builder(registry, block, name, properties, unit, inlet_names(unit, inlets or 0))
    for state in registry.finish().states.values():
        state.rate.fix(0.0)
    return block
