"""A trajectory problem on one grid, as a `Horizon` with decisions and end conditions."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import casadi as ca
import numpy as np

from rsr_pyomo.control.ocp.horizon import Horizon, new_moves
from rsr_pyomo.control.ocp.lexicographic import Ranked, Ranking
from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.compile.functions import stack
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Indices, Vector
from rsr_pyomo.numerics.nlp.collocation import Collocation, Instants
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Problem

if TYPE_CHECKING:
    from rsr_pyomo.control.trajectory.specification import TrajectorySpec

# The start is a simulation; IPOPT's usual push away from bounds would spoil it.
OPTIONS = {"bound_push": 1e-6, "bound_frac": 1e-6, "mu_init": 1e-3, "max_iter": 300}
PATH_OVER_END = 100  # when not all can hold, the end conditions give way before the limits


class Draft(NamedTuple):
    """A guess or a solution: its first point, with the decisions; its moves; and its path."""

    start: Point
    moves: Vector
    times: Vector  # in samples
    unknowns: Vector  # a row for each of those times


class TrajectoryProblem:
    """Built around a `draft`, which gives the first guess and the sizes of all quantities."""

    def __init__(self, task: TrajectorySpec, draft: Draft, collocation: Collocation) -> None:
        self.task, self._draft, inputs = task, draft, task._inputs
        self.collocation = collocation
        self.problem = problem = Problem(solver=task.solver, options=OPTIONS)
        dae, start = task._model.dae, draft.start
        self._p = problem.parameters(len(start.p), start.p)
        free, values = task.free, start.p[task.free.positions]
        self._p[free.positions] = new_moves(problem, free, 1, values)[0]
        problem.scale[self._p[free.positions]] = np.where(values == 0, free.span, abs(values))
        table = np.tile(self._p, (task.samples, 1))
        stepped = task.stepped(start.p)
        for column in np.flatnonzero((stepped != start.p).any(axis=0)):
            table[:, column] = problem.parameters(task.samples, stepped[:, column])
        u = new_moves(problem, inputs, len(draft.moves), start.p[inputs.positions])
        problem.values[u] = draft.moves
        self._scale = np.fmax(np.abs(draft.unknowns).max(axis=0), dae.typical)
        self.horizon = horizon = Horizon(
            problem,
            dae,
            inputs,
            near=start,
            samples=task.samples,
            durations=self._sample_length(),
            collocation=collocation,
            lags=task._lags,
            start=self._first_state(),
            p=table,
            u=u,
            ramps=task.ramps,
            scale=self._scale,
            along=self._waypoints(),
        )
        horizon.begin(start.x, task.past)

    def _waypoints(self) -> list[Point]:
        draft, dae = self._draft, self.task._model.dae
        table = self.task.tables(draft.start.p, draft.moves)[0]
        rows = np.linspace(0, len(draft.times) - 1, 6).astype(int)
        samples = np.clip(draft.times[rows].astype(int), 0, len(table) - 1)
        return [dae.point(draft.unknowns[k], table[n]) for k, n in zip(rows, samples, strict=True)]

    def _sample_length(self) -> Indices:
        task, problem = self.task, self.problem
        length = task.sample_length(self._draft.start.p)
        if task.clock is None:
            return problem.parameters(1, length)
        slot = problem.variables(1, length, lower=1e-6 * length, scale=length)
        rows = problem.rows(1, lambda _: "the length of a sample", scale=length)
        each, end = ca.SX.sym("each"), ca.SX.sym("end")
        bindings = [(each, slot), (end, self._p[[task.clock]])]
        problem.add(rows, each - (end - task.begin) / task.samples, bindings)
        return slot

    def _first_state(self) -> Indices:
        """Where a decision such as a charge sets a state, that state's start is an unknown."""
        problem, dae, tied = self.problem, self.task._model.dae, self.task.tied
        x, scale = self._draft.start.x, self._scale[tied]
        slots = problem.parameters(len(x), x)
        if tied:
            slots[tied] = problem.variables(len(tied), x[tied], scale=scale)
            names = [f"the initial condition of {dae.states[k]}" for k in tied]
            rows = problem.rows(len(tied), lambda k: names[k], scale=scale)
            gaps = stack(dae.initial[k] - dae.x[k] for k in tied)
            problem.add(rows, gaps, [(dae.x, slots), (dae.p, self._p)])
        return slots

    def confine(self) -> None:
        """Close the inputs' open sides near the draft, so that no step of the solver is wild."""
        problem, u, moves = self.problem, self.horizon.u, self._draft.moves
        reach = 2 * np.fmax(self.task._inputs.span, np.abs(moves).max(axis=0))
        for bounds, side in ((problem.lower, moves - reach), (problem.upper, moves + reach)):
            bounds[u] = np.where(np.isfinite(bounds[u]), bounds[u], side)

    def optimise(self) -> Ranked:
        task, horizon, problem = self.task, self.horizon, self.problem
        for name, (low, high) in task.limits.items():
            horizon.limit(name, low, high, "points")
        last = horizon.path.ends.part(-1)
        for name, (low, high) in task.final.items():
            last.limit(problem, name, horizon.dae[name], low, high, horizon.size(name))
        self.ranking = Ranking(task._model, horizon, task.objectives)
        horizon.path.start_along(self._draft.times, self._draft.unknowns)
        return self.ranking.solve()

    def approach(self) -> tuple[float, str]:
        """Pass the constraints least. Gives the worst miss, relative to its size, and its story."""
        task, horizon, problem = self.task, self.horizon, self.problem
        last, relaxed = horizon.path.ends.part(-1), []
        for name, limits in task.limits.items():
            sites = [site for site, _ in horizon.sites(name, "points")]
            slack = self._relax(name, limits, sites, PATH_OVER_END)
            relaxed.append((f"the limit on {name}", name, limits, slack))
        for name, limits in task.final.items():
            slack = self._relax(name, limits, [last], 1)
            relaxed.append((f"the end condition on {name}", name, limits, slack))
        horizon.penalise_moves(problem.parameters(horizon.u.shape[1], 1e-6 / task._inputs.span**2))
        horizon.path.start_along(self._draft.times, self._draft.unknowns)
        outcome = LazyBounds(problem, [horizon.path.points]).solve()
        if not outcome.ok:
            raise SolveError(problem.explain(outcome))
        misses = [
            float(problem.values[slack[0]] / problem.scale[slack[0]]) for *_, slack in relaxed
        ]
        stories = [
            f"{what} ({_wanted(*limits)}) is missed by at least {problem.values[slack[0]]:.4g}"
            + (f" {unit}" if (unit := horizon.dae.units.get(name)) else "")
            for miss, (what, name, limits, slack) in zip(misses, relaxed, strict=True)
            if miss > 0.01 * max(misses)
        ]
        return max(misses, default=0.0), ", and ".join(stories)

    def _relax(
        self, name: str, limits: tuple[float, float], sites: list[Instants], weight: float
    ) -> Indices:
        problem, form = self.problem, self.horizon.dae[name]
        size = max([self.horizon.size(name), *(abs(x) for x in limits if np.isfinite(x))])
        slot, slack = problem.variables(1, size, lower=0.0, scale=size), ca.SX.sym("slack")
        problem.minimize(weight * slack / size, [(slack, slot)])
        for sign, side in zip((1, -1), limits, strict=True):
            for site in sites if np.isfinite(side) else ():
                shape = (*np.shape(site.time), 1)
                rows = problem.rows(shape, lambda *_: name, upper=np.inf, scale=size)
                problem.add(rows, sign * (form - side) + slack, [*site.bindings, (slack, slot)])
        return slot

    def solution(self) -> Draft:
        values, path = self.problem.values, self.horizon.path
        points = path.points
        unknowns = values[np.concatenate([points.x, points.z], axis=-1)].reshape(
            points.time.size, -1
        )
        x = values[self.horizon.start]
        start = Point(x, unknowns[0, len(x) :], values[self._p])
        rows = np.vstack([np.concatenate(start[:2]), unknowns])
        return Draft(start, values[self.horizon.u], np.append(0.0, points.time), rows)


def _wanted(low: float, high: float) -> str:
    if low == high:
        return f"{low:g}"
    sides = (("at least", low), ("at most", high))
    return ", ".join(f"{word} {side:g}" for word, side in sides if np.isfinite(side))
