"""A steady state, and how it changes with the settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..errors import SolveError
from ..flowsheet.model import Model, Start
from ..numerics.arrays import Factor, Vector, dense
from ..numerics.compiled import Compiled, stack
from ..numerics.dae import Point
from ..numerics.steady import SteadySystem

LEAST_STRIDE = 1e-6  # of the whole way
MOST_STEPS = 400


class Solution(NamedTuple):
    """A root `w` of a steady system at the settings `q`."""

    system: SteadySystem
    w: Vector
    q: Vector

    @staticmethod
    def of(model: Model, start: Start = None) -> Solution:
        return Solution(model.system, model.system.unknowns(model.steady(start)[0]), model.q)

    @property
    def point(self) -> Point:
        return self.system.point(self.w, self.q)

    def values(self, names: Sequence[str]) -> Vector:
        return self.system.dae.outputs(tuple(names))(self.point)

    def slopes(self, names: Sequence[str], settings: Sequence[int]) -> Vector:
        """The exact derivatives of some names by some settings, along the steady states."""
        system = self.system

        def make() -> Compiled:
            forms = stack(system.dae[name] for name in names)
            jacobians = [ca.jacobian(forms, system.w), ca.jacobian(forms, system.q)]
            return Compiled([system.w, system.q], [], jacobians)

        key = ("slopes", tuple(system.held), tuple(system.freed), tuple(names))
        by_unknowns, by_settings = system.dae.cached(key, make)(self.w, self.q)
        return by_unknowns @ self._tangents(settings) + dense(by_settings[:, list(settings)])

    def _tangents(self, settings: Sequence[int]) -> Vector:
        system = self.system
        try:
            factor = Factor(system.linearised(self.w, self.q)[1], system.scale(self.w))
        except np.linalg.LinAlgError:
            raise SolveError("The steady-state equations are singular here.") from None
        return -factor.solve(dense(system.by_settings(self.w, self.q)[:, list(settings)]))

    def towards(self, setting: int, value: float) -> Solution:
        """The state on this branch with one setting changed, or the last before the branch ends."""
        here, stride = self, value - self.q[setting]
        least = LEAST_STRIDE * abs(stride)
        for _ in range(MOST_STEPS):
            left = value - here.q[setting]
            if left == 0 or abs(stride) < least:
                break
            trial = here._step(
                setting, value if abs(stride) >= abs(left) else value - left + stride
            )
            here, stride = (here, stride / 3) if trial is None else (trial, 1.5 * stride)
        return here

    def _step(self, setting: int, value: float) -> Solution | None:
        """A step counts only if the corrector is small beside it, so that no branch is jumped."""
        system, q = self.system, self.q.copy()
        q[setting] = value
        try:
            move = (value - self.q[setting]) * self._tangents([setting])[:, 0]
        except SolveError:
            return None
        result = system.newton(self.w + move, q, bounded=False, iterations=8, least_damping=0.3)

        def length(change: Any) -> float:
            return float(np.linalg.norm(change / system.scale(self.w)))

        trial = Solution(system, result.point, q)
        close = length(result.point - self.w - move) <= 0.3 * length(move) + 1e-5
        valid = result.converged and close and not system.dae.violations(trial.point)
        return trial if valid else None
