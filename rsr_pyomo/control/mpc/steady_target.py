"""The steady state that meets the set points, and the cost of the way to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from rsr_pyomo.control.ocp.horizon import new_moves
from rsr_pyomo.control.ocp.inputs import Inputs
from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.linalg import Indices, Vector
from rsr_pyomo.numerics.linear.state_space import state_space, zero_order_hold
from rsr_pyomo.numerics.nlp.collocation import Instants, at
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Problem

# What the target pays, in order of rank: for passing a limit and for missing the weightiest set
# point, each by its own size, and for a change across an input's range or by a state's size.
LIMIT, SETPOINT, INPUT, STATE = 1e6, 1e4, 1e-4, 1e-8


class SteadyTarget:
    """Meets the set points exactly if it can; else the limits come first, then least squares."""

    def __init__(
        self,
        dae: Dae,
        inputs: Inputs,
        near: Point,
        track: Mapping[str, float],
        limits: Sequence[tuple[str, tuple[float, float]]],
        solver: str,
    ) -> None:
        self._problem = problem = Problem(solver=solver, options={"tol": 1e-9})
        self._overdetermined = len(track) > len(inputs.names)
        scale, resting = dae.scale(near), near.p[inputs.positions]
        unknowns = problem.variables(len(scale), lower=dae.lower, upper=dae.upper, scale=scale)
        p = problem.parameters(len(near.p))
        p[inputs.positions] = u = new_moves(problem, inputs, 1, resting)[0]
        x, z = np.split(unknowns, [dae.state_count])
        self._site = site = Instants(dae, x, z, p, np.array(np.nan))
        sizes = dae.equation_scale(near)
        rows = problem.rows(len(scale), at(dae.equation_names, site.time), scale=sizes)
        problem.add(rows, dae.equations, site.bindings)

        self._present, self._setpoints = problem.parameters(len(x)), problem.parameters(len(track))
        moves, present = ca.SX.sym("u", len(u)), ca.SX.sym("present", len(x))
        problem.minimize(INPUT * ca.sumsqr((moves - resting) / inputs.span), [(moves, u)])
        drift = STATE * ca.sumsqr((dae.x - present) / scale[: len(x)])
        problem.minimize(drift, [(dae.x, x), (present, self._present)])
        self._misses = self._add_setpoints(track, dae.sizes(tuple(track), near))
        self._slacks = problem.variables(len(limits), lower=0.0, scale=0.01)
        for slot, (name, (low, high)) in zip(self._slacks, limits, strict=True):
            self._add_limit(name, low, high, slot, dae.sizes((name,), near)[0])
        self._guard = LazyBounds(problem, [site])

    def _add_setpoints(self, track: Mapping[str, float], sizes: Vector) -> Indices:
        problem, site = self._problem, self._site
        misses = problem.variables(len(track), scale=sizes)
        miss, setpoint = ca.SX.sym("miss", len(track)), ca.SX.sym("setpoint", len(track))
        names = at([f"the set point of {name}" for name in track], site.time)
        problem.add(
            problem.rows(len(track), names, scale=sizes),
            ca.vertcat(*(site.dae[name] for name in track)) - setpoint - miss,
            [*site.bindings, (setpoint, self._setpoints), (miss, misses)],
        )
        weights = np.array(list(track.values()))
        weights = SETPOINT * weights / (weights * sizes**2).max()
        problem.minimize(ca.dot(weights, miss**2), [(miss, misses)])
        return misses

    def _add_limit(self, name: str, low: float, high: float, slot: int, size: float) -> None:
        problem, site, slack = self._problem, self._site, ca.SX.sym("slack")
        own = [(slack, np.array([slot]))]
        for sign, side in ((1, low), (-1, high)):
            if np.isfinite(side):
                row = problem.rows(1, lambda _: f"the limit on {name}", upper=np.inf)
                gap = sign * (site.dae[name] - side) / size + slack
                problem.add(row, gap, [*site.bindings, *own])
        problem.minimize(LIMIT * slack, own)

    def solve(self, point: Point, setpoints: Vector) -> Point:
        """The target near a point, for that point's parameters."""
        problem, site = self._problem, self._site
        for room in (np.inf,) if self._overdetermined else (0.0, np.inf):
            values = problem.values
            values[site.x], values[site.z], values[site.p] = point
            values[self._present], values[self._setpoints] = point.x, setpoints
            values[self._misses] = values[self._slacks] = 0.0
            problem.lower[self._misses], problem.upper[self._misses] = -room, room
            problem.upper[self._slacks] = room
            if (outcome := self._guard.solve()).ok:
                return site.read(problem.values)[0]
        raise SolveError(f"No steady target was found: {problem.explain(outcome)}.")


def cost_to_go(
    dae: Dae,
    target: Point,
    inputs: Inputs,
    weights: Mapping[str, float],
    move_weights: Vector,
    period: float,
) -> Vector:
    """Riccati's matrix for the deviations of the states and of the last inputs from a target.

    It prices all later samples of the linearised plant, without bounds.
    """
    model = state_space(dae, target, inputs.positions, list(weights))
    A, B, C, D, _ = zero_order_hold(model, period, dae.sample_time)
    n, m = B.shape
    scale = np.concatenate([dae.scale(target)[:n], inputs.span, inputs.span])
    # Columns: the state, the last input, the next input.
    following = np.block([[A, np.zeros((n, m)), B], [np.zeros((m, n + m)), np.eye(m)]])
    errors = np.hstack([C, D]) @ following * np.sqrt(list(weights.values()))[:, None]
    moves = np.hstack([np.zeros((m, n)), -np.eye(m), np.eye(m)]) * np.sqrt(move_weights)[:, None]
    priced = np.vstack([errors, moves]) * scale
    cost, k = priced.T @ priced, n + m
    size = cost.max() or 1.0
    cost = cost / size + 1e-13 * np.eye(len(cost))  # so that no mode is free of charge
    following = following * scale / scale[:k, None]
    try:
        matrix = solve_discrete_are(
            following[:, :k], following[:, k:], cost[:k, :k], cost[k:, k:], s=cost[:k, k:]
        )
    except (np.linalg.LinAlgError, ValueError):
        raise SolveError(
            f"{', '.join(inputs.names)} cannot stabilise the plant at the target."
        ) from None
    return size * matrix / scale[:k] / scale[:k, None]
