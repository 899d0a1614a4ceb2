"""Keeps the bounds of eliminated variables, at no cost while they are not reached."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import casadi as ca
import numpy as np

from .collocation import Site
from .ipopt import Outcome
from .problem import Problem

TOLERANCE = 1e-6
ROUNDS = 12


class Guard:
    """Solves a problem; a bound that the solution breaks becomes a constraint from then on."""

    def __init__(self, problem: Problem, sites: Sequence[Site]) -> None:
        self._problem, self._sites = problem, list(sites)
        self._bounded = [site.evaluator(site.dae.bounds.forms) for site in sites]
        self._added: set[tuple[int, int]] = set()

    def solve(self, *, warm: bool = False) -> Outcome:
        """As `Problem.solve`: a failure changes nothing."""
        problem = self._problem
        before = problem.values.copy()
        for _ in range(ROUNDS):
            outcome = problem.solve(warm=warm)
            if not outcome.ok:
                break
            if not self._add_broken():
                return outcome
            warm = False
        else:
            outcome = dataclasses.replace(outcome, status="The_model's_bounds_are_still_broken")
        problem.values[:] = before
        return outcome

    def _add_broken(self) -> bool:
        count = len(self._added)
        for number, (site, bounded) in enumerate(zip(self._sites, self._bounded, strict=True)):
            bounds = site.dae.bounds
            values = bounded(self._problem.values).reshape(np.size(site.time), len(bounds.names))
            excess = np.maximum(
                bounds.lower - values.min(axis=0), values.max(axis=0) - bounds.upper
            )
            # Flows, totals and fractions repeat each other, so the worst few usually cure the rest.
            broken = [
                k for k in np.flatnonzero(excess > TOLERANCE) if (number, k) not in self._added
            ]
            for k in sorted(broken, key=lambda k: -excess[k])[:2]:
                self._added.add((number, k))
                size = max(1.0, float(np.abs(values[:, k]).max()))
                name, low, high = bounds.names[k], bounds.lower[k], bounds.upper[k]
                site.limit(self._problem, name, ca.SX(bounds.forms[int(k)]), low, high, size)
        return len(self._added) > count
