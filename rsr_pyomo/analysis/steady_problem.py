"""The steady-state equations as the constraints of a nonlinear program."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import SolveError
from ..flowsheet.model import Model
from ..numerics.arrays import equilibrate
from ..numerics.collocation import Site
from ..numerics.dae import Point
from ..numerics.guard import Guard
from ..numerics.ipopt import IN_PROCESS
from ..numerics.problem import Problem


class SteadyProblem:
    """Starts at `point`; `free` gives the bounds of the settings that may move, by place in q."""

    def __init__(
        self,
        model: Model,
        point: Point,
        free: Mapping[int, tuple[float, float]] | None = None,
        *,
        solver: str = IN_PROCESS,
    ) -> None:
        system, dae = model.system, model.dae
        self.problem = problem = Problem(solver=solver, options={"tol": 1e-9})
        w = system.unknowns(point)
        q = np.append(point.p, dae.outputs(tuple(model.held))(point))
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
        self.site = Site(dae, *np.split(self.w[:count], [dae.state_count]), p, np.array(np.nan))
        self._guard = Guard(problem, [self.site])

    def solve(self, failure: str) -> Point:
        outcome = self._guard.solve()
        if not outcome.ok:
            raise SolveError(f"{failure} was found: {self.problem.explain(outcome)}.")
        return self.site.read(self.problem.values)[0]
