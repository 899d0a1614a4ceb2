"""A stirred vessel in which nothing reacts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.units.base.builder import Builder
from rsr_pyomo.units.base.heating import Jacket
from rsr_pyomo.units.base.unit import Unit
from rsr_pyomo.units.vessels.cstr import CSTR


@dataclass(kw_only=True)
class Tank(Unit):
    """A well-mixed liquid tank with any number of inlets: a `CSTR` without reactions.

    Parameters
    ----------
    volume, holdup : one of them gives its size.
    T, duty, jacket : at most one: a fixed temperature, the heat added, or a `Jacket`.
    outflow : the volume flow that is drawn off, which frees the level. It may follow the level,
        as ``lambda v: 2 * sqrt(v["tank.level"])``, or be "downstream" if a valve sets it.
    area : the cross-section, which adds the name ``level``.
    charge, initial_T : the amounts and the temperature at which simulations start.
    """

    volume: Value | None = None
    holdup: Value | None = None
    T: Value | None = None
    duty: Value | None = None
    jacket: Jacket | None = None
    outflow: Value | None = None
    area: Value | None = None
    charge: Mapping[str, Value] | None = None
    initial_T: Value | None = None

    many_inlets = True

    def __post_init__(self) -> None:
        self._vessel()

    def build(self, b: Builder) -> None:
        self._vessel().build(b)

    def _vessel(self) -> CSTR:
        try:
            return CSTR(reactions=(), **{f.name: getattr(self, f.name) for f in fields(Tank)})
        except InputError as error:
            raise InputError(str(error).replace("reactor", "tank")) from None
