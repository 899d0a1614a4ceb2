"""Dynamic real-time optimisation with ranked objectives and a chosen horizon."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rsr_pyomo.arguments import by_name
from rsr_pyomo.control.drto.plan import Plan
from rsr_pyomo.control.ocp.horizon import Horizon
from rsr_pyomo.control.ocp.inputs import Input, count_of
from rsr_pyomo.control.ocp.lexicographic import Ranked, Ranking
from rsr_pyomo.control.ocp.objectives import (
    ExtremeTier,
    Objective,
    TargetTier,
    Terminal,
    Within,
    check_objectives,
)
from rsr_pyomo.control.ocp.setup import Agent
from rsr_pyomo.errors import InputError, SolveError, listed, unknown_name
from rsr_pyomo.executors import as_executor, unpacked
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import integrate
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS, check_solver
from rsr_pyomo.numerics.nlp.problem import Problem, Snapshot

SCORINGS = ("mixed", "sum", "mean", "window")
# Each horizon starts from the one before it, and the first of a chain from the last decision.
# The chains are the same with and without an executor, so the plans are too.
CHAIN = 6


class _Candidate(NamedTuple):
    ranked: Ranked
    points: list[Point]
    losses: list[float]


class _Chain(NamedTuple):
    solved: dict[int, _Candidate]
    failed: dict[int, str]
    head: Sequence[Snapshot]


class DRTO(Agent):
    """A planner. For each horizon it optimises the objectives in order of rank, then takes the
    horizon whose losses, each scaled to 0-1 over the candidates, lie nearest to the ideal.

    Parameters
    ----------
    inputs : an `Input` by name.
    objectives : `Terminal`, `Track`, `Within`, `Maximize` or `Minimize`, the most important first.
    horizons : the numbers of samples to try, or one number.
    period : the length of a sample.
    moves : the free moves, after which the inputs are held; None frees every sample.
    limits : (low, high) by name, which no plan may pass.
    scoring : how horizons are compared. "mixed" sums errors and violations but averages what is
        maximised or minimised; "sum" and "mean" treat all alike; each objective is scored on its
        own stage's path. "window" scores the final plans, continued to the longest horizon.
    delay : in a closed loop, the time that a plan takes to arrive; one sample by default.
    first, every : in a closed loop it first plans at `first`; then whenever a set point changes,
        its plan runs out or `every` has passed.
    start : a solved state for scaling and for the freed parameters; by default the plant's own.
    executor : any ``concurrent.futures.Executor`` or a Dask client; it solves the horizons, six
        to a task. Each worker process compiles once. A pickled planner leaves it behind.
    """

    _compiled_parts = (*Agent._compiled_parts, "_rankings", "_parcel", "_executor")
    _executor: Executor | None = None

    def __init__(
        self,
        plant: Flowsheet,
        inputs: Mapping[str, Input],
        objectives: Sequence[Objective],
        *,
        horizons: int | Iterable[int],
        period: Value,
        moves: int | None = 3,
        limits: Limits = None,
        scoring: str = "mixed",
        delay: Value | None = None,
        first: Value = 0.0,
        every: Value | None = None,
        start: Start = None,
        collocation: Collocation | None = None,
        solver: str = IN_PROCESS,
        executor: Executor | None = None,
    ) -> None:
        super().__init__(plant, inputs, period, start)
        model = self._model
        self._objectives = check_objectives(model, objectives)
        given = horizons if isinstance(horizons, Iterable) else [horizons]
        self._horizons = sorted({count_of(horizon, "A horizon") for horizon in given})
        if not self._horizons:
            raise InputError("Give at least one horizon.")
        if scoring not in SCORINGS:
            raise unknown_name(scoring, SCORINGS, "scoring")
        self._moves = None if moves is None else count_of(moves, "moves")
        self._limits = model.intervals(limits)
        self._scoring, self._collocation = scoring, collocation or Collocation()
        self._solver = check_solver(solver)
        self._executor = as_executor(executor)
        self._heads: dict[int, Sequence[Snapshot]] = {}
        self._delay = self.period if delay is None else model.duration(delay, "delay", zero=True)
        self._first = model.duration(first, "first", zero=True)
        self._every = np.inf if every is None else model.duration(every, "every")
        self._setpoints = {
            item.name: model.number(item.name, item.target)
            for item in self._objectives
            if isinstance(item, Terminal)
        }

    def plan(
        self,
        state: Mapping[str, Value] | None = None,
        *,
        setpoints: Mapping[str, Value] | None = None,
        time: Value = 0.0,
    ) -> Plan:
        """Plan from `state` (by default the steady state), which the plant is in at `time`.

        `setpoints` replace the objectives' targets for this plan. A horizon that fails is marked
        in ``plan.candidates``; if all fail, `SolveError` says why.
        """
        model, point = self._model, self._rest
        begin = model.duration(time, "time", zero=True)
        targets = dict(self._setpoints)
        for name, value in by_name(setpoints, "setpoints").items():
            if name not in targets:
                raise unknown_name(name, targets, "set point")
            targets[name] = model.number(name, value)
        if state is not None:
            point, bad = self._read(state, point)
            if bad:
                raise InputError(f"A plan needs finite values, but got none for {listed(bad)}.")
        point = model.dae.consistent(point)
        solved, failed = self._sweep(point, targets)
        if not solved:
            samples = min(failed)
            why = self._unmet_limit(point, samples) or failed[samples]
            raise SolveError(f"No plan was found. For {samples} samples, {why}")
        distances = distances_from_ideal(np.array([item.losses for item in solved.values()]))
        labels = [f"{type(item).__name__}({item.name})" for item in self._objectives]
        rows = [
            {
                "horizon": n,
                **dict(zip(labels, item.losses, strict=True)),
                "distance": d,
                "failure": "",
            }
            for (n, item), d in zip(solved.items(), distances, strict=True)
        ]
        rows += [{"horizon": n, "failure": message} for n, message in failed.items()]
        chosen = list(solved.values())[int(np.argmin(distances.round(9)))]  # the shorter wins a tie
        return Plan(
            model,
            begin + self.period * np.arange(len(chosen.points)),
            chosen.points,
            self._inputs.names,
            chosen.ranked.best,
            chosen.ranked.scores,
            sorted(rows, key=lambda row: row["horizon"]),
        )

    def _sweep(
        self, point: Point, targets: Mapping[str, float]
    ) -> tuple[dict[int, _Candidate], dict[int, str]]:
        chains = [self._horizons[k : k + CHAIN] for k in range(0, len(self._horizons), CHAIN)]
        heads = [self._heads.get(chain[0], ()) for chain in chains]
        if self._executor is None:
            results = list(map(partial(self._solve_chain, point, targets), chains, heads))
        else:
            task = partial(_solve_remotely, self._parcel, point, targets)
            results = list(self._executor.map(task, chains, heads))
        self._heads = {chain[0]: r.head for chain, r in zip(chains, results, strict=True)}
        solved = {n: candidate for result in results for n, candidate in result.solved.items()}
        return solved, {n: why for result in results for n, why in result.failed.items()}

    def _solve_chain(
        self,
        point: Point,
        targets: Mapping[str, float],
        chain: list[int],
        near: Sequence[Snapshot],
    ) -> _Chain:
        solved, failed, head = {}, {}, near
        for samples in chain:
            if samples not in self._rankings:
                self._rankings[samples] = self._ranking(samples, self._objectives, self._limits)
            ranking = self._rankings[samples]
            self._begin(ranking.horizon, point)
            for tier in ranking.tiers:
                if isinstance(tier, TargetTier):
                    ranking.problem.values[tier.target] = targets[tier.objective.name]
            try:
                ranked, near = ranking.solve(near), ranking.snapshots
                head = near if samples == chain[0] else head
                points = ranking.horizon.boundaries()
                solved[samples] = _Candidate(ranked, points, self._losses(ranking, ranked, points))
            except SolveError as error:
                failed[samples] = str(error)
        return _Chain(solved, failed, head)

    def _begin(self, horizon: Horizon, point: Point) -> None:
        horizon.problem.values[horizon.p] = point.p
        horizon.begin(point.x, point.p[self._inputs.positions])
        horizon.restart(point)

    def _unmet_limit(self, point: Point, samples: int) -> str:
        """Names the first hard limit that no plan can keep along with those before it."""
        if not self._limits:
            return ""
        sizes = self._model.dae.sizes(tuple(self._limits), self._rest)
        softened = [
            Within(name, *(None if np.isinf(side) else side for side in pair), epsilon=1e-5 * size)
            for (name, pair), size in zip(self._limits.items(), sizes.tolist(), strict=True)
        ]
        ranking = self._ranking(samples, softened, {})
        self._begin(ranking.horizon, point)
        try:
            passed = ranking.solve().best
        except SolveError:
            return ""
        for (name, (low, high)), size, by in zip(self._limits.items(), sizes, passed, strict=True):
            if by > 1e-6 * size:
                limit = f"{name} cannot be kept within {low:g} to {high:g}"
                return f"{limit}: at best it passes by {by:.3g}, as a mean over the samples."
        return ""

    def _losses(self, ranking: Ranking, ranked: Ranked, final: list[Point]) -> list[float]:
        dae, losses = self._model.dae, []
        further = self._horizons[-1] - ranking.horizon.samples
        if self._scoring == "window" and further:
            final = [*final, *integrate(dae, final[-1], further * self.period, further, 1e-7)]
        for tier, values in zip(ranking.tiers, ranked.stages, strict=True):
            points = final if self._scoring == "window" else ranking.horizon.boundaries(values)
            output = dae.outputs((tier.objective.name,))
            each = tier.losses(np.array([output(point)[0] for point in points]))
            averaged = self._scoring == "mean" or (
                self._scoring == "mixed" and isinstance(tier, ExtremeTier)
            )
            losses.append(float(each.mean() if averaged else each.sum()))
        return losses

    @cached_property
    def _rankings(self) -> dict[int, Ranking]:
        return {}

    @cached_property
    def _parcel(self) -> bytes:
        """This planner for the workers, who know it again by these bytes."""
        return pickle.dumps(self)

    def _ranking(
        self,
        samples: int,
        objectives: Sequence[Objective],
        limits: Mapping[str, tuple[float, float]],
    ) -> Ranking:
        problem = Problem(solver=self._solver)
        horizon = Horizon(
            problem,
            self._model.dae,
            self._inputs,
            near=self._rest,
            samples=samples,
            durations=problem.parameters(1, self.period),
            collocation=self._collocation,
            moves=self._moves,
            lags=self._lags,
        )
        problem.inputs = horizon.u
        for name, (low, high) in limits.items():
            horizon.limit(name, low, high, "points")
        return Ranking(self._model, horizon, objectives)

    def __repr__(self) -> str:
        ranks = ", ".join(f"{type(item).__name__}({item.name})" for item in self._objectives)
        span = " to ".join(map(str, sorted({self._horizons[0], self._horizons[-1]})))
        return (
            f"<DRTO of {listed(self._inputs.names)}: {ranks}; {span} samples of "
            f"{self.period:g} {self._model.legend.time_unit}>"
        )


_ONE_AT_A_TIME = threading.Lock()  # a worker's threads share its compiled problems


def _solve_remotely(parcel: bytes, *arguments: Any) -> _Chain:
    with _ONE_AT_A_TIME:
        return unpacked(parcel)._solve_chain(*arguments)


def distances_from_ideal(losses: Vector) -> Vector:
    """For a row of losses per candidate; differences at the level of solver noise do not count."""
    spread = np.ptp(losses, axis=0)
    matters = spread > 1e-7 * np.abs(losses).max(axis=0)
    scaled = (losses - losses.min(axis=0)) / np.where(matters, spread, np.inf)
    return np.linalg.norm(scaled, axis=1)
