"""The tubular liquid reactor.

The tube is divided into elements, each with a polynomial through its Radau points (the upwind
discontinuous Galerkin method). That conserves matter and energy exactly, is stable in time, and
at steady state has order 2 points - 1. With one point it is tanks in series.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from rsr_pyomo.chemistry.reaction import Conditions
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.modelling.functions import TRICKLE, maximum
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.units.base.builder import Builder
from rsr_pyomo.units.base.energy import require_heat_capacity
from rsr_pyomo.units.base.heating import Jacket, jacket_duty
from rsr_pyomo.units.base.lumping import lumped_form
from rsr_pyomo.units.base.unit import Unit

MOST_POINTS = 5
MOST_ELEMENTS = 200
ROUNDING = 1e-12  # keeps the kink of a cut at zero away from a component that is simply absent


class _Flow(NamedTuple):
    """What passes a cross-section."""

    volume: Any
    amounts: Mapping[str, Any]
    total: Any
    enthalpy: Any


@dataclass(kw_only=True)
class PFR(Unit):
    """A liquid reactor in plug flow. It is adiabatic by default.

    Its profile is named from the inlet, as ``pfr.point7.c[A]`` at ``pfr.point7.position``.

    Parameters
    ----------
    volume : its size.
    T, duty, jacket : at most one: a fixed temperature, heat added evenly along the tube, or a
        `Jacket`, whose coolant has one temperature along the tube.
    reactions : the names of those that run here; all by default.
    elements, points : the grid. Double `elements` to check the accuracy. Several `points` are
        far more accurate, but ripple round a sharp front; one never does.
    """

    volume: Value
    T: Value | None = None
    duty: Value | None = None
    jacket: Jacket | None = None
    reactions: Sequence[str] | None = None
    elements: int = 10
    points: int = 3

    _profile = ()  # fixed temperatures, one per point

    def __post_init__(self) -> None:
        if sum(item is not None for item in (self.T, self.duty, self.jacket)) > 1:
            raise InputError("A reactor takes only one of T, duty and jacket.")
        if self.jacket is not None and not isinstance(self.jacket, Jacket):
            raise InputError(f"A reactor's jacket must be a Jacket, not {self.jacket!r}.")
        for name, most in (("elements", MOST_ELEMENTS), ("points", MOST_POINTS)):
            count = getattr(self, name)
            if not isinstance(count, int | np.integer) or not 1 <= count <= most:
                raise InputError(f"{name} must be an integer, 1 to {most}, not {count!r}.")

    def build(self, b: Builder) -> None:
        chemistry, inlet = b.chemistry, b.inlets["inlet"]
        if self.duty is not None or self.jacket is not None:
            require_heat_capacity(b, "an energy balance")
        volume = b.parameter("volume", self.volume, "m3", positive=True)
        fixed = None if self.T is None else b.parameter("T", self.T, "K", positive=True)
        positions, integral = _radau(self.points)
        points = []
        for k in range(self.elements * self.points):
            element, place = divmod(k, self.points)
            scope = b.add(f"point{k + 1}", _Place())
            scope.define("position", (element + positions[place]) / self.elements, "")
            share = float(integral[-1, place]) / self.elements
            T = (
                scope.parameter("T", self._profile[k], "K", positive=True)
                if self._profile
                else fixed
            )
            points.append(_Point(scope, inlet, self._running(b), volume, share, T))

        # A trickle gives the tube behind a closed valve a steady state.
        flow, total = (
            {i: inlet.flow[i] + TRICKLE * inlet.x[i] for i in inlet.x},
            inlet.total + TRICKLE,
        )
        enthalpy = chemistry.thermal and chemistry.enthalpy(flow, total, inlet.T, inlet.vapour)
        passing = _Flow(chemistry.volume(flow, total), flow, total, enthalpy)
        for k in range(0, len(points), self.points):
            passing = _convect(points[k : k + self.points], passing, integral)
        self._outlet(b, points[-self.points :], passing)
        for point in points:
            point.balance()
        self._totals(b, points)
        if chemistry.thermal:
            self._energy_balances(b, points)

    def _running(self, b: Builder) -> dict[str, Any]:
        known = b.chemistry.reactions
        names = known if self.reactions is None else self.reactions
        names = [names] if isinstance(names, str) else names
        for name in names:
            if name not in known:
                raise unknown_name(name, known, "reaction")
        return {name: known[name] for name in names}

    def _outlet(self, b: Builder, element: list[_Point], passing: _Flow) -> None:
        """A ripple below zero stays in the tube, so the outlet is physical and nothing is lost."""
        last = element[-1]
        x = {i: maximum(c, -ROUNDING) for i, c in last.c.items()}
        if not b.chemistry.dilute:
            x = {i: c / sum(x.values()) for i, c in x.items()}
        b._contents.append(x)
        outlet = b.outlet(
            "outlet", total=passing.volume / b.chemistry.volume(x, 1.0), x=x, T=last.T
        )
        leaving = _Flow(
            passing.volume, outlet.flow, outlet.total, b.chemistry.thermal and outlet.enthalpy
        )
        for point in element:  # spread evenly; at the last point alone it would pile up
            point.receive(point.share * self.elements, passing)
            point.receive(-point.share * self.elements, leaving)

    def _totals(self, b: Builder, points: list[_Point]) -> None:
        n = b.define("n", {i: sum(p.volume * p.c[i] for p in points) for i in b.components}, "kmol")
        if not b.chemistry.dilute:
            b.define("holdup", sum(n.values()), "kmol")
        if names := list(points[0].rates):
            extents = {name: sum(p.volume * p.rates[name] for p in points) for name in names}
            b.define("extent", extents, "kmol/h")

    def _energy_balances(self, b: Builder, points: list[_Point]) -> None:
        released = [point.heat_release() for point in points]
        b.define("heat_release", sum(released), "kJ/h")
        mean = b.define("T_mean", sum(point.share * point.T for point in points), "K")
        if self.T is not None or self._profile:
            b.define("duty", -sum(released) - sum(point.warming for point in points), "kJ/h")
            return
        if self.jacket is None:
            duty = b.parameter("duty", 0.0 if self.duty is None else self.duty, "kJ/h")
            walls = [duty] * len(points)
        else:
            duty = b.define("duty", jacket_duty(b, self.jacket, mean), "kJ/h")
            UA = b[f"{b.name}.UA"]
            if self.jacket.coolant is None:  # the same law, without tying every point to all others
                walls = [UA * (b[f"{b.name}.T_coolant"] - point.T) for point in points]
            else:
                walls = [duty + UA * (mean - point.T) for point in points]
        for point, release, wall in zip(points, released, walls, strict=True):
            capacity = point.volume * b.chemistry.heat_capacity(point.c, point.density)
            point.b.balance(point.T, point.warming + release + point.share * wall, holdup=capacity)


class _Place(Unit):
    """The block of one point; its equations need its neighbours, so the tube writes them."""

    inlets = outlets = ()

    def build(self, b: Builder) -> None:
        """Nothing can be written before the neighbours exist."""


class _Point:
    """A point that stands for a `share` of the tube."""

    def __init__(
        self, b: Builder, inlet: Any, reactions: Mapping[str, Any], tube: Any, share: float, T: Any
    ) -> None:
        chemistry = b.chemistry
        self.b, self.share, self.volume, self._tube = b, share, share * tube, tube
        self._states = b.components if chemistry.dilute else b.components[:-1]
        guess = {i: inlet.x[i] / chemistry.volume(inlet.x, 1.0) for i in self._states}
        self.c = b.state("c", "kmol/m3", over=self._states, guess=guess)
        self.density: Any = 1.0  # the total per volume
        if not chemistry.dilute:
            last, filled = b.components[-1], chemistry.volume(self.c, sum(self.c.values()))
            rest = (1 - filled) / chemistry.volume({last: 1.0}, 1.0)
            self.c = self.c | {last: b.define(f"c[{last}]", rest, "kmol/m3")}
            self.density = sum(self.c.values())
        self.T = T
        if T is None and chemistry.thermal:
            self.T = b.state("T", "K", guess=inlet.T, bounds=(0, None))
        # Where a polynomial dips below zero, the rate is mirrored, which drives it back up.
        cut = self._conditions({i: maximum(c, 0.0) for i, c in self.c.items()})
        mirrored = self._conditions({i: maximum(c, -c) for i, c in self.c.items()})
        rates = {name: 2 * law.rate(cut) - law.rate(mirrored) for name, law in reactions.items()}
        self.rates = b.define("rate", rates, "kmol/(m3 h)") if rates else {}
        self.gain: dict[str, Any] = dict.fromkeys(b.components, 0.0)
        self.swelling: Any = 0.0
        self.warming: Any = 0.0  # the heat that the flow brings, above this point's temperature
        for name, rate in self.rates.items():
            change, extent = reactions[name].stoichiometry, self.volume * rate
            self.gain = {i: self.gain[i] + change[i] * extent for i in change}
            self.swelling += chemistry.volume(change, chemistry.total(change)) * extent

    def _conditions(self, c: dict[str, Any]) -> Conditions:
        x = None if self.b.chemistry.dilute else {i: c[i] / self.density for i in c}
        n = {i: self._tube * c[i] for i in c}
        return Conditions(self.b, x=x, c=c, n=n, T=self.T, volume=self._tube)

    def passing(self, volume: Any) -> _Flow:
        amounts, total = {i: volume * c for i, c in self.c.items()}, volume * self.density
        chemistry = self.b.chemistry
        enthalpy = chemistry.thermal and chemistry.enthalpy(amounts, total, self.T)
        return _Flow(volume, amounts, total, enthalpy)

    def receive(self, weight: float, flow: _Flow) -> None:
        self.gain = {i: gain + weight * flow.amounts[i] for i, gain in self.gain.items()}
        if self.b.chemistry.thermal:
            own = self.b.chemistry.enthalpy(flow.amounts, flow.total, self.T)
            self.warming += weight * (flow.enthalpy - own)

    def heat_release(self) -> Any:
        heat = self.b.chemistry.reaction_heat
        return -self.volume * sum(heat(name, self.T) * rate for name, rate in self.rates.items())

    def balance(self) -> None:
        for i in self._states:
            self.b.balance(self.c[i], self.gain[i], holdup=self.volume)


def _convect(points: list[_Point], entering: _Flow, integral: Any) -> _Flow:
    """Carry the flow through one element; give what leaves it."""
    weights = integral[-1]
    flows = []
    for point, row in zip(points, (integral / weights).tolist(), strict=True):
        swollen = sum(part * other.swelling for part, other in zip(row, points, strict=True))
        flows.append(point.passing(point.b.define("flow", entering.volume + swollen, "m3/h")))
    slopes = weights[:, None] * np.linalg.inv(integral)
    for point, row in zip(points, slopes.tolist(), strict=True):
        point.receive(sum(row), entering)
        for weight, flow in zip(row, flows, strict=True):
            point.receive(-weight, flow)
    return flows[-1]


def _radau(count: int) -> tuple[list[float], Any]:
    """The points in (0, 1], and the matrix that integrates a polynomial from 0 to each."""
    points, powers = np.array(ca.collocation_points(int(count), "radau")), np.arange(count)
    column = points[:, None]
    return points.tolist(), (column ** (powers + 1) / (powers + 1)) @ np.linalg.inv(column**powers)


@lumped_form.register
def _lumped_tube(unit: PFR, solved: Mapping[str, float], energy: bool) -> Unit:
    """For Stage 1 without energy balances, the tube is held at its solved temperatures."""
    if energy or "point1.T" not in solved:
        return unit
    held = replace(unit, duty=None, jacket=None)
    count = unit.elements * unit.points
    held._profile = tuple(solved[f"point{k + 1}.T"] for k in range(count))  # type: ignore[assignment]
    return held
