"""Dynamic real-time optimisation with ranked objectives and a chosen horizon."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rsr_pyomo.arguments import whole_number
from rsr_pyomo.control.drto.plan import Plan, PlanningRules, ScheduledPlanner
from rsr_pyomo.control.ocp.horizon import Horizon
from rsr_pyomo.control.ocp.inputs import Input
from rsr_pyomo.control.ocp.lexicographic import ExtremeTier, Ranked, Ranking, TargetTier
from rsr_pyomo.control.ocp.objectives import Objective, Terminal, Within, check_objectives
from rsr_pyomo.control.ocp.setup import ControlSetup, NamedState, Setpoints
from rsr_pyomo.errors import InputError, SolveError, listed, unknown_name
from rsr_pyomo.executors import as_executor, unpacked
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Plant
from rsr_pyomo.modelling.values import Limits, Measure
from rsr_pyomo.numerics.compile.portable import Portable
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
    """The outcome of a chain of horizons; `head` is where its first one starts next time."""

    solved: dict[int, _Candidate]
    failed: dict[int, str]
    head: Sequence[Snapshot]


class DRTO(ScheduledPlanner):
    """A planner with ranked objectives, which also chooses its horizon.

    For each horizon it optimises the objectives in order of rank. It then takes the horizon whose
    losses, each scaled to 0-1 over the candidates, lie nearest to the ideal.

    Parameters
    ----------
    plant
        The model: a flowsheet or a Pyomo model. Later changes to it do not reach the planner.
    inputs
        An `Input` for each parameter that may be moved, by name.
    objectives
        A list of `Terminal`, `Track`, `Within`, `Maximize` or `Minimize`, the most important first.
    horizons
        The numbers of samples to try, or one number.
    period
        The length of a sample.
    moves
        The number of free moves, after which the inputs are held; None frees every sample.
    limits
        (low, high) by name, which no plan may pass.
    scoring
        How horizons are compared. "mixed" sums errors and violations but averages what is
        maximised or minimised; "sum" and "mean" treat all alike. With these, each objective is
        scored on its own stage's path. "window" scores the final plans, continued to the longest
        horizon.
    delay
        In a closed loop, the time that a plan takes to arrive; one sample by default.
    first, every
        In a closed loop it first plans at `first`; then whenever a set point changes, its plan
        runs out or `every` has passed.
    start
        A solved state for scaling and for the freed parameters; by default the plant's own.
    collocation
        How each sample is discretised; by default with three Radau points on one element.
    solver
        "rsr_ipopt" for IPOPT in this process, or "ipopt" for the executable.
    executor
        Any ``concurrent.futures.Executor`` or a Dask client; it solves the horizons, six to a
        task. Each worker process compiles once. A pickled planner leaves the executor behind.

    Attributes
    ----------
    period : float
        The length of a sample, in the plant's unit of time.

    Raises
    ------
    InputError
        If an argument is wrong, or the plant has no holdups.
    SolveError
        If no state to start from is found.
    """

    def __init__(
        self,
        plant: Plant,
        inputs: Mapping[str, Input],
        objectives: Objective | Sequence[Objective],
        *,
        horizons: int | Iterable[int],
        period: Measure,
        moves: int | None = 3,
        limits: Limits = None,
        scoring: str = "mixed",
        delay: Measure | None = None,
        first: Measure = 0.0,
        every: Measure | None = None,
        start: Start = None,
        collocation: Collocation | None = None,
        solver: str = IN_PROCESS,
        executor: Executor | None = None,
    ) -> None:
        setup = ControlSetup.checked(plant, inputs, period, start)
        model, self.period = setup.model, setup.period
        ranked = check_objectives(model, objectives)
        given = horizons if isinstance(horizons, Iterable) else [horizons]
        lengths = sorted({whole_number(horizon, "A horizon") for horizon in given})
        if not lengths:
            raise InputError("Give at least one horizon.")
        if scoring not in SCORINGS:
            raise unknown_name(scoring, SCORINGS, "scoring")
        moves = None if moves is None else whole_number(moves, "moves")
        bounds, grid = model.intervals(limits), collocation or Collocation()
        solver = check_solver(solver)
        self._problems = _Problems(setup, ranked, lengths, moves, bounds, scoring, grid, solver)
        self._executor = as_executor(executor)
        self._heads: dict[int, Sequence[Snapshot]] = {}
        aimed = [item for item in ranked if isinstance(item, Terminal)]
        self._rules = PlanningRules(
            setup,
            delay=self.period if delay is None else model.duration(delay, "delay", zero=True),
            first=model.duration(first, "first", zero=True),
            every=np.inf if every is None else model.duration(every, "every"),
            targets={item.name: model.number(item.name, item.target) for item in aimed},
            limits=bounds,
            objectives=ranked,
        )

    def plan(
        self, state: NamedState | None = None, *, setpoints: Setpoints = None, time: Measure = 0.0
    ) -> Plan:
        """Plan the inputs from a state.

        Parameters
        ----------
        state
            Every state by name, and any parameters that have changed; by default the state that
            the planner starts from, which is usually the steady state.
        setpoints
            Values that replace the objectives' targets for this plan, by name.
        time
            When the plant is in that state, and so when the plan begins.

        Returns
        -------
        Plan
            The plan of the best horizon. Horizons that failed are marked in ``plan.candidates``.

        Raises
        ------
        InputError
            If a state is lacking or not finite, or a name or unit is wrong.
        SolveError
            If every horizon fails; it says why, and names a limit that cannot be kept.

        Warns
        -----
        UserWarning
            If the plan is a saddle from which no better optimum was reached.
        """
        setup, own = self._rules.setup, self._rules.targets
        begin = setup.model.duration(time, "time", zero=True)
        targets = own | setup.read_setpoints(setpoints, own)
        point = setup.rest if state is None else setup.read_finite_state(state, setup.rest)
        point = setup.model.dae.consistent(point)
        solved, failed = self._sweep(point, targets)
        if not solved:
            samples = min(failed)
            why = self._problems.unmet_limit(point, samples) or failed[samples]
            raise SolveError(f"No plan was found. For {samples} samples, {why}")
        distances = distances_from_ideal(np.array([item.losses for item in solved.values()]))
        rows: dict[int, dict[str, object]] = {n: {"failure": why} for n, why in failed.items()}
        for (n, item), distance in zip(solved.items(), distances, strict=True):
            losses = dict(zip(self._labels(), item.losses, strict=True))
            rows[n] = {**losses, "distance": distance, "failure": ""}
        chosen = list(solved.values())[int(np.argmin(distances.round(9)))]  # the shorter wins a tie
        times = begin + self.period * np.arange(len(chosen.points))
        candidates = [{"horizon": n, **rows[n]} for n in sorted(rows)]
        return Plan(setup, times, chosen.points, chosen.ranked, candidates)

    def _labels(self) -> list[str]:
        return [f"{type(item).__name__}({item.name})" for item in self._problems.objectives]

    def _sweep(
        self, point: Point, targets: Mapping[str, float]
    ) -> tuple[dict[int, _Candidate], dict[int, str]]:
        """Solve every horizon; give the solutions and the reasons for failures, by length."""
        problems, horizons = self._problems, self._problems.horizons
        chains = [horizons[k : k + CHAIN] for k in range(0, len(horizons), CHAIN)]
        heads = [self._heads.get(chain[0], ()) for chain in chains]
        if self._executor is None:
            results = list(map(partial(problems.solve_chain, point, targets), chains, heads))
        else:
            task = partial(_solve_remotely, problems.parcel, point, targets)
            results = list(self._executor.map(task, chains, heads))
        self._heads = {chain[0]: r.head for chain, r in zip(chains, results, strict=True)}
        solved = {n: candidate for result in results for n, candidate in result.solved.items()}
        return solved, {n: why for result in results for n, why in result.failed.items()}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_executor": None}

    def __repr__(self) -> str:
        setup, horizons = self._rules.setup, self._problems.horizons
        span = " to ".join(map(str, sorted({horizons[0], horizons[-1]})))
        return (
            f"<DRTO of {listed(setup.inputs.names)}: {', '.join(self._labels())}; {span} samples "
            f"of {self.period:g} {setup.model.legend.time_unit}>"
        )


@dataclass(frozen=True)
class _Problems(Portable):
    """A planner's ranked problem for each horizon, compiled when it is first solved."""

    setup: ControlSetup
    objectives: list[Objective]
    horizons: list[int]
    moves: int | None
    limits: dict[str, tuple[float, float]]
    scoring: str
    collocation: Collocation
    solver: str

    def solve_chain(
        self, point: Point, targets: Mapping[str, float], chain: list[int], near: Sequence[Snapshot]
    ) -> _Chain:
        """Solve some horizons in turn, each from the one before it and the first from `near`."""
        solved, failed, head = {}, {}, near
        for samples in chain:
            if samples not in self._rankings:
                self._rankings[samples] = self._ranking(samples, self.objectives, self.limits)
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
        horizon.begin(point.x, point.p[self.setup.inputs.positions])
        horizon.restart(point)

    def unmet_limit(self, point: Point, samples: int) -> str:
        """Name the first hard limit that no plan can keep along with those before it."""
        if not self.limits:
            return ""
        sizes = self.setup.model.dae.sizes(tuple(self.limits), self.setup.rest)
        softened: list[Objective] = [
            Within(name, *(None if np.isinf(side) else side for side in pair), epsilon=1e-5 * size)
            for (name, pair), size in zip(self.limits.items(), sizes.tolist(), strict=True)
        ]
        ranking = self._ranking(samples, softened, {})
        self._begin(ranking.horizon, point)
        try:
            passed = ranking.solve().best
        except SolveError:
            return ""
        for (name, (low, high)), size, by in zip(self.limits.items(), sizes, passed, strict=True):
            if by > 1e-6 * size:
                limit = f"{name} cannot be kept within {low:g} to {high:g}"
                return f"{limit}: at best it passes by {by:.3g}, as a mean over the samples."
        return ""

    def _losses(self, ranking: Ranking, ranked: Ranked, final: list[Point]) -> list[float]:
        dae, period, losses = self.setup.model.dae, self.setup.period, []
        further = self.horizons[-1] - ranking.horizon.samples
        if self.scoring == "window" and further:
            final = [*final, *integrate(dae, final[-1], further * period, further, 1e-7)]
        for tier, values in zip(ranking.tiers, ranked.stages, strict=True):
            points = final if self.scoring == "window" else ranking.horizon.boundaries(values)
            output = dae.outputs((tier.objective.name,))
            each = tier.losses(np.array([output(point)[0] for point in points]))
            mixed = self.scoring == "mixed" and isinstance(tier, ExtremeTier)
            losses.append(float(each.mean() if mixed or self.scoring == "mean" else each.sum()))
        return losses

    @cached_property
    def _rankings(self) -> dict[int, Ranking]:
        return {}

    @cached_property
    def parcel(self) -> bytes:
        """These problems pickled for the workers, who know them again by the same bytes."""
        return pickle.dumps(self)

    def _ranking(
        self, samples: int, objectives: list[Objective], limits: dict[str, tuple[float, float]]
    ) -> Ranking:
        problem = Problem(solver=self.solver)
        horizon = Horizon(
            problem,
            self.setup,
            samples=samples,
            durations=problem.parameters(1, self.setup.period),
            collocation=self.collocation,
            moves=self.moves,
        )
        problem.inputs = horizon.u
        for name, (low, high) in limits.items():
            horizon.limit(name, low, high, "points")
        return Ranking(self.setup.model, horizon, objectives)


_ONE_AT_A_TIME = threading.Lock()  # a worker's threads share its compiled problems


def _solve_remotely(parcel: bytes, *arguments: object) -> _Chain:
    with _ONE_AT_A_TIME:
        return unpacked(parcel).solve_chain(*arguments)


def distances_from_ideal(losses: Vector) -> Vector:
    """Give each row of losses its distance from the ideal; solver noise does not count."""
    spread = np.ptp(losses, axis=0)
    matters = spread > 1e-7 * np.abs(losses).max(axis=0)
    scaled = (losses - losses.min(axis=0)) / np.where(matters, spread, np.inf)
    return np.linalg.norm(scaled, axis=1)
