"""The steady state at which an offset-free controller aims."""

from __future__ import annotations

from contextlib import suppress

import casadi as ca
import numpy as np

from rsr_pyomo.analysis.steady.problem import SteadyProblem
from rsr_pyomo.control.mpc.settings import MpcSettings
from rsr_pyomo.control.ocp.stall import LITTLE, StallWatch
from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Indices, Vector
from rsr_pyomo.numerics.nlp.collocation import row_names

# What the target pays, in order of rank: for passing a limit and for missing the weightiest set
# point, each by its own size, and for a change across an input's range or by a state's size.
LIMIT, SETPOINT, INPUT, STATE = 1e6, 1e4, 1e-4, 1e-8


class SteadyTarget:
    """Meets the set points exactly if it can; else the limits come first, then least squares."""

    def __init__(self, settings: MpcSettings, solver: str) -> None:
        model, inputs, near = settings.setup.model, settings.setup.inputs, settings.setup.rest
        ranges = zip(inputs.lower, inputs.upper, strict=True)
        free = dict(zip(inputs.positions, ranges, strict=True))
        steady = SteadyProblem(model, near, free, solver=solver, specified=False)
        self._problem, self._site, self._guard = steady.problem, steady.site, steady.guard
        self._settings = settings
        self._watch = StallWatch(
            settings.setup, settings.tracked, settings.weights, settings.samples
        )
        self._overdetermined = len(settings.tracked) > len(free)
        problem, dae, x, u = steady.problem, model.dae, steady.site.x, steady.q[inputs.positions]
        problem.scale[u], resting = inputs.span, near.p[inputs.positions]

        self._present = problem.parameters(len(x))
        self._setpoints = problem.parameters(len(settings.tracked))
        moves, present = ca.SX.sym("u", len(u)), ca.SX.sym("present", len(x))
        problem.minimize(INPUT * ca.sumsqr((moves - resting) / inputs.span), [(moves, u)])
        drift = STATE * ca.sumsqr((dae.x - present) / problem.scale[x])
        problem.minimize(drift, [(dae.x, x), (present, self._present)])
        self._misses = self._add_setpoints(settings, dae.sizes(tuple(settings.tracked), near))
        self._slacks: list[int] = []
        for name, limits in settings.all_limits:
            self._slacks.extend(steady.soft_limit(name, limits, dae.sizes((name,), near)[0], LIMIT))
        problem.scale[self._slacks] *= 0.01

    def _add_setpoints(self, settings: MpcSettings, sizes: Vector) -> Indices:
        """Add the amounts by which the set points are missed, and their cost; give their slots."""
        problem, site, track = self._problem, self._site, settings.tracked
        misses = problem.variables(len(track), scale=sizes)
        miss, setpoint = ca.SX.sym("miss", len(track)), ca.SX.sym("setpoint", len(track))
        names = row_names([f"the set point of {name}" for name in track], site.time)
        problem.add(
            problem.rows(len(track), names, scale=sizes),
            ca.vertcat(*(site.dae[name] for name in track)) - setpoint - miss,
            [*site.bindings, (setpoint, self._setpoints), (miss, misses)],
        )
        weights = SETPOINT * settings.weights / (settings.weights * sizes**2).max()
        problem.minimize(ca.dot(weights, miss**2), [(miss, misses)])
        return misses

    def solve(self, point: Point, setpoints: Vector) -> Point:
        """Find the target near a point, for that point's parameters."""
        cost, target = self._solve_from(point, point, setpoints)
        reached = self._site.dae.outputs(tuple(self._settings.tracked))(target)
        stalled = self._watch.stalled(reached[None], setpoints, point.p)
        if stalled is None:
            return target
        for way in self._watch.ways_back(point, target, setpoints, stalled):
            with suppress(SolveError):
                lower, other = self._solve_from(way.end, point, setpoints)
                if lower < (1 - LITTLE) * cost:
                    self._watch.patience.reward()
                    return other
        return target

    def _solve_from(self, start: Point, point: Point, setpoints: Vector) -> tuple[float, Point]:
        """Search from `start` for the target of a plant at `point`; give its cost and itself."""
        problem, site = self._problem, self._site
        for room in (np.inf,) if self._overdetermined else (0.0, np.inf):
            values = problem.values
            values[site.x], values[site.z], values[site.p] = start
            values[self._present], values[self._setpoints] = point.x, setpoints
            values[self._misses] = values[self._slacks] = 0.0
            problem.lower[self._misses], problem.upper[self._misses] = -room, room
            problem.upper[self._slacks] = room
            if (outcome := self._guard.solve()).ok:
                return outcome.objective, site.read(problem.values)[0]
        raise SolveError(f"No steady target was found: {problem.explain(outcome)}.")
