"""Objectives that can be ranked: each holds its best score, within epsilon, for those below it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from rsr_pyomo.control.ocp.horizon import Horizon
from rsr_pyomo.errors import InputError, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.problem import Bindings

EPSILON = 1e-3


@dataclass(frozen=True)
class Terminal:
    """Bring `name` to `target` at the horizon's end. Its score is the distance that remains.

    Lower objectives may add `epsilon`, in the units of `name`, to that distance.
    """

    name: str
    target: Value
    _: KW_ONLY
    epsilon: Value = EPSILON


@dataclass(frozen=True)
class Track(Terminal):
    """Keep `name` near `target`. Its score is the root mean square error at the sample ends."""


@dataclass(frozen=True)
class Within:
    """Keep `name` between `low` and `high` if it can be done, and else pass them least.

    Its score is the mean over the samples of the violation in each. Lower objectives may add
    `epsilon`, in the units of `name`, to the violation in any sample.
    """

    name: str
    low: Value
    high: Value
    _: KW_ONLY
    epsilon: Value = EPSILON


@dataclass(frozen=True)
class Minimize:
    """Make `name` small. Lower objectives may worsen its score by `epsilon`.

    `over` sets the score: the mean at the "samples" (each at its start, with its inputs), the
    "integral" over time, or the value at the "end".
    """

    name: str
    _: KW_ONLY
    over: str = "samples"
    epsilon: Value = EPSILON

    _sign: ClassVar[int] = 1

    def __post_init__(self) -> None:
        if self.over not in ("samples", "integral", "end"):
            raise unknown_name(self.over, ("samples", "integral", "end"), "value of over:")


@dataclass(frozen=True)
class Maximize(Minimize):
    """Make `name` large; `over` and `epsilon` are as for `Minimize`."""

    _sign: ClassVar[int] = -1


Objective = Terminal | Within | Minimize


def check_objectives(model: CompiledPlant, objectives: Any) -> list[Objective]:
    ranked = list(objectives) if isinstance(objectives, Sequence) else [objectives]
    if not ranked or not all(isinstance(item, Objective) for item in ranked):
        raise InputError(
            "Objectives are a list of Terminal, Track, Within, Maximize or Minimize, the most "
            f"important first, not {objectives!r}."
        )
    for item in ranked:
        if model.difference(item.name, item.epsilon) < 0:
            raise InputError(f"The epsilon of {item.name} must be at least 0.")
        if isinstance(item, Terminal):
            model.number(item.name, item.target)
        elif isinstance(item, Within):
            model.interval(item.name, (item.low, item.high))
    return ranked


class Tier(ABC):
    """An objective in a horizon's problem: idle, being optimised, or held."""

    ties = False  # many plans reach its best score

    def __init__(self, objective: Any, model: CompiledPlant, horizon: Horizon) -> None:
        self.objective, self.horizon, self.problem = objective, horizon, horizon.problem
        self.form = model.dae[objective.name]
        self.epsilon = model.difference(objective.name, objective.epsilon)
        # Epsilon says how finely the user sees this quantity, so it scales the cost.
        self.size = 1e3 * self.epsilon or horizon.size(objective.name)
        self.weight = self.problem.parameters(1)
        self.rows = np.empty(0, dtype=np.int64)

    def _cost(self, expression: ca.SX, bindings: Bindings) -> None:
        weight = ca.SX.sym("weight")
        self.problem.minimize(weight * expression, [*bindings, (weight, self.weight)])

    def _score_row(self, expression: ca.SX, bindings: Bindings, scale: float) -> None:
        name = f"the objective on {self.objective.name}"
        self.rows = self.problem.rows(1, lambda _: name, lower=-np.inf, upper=np.inf, scale=scale)
        self.problem.add(self.rows, expression, bindings)

    def idle(self) -> None:
        self.problem.values[self.weight] = 0.0
        self.problem.row_lower[self.rows], self.problem.row_upper[self.rows] = -np.inf, np.inf

    def optimise(self) -> None:
        self.idle()
        self.problem.values[self.weight] = 1.0

    def hold(self) -> None:
        """Keep the score of the present solution, within epsilon."""
        self.problem.values[self.weight] = 0.0
        self._hold(self.score())

    @abstractmethod
    def score(self) -> float:
        """Of the present solution, in the units of the output."""

    @abstractmethod
    def score_along(self, series: Vector, length: float) -> float:
        """Of a simulation: a row per sample of `length`, in even steps from start to end."""

    @abstractmethod
    def _hold(self, score: float) -> None: ...

    @abstractmethod
    def losses(self, series: Vector) -> Vector:
        """A loss per sample, from the output at the sample boundaries; it compares horizons."""


class TargetTier(Tier):
    def __init__(self, objective: Terminal, model: CompiledPlant, horizon: Horizon) -> None:
        super().__init__(objective, model, horizon)
        self.target = self.problem.parameters(1, model.number(objective.name, objective.target))
        self.ties = not isinstance(objective, Track)
        target = ca.SX.sym("target")
        site = horizon.path.ends.part(-1) if self.ties else horizon.path.ends
        bindings, error = [*site.bindings, (target, self.target)], self.form - target
        square = error**2 / np.size(site.time)
        self._cost(1e3 * square / self.size**2, bindings)
        # A band on the error itself has an interior and a gradient; one on its square has not.
        self._score_row(
            error if self.ties else square,
            bindings,
            self.size if self.ties else 1e-3 * self.size**2,
        )

    def score(self) -> float:
        value = abs(float(self.problem.row_values[self.rows[0]]))
        return value if self.ties else value**0.5

    def score_along(self, series: Vector, length: float) -> float:
        errors = series[-1 if self.ties else 0 :, -1] - self.problem.values[self.target]
        return float(np.sqrt(np.mean(errors**2)))

    def _hold(self, score: float) -> None:
        band = score + self.epsilon
        self.problem.row_lower[self.rows] = -band if self.ties else -np.inf
        self.problem.row_upper[self.rows] = band if self.ties else band**2

    def losses(self, series: Vector) -> Vector:
        return (series[1:] - self.problem.values[self.target]) ** 2


class LimitTier(Tier):
    ties = True

    def __init__(self, objective: Within, model: CompiledPlant, horizon: Horizon) -> None:
        super().__init__(objective, model, horizon)
        self._limits = model.interval(objective.name, (objective.low, objective.high))
        self._slacks, self.rows = horizon.soft_limit(objective.name, *self._limits, "points")
        slack = ca.SX.sym("slack")
        self._cost(1e3 * slack / (self.size * horizon.samples), [(slack, self._slacks)])
        sites = horizon.sites(objective.name, "points")
        self._values = [(site.evaluator(self.form), samples) for site, samples in sites]

    def idle(self) -> None:
        super().idle()
        self.problem.upper[self._slacks] = 0.0

    def optimise(self) -> None:
        super().optimise()
        self.problem.row_lower[self.rows], self.problem.upper[self._slacks] = 0.0, np.inf

    def _violations(self) -> Vector:
        worst = np.zeros(self.horizon.samples)
        for values, samples in self._values:
            np.maximum.at(worst, samples, self._excess(values(self.problem.values)[..., 0]))
        return worst

    def _excess(self, values: Vector) -> Vector:
        return np.abs(values - np.clip(values, *self._limits))

    def score(self) -> float:
        return float(self._violations().mean())

    def score_along(self, series: Vector, length: float) -> float:
        return float(self._excess(series).max(axis=1).mean())

    def _hold(self, score: float) -> None:
        self.problem.upper[self._slacks] = self._violations() + self.epsilon

    def losses(self, series: Vector) -> Vector:
        # What epsilon tolerates is no reason to prefer one horizon to another.
        return np.maximum(self._excess(series[1:]) - 1.01 * self.epsilon, 0.0)


class ExtremeTier(Tier):
    def __init__(self, objective: Minimize, model: CompiledPlant, horizon: Horizon) -> None:
        super().__init__(objective, model, horizon)
        self._sign, path = objective._sign, horizon.path
        if objective.over == "integral":
            term, bindings = path.integral(self.form)
        elif objective.over == "end":
            term, bindings = self.form, path.ends.part(-1).bindings
        else:
            term, bindings = self.form / horizon.samples, path.starts.bindings
        size = horizon.size(objective.name)
        self._cost(10 * self._sign * term / size, bindings)
        self._score_row(term, bindings, min(size, self.size))

    def score(self) -> float:
        return float(self.problem.row_values[self.rows[0]])

    def score_along(self, series: Vector, length: float) -> float:
        if self.objective.over == "integral":
            if self.horizon.dae.sample_time:
                return float(series[:, :-1].sum() * self.horizon.dae.sample_time)
            from scipy.integrate import simpson  # slow to import, and controllers do not need it

            return float(simpson(series, dx=length / (series.shape[1] - 1)).sum())
        return float(series[-1, -1] if self.objective.over == "end" else series[:, 0].mean())

    def _hold(self, score: float) -> None:
        side = self.problem.row_upper if self._sign > 0 else self.problem.row_lower
        side[self.rows] = score + self._sign * self.epsilon

    def losses(self, series: Vector) -> Vector:
        if self.objective.over == "end":
            return np.full(len(series) - 1, self._sign * series[-1])
        return self._sign * series[:-1]


def new_tier(objective: Objective, model: CompiledPlant, horizon: Horizon) -> Tier:
    if isinstance(objective, Terminal):
        return TargetTier(objective, model, horizon)
    if isinstance(objective, Within):
        return LimitTier(objective, model, horizon)
    return ExtremeTier(objective, model, horizon)
