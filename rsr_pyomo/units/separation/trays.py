"""The stages of a column: tray, reboiler and condenser, with constant molar overflow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rsr_pyomo.errors import InputError
from rsr_pyomo.modelling.functions import TRICKLE
from rsr_pyomo.modelling.values import NONNEGATIVE, Value
from rsr_pyomo.units.base.energy import define_duty, mixed_temperature
from rsr_pyomo.units.base.equilibrium import (
    boiling_pressure,
    require_equilibrium,
    saturation_temperature,
    vapour_over,
)
from rsr_pyomo.units.base.holdup import Contents
from rsr_pyomo.units.base.stream import Stream
from rsr_pyomo.units.base.unit import Builder, Unit


@dataclass(kw_only=True)
class _Stage(Unit):
    holdup: Value | None = None
    P: Value | None = None
    T: Value | None = None

    def _liquid(self, b: Builder) -> tuple[Contents, Any]:
        """Declare the liquid on the stage, and its temperature, which is None if it has none."""
        require_equilibrium(b)
        contents = Contents(b)
        if (self.T if b.chemistry.raoult else self.P) is not None:
            raise InputError(f"{b.name} takes P with vapour pressures, and T with volatilities.")
        if b.chemistry.raoult:
            P = boiling_pressure(b, self.P)
            return contents, saturation_temperature(b, "T", contents.x, P)
        if self.T is not None:
            return contents, b.parameter("T", self.T, "K", positive=True)
        return contents, b.define("T", mixed_temperature(b), "K") if b.chemistry.thermal else None

    def _balance(self, b: Builder, contents: Contents, vapour: Stream | None = None) -> None:
        gain, total_gain = b.inflow()
        if vapour is not None:
            gain = {i: gain[i] - vapour.flow[i] for i in gain}
            total_gain = total_gain - vapour.total
        holdup = None
        if self.holdup is not None:
            holdup = b.parameter("holdup", self.holdup, "kmol", positive=True)
        # A trickle of everything gives a stage without any flow a composition.
        gain = {i: gain[i] + TRICKLE / len(gain) for i in gain}
        contents.balance(holdup, gain, total_gain + TRICKLE, TRICKLE)
        define_duty(b)


@dataclass(kw_only=True)
class Tray(_Stage):
    """An equilibrium tray, with constant molar overflow.

    Its inlets are `liquid_in`, `vapour_in` and perhaps `feed`; its outlets `liquid` and `vapour`.

    Parameters
    ----------
    holdup
        The liquid on it, in kmol; without one, it has no lag.
    P
        With vapour pressures, it is at its bubble point at this pressure, in kPa; atmospheric by
        default.
    T
        With constant volatilities, its temperature in K; by default that of its inlets mixed.
    feed
        Whether it has the inlet `feed`.

    Raises
    ------
    InputError
        If `feed` is not True or False.
    """

    feed: bool = False

    outlets = ("liquid", "vapour")

    def __post_init__(self) -> None:
        if not isinstance(self.feed, bool):
            raise InputError(f"A tray's feed must be True or False, not {self.feed!r}.")
        self.inlets = ("liquid_in", "vapour_in", *(["feed"] if self.feed else []))

    def build(self, b: Builder) -> None:
        contents, T = self._liquid(b)
        down, up = b.inlets["liquid_in"].total, b.inlets["vapour_in"].total
        if feed := b.inlets.get("feed"):
            down, up = down + (1 - feed.vapour) * feed.total, up + feed.vapour * feed.total
        b.outlet("liquid", total=down, x=contents.x, T=T)
        vapour = b.outlet("vapour", total=up, x=vapour_over(b, contents.x, T), T=T, vapour=1)
        self._balance(b, contents, vapour)


@dataclass(kw_only=True)
class Reboiler(_Stage):
    """An equilibrium reboiler, with the outlets `vapour` and `bottom`.

    Parameters
    ----------
    holdup
        The liquid on it, in kmol; without one, it has no lag.
    P
        With vapour pressures, it is at its bubble point at this pressure, in kPa; atmospheric by
        default.
    T
        With constant volatilities, its temperature in K; by default that of its inlets mixed.
    boilup
        The flow of vapour that it raises, in kmol/h.
    """

    boilup: Value

    outlets = ("vapour", "bottom")

    def build(self, b: Builder) -> None:
        contents, T = self._liquid(b)
        boilup = b.parameter("boilup", self.boilup, "kmol/h", bounds=NONNEGATIVE)
        vapour = b.outlet("vapour", total=boilup, x=vapour_over(b, contents.x, T), T=T, vapour=1)
        b.outlet("bottom", total=b.inlets["inlet"].total - boilup, x=contents.x, T=T)
        self._balance(b, contents, vapour)


@dataclass(kw_only=True)
class Condenser(_Stage):
    """A total condenser, with the outlets `liquid` (the reflux) and `top`.

    Parameters
    ----------
    holdup
        The liquid on it, in kmol; without one, it has no lag.
    P
        With vapour pressures, it is at its bubble point at this pressure, in kPa; atmospheric by
        default.
    T
        With constant volatilities, its temperature in K; by default that of its inlets mixed.
    reflux
        The flow of liquid that it returns, in kmol/h.
    """

    reflux: Value

    outlets = ("liquid", "top")

    def build(self, b: Builder) -> None:
        contents, T = self._liquid(b)
        reflux = b.parameter("reflux", self.reflux, "kmol/h", bounds=NONNEGATIVE)
        b.outlet("liquid", total=reflux, x=contents.x, T=T)
        b.outlet("top", total=b.inlets["inlet"].total - reflux, x=contents.x, T=T)
        self._balance(b, contents)
