"""Steady states along a parameter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError, SolveError
from ..flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of
from ..flowsheet.model import Model, Start
from ..modelling.scope import Value
from ..numerics import branches as numerics
from ..numerics.arrays import Vector
from ..numerics.branches import Branch, branch_curve, follow_branch
from ..numerics.continuation import Node
from ..numerics.multiplicity import Search
from ..numerics.walk import SteadyCurve, Stop
from .steady import chosen_state
from .trace_result import Trace


def trace(
    plant: Flowsheet,
    name: str,
    span: tuple[Value, Value],
    *,
    start: Start = None,
    all_branches: bool = False,
    stop_at_zero_flow: bool = True,
) -> Trace:
    """Follow the steady state as a parameter moves, round folds and through unstable states.

    It ends where the parameter leaves its range on either side, or at a physical limit; the
    result says which, and holds every point up to there.

    Parameters
    ----------
    name : a parameter, or the target of a specification.
    span : (from, to), upward or downward. The trace starts from a steady state at `from`.
    start : chooses that steady state, as in `steady_state`.
    all_branches : also switch branches at each branch point, and follow the other steady states
        that a search finds at both ends of the range and inside it.
    stop_at_zero_flow : with False it goes on where a phase or stream vanishes, if the model does.

    Raises
    ------
    SolveError
        If there is no steady state to start from.
    """
    plant = as_flowsheet(plant)
    model = model_of(plant)
    varied = Varied(model, name, span)
    flows = [
        bound
        for bound, aliases in _aliases(model).items()
        if stop_at_zero_flow and any(alias.endswith(".total") for alias in aliases)
    ]
    if all_branches:
        curve, found = varied.all_branches(start, flows)
        reasons = [varied.both_ends(branch) for branch in found]
        numbered = [f"branch {number} {reason}" for number, reason in enumerate(reasons)]
        stopped = "; ".join(numbered) if len(found) > 1 else f"the branch {reasons[0]}"
    else:
        curve, first = varied.first_node(start)
        found = [follow_branch(curve, first, flows)]
        stopped = varied.why_stopped(found[0])
    if not varied.has_effect():
        stopped += f"; {name} has no effect on the steady state"
    return Trace(plant, name, curve, found, stopped)


def _aliases(model: Model) -> dict[str, list[str]]:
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


def _culprit(model: Model, stop: Stop) -> str:
    """Of the names that reach a limit together, the one that tells an engineer most."""

    def rank(name: str) -> tuple[bool, ...]:
        stream = name.partition("[")[0].rpartition(".")[0]
        named = stop.kind == "unbounded" and "." not in stream
        return not name.endswith(".total"), ".flow[" not in name, not named, ".inlet" in name

    aliases = _aliases(model)
    return min((alias for name in stop.names for alias in aliases.get(name, [name])), key=rank)


def cause(model: Model, stop: Stop) -> str:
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
        "steps": "the steps ran out",
    }[stop.kind]


class Varied:
    """One setting of a model with its range, checked; the other settings are `q`."""

    def __init__(self, model: Model, name: str, span: Any) -> None:
        self.model, self.name, self.q = model, name, model.q
        self.position = model.setting_index(name)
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

    def has_effect(self) -> bool:
        system, dae = self.model.system, self.model.dae
        symbol = system.q[self.position]
        results = (dae[name] for name in self.model.legend.outputs)
        return any(ca.depends_on(form, symbol) for form in (system.equations, *results))

    def first_node(self, start: Start) -> tuple[SteadyCurve, Node]:
        """The start of the branch, headed into the range."""
        first, last = self.ends
        try:
            w = self.solve(first, start)
        except SolveError as error:
            w = self._approach(error)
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
            try:
                w = self.solve(value) if value != first else None
            except SolveError:
                continue
            curve = None if w is None else self.curve(w, (first, value))
            if w is None or curve is None or not (node := curve.begin(np.append(w, value))):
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

    def all_branches(
        self, start: Start = None, vanishing: Sequence[str] = ()
    ) -> tuple[SteadyCurve, list[Branch]]:
        """Every branch that can be found in the range."""
        first, last = self.ends
        failures: list[SolveError] = []
        present = float(np.clip(self.q[self.position], *sorted(self.ends)))

        def states() -> Iterator[Vector]:
            found = False
            for value in dict.fromkeys((first, last, present, 0.53 * first + 0.47 * last)):
                known = []
                try:  # a cold start is slow to fail, so it only serves until one state is known
                    known = [] if found else [self.solve(value, start)]
                except SolveError as error:
                    failures.append(error)
                q = self.settings(value)
                for w in Search(self.model.system, q, known, starts=12, balances=2).found:
                    found = True
                    yield np.append(w, value)

        points = list(states())
        if not points:
            raise SolveError(
                f"No steady state was found from {self.stated(first)} to {last:g}. {failures[0]}"
            )
        curve = self.curve(points[0][:-1])
        seeds = []
        for u in points:
            if node := curve.begin(u):
                node.u[-1] = u[-1]
                seeds.append(node if last > first else node.reversed())
        if not seeds:
            raise SolveError(f"The steady states in this range of {self.name} are singular.")
        return curve, numerics.all_branches(curve, seeds, vanishing)

    def why_stopped(self, branch: Branch) -> str:
        value = branch.samples[-1].node.u[-1]
        if branch.stop.kind != "range":
            return f"{cause(self.model, branch.stop)} at {self.stated(value)}"
        if abs(value - self.ends[1]) < abs(value - self.ends[0]):
            return f"reached the end of the range, {self.stated(self.ends[1])}"
        return f"turned back and left the range at its start, {self.stated(self.ends[0])}"

    def both_ends(self, branch: Branch) -> str:
        if branch.stop.kind == "closed":
            return "closes on itself"
        ends = [
            f"{self.stated(branch.samples[k].node.u[-1])} ({cause(self.model, stop)})"
            for k, stop in ((0, branch.origin), (-1, branch.stop))
        ]
        return f"runs from {ends[0]} to {ends[1]}"
