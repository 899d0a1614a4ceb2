"""The range of a parameter, and the branches of steady states that lie in it."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from rsr_pyomo.analysis.operability.curves import SpecialPoint
from rsr_pyomo.analysis.operability.stop_reasons import cause, describe_branches, stated
from rsr_pyomo.analysis.steady.states import chosen_state
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.modelling.values import Measure
from rsr_pyomo.numerics.continuation.arclength import CurvePoint
from rsr_pyomo.numerics.continuation.branches import (
    Branch,
    all_branches,
    branch_curve,
    follow_branch,
)
from rsr_pyomo.numerics.continuation.multiplicity import AllStates
from rsr_pyomo.numerics.continuation.ridges import Ridges
from rsr_pyomo.numerics.continuation.steady_curve import SteadyCurve
from rsr_pyomo.numerics.linalg import Vector

NEAR_ZERO = 1e-6  # of the width of a range that holds 0: its search by decades goes down to this
MOST_DECADES = 16  # a wider range is searched more thinly


class ParameterRange:
    """One setting of a plant with the checked `ends` of its range; the other settings are `q`.

    Here `w` holds the unknowns of a steady state, and `u` holds them with the setting added last.
    """

    def __init__(self, model: CompiledPlant, name: str, span: object) -> None:
        self.model, self.name, self.q = model, name, model.q
        self.position = model.setting_index(name)
        span = span.tolist() if isinstance(span, np.ndarray) else span
        if not isinstance(span, tuple | list) or len(span) != 2 or None in span:
            raise InputError(f"The range of {name} must be a pair of values, not {span!r}.")
        first, last = (float(model.settings_with({name: end})[self.position]) for end in span)
        if abs(last - first) <= 1e-9 * abs(first):
            raise InputError(f"The range of {name} is empty: it starts and ends at {first:g}.")
        self.ends, self._stated = (first, last), partial(stated, model, name)

    def settings(self, value: float) -> Vector:
        """Give all settings, with this one at a value."""
        q = self.q.copy()
        q[self.position] = value
        return q

    def curve(self, w: Vector, ends: tuple[float, float] | None = None) -> SteadyCurve:
        """Set up the curve of steady states, with the sizes of the unknowns taken from `w`."""
        return branch_curve(self.model.system, w, self.q, self.position, ends or self.ends)

    def solve(self, value: float, start: Start = None) -> Vector:
        """Find the unknowns of a steady state at one value."""
        point = chosen_state(self.model, start, self.settings(value))[0]
        return self.model.system.unknowns(point)

    def first_node(self, start: Start) -> tuple[SteadyCurve, CurvePoint]:
        """Find the start of the branch, headed into the range."""
        first = self.ends[0]
        if isinstance(start, SpecialPoint) and start.get(self.name) == first:
            # Newton's method cannot confirm a singular state, and would leave for another one.
            q = self.settings(first)[: len(self.model.p)]
            u = np.append(self.model.system.unknowns(self.model.near(start, q)), first)
            curve = self.curve(u[:-1])
            if (node := curve.begin(u)) and curve.distance(node.u, u) < 1e-7:
                return curve, self._onward(node, first)
        try:
            w = self.solve(first, start)
        except SolveError as error:
            search = AllStates(self.model.system, self.settings(first), [], starts=10, balances=0)
            w = search.found[0] if search.found else self._approach(error)
        curve = self.curve(w)
        if node := curve.begin(np.append(w, first)):
            return curve, self._onward(node, first)
        raise SolveError(
            f"The steady state at {self._stated(first)} is singular, so no single branch "
            "leads from it. Start the range a little to one side."
        )

    def _onward(self, node: CurvePoint, value: float) -> CurvePoint:
        """Put a node exactly at a value, and head it from the first end towards the last."""
        node.u[-1] = value
        return node if self.ends[1] > self.ends[0] else node.reversed()

    def _approach(self, error: SolveError) -> Vector:
        """Reach the start of the range from a value that solves, or say what is in the way."""
        first, last = self.ends
        hint = ""
        for value in dict.fromkeys((last, float(self.q[self.position]))):
            if value == first:
                continue
            try:
                w = self.solve(value)
            except SolveError:
                continue
            curve = self.curve(w, (first, value))
            if not (node := curve.begin(np.append(w, value))):
                continue
            branch = follow_branch(curve, node if first > value else node.reversed())
            nearest = min(branch.samples, key=lambda sample: abs(sample.node.u[-1] - first))
            if nearest.node.u[-1] == first:
                return nearest.node.u[:-1]
            hint = hint or (
                f" From {self._stated(value)}, steady states reach only as far as "
                f"{self._stated(nearest.node.u[-1])} "
                f"({nearest.kind or cause(self.model, branch.stop)}); trace from that side."
            )
        raise SolveError(f"The trace cannot start at {self._stated(first)}.{hint or f' {error}'}")

    def with_other(self, other: ParameterRange, value: float) -> ParameterRange:
        """Copy this range, with the setting of another range held at a value."""
        twin = copy.copy(self)
        twin.q = other.settings(value)
        return twin

    def search(self, start: Start = None) -> list[Vector]:
        """Seek steady states across the range, each as a `u`.

        A few values get a full search, and more in between get a brief one. The ridges that these
        come upon then lead to detached branches that lie between the values.
        """
        system, first = self.model.system, self.ends[0]
        points: list[Vector] = []
        failures, turns = [], []
        main, further = self._values()
        for value in main + further:
            known, starts = [], 4
            if value in main:
                try:
                    known, starts = [self.solve(value, start if value == first else None)], 10
                except SolveError as error:
                    failures.append(error)
                    starts = 40
            else:
                nearest = sorted(points, key=lambda u: abs(u[-1] - value))[:3]
                known = [u[:-1] for u in self.resolved([np.append(u[:-1], value) for u in nearest])]
            search = AllStates(system, self.settings(value), known, starts=starts, balances=2)
            points += [np.append(w, value) for w in search.found]
            turns += search.turns
        for fold in Ridges(system, self.position, self.ends, self._least(), turns).folds:
            points += self._beside(fold)
        if not points:
            raise SolveError(
                f"No steady state was found from {self._stated(first)} to {self.ends[1]:g}, in a "
                f"search at {len(main + further)} values. At {self._stated(first)}: {failures[0]}"
            )
        return points

    def _least(self) -> float:
        """Give the smallest size of the setting that a search tells from 0."""
        first, last = self.ends
        return min(abs(first), abs(last)) if first * last > 0 else NEAR_ZERO * abs(last - first)

    def _values(self) -> tuple[list[float], list[float]]:
        """List the values for a full search, and those for a brief one: even, and by decades."""
        (first, last), (low, high), least = self.ends, sorted(self.ends), self._least()
        present = float(np.clip(self.q[self.position], low, high))
        main = list(dict.fromkeys((first, last, present, 0.53 * first + 0.47 * last)))
        further = [0.77 * first + 0.23 * last, 0.27 * first + 0.73 * last]
        for end in self.ends:
            if abs(end) > 10 * least:
                count = min(math.ceil(math.log10(abs(end) / least)), MOST_DECADES)
                further += np.geomspace(end, math.copysign(least, end), count + 1)[1:-1].tolist()
        return main, [value for value in further if value not in main]

    def _resolving(self, w: Vector, values: Sequence[float]) -> SteadyCurve:
        """Set up the curve, with steps fine enough for `values` that lie near 0 in a wide range."""
        curve = self.curve(w)
        sizes = [max(abs(value), self._least()) for value in values]
        if sizes and min(sizes) < 0.01 * curve.floor[-1]:
            curve.floor[-1] = min(sizes)
        return curve

    def _beside(self, fold: CurvePoint) -> list[Vector]:
        """Give a physical state next to a fold, if there is one; a branch cannot begin on it."""
        curve = self._resolving(fold.w, [fold.parameter])
        heading = fold.tangent / np.linalg.norm(fold.tangent * curve.weights(fold.u))
        for length in (1e-2, 1e-3, 1e-4):
            near = curve.correct(fold.u + length * heading, heading)
            if near and curve.edge(near.u) is None:
                return [] if self.model.dae.violations(curve.point(near.u)) else [near.u]
        return []

    def describe(self, branches: Sequence[Branch]) -> str:
        """Say where the branches of a search run, and what was searched."""
        return (
            f"{describe_branches(self.model, self.name, branches)}; no other was found from "
            f"{sum(map(len, self._values()))} values across the range, which is no proof"
        )

    def resolved(self, guesses: Sequence[Vector]) -> list[Vector]:
        """Give the physical steady states that Newton's method reaches from guesses of `u`."""
        system, points = self.model.system, []
        for u in guesses:
            q = self.settings(u[-1])
            result = system.newton(u[:-1], q, iterations=12, least_damping=0.1)
            sound = result.converged and result.least_pivot > 1e-8
            if sound and not system.dae.violations(system.point(result.point, q)):
                points.append(np.append(result.point, u[-1]))
        return points

    def branches_through(
        self, points: Sequence[Vector], vanishing: Sequence[str] = ()
    ) -> tuple[SteadyCurve, list[Branch]]:
        """Follow every branch through some steady states, and those that cross them.

        A branch also ends where one of the bounds named in `vanishing` falls to 0.
        """
        main, further = self._values()
        beside_folds = [u[-1] for u in points if u[-1] not in main + further]
        curve, seeds = self._resolving(points[0][:-1], beside_folds), []
        for u in points:
            if node := curve.begin(u):
                seeds.append(self._onward(node, node.u[-1] if curve.edge(u) is None else u[-1]))
        if not seeds:
            raise SolveError(f"The steady states in this range of {self.name} are singular.")
        return curve, all_branches(curve, seeds, vanishing)


def range_pair(
    model: CompiledPlant, spans: Mapping[str, tuple[Measure, Measure]]
) -> tuple[ParameterRange, ParameterRange]:
    """Check the ranges of two different settings, given by name."""
    if not isinstance(spans, Mapping) or len(spans) != 2:
        raise InputError(f"Give two parameters, as {{name: (low, high)}}, not {spans!r}.")
    first, second = (ParameterRange(model, name, span) for name, span in spans.items())
    model.distinct_settings(spans)
    return first, second
