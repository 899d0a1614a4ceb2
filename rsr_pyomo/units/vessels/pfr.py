"""The tubular liquid reactor.

The tube is divided into elements, each with a polynomial through its Radau points (the upwind
discontinuous Galerkin method). That conserves matter and energy exactly, is stable in time, and
at steady state has order 2 points - 1. With one point it is tanks in series.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from rsr_pyomo.arguments import whole_number
from rsr_pyomo.chemistry.reaction import Conditions, Kinetics
from rsr_pyomo.modelling.functions import TRICKLE, maximum
from rsr_pyomo.modelling.scope import registry_of
from rsr_pyomo.modelling.values import NONNEGATIVE, Amounts, Expression, Value
from rsr_pyomo.units.base.energy import Zone, energy_balance, heat_brought, heat_released
from rsr_pyomo.units.base.heating import Jacket, check_heating, fixed_temperature
from rsr_pyomo.units.base.holdup import (
    concentration_balances,
    concentration_states,
    running_reactions,
    with_reactions,
)
from rsr_pyomo.units.base.stream import Passage, Stream
from rsr_pyomo.units.base.unit import Builder, Unit

MOST_POINTS = 5
MOST_ELEMENTS = 200
ROUNDING = 1e-12  # keeps the kink of a cut at zero away from a component that is simply absent


@dataclass(kw_only=True)
class PFR(Unit):
    """A liquid reactor in plug flow.

    Its profile is named from the inlet, as ``pfr.point7.c[A]`` at ``pfr.point7.position``.

    Parameters
    ----------
    volume
        Its size, in m3.
    T, duty, jacket
        At most one: a fixed temperature in K, heat in kJ/h that is added evenly along the tube, or
        a `Jacket`, whose coolant has one temperature along the tube. Without any of them it is
        adiabatic.
    reactions
        The names of those that run here; all by default.
    elements, points
        The grid: up to 200 elements, of up to 5 points each. Double `elements` to check the
        accuracy. Several `points` are far more accurate, but ripple round a sharp front; one never
        does.

    Raises
    ------
    InputError
        If it has more than one of `T`, `duty` and `jacket`, or the jacket is not a `Jacket`; or if
        the grid is out of range.
    """

    volume: Value
    T: Value | None = None
    duty: Value | None = None
    jacket: Jacket | None = None
    reactions: Sequence[str] | None = None
    elements: int = 10
    points: int = 3

    _profile = list[float]()  # fixed temperatures, one per point; annotated, it would be a field

    def __post_init__(self) -> None:
        check_heating(self, "reactor")
        whole_number(self.elements, "elements", 1, MOST_ELEMENTS, bools=True)
        whole_number(self.points, "points", 1, MOST_POINTS, bools=True)

    def build(self, b: Builder) -> None:
        chemistry, inlet = b.chemistry, b.inlets["inlet"]
        volume = b.parameter("volume", self.volume, "m3", positive=True)
        T, laws = fixed_temperature(b, self), running_reactions(b, self.reactions)
        positions, integral = _radau(self.points)
        points = []
        for k in range(self.elements * self.points):
            element, place = divmod(k, self.points)
            scope = b.add(f"point{k + 1}", _Place())
            scope.define("position", (element + positions[place]) / self.elements, "")
            share = float(integral[-1, place]) / self.elements
            if self._profile:
                T = scope.parameter("T", self._profile[k], "K", positive=True)
            points.append(_Point(scope, inlet, laws, volume, share, T))

        # A trickle gives the tube behind a closed valve a steady state.
        flow = {i: inlet.flow[i] + TRICKLE * inlet.x[i] for i in inlet.x}
        total = inlet.total + TRICKLE
        passing = Passage(chemistry.volume(flow, total), flow, total, inlet.T, inlet.vapour)
        for k in range(0, len(points), self.points):
            passing = _convect(points[k : k + self.points], passing, integral)
        self._outlet(b, points[-self.points :], passing)
        for point in points:
            concentration_balances(point.b, point.c, point.gain, point.volume)
        self._totals(b, points)
        if chemistry.thermal:
            self._energy_balances(b, points)

    def _outlet(self, b: Builder, element: list[_Point], passing: Passage) -> None:
        """Define the outlet. A ripple below zero stays in the tube, so nothing is lost."""
        last = element[-1]
        x = {i: maximum(c, -ROUNDING) for i, c in last.c.items()}
        if not b.chemistry.dilute:
            x = {i: c / sum(x.values()) for i, c in x.items()}
        registry_of(b).mark_held(x)
        outlet = b.outlet(
            "outlet", total=passing.volume / b.chemistry.volume(x, 1.0), x=x, T=last.T
        )
        leaving = Passage(passing.volume, outlet.flow, outlet.total, outlet.T)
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
        released = [p.volume * heat_released(b, p.rates, p.T) for p in points]
        b.define("heat_release", sum(released), "kJ/h")
        mean = b.define("T_mean", sum(p.share * p.T for p in points), "K")
        zones = [point.zone(release) for point, release in zip(points, released, strict=True)]
        energy_balance(b, self, mean, zones, held=bool(self._profile))

    def _lumped(self, solved: Mapping[str, float], energy: bool) -> Unit:
        """For Stage 1 without energy balances, the tube is held at its solved temperatures."""
        if energy or "point1.T" not in solved:
            return self
        held: PFR = replace(self, duty=None, jacket=None)
        held._profile = [solved[f"point{k + 1}.T"] for k in range(self.elements * self.points)]
        return held


class _Place(Unit):
    """The block of one point; its equations need its neighbours, so the tube writes them."""

    inlets = outlets = ()

    def build(self, b: Builder) -> None:
        """Nothing can be written before the neighbours exist."""


class _Point:
    """A point that stands for a `share` of the tube."""

    def __init__(
        self,
        b: Builder,
        inlet: Stream,
        laws: dict[str, Kinetics],
        tube: Expression,
        share: float,
        T: Expression | None,
    ) -> None:
        chemistry = b.chemistry
        self.b, self.share, self.volume, self._tube = b, share, share * tube, tube
        self.c, self.density = concentration_states(b, inlet.x)
        self.T: Any = T  # None if the tube has no temperature
        if T is None and chemistry.thermal:
            self.T = b.state("T", "K", guess=inlet.T, bounds=NONNEGATIVE)
        # Where a polynomial dips below zero, the rate is mirrored, which drives it back up.
        cut = self._conditions({i: maximum(c, 0.0) for i, c in self.c.items()})
        mirrored = self._conditions({i: maximum(c, -c) for i, c in self.c.items()})
        rates = {name: 2 * law.rate(cut) - law.rate(mirrored) for name, law in laws.items()}
        self.rates = b.define("rate", rates, "kmol/(m3 h)") if rates else {}
        extents = {name: self.volume * rate for name, rate in self.rates.items()}
        self.gain, _ = with_reactions(b, dict.fromkeys(b.components, 0.0), 0.0, extents)
        self.warming: Expression = 0.0  # the heat that the flow brings, above this point's T
        self.swelling: Expression = 0.0  # the volume that the reactions add, per time
        for name, extent in extents.items():
            change = laws[name].stoichiometry
            self.swelling += chemistry.volume(change, chemistry.total(change)) * extent

    def _conditions(self, c: Amounts) -> Conditions:
        x = None if self.b.chemistry.dilute else {i: c[i] / self.density for i in c}
        n = {i: self._tube * c[i] for i in c}
        return Conditions(self.b, x=x, c=c, n=n, T=self.T, volume=self._tube)

    def passing(self, volume: Expression) -> Passage:
        """Give what a volume flow of this point's mixture carries."""
        flow = {i: volume * c for i, c in self.c.items()}
        return Passage(volume, flow, volume * self.density, self.T)

    def receive(self, weight: float, passage: Passage) -> None:
        """Add a multiple of a flow to what this point gains."""
        self.gain = {i: gain + weight * passage.flow[i] for i, gain in self.gain.items()}
        if self.b.chemistry.thermal:
            self.warming += weight * heat_brought(self.b, passage, self.T)

    def zone(self, released: Expression) -> Zone:
        """Give this point's part in the energy balance, once it has received all flows."""
        capacity = self.volume * self.b.chemistry.heat_capacity(self.c, self.density)
        return Zone(self.b, self.T, self.warming + released, capacity, self.share)


def _convect(points: list[_Point], entering: Passage, integral: np.ndarray) -> Passage:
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


def _radau(count: int) -> tuple[list[float], np.ndarray]:
    """Give the points in (0, 1], and the matrix that integrates a polynomial from 0 to each."""
    points, powers = np.array(ca.collocation_points(int(count), "radau")), np.arange(count)
    column = points[:, None]
    return points.tolist(), (column ** (powers + 1) / (powers + 1)) @ np.linalg.inv(column**powers)
