"""The base of every unit operation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsr_pyomo.chemistry.chemistry import Chemistry
    from rsr_pyomo.units.base.builder import Builder


class Unit(ABC):
    """A description of a unit: the names of its ports, and a `build` that writes its equations.

    With ``many_inlets``, further connections add the ports inlet2, inlet3, and so on.
    """

    inlets: tuple[str, ...] = ("inlet",)
    outlets: tuple[str, ...] = ("outlet",)
    many_inlets = False

    @abstractmethod
    def build(self, b: Builder) -> None:
        """Declare parameters and states on `b`, write the balances, and define each outlet."""

    def to_pyomo(self, chemistry: Chemistry, *, inlets: int | None = None) -> Any:
        """The unit at steady state as a Pyomo ``Block`` with ``Port``s, for a model of your own.

        Its parameters are fixed variables; connect its inlets with ``Arc``s, or fix them.
        `inlets` is their number, for a unit that takes any.
        """
        from rsr_pyomo.units.base.standalone import standalone_block

        return standalone_block(self, chemistry, inlets)


def inlet_names(unit: Unit, count: int) -> tuple[str, ...]:
    """The unit's inlets, once `count` streams enter it."""
    if not unit.many_inlets:
        return tuple(unit.inlets)
    further = range(len(unit.inlets) + 1, count + 1)
    return (*unit.inlets, *(f"inlet{number if number > 1 else ''}" for number in further))
