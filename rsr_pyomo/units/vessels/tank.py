"""A stirred vessel in which nothing reacts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

from rsr_pyomo.modelling.values import Value
from rsr_pyomo.units.base.heating import Jacket
from rsr_pyomo.units.base.unit import Builder, Unit
from rsr_pyomo.units.vessels.cstr import CSTR


@dataclass(kw_only=True)
class Tank(Unit):
    """A well-mixed liquid tank with any number of inlets: a `CSTR` without reactions.

    Parameters
    ----------
    volume, holdup
        One of them gives its size, in m3 or in kmol.
    T, duty, jacket
        At most one: a fixed temperature in K, the heat added in kJ/h, or a `Jacket`. Without any of
        them it is adiabatic.
    outflow
        The volume flow that is drawn off, in m3/h, which frees the level. It may follow the level,
        as ``lambda v: 2 * sqrt(v["tank.level"])``, or be "downstream" if a valve sets it.
    area
        The cross-section in m2, which adds the name ``level``.
    charge, initial_T
        The amounts by component, in kmol, and the temperature at which simulations start.

    Raises
    ------
    InputError
        If it has more than one of `T`, `duty` and `jacket`, or the jacket is not a `Jacket`; or if
        `initial_T` comes without a charge or with a fixed `T`.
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
        return _Unreactive(reactions=(), **{f.name: getattr(self, f.name) for f in fields(Tank)})


class _Unreactive(CSTR):
    _kind = "tank"
