"""A steady state found with no guess from the user, or the reason why none was."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ..errors import SolveError, listed
from .arrays import Vector, dense, equilibrate, is_finite
from .compiled import Compiled
from .dae import Dae, Point, Violation
from .newton import Iterate, newton
from .relaxation import relax
from .stability import Spectrum, spectrum
from .steady import SteadySystem

RANDOM_STARTS = 8
SWEEPS = 60
LARGEST_SVD = 600


def find_steady_state(
    system: SteadySystem, q: Vector, start: Vector | None = None
) -> tuple[Point, Spectrum]:
    """The steady state that Newton reaches from `start`, or else one found from the feeds.

    Without a start, a stable state is preferred.
    """
    search = _Search(system, q)
    if start is not None:
        w = search.polish(start)
        if w is None:
            w = search.first(search.started_from(start))
        if w is not None:
            return search.describe(w)
    w = search.first(search.cold_starts())
    if w is None:
        raise SolveError(search.explain())
    found = search.describe(w)
    if found[1].stable is False:
        for nearby in search.nudged(w):
            other = search.first(relax(system, nearby, q, steps=80))
            if other is not None and (candidate := search.describe(other))[1].stable:
                return candidate
    return found


def propagate(dae: Dae, p: Vector, known: Mapping[int, float] | None = None) -> Vector:
    """Carry the feeds through the plant, with its recycles still open; `known` unknowns stay."""
    sweep = dae.cached("propagate", lambda: Compiled([dae.unknowns, dae.p], [dae.propagated]))
    w, places, values = dae.guess.copy(), list(known or {}), list((known or {}).values())
    w[places], flows = values, dae.torn & (dae.guess == 0)
    for _ in range(SWEEPS):
        better = sweep(w, p)[0]
        if flows.any():  # one pass round the loop, however many sweeps there are
            better[flows] = sweep(np.where(flows, 0.0, w), p)[0][flows]
        better = np.clip(np.where(np.isfinite(better), better, w), dae.lower, dae.upper)
        better[places] = values
        if np.allclose(better, w, rtol=1e-3):
            break
        w = better
    return w


def homotopy(system: SteadySystem, w: Vector, q: Vector, steps: int = 60) -> Vector:
    """Shrink the residual at `w` to zero by degrees; give the last point that was reached."""
    offset, left, stride = system.residual(w, q), 1.0, 0.2
    for _ in range(steps):
        shift = max(left - stride, 0.0) * offset

        def linearised(w: Vector, shift: Vector = shift) -> tuple[Vector, Vector]:
            values, jacobian = system.linearised(w, q)
            return values - shift, jacobian

        result = newton(
            lambda w, shift=shift: system.residual(w, q) - shift,  # type: ignore[misc]
            linearised,
            w,
            typical=system.typical,
            bounds=(system.lower, system.upper),
            tolerance=1e-5,
            iterations=8,
            least_damping=0.1,
        )
        if result.converged:
            w, left, stride = result.point, left - stride, 2 * stride
        else:
            stride /= 3
        if left <= 0 or stride < 1e-5:
            break
    return w


class _Search:
    """Tries starts in turn, and remembers enough of the failures to explain them."""

    def __init__(self, system: SteadySystem, q: Vector) -> None:
        self.system, self.q = system, q
        p = q[: len(system.dae.parameters)]
        self.guess = np.append(propagate(system.dae, p), p[system.freed])
        self.relaxed = self.guess  # where the plant's own dynamics led
        self.failure: Iterate | None = None
        self.unphysical: Violation | None = None

    def describe(self, w: Vector) -> tuple[Point, Spectrum]:
        point = self.system.point(w, self.q)
        return point, spectrum(self.system.dae, point, len(self.system.held))

    def polish(self, w: Vector, *, bounded: bool = True) -> Vector | None:
        result = self.system.newton(w, self.q, bounded=bounded)
        if not result.converged:
            self.failure = self.failure or result
            return None
        if result.least_pivot < 1e-10 and self.growth(result.point).max() > 1e6:
            return None  # rounding error has put a root at infinity within reach
        broken = self.system.dae.violations(self.system.point(result.point, self.q))
        if broken:
            self.unphysical = self.unphysical or broken[0]
            return None
        return result.point

    def growth(self, w: Vector) -> Vector:
        return np.abs(w) / self.system.scale(self.guess)

    def first(self, starts: Iterator[Vector]) -> Vector | None:
        return next((w for w in map(self.polish, starts) if w is not None), None)

    def started_from(self, w: Vector) -> Iterator[Vector]:
        yield homotopy(self.system, w, self.q)
        yield from relax(self.system, w, self.q)

    def cold_starts(self) -> Iterator[Vector]:
        system, q = self.system, self.q
        if system.held:  # first let the plant settle as it is, then move it to its targets
            plain, p = SteadySystem.of(system.dae), q[: len(system.dae.parameters)]
            for w in relax(plain, self.guess[: len(plain.names)], p):
                if (settled := plain.newton(w, p)).converged:
                    yield from self.started_from(np.append(settled.point, p[system.freed]))
                    break
        for w in relax(system, self.guess, q):
            self.relaxed = w
            yield w
        yield self.guess
        yield homotopy(system, self.guess, q)
        random = np.random.default_rng(0)
        for _ in range(RANDOM_STARTS):
            w = scatter(system, self.guess, random)
            yield w
            yield from relax(system, w, q, steps=40)

    def nudged(self, w: Vector) -> Iterator[Vector]:
        """Points on either side of an unstable state, along its fastest growing direction."""
        dae, point = self.system.dae, self.system.point(w, self.q)
        eigenvalues, vectors = np.linalg.eig(dae.state_matrix(point))
        direction = np.zeros_like(w)
        direction[: dae.state_count] = vectors[:, np.argmax(eigenvalues.real)].real
        direction *= 0.05 / np.abs(direction / self.system.scale(w)).max()
        for sign in (1, -1):
            yield np.clip(w + sign * direction, self.system.lower, self.system.upper)

    def explain(self) -> str:
        system, w = self.system, self.relaxed
        growth = self.growth(w)
        if undetermined := self._undetermined():
            return (
                f"The steady-state equations are singular: nothing fixes {listed(undetermined)}. "
                "A level or trapped inventory integrates, and a parameter with no effect cannot "
                "meet a specification. Specify each such quantity and free a parameter that moves it."
            )
        if growth.max() > 1e4:
            return (
                f"No steady state was found: {system.names[int(np.argmax(growth))]} grows without "
                "bound. The plant may be fed more than it can convert or discharge; try less feed, "
                "a larger reactor or a purge."
            )
        for start in (w, self.guess):
            self.polish(start, bounded=False)
        if self.unphysical:
            return f"No physical steady state was found: in the only solution, {self.unphysical}."
        failure = self.failure or system.newton(w, self.q)
        how = f"is off by {failure.miss:.3g}" if np.isfinite(failure.miss) else "is not a number"
        return (
            f"No steady state was found: {system.equation_names[failure.worst]} {how}. There may "
            "be none at these values; trace the parameter from a value that solves to see why."
        )

    def _undetermined(self) -> list[str]:
        """Unknowns that the Jacobian leaves free both at the start and where relaxation ended."""
        if len(self.guess) > LARGEST_SVD:
            return []
        found = []
        for w in (self.relaxed, scatter(self.system, self.guess, np.random.default_rng(1), 0.02)):
            jacobian = self.system.linearised(w, self.q)[1]
            if is_finite(jacobian):
                _, values, right = np.linalg.svd(
                    dense(equilibrate(jacobian, self.system.scale(w))[0])
                )
                found.append(right[values < 1e-12 * max(values[0], 1.0)])
        if not found or not all(len(null) for null in found):
            return []
        share = np.linalg.norm(found[-1], axis=0)
        return [self.system.names[k] for k in np.argsort(-share)[: len(found[-1])]]


def scatter(
    system: SteadySystem, w: Vector, random: np.random.Generator, spread: float = 1.0
) -> Vector:
    """A random point round `w`, inside the bounds."""
    width = system.upper - system.lower
    reach = np.where(np.isfinite(width), width, system.typical)
    moved = w + spread * reach * random.uniform(-1, 1, len(w))
    inside = np.clip(moved, system.lower, system.upper)
    return np.where(inside == moved, moved, w + (inside - w) * random.uniform(0, 1, len(w)))
