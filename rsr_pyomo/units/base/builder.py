"""The former home of `Builder`, kept until its importers take it from `unit`."""

from rsr_pyomo.units.base.stream import join
from rsr_pyomo.units.base.unit import Builder, declare_chemistry

__all__ = ["Builder", "declare_chemistry", "join"]
