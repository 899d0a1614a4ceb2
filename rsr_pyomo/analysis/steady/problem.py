"""The steady-state equations as the constraints of a nonlinear program."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from rsr_pyomo.errors import SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector, equilibrate
from rsr_pyomo.numerics.nlp.collocation import Instants
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS
from rsr_pyomo.numerics.nlp.lazy_bounds import LazyBounds
from rsr_pyomo.numerics.nlp.problem import Problem


def settings_at(model: CompiledPlant, point: Point) -> Vector:
    """The settings q at which a point is the steady state."""
    return np.append(point.p, model.dae.outputs(tuple(model.held))(point))


class SteadyProblem:
    """Starts at `point`; `free` gives the bounds of the settings that may move, by place in q."""

    def __init__(
        self,
        model: CompiledPlant,
        point: Point,
        free: Mapping[int, tuple[float, float]] | None = None,
        *,
        solver: str = IN_PROCESS,
    ) -> None:
        system, dae = model.system, model.dae
        self.problem = problem = Problem(solver=solver, options={"tol": 1e-9})
        w = system.unknowns(point)
        q = settings_at(model, point)
        self._system = system
        self.w = problem.variables(
            len(w), w, lower=system.lower, upper=system.upper, scale=system.scale(w)
        )
        self.q = problem.parameters(len(q), q)
        for position, (low, high) in (free or {}).items():
            if position < len(point.p):
                low = max(low, dae.parameter_lower[position])
                high = min(high, dae.parameter_upper[position])
            size = abs(q[position]) or (high - low if 0 < high - low < np.inf else 1.0)
            self.q[position] = problem.variables((), q[position], lower=low, upper=high, scale=size)
        sizes = equilibrate(system.linearised(w, q)[1], system.scale(w))[1]
        rows = problem.rows(len(w), system.equation_names.__getitem__, scale=sizes)
        problem.add(rows, system.equations, [(system.w, self.w), (system.q, self.q)])
        p, count = self.q[: len(point.p)].copy(), len(dae.unknown_names)
        p[system.freed] = self.w[count:]
        x, z = np.split(self.w[:count], [dae.state_count])
        self.site = Instants(dae, x, z, p, np.array(np.nan))
        self._guard = LazyBounds(problem, [self.site])

    def approach(self, name: str, low: float, high: float, size: float) -> None:
        """Add to the objective how far a quantity of about `size` lies outside its limits."""
        problem, slack = self.problem, ca.SX.sym("slack")
        rows = self.site.limit(problem, name, self.site.dae[name], low, high, size)
        for sign in (1, -1):
            bindings = [(slack, problem.variables(1, lower=0.0, scale=size))]
            problem.add(rows, sign * slack, bindings)
            problem.minimize(slack / size, bindings)

    def keep_from_fold(
        self, name: str, position: int, fold: Vector, heading: Vector, side: int, margin: float
    ) -> None:
        """Keep the setting at `position` a relative margin above a fold (`side` 1) or below it.

        The fold is a second steady state with a null vector, which moves with the other settings.
        It starts at `fold`, its unknowns and then its setting; `heading` points to the branch kept.
        """
        problem, system, w = self.problem, self._system, fold[:-1]
        scale, present = system.scale(w), problem.values[self.q[position]]
        null, own = ca.SX.sym("null", len(w)), ca.SX.sym("own", len(w))
        setting, q = ca.SX.sym("setting"), self.q.copy()
        q[position] = problem.variables((), fold[-1], scale=abs(present))
        heading = heading / np.linalg.norm(heading / scale)
        bindings = [
            (system.w, problem.variables(len(w), w, scale=scale)),
            (system.q, q),
            (null, problem.variables(len(w), heading, scale=scale)),
            (own, self.w),
            (setting, self.q[[position]]),
        ]
        sizes = equilibrate(system.linearised(w, problem.values[q])[1], scale)[1]
        for form in (system.equations, ca.jtimes(system.equations, system.w, null)):
            rows = problem.rows(
                len(w), lambda k: f"at the fold in {name}, {system.equation_names[k]}", scale=sizes
            )
            problem.add(rows, form, bindings)
        room = side * (setting - system.q[position]) - margin * np.sign(present) * setting
        for form, upper in (
            (ca.sumsqr(null / scale) - 1, 0.0),
            (ca.dot((own - system.w) / scale, null / scale), np.inf),
            (room / abs(present), np.inf),
        ):
            rows = problem.rows(1, lambda _: f"the margin in {name}", upper=upper)
            problem.add(rows, form, bindings)

    def solve(self, failure: str) -> Point:
        outcome = self._guard.solve()
        if not outcome.ok:
            endless = outcome.status == "Diverging_Iterates"
            advice = " The objective may improve without end; narrow the ranges." if endless else ""
            raise SolveError(f"{failure} was found: {self.problem.explain(outcome)}.{advice}")
        return self.site.read(self.problem.values)[0]
