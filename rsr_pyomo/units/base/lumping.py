"""The form that a feed or a reactor takes in the lumped flowsheet of Stage 1."""

from __future__ import annotations

from collections.abc import Mapping
from functools import singledispatch

from rsr_pyomo.units.base.unit import Unit


@singledispatch
def lumped_form(unit: Unit, solved: Mapping[str, float], energy: bool) -> Unit:
    """Give the unit in a form that needs no neighbour to set its flow.

    A kind of unit that needs one registers its own form. `solved` has the unit's values at the
    steady state, by their names within it. Without `energy` it is held at its solved temperature.
    """
    return unit
