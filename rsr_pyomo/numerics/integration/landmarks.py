"""The times at which the equations switch or peak, found from their parts that follow time alone.

A plant at rest lets the integrator take long steps, and it sees only what happens where a step
ends. So it must be told where to stop. A pulse can be arbitrarily narrow, but what is inside it is
not: in ``exp(-((t - 7) / w)**2)``, the sign of ``t - 7`` differs between any two times around it.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import casadi as ca
import numpy as np

from rsr_pyomo.errors import listed, warn
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.functions import Buffered, stack
from rsr_pyomo.numerics.linalg import Vector

CELLS = 16  # into which a stretch of time is split, again and again where something changes
MOST_SPLITS = 500_000  # about twelve find one landmark
RESOLUTION = 2e-15  # of a landmark, as a share of what the clock shows: a few roundings
MARGIN = 500  # resolutions, by which the integrator's own clock may be ahead
LEVEL = 1e-9  # a relative change over the whole stretch that may be round-off

_SUMS = {ca.OP_ADD, ca.OP_SUB}
_MULTIPLES = {ca.OP_NEG, ca.OP_TWICE}
_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX}
_LOGIC = {ca.OP_IF_ELSE_ZERO, ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_EQ, ca.OP_NE}
_PERIODIC = {ca.OP_SIN, ca.OP_COS, ca.OP_TAN}
_SINGULAR_AT_ZERO = {ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_LOG}


class Landmark(NamedTuple):
    """Something happens between these two elapsed times, which differ by little but round-off."""

    before: float
    after: float


class Clocks(NamedTuple):
    """The states whose rate is constant while the parameters are, such as time itself."""

    places: list[int]
    start: Vector
    rates: Vector

    def set(self, point: Point, elapsed: float) -> Point:
        """Give a point whose clocks show exactly this time, as they did during the search."""
        x = point.x.copy()
        x[self.places] = self.start + self.rates * elapsed
        return point._replace(x=x)


def landmarks(dae: Dae, point: Point, duration: float) -> list[Landmark]:
    """List in order where the integrator must stop on its way from `point`."""
    search = _search(dae)
    return search.landmarks(point, duration) if search else []


def clock_places(dae: Dae) -> list[int]:
    """List the clocks on which the landmarks depend, by their places among the states."""
    return search.places if (search := _search(dae)) else []


def clocks(dae: Dae, point: Point) -> Clocks:
    """Read those clocks at a point."""
    places = clock_places(dae)
    return Clocks(places, point.x[places], dae.rates(point)[places])


def ticking(dae: Dae) -> Vector:
    """Give the rate of each such clock that no parameter changes, and 0 for other states."""
    rates = np.zeros(dae.state_count)
    for k in clock_places(dae):
        rates[k] = float(dae.ode[k]) if dae.ode[k].is_constant() else 0.0
    return rates


def _search(dae: Dae) -> _Search | None:
    return dae.cached("landmarks", lambda: _prepare(dae))


def _prepare(dae: Dae) -> _Search | None:
    """Compile the search, unless nothing in the equations could have a landmark."""
    if not dae.states or dae.sample_time:
        return None
    steady = np.flatnonzero(~np.array(ca.which_depends(dae.ode, dae.unknowns, 1, True))).tolist()
    # which_depends follows derivatives, so it overlooks a state that is only in a condition.
    parameters = _symbols(dae.p) if steady else set()
    steady = [k for k in steady if _symbols(dae.ode[k]) <= parameters]
    running = [k for k in steady if not dae.ode[k].is_zero()]
    if not running:
        return None
    parts = ca.extract_parametric(dae.equations, ca.vertcat(dae.x[steady], dae.p))[2]
    probes = _Probes(dae.x[running], parts)
    if not probes.signs and not probes.turns:
        return None
    used = _symbols(stack([*probes.signs, *probes.turns]))
    return _Search(dae, [k for k in running if dae.x[k].element_hash() in used], probes)


def _symbols(forms: ca.SX) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(forms)}


class _Shape(IntEnum):
    """How an expression depends on the clocks."""

    CONSTANT = 0
    PROPORTIONAL = 1
    SHIFTED = 2
    CURVED = 3


class _Probes:
    """What to watch inside `parts`, which are expressions of the clocks and of constants.

    A landmark is where one of `signs` passes zero, or one of `turns` has an extreme. Neither can be
    trusted to show in samples between which one of the `phases` has moved far.
    """

    def __init__(self, times: ca.SX, parts: list[ca.SX]) -> None:
        self.signs: list[ca.SX] = []
        self.turns: list[ca.SX] = []
        self.phases: list[ca.SX] = []
        self._shapes = dict.fromkeys(_symbols(times), _Shape.PROPORTIONAL)
        for part in parts:
            self._walk(part)
            if self._shape(part) == _Shape.SHIFTED:  # the t - 7 of a pulse whose width is a state
                self.signs.append(part)

    def _shape(self, node: ca.SX) -> _Shape:
        return self._shapes[node.element_hash()]

    def _walk(self, part: ca.SX) -> None:
        """Visit each node once, after its operands, without recursion."""
        waiting = [part]
        while waiting:
            node = waiting.pop()
            if node.element_hash() in self._shapes:
                continue
            operands = [node.dep(k) for k in range(node.n_dep())]
            if new := [item for item in operands if item.element_hash() not in self._shapes]:
                waiting += [node, *new]
            else:
                self._shapes[node.element_hash()] = self._visit(node, operands)

    def _visit(self, node: ca.SX, operands: list[ca.SX]) -> _Shape:
        """Note what to watch for one operation, and give the shape of its result."""
        shapes, operation = [self._shape(operand) for operand in operands], node.op()
        if not any(shapes):
            return _Shape.CONSTANT
        if operation in _SUMS:
            return max(*shapes, _Shape.SHIFTED)
        scaled = (operation == ca.OP_MUL and not all(shapes)) or (
            operation == ca.OP_DIV and not shapes[1]
        )
        if scaled or operation in _MULTIPLES:
            return max(shapes)
        if operation in _PERIODIC:
            self.phases.append(operands[0])
        elif operation in _COMPARISONS:
            self._watch(operands[0] - operands[1], max(shapes))
        elif operation in _SINGULAR_AT_ZERO:
            self.turns += operands[-1:] if shapes[-1] == _Shape.CURVED else []
        elif operation != ca.OP_MUL and operation not in _LOGIC:
            for operand, shape in zip(operands, shapes, strict=True):
                self._watch(operand, shape)
        return _Shape.CURVED

    def _watch(self, form: ca.SX, shape: _Shape) -> None:
        self.signs += [form] if shape else []
        self.turns += [form] if shape == _Shape.CURVED else []


class _Search:
    """Finds landmarks by splitting time wherever the probes differ between two samples."""

    def __init__(self, dae: Dae, places: list[int], probes: _Probes) -> None:
        self.places, self._names = places, [dae.states[k] for k in places]
        elapsed, duration = ca.SX.sym("elapsed"), ca.SX.sym("duration")
        rates, times = dae.ode[places], dae.x[places]
        signs, turns, phases = ca.substitute(
            [stack(probes.signs), stack(probes.turns), stack(probes.phases)],
            [times],
            [times + rates * elapsed],
        )
        rising = ca.jacobian(turns, elapsed) * duration > LEVEL * ca.fabs(turns)
        # Both signs are asked for, since a condition may stay at zero on either side of its switch.
        flags = ca.vertcat(signs > 0, signs < 0, rising)
        inputs = [elapsed, duration, dae.x, dae.p]
        one = ca.Function("probes", inputs, [ca.densify(ca.vertcat(flags, phases))])
        self._sample = Buffered(one.map("samples", "serial", CELLS + 1, [1, 2, 3], []))
        ages = ca.if_else(rates == 0, 0, ca.fabs(times / rates))
        self._age = Buffered(ca.Function("age", [dae.x, dae.p], [ca.densify(ca.mmax(ages))]))

    def landmarks(self, point: Point, duration: float) -> list[Landmark]:
        found: list[Landmark] = []
        # How long the clocks have run decides their round-off; one that barely moves must not.
        age = np.fmin(self._age(point.x, point.p)[0][0], 1e6 * duration) + 1e-6 * duration
        waiting, shares = [(0.0, duration)], np.arange(CELLS + 1) / CELLS
        for _ in range(MOST_SPLITS):
            if not waiting:
                return found
            begin, end = waiting.pop()
            if end - begin <= (resolution := RESOLUTION * (age + end)):
                found.append(Landmark(begin - MARGIN * resolution, end + resolution))
                continue
            times = begin + (end - begin) * shares
            times[-1] = end
            samples = self._sample(times, duration, point.x, point.p)[0].reshape(CELLS + 1, -1)
            with np.errstate(invalid="ignore"):
                changed = (np.abs(samples[1:] - samples[:-1]) >= 1).any(axis=1)
            waiting += [(times[k], times[k + 1]) for k in np.flatnonzero(changed)[::-1]]
        warn(
            f"The equations switch or peak too often in {listed(self._names)} for every time to be "
            "located, so the integrator may step over some. Take shorter runs."
        )
        return []
