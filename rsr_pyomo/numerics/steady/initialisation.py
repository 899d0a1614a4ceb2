"""A steady state found with no guess from the user, or the reason why none was."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Dae, Point, Violation
from rsr_pyomo.numerics.functions import Compiled
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.newton import Iterate
from rsr_pyomo.numerics.steady.diagnosis import LARGEST_SVD, exhausted, singular
from rsr_pyomo.numerics.steady.least_squares import across_fold, descend
from rsr_pyomo.numerics.steady.pseudo_transient import relax, start_up
from rsr_pyomo.numerics.steady.stability import Spectrum, spectrum
from rsr_pyomo.numerics.steady.system import SteadySystem

RANDOM_STARTS = 8
SWEEPS = 60
WAYPOINTS = (8, 12, 16, 22, 30, 45)  # the steps of a start-up from which least squares begins


def find_steady_state(
    system: SteadySystem, q: Vector, start: Vector | None = None
) -> tuple[Point, Spectrum]:
    """Find the steady state that Newton reaches from `start`, or else one from the feeds.

    Without a start, a stable state is preferred. Where specifications are met by several unstable
    ones, it is the one whose freed parameters are nearest to their given values.
    """
    search = ColdStart(system, q)
    if start is not None:
        w = search.polish(start)
        if w is None:
            w = search.first(search.started_from(start))
        if w is not None:
            return search.describe(w)
    w = search.first(search.cold_starts())
    if w is None:
        raise SolveError(search.explain())
    point, modes = search.describe(w)
    if modes.stable is False:
        for nearby in search.nudged(w):
            if (other := search.first(relax(system, nearby, q, steps=80))) is not None:
                other_point, other_modes = search.describe(other)
                if other_modes.stable:
                    return other_point, other_modes
        if system.held and len(w) <= LARGEST_SVD:
            return search.describe(search.nearest(w))
    return point, modes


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
        result = system.newton(w, q, offset=shift, tolerance=1e-5, iterations=8, least_damping=0.1)
        if result.converged:
            w, left, stride = result.point, left - stride, 2 * stride
        else:
            stride /= 3
        if left <= 0 or stride < 1e-5:
            break
    return w


class ColdStart:
    """A cold start tries guesses in turn, and remembers enough of the failures to explain them."""

    def __init__(self, system: SteadySystem, q: Vector) -> None:
        self.system, self.q = system, q
        self.p = q[: len(system.dae.parameters)]
        self.path: list[Vector] = []  # where the plant's own dynamics led
        self.failure: Iterate | None = None
        self.unphysical: Violation | None = None

    @cached_property
    def guess(self) -> Vector:
        system = self.system
        places = map(system.dae.unknown_index, system.held)
        targets = zip(places, self.q[len(self.p) :], strict=True)
        known = {place: target for place, target in targets if place is not None}
        carried = np.append(propagate(system.dae, self.p, known), self.p[system.freed])
        # Sweeping equations that are no flowsheet's may diverge.
        sound = np.isfinite(system.residual(carried, self.q)).all()
        return carried if sound else self.declared

    @property
    def declared(self) -> Vector:
        """The values that the model's variables were given."""
        return np.append(self.system.dae.guess, self.p[self.system.freed])

    def describe(self, w: Vector) -> tuple[Point, Spectrum]:
        """Give the point and spectrum of a root, but refuse a root that is one of a continuum."""
        point = self.system.point(w, self.q)
        modes = spectrum(self.system.dae, point, len(self.system.held))
        sizes = np.abs(modes.eigenvalues)
        unfixed = np.sum(sizes <= 1e-12 * sizes.max(initial=0.0)) > len(modes.integrators)
        if unfixed and (reason := singular(self.system, [w], self.q)):  # one of a continuum
            raise SolveError(reason)
        return point, modes

    def polish(self, w: Vector, *, bounded: bool = True) -> Vector | None:
        """Run Newton's method; give a physical, isolated root, or note why not and give None."""
        result = self.system.newton(w, self.q, bounded=bounded)
        if not result.converged:
            if self.failure is None or result.relative_miss < self.failure.relative_miss:
                self.failure = result
            return None
        if result.least_pivot < 1e-10 and (
            self.growth(result.point).max() > 1e6 or self.singular(result.point)
        ):
            return None  # only rounding error made this a root, or made it the only one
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
        yield descend(self.system, w, self.q)

    def cold_starts(self) -> Iterator[Vector]:
        system, q = self.system, self.q
        if system.held:  # first let the plant settle as it is, then move it to its targets
            plain = SteadySystem.of(system.dae)
            for w in relax(plain, self.guess[: len(plain.names)], self.p):
                if (settled := plain.newton(w, self.p)).converged:
                    yield from self.started_from(np.append(settled.point, self.p[system.freed]))
                    break
        for w, promising in start_up(system, self.guess, q):
            self.path.append(w)
            if promising:
                yield w
        yield self.guess
        yield self.declared
        yield homotopy(system, self.guess, q)
        yield from self.descents()
        random = np.random.default_rng(0)
        for _ in range(RANDOM_STARTS):
            w = scatter(system, self.guess, random)
            yield w
            yield from relax(system, w, q, steps=40)

    @cached_property
    def waypoints(self) -> list[Vector]:
        """List early points of a start-up, where fast flows have settled and little has drifted."""
        plain = SteadySystem.of(self.system.dae)
        count = len(plain.names)
        path = [w for w, _ in start_up(plain, self.guess[:count], self.p, steps=2 * WAYPOINTS[-1])]
        steps = sorted({min(step, len(path) - 1) for step in WAYPOINTS})
        return [np.append(path[step], self.guess[count:]) for step in steps]

    def descents(self) -> Iterator[Vector]:
        return (descend(self.system, w, self.q) for w in self.waypoints)

    def nearest(self, w: Vector) -> Vector:
        """Choose, of `w` and the other roots found, the one whose freed parameters move least."""
        system, given = self.system, self.p[self.system.freed]

        def distance(w: Vector) -> float:
            freed = w[-len(given) :]
            return float(np.sum(((freed - given) / (np.abs(freed) + np.abs(given) + 1e-300)) ** 2))

        def best(w: Vector, starts: Iterator[Vector]) -> Vector:
            return min([w, *(v for v in map(self.polish, starts) if v is not None)], key=distance)

        w = best(w, self.descents())
        while True:
            twin = best(w, (descend(system, v, self.q) for v in across_fold(system, w, self.q)))
            if distance(twin) >= (1 - 1e-6) * distance(w):
                return w
            w = twin

    def nudged(self, w: Vector) -> Iterator[Vector]:
        """Yield points on either side of an unstable state, along its fastest growing direction."""
        dae, point = self.system.dae, self.system.point(w, self.q)
        eigenvalues, vectors = np.linalg.eig(dae.state_matrix(point))
        direction = np.zeros_like(w)
        direction[: dae.state_count] = vectors[:, np.argmax(eigenvalues.real)].real
        direction *= 0.05 / np.abs(direction / self.system.scale(w)).max()
        for sign in (1, -1):
            yield np.clip(w + sign * direction, self.system.lower, self.system.upper)

    def singular(self, w: Vector) -> str:
        """Say what is left free, judging by several points: a shut valve can make one singular."""
        near = scatter(self.system, self.guess, np.random.default_rng(1), 0.02)
        return singular(self.system, [w, near, *self.waypoints], self.q)

    def explain(self) -> str:
        system, w = self.system, self.path[-1]
        growth = self.growth(w)
        if reason := self.singular(w):
            return reason
        if growth.max() > 1e4:
            return (
                f"No steady state was found: {system.names[int(np.argmax(growth))]} grows without "
                "bound. The plant may be fed more than it can convert or discharge; try less feed, "
                "a larger reactor or a purge."
            )
        # With specifications, the start-up is no real one, and its shortages prove little.
        if not system.held and (shortage := exhausted(system, self.path, self.q)):
            return f"No physical steady state was found: {shortage}."
        for start in (w, self.guess):
            self.polish(start, bounded=False)
        if self.unphysical:
            return f"No physical steady state was found: in the only solution, {self.unphysical}."
        failure = self.failure or system.newton(w, self.q)
        if failure.relative_miss < 1e-12 and (reason := singular(system, [failure.point], self.q)):
            return reason
        how = f"is off by {failure.miss:.3g}" if np.isfinite(failure.miss) else "is not a number"
        return (
            f"No steady state was found: at best, {system.equation_names[failure.worst]} {how}. "
            "There may be none at these values, as beyond a fold; trace the parameter from a value "
            "that solves to see why."
        )


def scatter(
    system: SteadySystem, w: Vector, random: np.random.Generator, spread: float = 1.0
) -> Vector:
    """Draw a random point round `w`, inside the bounds."""
    width = system.upper - system.lower
    reach = np.where(np.isfinite(width), width, system.typical)
    moved = w + spread * reach * random.uniform(-1, 1, len(w))
    inside = np.clip(moved, system.lower, system.upper)
    return np.where(inside == moved, moved, w + (inside - w) * random.uniform(0, 1, len(w)))
