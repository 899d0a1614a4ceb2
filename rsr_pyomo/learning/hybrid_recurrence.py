"""A flowsheet's own balances as a sampled model, with a network for what they lack."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.learning.algebra import NUMBERS, Algebra, Array, Arrays, Transition, Weights
from rsr_pyomo.learning.networks import dense_value, dense_weights
from rsr_pyomo.learning.recurrences import Recurrence
from rsr_pyomo.learning.scaling import Entries, Scaling
from rsr_pyomo.numerics.compile.replay import ARITHMETIC, CHOICES, Replay
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.functions import stack

WARM_UP = 20  # samples over which states that are not measured find their values
_MOST_SUBSTEPS = 100
_RUNGE_KUTTA = [np.array([0, 1, 1, 2]) / 2, np.array([1, 2, 2, 1]) / 6]  # nodes and weights
_FUNCTIONS = {
    ca.OP_FABS: "abs",
    **{getattr(ca, f"OP_{name.upper()}"): name for name in ("exp", "log", "sqrt")},
    **{
        getattr(ca, f"OP_{inverse[:1]}{name}".upper()): inverse + name
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for inverse in ("", "arc")
    },
}


class Graph:
    """One CasADi vector as a function of others, which can be computed in any `Algebra`.

    This is how a flowsheet's own balances reach JAX for training, with nothing written twice.
    """

    def __init__(self, arguments: Sequence[ca.SX], result: ca.SX) -> None:
        self._replay = Replay(ca.Function("graph", arguments, [ca.densify(ca.SX(result))]))
        if (code := self._replay.unsupported({*ARITHMETIC, *CHOICES, *_FUNCTIONS})) is not None:
            raise InputError(f"The flowsheet uses an operation ({code}) that cannot be trained.")

    def __call__(self, algebra: Algebra, *arguments: Array) -> Array:
        (entries,) = self._replay(arguments, partial(_apply, algebra), constant=_constant)
        return algebra.vector(entries)


def _constant(number: float) -> float:
    """Keep a whole exponent whole, or else a power of zero has no derivative."""
    return int(number) if abs(number) < 100 and number == int(number) else number


def _apply(algebra: Algebra, code: int, operands: Arrays) -> Array:
    if code in ARITHMETIC:
        return ARITHMETIC[code](*operands)
    if code in CHOICES:
        return algebra.choose(*CHOICES[code](*operands))
    return algebra.apply(_FUNCTIONS[code], operands[0])


@dataclass
class Hybrid(Recurrence):
    """A flowsheet in which a network gives the `unknown` parameters, or else corrects each step.

    The state is the flowsheet's own, scaled, followed by a history. The flowsheet is not stored
    with the fields, so `attach` must supply it before the model is used.
    """

    features: Scaling  # what the network sees, besides the history
    unknown: list[str]
    substeps: int  # Runge-Kutta steps in a sample; `attach` replaces 0 by a choice of its own
    nominal: dict[str, float]  # the unknowns and parameters at which the model is scaled

    def attach(self, model: CompiledPlant) -> None:
        """Turn the flowsheet's equations into graphs, with its other parameters at their values."""
        dae = model.dae
        groups = (dae.states, dae.algebraics, dae.parameters)
        point = Point(*(np.array([self.nominal[name] for name in names]) for names in groups))
        self._point, self._states = point, dae.states
        self._size = dae.scale(point)[: dae.state_count]
        driven = [dae.parameter_index(name) for name in self.unknown]
        moved = [dae.parameter_index(name) for name in self.inputs.names]
        self._rest = point.p[driven]
        self._limits = [(dae.parameter_lower[k], dae.parameter_upper[k]) for k in driven]
        for name, value, (low, high) in zip(self.unknown, self._rest, self._limits, strict=True):
            if not low < value < high:
                raise InputError(
                    f"Set {name} to a first guess inside its bounds, not to {value:g}."
                )
        symbols = dae.p.nonzeros()
        u, learned = (stack(symbols[k] for k in places) for places in (moved, driven))
        fixed = [k for k in range(len(symbols)) if k not in moved + driven]
        seen, features = (
            stack(dae[n] for n in kind.names) for kind in (self.outputs, self.features)
        )
        self._implicit = bool(dae.algebraics or (driven and ca.depends_on(features, learned)))
        self._projections = 1 if not self._implicit and ca.is_linear(seen, dae.x) else 4
        self._rates, self._algebraic, self._seen, self._features = (
            Graph([dae.x, dae.z, learned, u], form)
            for form in ca.substitute(
                [dae.ode, dae.alg, seen, features],
                [stack(symbols[k] for k in fixed)],
                [ca.SX(point.p[fixed])],
            )
        )
        self._linearise(model, seen, learned)

    def _linearise(self, model: CompiledPlant, seen: ca.SX, learned: ca.SX) -> None:
        """Size the network's outputs and the time step, and find how outputs reveal the states."""
        dae, count = model.dae, len(self._states)
        forms, by = ca.vertcat(dae.ode, seen, dae.alg), ca.vertcat(dae.x, learned, dae.z)
        slopes = ca.Function("slopes", dae.symbols, [ca.jacobian(forms, by)])(*self._point).full()
        rows, columns = count + seen.numel(), count + learned.numel()
        following = np.linalg.solve(slopes[rows:, columns:], slopes[rows:, :columns])
        slopes = slopes[:rows, :columns] - slopes[:rows, columns:] @ following
        shown = slopes[count:] / self.outputs.spread[:, None]
        view = shown[:, :count] * self._size
        self._gain = np.linalg.pinv(view, rcond=1e-9)
        self._has_unseen_states = np.linalg.matrix_rank(view, 1e-9 * np.abs(view).max()) < count
        if not view.any():
            raise InputError(f"None of {listed(self.outputs.names)} depends on a state.")
        pushes = self.period * slopes[:count, count:] / self._size[:, None]
        effect = np.linalg.norm(view @ pushes + shown[:, count:], axis=0)
        effect = np.maximum(effect, np.linalg.norm(pushes, axis=0))
        self._reach = np.divide(1.0, effect, out=np.ones(len(effect)), where=effect > 0)
        if not self.substeps:
            fastest = np.abs(np.linalg.eigvals(slopes[:count, :count])).max()
            self.substeps = max(2, math.ceil(fastest * self.period))
            if self.substeps > _MOST_SUBSTEPS:
                raise InputError(
                    f"The flowsheet's fastest time constant, {1 / fastest:.3g}, would take "
                    f"{self.substeps} steps in each sample. Leave out its smallest holdups, "
                    "shorten the period, or give substeps= to go on regardless."
                )

    def fingerprint(self) -> Array:
        """Give numbers that tell whether two flowsheets have the same equations."""
        x = self._point.x + self._size * np.linspace(0.01, 0.02, len(self._size))
        at = (x, self._point.z, self._rest + 0.01 * self._reach, self.inputs.mean)
        graphs = (self._rates, self._algebraic, self._seen)
        return np.concatenate([graph(NUMBERS, *at) for graph in graphs])

    @property
    def is_continuous(self) -> bool:
        """Whether the network gives parameters from the present instant alone."""
        return bool(self.unknown) and not self.past

    @property
    def lead(self) -> int:
        return self.past + WARM_UP * bool(self._has_unseen_states)

    def state_entries(self) -> Entries:
        states = zip(self._states, self._point.x.tolist(), self._size.tolist(), strict=True)
        return [*states, *self.history_entries(self.past)]

    def first_weights(self, rng: np.random.Generator, hidden: list[int]) -> Weights:
        given = len(self.features.names) + self.history_size(self.past)
        wanted = len(self.unknown or self.outputs.names)
        return dense_weights(rng, [given, *hidden, wanted], silent=True)

    def _network(
        self, algebra: Algebra, weights: Weights, features: Array, history: Array
    ) -> Array:
        return dense_value(algebra, weights, algebra.join(self.features.scaled(features), history))

    def parameters(
        self, algebra: Algebra, weights: Weights, features: Array, history: Array
    ) -> Array:
        """Give the unknown parameters, which start at their set values and keep to their bounds."""
        values = []
        outputs = self._network(algebra, weights, features, history)
        for k, (rest, (low, high)) in enumerate(zip(self._rest, self._limits, strict=True)):
            if math.isfinite(high - low):
                odds = (high - rest) / (rest - low) * algebra.apply("exp", -outputs[k])
                values.append(low + (high - low) / (1.0 + odds))
            elif math.isfinite(low) or math.isfinite(high):
                bound = low if math.isfinite(low) else high
                values.append(bound + (rest - bound) * algebra.apply("exp", outputs[k]))
            else:
                values.append(rest + self._reach[k] * outputs[k])
        return algebra.vector(values)

    def _instant(self, algebra: Algebra, weights: Weights, state: Array, u: Array) -> Arrays:
        """Give the arguments of the flowsheet's graphs: x, z, the unknown parameters and u."""
        count, guess = len(self._states), self._point.z
        x, history = self._point.x + self._size * state[:count], state[count:]

        def learned(z: Array, parameters: Array) -> Array:
            if not self.unknown:
                return parameters
            features = self._features(algebra, x, z, parameters, u)
            return self.parameters(algebra, weights, features, history)

        def residuals(both: Array) -> Array:
            z, parameters = both[: len(guess)], both[len(guess) :]
            gaps = self._algebraic(algebra, x, z, parameters, u)
            return algebra.join(gaps, parameters - learned(z, parameters))

        if not self._implicit:
            return x, guess, learned(guess, self._rest), u
        both = algebra.solve(residuals, np.append(guess, self._rest))
        return x, both[: len(guess)], both[len(guess) :], u

    def _repeat(self, algebra: Algebra) -> Callable[[Transition, Array, Arrays], Array]:
        """Choose how to loop: written out is faster, unless each pass compiles a Newton solver."""
        return (algebra if self._implicit else NUMBERS).repeat

    def observe(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        return self._seen(algebra, *self._instant(algebra, weights, state, inputs))

    def step(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        count, length = len(self._states), self.period / self.substeps
        history = state[count:]

        def runge_kutta(x: Array, _: Arrays) -> Array:
            def stage(carried: Array, row: Arrays) -> Array:
                (node, weight), rates, total = row, carried[:count], carried[count:]
                there = algebra.join(x + node * length * rates, history)
                instant = self._instant(algebra, weights, there, inputs)
                rates = algebra.keep(self._rates(algebra, *instant) / self._size)
                return algebra.join(rates, total + weight * length * rates)

            carried = algebra.join(np.zeros(count), x)
            return algebra.keep(self._repeat(algebra)(stage, carried, _RUNGE_KUTTA)[count:])

        x = algebra.repeat(runge_kutta, state[:count], [np.zeros(self.substeps)])
        if self.is_continuous:
            return x
        now = self._instant(algebra, weights, state, inputs)
        if not self.unknown:
            features = self._features(algebra, *now)
            x = x + self._gain @ self._network(algebra, weights, features, history)
        if self.past:
            newest = self.outputs.scaled(self._seen(algebra, *now)), self.inputs.scaled(inputs)
            history = self.shortened(algebra, self.extended(algebra, history, *newest))
        return algebra.join(x, history)

    def start(self, algebra: Algebra, weights: Weights, outputs: Array, inputs: Array) -> Array:
        """Follow the measurements for a while, moving the states the least that matches them."""
        count, first = len(self._states), self.past

        def matched(state: Array, y: Array, u: Array) -> Array:
            def nearer(state: Array, _: Arrays) -> Array:
                gap = (y - self.observe(algebra, weights, state, u)) / self.outputs.spread
                return algebra.join(state[:count] + self._gain @ gap, state[count:])

            return self._repeat(algebra)(nearer, state, [np.zeros(self._projections)])

        def follow(state: Array, row: Arrays) -> Array:
            held, y, u = row
            return matched(self.step(algebra, weights, state, held), y, u)

        history = self.history(algebra, outputs[: first + 1], inputs[: first + 1], first)
        state = matched(algebra.join(np.zeros(count), history), outputs[first], inputs[first])
        if not self._has_unseen_states:
            return state
        rows = [inputs[first:-1], outputs[first + 1 :], inputs[first + 1 :]]
        return algebra.repeat(follow, state, rows)
