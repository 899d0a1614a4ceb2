"""The search for every steady state at given settings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import casadi as ca
import numpy as np

from rsr_pyomo.numerics.continuation.arclength import Curve, CurvePoint
from rsr_pyomo.numerics.functions import Compiled, stack
from rsr_pyomo.numerics.linalg import Factor, Vector, equilibrate
from rsr_pyomo.numerics.steady.initialisation import propagate, scatter
from rsr_pyomo.numerics.steady.system import SteadySystem

MOST_STATES = 100
STEPS = 400
REACH = 1e7  # how far an unknown is followed, relative to its size


class AllStates:
    """Collects steady states in `found`, from those that are `known` and from random starts.

    From each state, a source term is added to one balance and the solution followed in both
    directions: wherever the source is 0 again, there is another steady state. For an energy
    balance this is the classic diagram of heat generated and heat removed.
    """

    def __init__(
        self,
        system: SteadySystem,
        q: Vector,
        known: Sequence[Vector],
        *,
        starts: int = 40,
        balances: int = 8,
    ) -> None:
        self._system, self._q = system, q
        self.found: list[Vector] = []
        self.starts, self.curves = starts, 0
        p = q[: len(system.dae.parameters)]
        guess = np.append(propagate(system.dae, p), p[system.freed])
        self._sizes = system.scale(known[0] if known else guess)
        for w in (*known, np.append(system.dae.guess, p[system.freed])):
            self._keep(w)
        random = np.random.default_rng(0)
        for count in range(starts):
            centre = self.found[count % len(self.found)] if self.found and count % 2 else guess
            spread = random.choice([0.1, 0.3, 1.0, 3.0])
            self._keep(scatter(system, centre, random, spread))
        covered: set[tuple[int | None, int]] = set()
        for number, w in enumerate(self.found):  # it grows on the way
            for row in self._rows(w, balances):
                if (number, row) not in covered and not self.full:
                    self.curves += 1
                    covered |= {(self._keep(other), row) for other in self._along(w, row)}

    @property
    def full(self) -> bool:
        return len(self.found) >= MOST_STATES

    def _keep(self, start: Vector) -> int | None:
        """Solve from `start`, add a physical state to `found` if it is new, and give its place."""
        system = self._system
        result = system.newton(start, self._q, iterations=25, least_damping=1e-2)
        w = result.point
        if not result.converged or system.dae.violations(system.point(w, self._q)):
            return None
        if result.least_pivot < 1e-10 and (np.abs(w) > 1e6 * self._sizes).any():
            return None  # rounding error has put a root at infinity within reach
        for number, other in enumerate(self.found):
            if np.allclose(w, other, rtol=1e-6, atol=1e-9 * system.typical):
                return number
        if self.full:
            return None
        self.found.append(w)
        return len(self.found) - 1

    def _rows(self, w: Vector, most: int) -> list[int]:
        """List the equations with the most feedback through the rest of the model."""
        dae, jacobian = self._system.dae, self._system.linearised(w, self._q)[1]
        loops = np.append(dae.relaxed | dae.torn, np.ones(len(self._system.held), dtype=bool))
        rows = np.flatnonzero(loops) if loops.sum() >= most else np.arange(len(w))
        if len(rows) <= most:
            return rows.tolist()
        sources = np.zeros((len(w), len(rows)))
        sources[rows, np.arange(len(rows))] = 1
        try:
            answers = Factor(jacobian, self._system.scale(w)).solve(sources)
        except np.linalg.LinAlgError:
            return rows[:most].tolist()
        feedback = np.abs(answers[rows].diagonal() * jacobian.diagonal()[rows] - 1)
        return rows[np.lexsort((-feedback, ~loops[rows]))[:most]].tolist()

    def _along(self, w: Vector, row: int) -> Iterator[Vector]:
        """Yield the other roots that are met when a source term is added to one equation."""
        system, q = self._system, self._q
        compiled = system.dae.cached(("source", system), lambda: _with_source(system))
        source = np.zeros(len(w))
        source[row] = equilibrate(system.linearised(w, q)[1], system.scale(w))[1][row]
        open_ended = np.full(len(w) + 1, np.inf)
        floor = np.append(np.clip(np.abs(w), 0.1 * system.typical, system.typical), 0.1)
        curve = Curve(
            lambda u, _: compiled(u, source, q),
            floor,
            open_ended,
            -open_ended,
            open_ended,
            turn=0.2,
            tolerance=1e-7,
        )
        first = curve.begin(np.append(w, 0.0))
        for node in (first, first.reversed()) if first else ():
            yield from self._roots(curve, node)

    def _roots(self, curve: Curve, first: CurvePoint) -> Iterator[Vector]:
        system = self._system
        slack = 0.05 * system.typical
        for count, (start, end, _) in enumerate(islice(curve.follow(first, lambda: 0.7), STEPS)):
            pieces = [(start, end)]
            # The source may cross 0 and return within one step.
            if start.parameter_rate * end.parameter_rate < 0:
                turn = curve.locate(start, end, lambda node: node.parameter_rate)
                pieces = [(start, turn), (turn, end)]
            for one, other in pieces:
                if one.parameter * other.parameter < 0:
                    yield curve.locate(one, other, lambda node: node.parameter).w
            w = end.w
            outside = (w < system.lower - slack) | (w > system.upper + slack)
            if outside.any() or (np.abs(w) > REACH * self._sizes).any() or abs(end.parameter) > 1e9:
                return
            if count > 8 and curve.passes([start, end], first.u):
                return


def _with_source(system: SteadySystem) -> Compiled:
    strength, source = ca.SX.sym("strength"), ca.SX.sym("source", system.w.numel())
    u, equations = stack([system.w, strength]), system.equations - strength * source
    return Compiled([u, source, system.q], [equations], [ca.jacobian(equations, u)])
