"""One unit as a Block, outside any flowsheet."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import pyomo.environ as pyo

from rsr_pyomo.arguments import quoted
from rsr_pyomo.chemistry.chemistry import Chemistry
from rsr_pyomo.chemistry.reaction import STANDARD_T
from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.measures import Measures
from rsr_pyomo.modelling.registry import Registry
from rsr_pyomo.units.base.builder import Builder, declare_chemistry
from rsr_pyomo.units.base.unit import Unit, inlet_names


def standalone_block(unit: Unit, chemistry: Chemistry, inlets: int | None) -> Any:
    if not isinstance(chemistry, Chemistry):
        raise InputError(f"A unit's to_pyomo takes a Chemistry, not {quoted(chemistry)}.")
    if inlets is not None and not (isinstance(inlets, Integral) and inlets > 0):
        raise InputError(f"inlets must be a whole number above 0, not {quoted(inlets)}.")
    if inlets is not None and not unit.many_inlets and inlets != len(unit.inlets):
        raise InputError(f"A {type(unit).__name__} has {len(unit.inlets)} inlet(s), not {inlets}.")
    block = pyo.Block(concrete=True)
    registry = Registry(block, Measures())
    properties = declare_chemistry(registry, chemistry)
    name = type(unit).__name__.lower()
    Builder(registry, block, name, properties, unit, inlet_names(unit, inlets or 0))
    states = registry.finish().states.values()
    for variable, measure in registry.unguessed:  # from zero flows, a solver meets 0/0
        if not variable.value and variable.ub is None:
            variable.set_value(STANDARD_T if measure == "K" else 1.0)
    for state in states:
        state.rate.fix(0.0)
        if state.guess is not None:
            state.variable.set_value(pyo.value(state.guess, exception=False), skip_validation=True)
    return block
