"""Sampled models, x+ = step(x, u) and y = observe(x, u), whose weights are yet to be given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rsr_pyomo.learning.algebra import Algebra, Array, Weights
from rsr_pyomo.learning.networks import dense, dense_weights, glorot
from rsr_pyomo.learning.scaling import Layout, Scaling


@dataclass
class Recurrence(ABC):
    """A history is the scaled outputs of some samples, oldest first, then their inputs."""

    inputs: Scaling
    outputs: Scaling
    period: float
    past: int

    @property
    def lead(self) -> int:
        """How many samples must come before the one at which a run starts."""
        return self.past

    @abstractmethod
    def first_weights(self, rng: np.random.Generator, hidden: list[int]) -> Weights: ...

    @abstractmethod
    def start(self, algebra: Algebra, weights: Weights, outputs: Array, inputs: Array) -> Array:
        """The state at the last of ``lead + 1`` rows of measurements."""

    @abstractmethod
    def step(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array: ...

    def observe(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        return self.outputs.unscaled(state[: len(self.outputs.names)])

    def run(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        """The outputs of a free run, at the start of each sample."""

        def sample(state: Array, row: Array) -> tuple[Array, Array]:
            seen = self.observe(algebra, weights, state, row)
            return self.step(algebra, weights, state, row), seen

        return algebra.record(sample, state, inputs)

    def errors(self, algebra: Algebra, weights: Weights, window: tuple[Array, ...]) -> Array:
        past_outputs, past_inputs, inputs, outputs, measured = window
        state = self.start(algebra, weights, past_outputs, past_inputs)
        predicted = self.run(algebra, weights, state, inputs)
        return measured * (predicted - outputs) / self.outputs.spread

    @abstractmethod
    def layout(self) -> Layout:
        """A name, mean and spread for each entry of the state, which is scaled by them."""

    def ranges(self) -> dict[str, tuple[float, float]]:
        return self.inputs.ranges() | self.outputs.ranges()

    def history_layout(self, samples: int) -> Layout:
        return [
            (f"{name}(k-{age})", mean, spread)
            for kind in (self.outputs, self.inputs)
            for age in range(samples, 0, -1)
            for name, mean, spread in kind.entries()
        ]

    def history_size(self, samples: int) -> int:
        return samples * (len(self.inputs.names) + len(self.outputs.names))

    def history(self, algebra: Algebra, outputs: Array, inputs: Array, samples: int) -> Array:
        """The history before the last row of measurements."""
        rows = slice(len(outputs) - 1 - samples, -1)
        scaled = self.outputs.scaled(outputs[rows]), self.inputs.scaled(inputs[rows])
        return algebra.join(*(part.ravel() for part in scaled))

    def extended(self, algebra: Algebra, history: Array, outputs: Array, inputs: Array) -> Array:
        """A history with one more sample, of scaled values, at its end."""
        split = len(history) // self.history_size(1) * len(outputs)
        return algebra.join(history[:split], outputs, history[split:], inputs)

    def shortened(self, algebra: Algebra, history: Array) -> Array:
        """A history without its oldest sample."""
        count = len(self.outputs.names)
        split = len(history) // self.history_size(1) * count
        return algebra.join(history[count:split], history[split + len(self.inputs.names) :])


@dataclass
class BlackBox(Recurrence):
    """y(k) = N(history). The state is the scaled y(k), and all of its history but the oldest."""

    @property
    def lead(self) -> int:
        return self.past - 1

    def layout(self) -> Layout:
        return self.outputs.entries() + self.history_layout(self.lead)

    def first_weights(self, rng: np.random.Generator, hidden: list[int]) -> Weights:
        return dense_weights(rng, [self.history_size(self.past), *hidden, len(self.outputs.names)])

    def start(self, algebra: Algebra, weights: Weights, outputs: Array, inputs: Array) -> Array:
        history = self.history(algebra, outputs, inputs, self.lead)
        return algebra.join(self.outputs.scaled(outputs[-1]), history)

    def step(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        count = len(self.outputs.names)
        history = self.extended(algebra, state[count:], state[:count], self.inputs.scaled(inputs))
        return algebra.join(dense(algebra, weights, history), self.shortened(algebra, history))


@dataclass
class Koopman(Recurrence):
    """x+ = A x + B u, from x(0) = (y, history, N(y, history))."""

    lifted: int

    def layout(self) -> Layout:
        # After the first step, the entries that began as a history are free to be anything.
        others = range(1, self.history_size(self.past) + self.lifted + 1)
        return self.outputs.entries() + [(f"lifted[{k}]", 0.0, 1.0) for k in others]

    def first_weights(self, rng: np.random.Generator, hidden: list[int]) -> Weights:
        known = len(self.outputs.names) + self.history_size(self.past)
        size = known + self.lifted
        linear = {"A": np.zeros((size, size)), "B": glorot(rng, size, len(self.inputs.names))}
        return dense_weights(rng, [known, *hidden, self.lifted]) | linear

    def start(self, algebra: Algebra, weights: Weights, outputs: Array, inputs: Array) -> Array:
        history = self.history(algebra, outputs, inputs, self.past)
        known = algebra.join(self.outputs.scaled(outputs[-1]), history)
        return algebra.join(known, dense(algebra, weights, known))

    def step(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        return weights["A"] @ state + weights["B"] @ self.inputs.scaled(inputs)
