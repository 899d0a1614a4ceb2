"""Steady states on cells that follow the profile.

An igniting front can be a billion times shorter than its tube, and it moves with every iterate and
every parameter. So the lengths of the cells are solved for, such that each takes an equal *stride*
along the profile. They are parameters of the plant, and so stay put for stability and in time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import casadi as ca
import numpy as np

from rsr_pyomo.flowsheet.tubes.tube import Profile, Tube
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.functions import Compiled, Form, stack
from rsr_pyomo.numerics.linalg import Matrix, Vector
from rsr_pyomo.numerics.newton import newton
from rsr_pyomo.numerics.steady.guesses import propagate
from rsr_pyomo.numerics.steady.system import SquareSystem, SteadySystem

# A stride of 1 is about an e-fold change of a rate, through a concentration or the temperature.
E_OVER_R = 1e4  # K, a usual activation temperature
FAINT = 1e-3  # below this share of its size, a concentration is no longer followed
PLAIN_STRIDES = 8.0  # what a tube takes in which nothing changes
GRADING = 0.3  # what an e-fold growth from one cell to the next takes
SWEEPS = 40

Column = TypeVar("Column", Vector, ca.SX)


def _coordinates(
    tube: Tube, members: Sequence[Column], sizes: Sequence[Form], asinh: Callable[[Column], Column]
) -> list[Column]:
    """Transform the members so that equal steps in them need about equally many cells."""
    return [
        E_OVER_R / values if is_temperature else asinh(values / (FAINT * size))
        for values, size, is_temperature in zip(members, sizes, tube.is_temperature, strict=True)
    ]


def _stride(
    squared_change: Column, length: Column, growth: Column, log: Callable[[Column], Column]
) -> Column:
    """Measure a cell. Without its `growth` over the last, it could leap behind a front."""
    arc = (squared_change + (PLAIN_STRIDES * length) ** 2) ** 0.5
    return arc + GRADING / 2 * log(1 + growth**2)


class Spacing:
    """Places cells of equal stride on a profile."""

    def __init__(self, tube: Tube, profile: Profile, sizes: Vector) -> None:
        marks = np.unique(np.clip([*profile.marks, *np.linspace(0, 1, 50)], 0, 1))
        self._at = np.interp(np.arange(0, len(marks) - 0.9, 0.25), np.arange(len(marks)), marks)
        members = list(profile.at(self._at).T)
        self._path = np.array(_coordinates(tube, members, sizes.tolist(), np.arcsinh)).T

    def _walk(self, stride: float, most: int) -> tuple[list[float], float]:
        """Give the inner edges at a stride, and how many cells that makes, with a fraction."""
        at, path = self._at, self._path
        edges, here, last = [0.0], path[0], 0.0
        while len(edges) <= most:
            k = min(int(np.searchsorted(at, edges[-1], side="right")), len(at) - 1)
            lengths = at[k:] - edges[-1]
            growth = lengths / last if last else np.ones_like(lengths)
            strides = _stride(((path[k:] - here) ** 2).sum(axis=1), lengths, growth, np.log)
            if (strides < stride).all():
                return edges[1:], len(edges) - 1 + strides[-1] / stride
            j = int(np.argmax(strides >= stride))
            below, begin, row = (
                (strides[j - 1], at[k + j - 1], path[k + j - 1]) if j else (0.0, edges[-1], here)
            )
            part = (stride - below) / (strides[j] - below)
            edges.append(begin + part * (at[k + j] - begin))
            here, last = row + part * (path[k + j] - row), edges[-1] - edges[-2]
        return edges[1:], float(len(edges))

    def cells(self, stride: float, most: int) -> float:
        """Count the cells that a stride needs."""
        return self._walk(stride, most)[1]

    def edges(self, cells: int) -> Vector:
        """Give the edges of so many cells, from 0 to 1."""
        low, high, stride = 0.0, np.inf, 1.0
        for _ in range(30):
            inner, count = self._walk(stride, 4 * cells)
            if cells - 0.1 < count <= cells:
                break
            low, high = (stride, high) if count > cells else (low, stride)
            stride *= count / (cells - 0.05)
            if not low < stride < high:
                stride = (low + high) / 2
        edges = np.unique([0.0, *inner[: cells - 1], 1.0])
        return np.interp(np.linspace(0, len(edges) - 1, cells + 1), np.arange(len(edges)), edges)


class MovingGridSystem(SteadySystem):
    """The steady-state equations, with the lengths of the refined tubes' cells freed too."""

    def __init__(
        self, dae: Dae, held: Sequence[str], freed: Sequence[int], tubes: Sequence[Tube]
    ) -> None:
        super().__init__(dae, held, [*freed, *(k for t in tubes for k in t.length_places)])
        self.tubes = list(tubes)
        self.equation_names += [f"the grid of {t.name}" for t in tubes for _ in range(t.cells)]
        strides = {tube.name: self._strides(tube) for tube in tubes}
        self._first_strides = {n: Compiled(dae.symbols, [s[0]]) for n, s in strides.items()}
        equations = self.equations
        for tube in tubes:
            whole = ca.sum1(self._lengths(tube))
            equations = stack([equations, ca.diff(strides[tube.name]), ca.log(whole)])
        SquareSystem.__init__(self, equations, self.w, self.q)

    def stride(self, tube: Tube, point: Point) -> float:
        """Give the stride that each of a tube's cells takes at a steady state."""
        return float(self._first_strides[tube.name](*point)[0][0])

    def _lengths(self, tube: Tube) -> ca.SX:
        return ca.exp(stack(self.dae[name] for name in tube.length_names))

    def _strides(self, tube: Tube) -> ca.SX:
        members = [stack(column) for column in zip(*tube.edge_forms, strict=True)]
        path = _coordinates(tube, members, [self.dae[name] for name in tube.size_names], ca.asinh)
        lengths = self._lengths(tube)
        growth = stack([1.0, lengths[1:] / lengths[:-1]])
        return _stride(sum(ca.diff(column) ** 2 for column in path), lengths, growth, ca.log)

    def placed(self, tube: Tube, point: Point, profile: Profile) -> Point:
        """Put a profile into a tube, on cells of equal stride."""
        sizes = point.p[[self.dae.parameter_index(name) for name in tube.size_names]]
        return tube.laid(point, profile, Spacing(tube, profile, sizes).edges(tube.cells))

    def roots_near(self, point: Point, q: Vector, named: Mapping[str, float]) -> Iterator[Vector]:
        """Yield the steady states that are reached from a point, the nearest first.

        The tubes begin with the profiles in `named`, if it has them, as a result does.
        """
        for w in self._starts(point, q, named):
            result = self.newton(w, q, tolerance=1e-8, iterations=30, least_damping=5e-3)
            if result.converged and not self.dae.violations(self.point(result.point, q)):
                yield result.point

    def _starts(self, point: Point, q: Vector, named: Mapping[str, float]) -> Iterator[Vector]:
        """March along the tubes and solve the rest of the plant by turns, as in a start-up."""
        outlined = [(tube, rows) for tube in self.tubes if len(rows := named_rows(tube, named))]
        for _ in range(2 if outlined else 0):  # what enters may depend on what leaves
            for tube, rows in outlined:
                profile = _polyline(tube, np.vstack([tube.read(point).entering, rows]))
                point = self._rest_solved(self.placed(tube, point, profile), q)
        sketch, entering = point, np.empty(0)
        for sweep in range(SWEEPS):
            before = entering
            entering = np.concatenate([tube.read(point).entering for tube in self.tubes])
            if sweep and np.allclose(entering, before, rtol=1e-7) and sweep >= len(self.tubes) + 1:
                break
            for tube in self.tubes:
                if (marched := tube.march(point)) is not None:
                    point = self._rest_solved(self.placed(tube, point, marched), q)
            if sweep < 3 or sweep % 3 == 0:
                yield self.unknowns(point)
            if sweep == 0 and outlined:  # unlike a march, this meets the specifications
                yield self.unknowns(sketch)

    def _rest_solved(self, point: Point, q: Vector) -> Point:
        """Solve for all but the tubes and the freed parameters, or at least carry the flows on."""
        fixed = np.concatenate([tube.states.ravel() for tube in self.tubes])
        rest, w = np.setdiff1d(np.arange(len(self.dae.unknown_names)), fixed), self.unknowns(point)
        if not len(rest):
            return point

        def whole(part: Vector) -> Vector:
            w[rest] = part
            return w

        def linearised(part: Vector) -> tuple[Vector, Matrix]:
            values, slopes = self.linearised(whole(part), q)
            return values[rest], slopes[rest][:, rest]

        result = newton(
            lambda part: self.residual(whole(part), q)[rest],
            linearised,
            w[rest],
            typical=self.typical[rest],
            bounds=(self.lower[rest], self.upper[rest]),
        )
        if result.converged:
            return self.point(whole(result.point).copy(), q)
        known = dict(zip(fixed.tolist(), w[fixed].tolist(), strict=True))
        return self.dae.point(propagate(self.dae, point.p, known), point.p)


def named_rows(tube: Tube, named: Mapping[str, float]) -> Vector:
    """Read a tube's profile from values by name; it has no rows unless they are all there."""
    names = [[f"{scope}.{member}" for member in tube.members] for scope in tube.points]
    whole = all(name in named for row in names for name in row)
    return np.array([[named[name] for name in row] for row in names] if whole else [], float)


def _polyline(tube: Tube, rows: Vector) -> Profile:
    """Join the values at the inlet and at the named points by straight lines."""
    marks = np.append(0.0, tube.positions)
    return Profile(lambda at: np.array([np.interp(at, marks, y) for y in rows.T]).T, marks)
