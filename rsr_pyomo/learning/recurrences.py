"""Sampled models, x+ = step(x, u) and y = observe(x, u), as functions of their weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rsr_pyomo.learning.algebra import Algebra, Array, Arrays, Weights
from rsr_pyomo.learning.networks import dense_value, dense_weights, glorot
from rsr_pyomo.learning.scaling import Entries, Scaling


@dataclass
class Recurrence(ABC):
    """The structure of a sampled model. Its fields, and its subclasses', are stored by name.

    The model remembers `past` samples, `period` apart. Such a history is one vector: the scaled
    outputs of those samples, oldest first, and then their scaled inputs. States are scaled too,
    while the inputs and outputs that the methods take and give are in the data's units.
    """

    inputs: Scaling
    outputs: Scaling
    period: float
    past: int

    @property
    def lead(self) -> int:
        """The number of samples that must come before the one at which a run starts."""
        return self.past

    @property
    def is_continuous(self) -> bool:
        """Whether the model also holds between its samples."""
        return False

    @abstractmethod
    def first_weights(self, rng: np.random.Generator, hidden: list[int]) -> Weights:
        """Draw the weights from which training starts, for layers of the widths `hidden`."""

    @abstractmethod
    def start(self, algebra: Algebra, weights: Weights, outputs: Array, inputs: Array) -> Array:
        """Give the state at the last of ``lead + 1`` rows of measurements."""

    @abstractmethod
    def step(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        """Give the state one period later, with the inputs held."""

    def observe(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        """Give the outputs of a state."""
        return self.outputs.unscaled(state[: len(self.outputs.names)])

    def run(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        """Run freely over rows of inputs, and give the outputs at the start of each sample."""

        def sample(state: Array, row: Array) -> tuple[Array, Array]:
            seen = self.observe(algebra, weights, state, row)
            return self.step(algebra, weights, state, row), seen

        return algebra.record(sample, state, inputs)

    def errors(self, algebra: Algebra, weights: Weights, window: Arrays) -> Array:
        """Give the scaled errors of a free run over one of the windows that `windows` cuts."""
        past_outputs, past_inputs, inputs, outputs, measured = window
        state = self.start(algebra, weights, past_outputs, past_inputs)
        predicted = self.run(algebra, weights, state, inputs)
        return measured * (predicted - outputs) / self.outputs.spread

    @abstractmethod
    def state_entries(self) -> Entries:
        """Give the name of each entry of the state, and the mean and spread that scale it."""

    def history_entries(self, samples: int) -> Entries:
        return [
            (f"{name}(k-{age})", mean, spread)
            for kind in (self.outputs, self.inputs)
            for age in range(samples, 0, -1)
            for name, mean, spread in kind.entries()
        ]

    def history_size(self, samples: int) -> int:
        return samples * (len(self.inputs.names) + len(self.outputs.names))

    def history(self, algebra: Algebra, outputs: Array, inputs: Array, samples: int) -> Array:
        """Give the history of the `samples` rows that come before the last row of measurements."""
        rows = slice(len(outputs) - 1 - samples, -1)
        scaled = self.outputs.scaled(outputs[rows]), self.inputs.scaled(inputs[rows])
        return algebra.join(*(part.ravel() for part in scaled))

    def extended(self, algebra: Algebra, history: Array, outputs: Array, inputs: Array) -> Array:
        """Add one sample, of scaled values, to the end of a history."""
        split = len(history) // self.history_size(1) * len(outputs)
        return algebra.join(history[:split], outputs, history[split:], inputs)

    def shortened(self, algebra: Algebra, history: Array) -> Array:
        """Drop the oldest sample of a history."""
        count = len(self.outputs.names)
        split = len(history) // self.history_size(1) * count
        return algebra.join(history[count:split], history[split + len(self.inputs.names) :])


@dataclass
class BlackBox(Recurrence):
    """A network N gives the outputs from the samples before them: y(k) = N(history).

    The state is the scaled y(k), followed by its history without the oldest sample.
    """

    @property
    def lead(self) -> int:
        return self.past - 1

    def state_entries(self) -> Entries:
        return self.outputs.entries() + self.history_entries(self.lead)

    def first_weights(self, rng: np.random.Generator, hidden: list[int]) -> Weights:
        return dense_weights(rng, [self.history_size(self.past), *hidden, len(self.outputs.names)])

    def start(self, algebra: Algebra, weights: Weights, outputs: Array, inputs: Array) -> Array:
        history = self.history(algebra, outputs, inputs, self.lead)
        return algebra.join(self.outputs.scaled(outputs[-1]), history)

    def step(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        count = len(self.outputs.names)
        history = self.extended(algebra, state[count:], state[:count], self.inputs.scaled(inputs))
        return algebra.join(
            dense_value(algebra, weights, history), self.shortened(algebra, history)
        )


@dataclass
class Koopman(Recurrence):
    """A linear model, x+ = A x + B u, that starts from x(0) = (y, history, N(y, history)).

    The network N has `lifted` outputs.
    """

    lifted: int

    def state_entries(self) -> Entries:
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
        return algebra.join(known, dense_value(algebra, weights, known))

    def step(self, algebra: Algebra, weights: Weights, state: Array, inputs: Array) -> Array:
        return weights["A"] @ state + weights["B"] @ self.inputs.scaled(inputs)
