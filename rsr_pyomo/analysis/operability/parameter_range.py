"""A parameter that is varied: where its branches start, and in words why they end."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsr_pyomo.analysis.operability.trace_result import SpecialPoint
from rsr_pyomo.analysis.steady.states import chosen_state
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.numerics.continuation import branches as numerics
from rsr_pyomo.numerics.continuation.arclength import CurvePoint
from rsr_pyomo.numerics.continuation.branches import Branch, branch_curve, follow_branch
from rsr_pyomo.numerics.continuation.steady_curve import SteadyCurve, Stop
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.steady.multiplicity import AllStates


def _aliases(model: CompiledPlant) -> dict[str, list[str]]:
    """For each of the model's bounds, every name of its quantity."""
    dae = model.dae

    def collect() -> dict[str, list[str]]:
        forms = {name: dae[name] for name in dae.names}
        alike: dict[int, list[str]] = {}
        for name, form in forms.items():
            alike.setdefault(form.element_hash(), []).append(name)
        pairs = zip(dae.bounds.names, dae.bounds.forms.nonzeros(), strict=True)
        return {name: alike.get(form.element_hash(), [name]) for name, form in pairs}

    return dae.cached("aliases", collect)


def stream_totals(model: CompiledPlant) -> list[str]:
    """The model's bounds that belong to the total flow of a stream."""
    aliases = _aliases(model)
    return [bound for bound in aliases if any(name.endswith(".total") for name in aliases[bound])]


def _culprit(model: CompiledPlant, stop: Stop) -> str:
    """Of the names that reach a limit together, the one that tells an engineer most."""

    def rank(name: str) -> tuple[bool, ...]:
        stream = name.partition("[")[0].rpartition(".")[0]
        named = stop.kind == "unbounded" and "." not in stream
        return not name.endswith(".total"), ".flow[" not in name, not named, ".inlet" in name

    aliases = _aliases(model)
    names = {alias for name in stop.names for alias in aliases.get(name, [name])}
    return min((name for name in model.dae.names if name in names), key=rank, default=stop.names[0])


def cause(model: CompiledPlant, stop: Stop) -> str:
    """Why a curve of steady states ends."""
    if stop.kind == "bound":
        name = _culprit(model, stop)
        if stop.value == 0 and (".flow[" in name or name.endswith(".total")):
            return f"{name} {'vanishes' if name.endswith('.total') else 'runs out'}"
        return f"{name} reaches its bound of {stop.value:g}"
    if stop.kind == "unbounded":
        return f"{_culprit(model, stop)} grows without bound"
    return {
        "range": "end of the range",
        "closed": "the branch closes on itself",
        "stalled": "the equations turn singular, jump or are undefined",
        "frequency": "the frequency falls to 0",
        "steps": "the steps ran out",
    }[stop.kind]


class ParameterRange:
    """One setting of a model with its range, checked; the other settings are `q`."""

    def __init__(self, model: CompiledPlant, name: str, span: Any) -> None:
        self.model, self.name, self.q = model, name, model.q
        self.position = model.setting_index(name)
        span = span.tolist() if isinstance(span, np.ndarray) else span
        if not isinstance(span, tuple | list) or len(span) != 2 or None in span:
            raise InputError(f"The range of {name} must be a pair of values, not {span!r}.")
        first, last = (float(model.settings_with({name: end})[self.position]) for end in span)
        if abs(last - first) <= 1e-9 * abs(first):
            raise InputError(f"The range of {name} is empty: it starts and ends at {first:g}.")
        self.ends = (first, last)

    def stated(self, value: float) -> str:
        return f"{self.name} = {value:.6g} {self.model.dae.units.get(self.name) or ''}".rstrip()

    def settings(self, value: float) -> Vector:
        q = self.q.copy()
        q[self.position] = value
        return q

    def curve(self, w: Vector, ends: tuple[float, float] | None = None) -> SteadyCurve:
        return branch_curve(self.model.system, w, self.q, self.position, ends or self.ends)

    def solve(self, value: float, start: Start = None) -> Vector:
        point = chosen_state(self.model, start, self.settings(value))[0]
        return self.model.system.unknowns(point)

    def first_node(self, start: Start) -> tuple[SteadyCurve, CurvePoint]:
        """The start of the branch, headed into the range."""
        first, last = self.ends
        if isinstance(start, SpecialPoint) and start.get(self.name) == first:
            # Newton's method cannot confirm a singular state, and would leave for another one.
            q = self.settings(first)[: len(self.model.p)]
            w = self.model.system.unknowns(self.model.near(start, q))
            curve = self.curve(w)
            node = curve.begin(np.append(w, first))
            if node is not None and curve.distance(node.u, np.append(w, first)) < 1e-7:
                node.u[-1] = first
                return curve, node if last > first else node.reversed()
        try:
            w = self.solve(first, start)
        except SolveError as error:
            found = AllStates(
                self.model.system, self.settings(first), [], starts=10, balances=0
            ).found
            w = found[0] if found else self._approach(error)
        curve = self.curve(w)
        node = curve.begin(np.append(w, first))
        if node is None:
            raise SolveError(
                f"The steady state at {self.stated(first)} is singular, so no single branch "
                "leads from it. Start the range a little to one side."
            )
        node.u[-1] = first
        return curve, node if last > first else node.reversed()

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
                f" From {self.stated(value)}, steady states reach only as far as "
                f"{self.stated(nearest.node.u[-1])} "
                f"({nearest.kind or cause(self.model, branch.stop)}); trace from that side."
            )
        raise SolveError(f"The trace cannot start at {self.stated(first)}.{hint or f' {error}'}")

    def given(self, other: ParameterRange, value: float) -> ParameterRange:
        """The same range, with another setting at a value."""
        twin = copy.copy(self)
        twin.q = other.settings(value)
        return twin

    def search(self, start: Start = None) -> list[Vector]:
        """Steady states, with the parameter last, at both ends of the range and inside it."""
        first, last = self.ends
        present = float(np.clip(self.q[self.position], min(self.ends), max(self.ends)))
        points, failures = [], []
        for value in dict.fromkeys((first, last, present, 0.53 * first + 0.47 * last)):
            known = []
            try:
                known.append(self.solve(value, start if value == first else None))
            except SolveError as error:
                failures.append(error)
            starts = 10 if known else 40
            search = AllStates(
                self.model.system, self.settings(value), known, starts=starts, balances=2
            )
            points += [np.append(w, value) for w in search.found]
        if not points:
            raise SolveError(
                f"No steady state was found from {self.stated(first)} to {last:g}. {failures[0]}"
            )
        return points

    def resolved(self, guesses: Sequence[Vector]) -> list[Vector]:
        """The physical steady states that Newton's method reaches from such points."""
        system, points = self.model.system, []
        for u in guesses:
            q = self.settings(u[-1])
            result = system.newton(u[:-1], q, iterations=12, least_damping=0.1)
            sound = result.converged and result.least_pivot > 1e-8
            if sound and not system.dae.violations(system.point(result.point, q)):
                points.append(np.append(result.point, u[-1]))
        return points

    def all_branches(
        self, start: Start = None, vanishing: Sequence[str] = ()
    ) -> tuple[SteadyCurve, list[Branch]]:
        """Every branch that can be found in the range."""
        return self.branches_through(self.search(start), vanishing)

    def branches_through(
        self, points: Sequence[Vector], vanishing: Sequence[str] = ()
    ) -> tuple[SteadyCurve, list[Branch]]:
        curve, seeds = self.curve(points[0][:-1]), []
        for u in points:
            if node := curve.begin(u):
                node.u[-1] = u[-1] if curve.edge(u) is not None else node.u[-1]
                seeds.append(node if self.ends[1] > self.ends[0] else node.reversed())
        if not seeds:
            raise SolveError(f"The steady states in this range of {self.name} are singular.")
        return curve, numerics.all_branches(curve, seeds, vanishing)

    def describe(self, branches: Sequence[Branch]) -> str:
        if len(branches) == 1:
            return f"the branch {self._both_ends(branches[0])}"
        text = "; ".join(f"branch {k} {self._both_ends(one)}" for k, one in enumerate(branches))
        return text + ("; no more were followed" if len(branches) >= numerics.MOST_BRANCHES else "")

    def why_stopped(self, branch: Branch) -> str:
        value = branch.samples[-1].node.u[-1]
        if branch.stop.kind != "range":
            return f"{cause(self.model, branch.stop)} at {self.stated(value)}"
        if abs(value - self.ends[1]) < abs(value - self.ends[0]):
            return f"reached the end of the range, {self.stated(self.ends[1])}"
        return f"turned back and left the range at its start, {self.stated(self.ends[0])}"

    def _both_ends(self, branch: Branch) -> str:
        if branch.stop.kind == "closed":
            return "closes on itself"
        ends = [
            f"{self.stated(branch.samples[k].node.u[-1])} ({cause(self.model, stop)})"
            for k, stop in ((0, branch.origin), (-1, branch.stop))
        ]
        return f"runs from {ends[0]} to {ends[1]}"


def varied_pair(model: CompiledPlant, spans: Any) -> tuple[ParameterRange, ParameterRange]:
    if not isinstance(spans, Mapping) or len(spans) != 2:
        raise InputError(f"Give two parameters, as {{name: (low, high)}}, not {spans!r}.")
    first, second = (ParameterRange(model, name, span) for name, span in spans.items())
    if first.position == second.position:
        raise InputError(f"{first.name} and {second.name} are the same parameter.")
    return first, second
