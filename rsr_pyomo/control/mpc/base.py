"""What predictive controllers share: one step from a named state to a move that is always safe."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rsr_pyomo.arguments import FixedOptions
from rsr_pyomo.control.mpc.flat_readings import FlatReadings
from rsr_pyomo.control.mpc.reference import Reference
from rsr_pyomo.control.mpc.settings import MpcSettings, OptimalMoves
from rsr_pyomo.control.ocp.setup import NamedState, Setpoints
from rsr_pyomo.errors import InputError, SolveError, listed, warn
from rsr_pyomo.modelling.values import Measure
from rsr_pyomo.numerics.compile.portable import Portable
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.integration.adaptive import advance
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Named, view_of
from rsr_pyomo.results.trajectory import Trajectory
from rsr_pyomo.storage import PathLike, read_json, write_json


class Move(Named[float]):
    """The inputs to apply now, by name; they are always finite and within their bounds.

    Attributes
    ----------
    ok : bool
        False if the step failed, and this is a fallback.
    message : str
        What failed and which fallback this is, or what was wrong or not used; else empty.
    cost : float
        The optimal cost over the horizon; NaN after a failure.
    """

    def __init__(self, values: Mapping[str, float], ok: bool, message: str, cost: float) -> None:
        super().__init__(values)
        self.ok, self.message, self.cost = ok, message, cost

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.items())
        remark = self.message and f" ({self.message})"
        return f"{'Move' if self.ok else 'FALLBACK'}: {values}{remark}"


@dataclass
class MpcMemory:
    """What a controller remembers from step to step."""

    setpoints: dict[str, float]
    point: Point  # the last state, with the inputs that then began to act
    past: Vector  # a row for each earlier move, the latest last
    queue: Vector  # the moves left from the last good solve
    targets: Vector  # of the last step: a row of the tracked names for each sample
    time: float = 0.0  # of the next step
    stated: frozenset[str] = frozenset()  # the names whose set points the user has given


class PredictiveController(FixedOptions, Portable, ABC):
    """Reads the state, falls back after a failure, and saves. A subclass solves the problem."""

    _instead: ClassVar = {"setpoints": "Give new set points to step, as setpoints={name: value}."}
    _economic: tuple[str, ...] = ()  # the name that is maximised or minimised, if any
    _uncertain: Mapping[str, int] = {}  # the places of the parameters that scenarios set
    _reference: Reference | None = None  # along the plan that the last step was given

    def __init__(self, settings: MpcSettings, setpoints: Setpoints) -> None:
        setup, tracked = settings.setup, settings.tracked
        self._settings, self._setup, self.period = settings, setup, setup.period
        present = setup.model.dae.outputs(tuple(tracked))(setup.rest).tolist()
        given = self._read_setpoints(setpoints)
        first = dict(zip(tracked, present, strict=True)) | given
        past = setup.resting_moves()
        self._memory = MpcMemory(first, setup.rest, past, past[:0], np.empty((0, len(tracked))))
        self._memory.stated = frozenset(given)
        self._readings = FlatReadings(setup, tracked)

    def _read_setpoints(self, setpoints: Setpoints) -> dict[str, float]:
        tracked, weights = self._settings.tracked, self._settings.weights
        given = self._setup.read_setpoints(setpoints, tracked)
        if idle := [name for name in given if not weights[tracked.index(name)]]:
            warn(f"The set point of {listed(idle)} has no effect, since its weight in track is 0.")
        return given

    def step(
        self,
        state: NamedState,
        *,
        setpoints: Setpoints = None,
        plan: Trajectory | None = None,
        time: Measure | None = None,
    ) -> Move:
        """Compute the move for the sample that begins now.

        If hard limits cannot be met, the fallback is the move that passes them least. After any
        other failure it is the next move of the last good solve, or else the inputs are held.

        Parameters
        ----------
        state
            Every state by name, such as an estimate; one that is None or NaN is predicted instead.
            Parameters in it, such as disturbances and the inputs now in force, are used too. So
            is the reading of a tracked name that is stuck, as when its phase has vanished.
        setpoints
            New set points for tracked names; they hold until changed.
        plan
            A planner's result, which replaces the set points.
        time
            Now, on the plan's clock; by default a period after the last step, counting from 0.

        Returns
        -------
        Move
            The inputs to apply. A failed solve raises nothing, but sets its ``ok`` to False.

        Raises
        ------
        InputError
            If a state is lacking, a name or unit is wrong, or the plan does not fit the model.

        Warns
        -----
        UserWarning
            If a set point or the plan has no effect, for lack of a weight in `track`.
        """
        setup, memory, inputs = self._setup, self._memory, self._setup.inputs
        given = self._read_setpoints(setpoints)
        wanted = memory.setpoints | given
        now = memory.time if time is None else setup.model.duration(time, "time", zero=True)
        point, notes = self._heed_readings(state, *self._observe(state))
        if given and plan is not None:
            notes.append(f"The plan replaces the set point of {listed(given)}")
        past, prompt = memory.past.copy(), np.equal(setup.lags, 0)
        past[-1, prompt] = point.p[inputs.positions][prompt]
        try:
            memory.targets = self._targets_from(wanted, plan, now)
            moves, cost, failure, note = self._solve(point, past, memory.targets, now)
            notes += filter(None, [note, *self._remarks(now)])
            fallback = "applied the move that passes the limits least"
        except SolveError as error:
            failure, cost = str(error).rstrip("."), np.nan
            moves, fallback = past[-1:], "held the inputs"
            if len(memory.queue):
                moves, fallback = memory.queue, "applied the next move of the last good solve"
        if failure:
            notes.append(f"{failure}; {fallback}")
        move = inputs.allowed(moves[0], past[-1])
        history = np.vstack([past, move])
        acting = history[-1 - np.array(setup.lags), np.arange(len(move))]
        memory.point, memory.past = inputs.applied(point, acting), history[1:]
        memory.queue, memory.setpoints, memory.time = moves[1:], wanted, now + self.period
        memory.stated = memory.stated.union(given)
        return Move(inputs.named(move), not failure, ". ".join(notes), np.nan if failure else cost)

    def _observe(self, state: NamedState) -> tuple[Point, list[str]]:
        """Read the state, with predictions for the values that are lost, and remarks on it."""
        setup, last = self._setup, self._memory.point
        notes: list[str] = []
        point, bad = setup.read_state(state, last, notes)
        if not bad:
            return point, notes
        try:
            expected = advance(setup.model.dae, last, self.period, 1e-7)
        except SolveError:
            expected = last
        notes.append(f"No finite value for {listed(bad)}; predicted it")
        return setup.read_state(state, expected)[0], notes

    def _heed_readings(
        self, state: NamedState, point: Point, notes: list[str]
    ) -> tuple[Point, list[str]]:
        """Read the state again, with parameters that explain any reading in a flat region."""
        memory, known = self._memory, set(self._readings.adjusted)
        targets = memory.targets[0] if len(memory.targets) else list(memory.setpoints.values())
        if not (fitted := self._readings.fitted(state, point, targets)):
            return point, notes
        adjusted = self._readings.adjusted
        values = {name: value for name, value in state.items() if name not in fitted}
        point, notes = self._observe(Named(values | {adjusted[n]: fitted[n] for n in fitted}))
        notes += [
            f"{name} stays at {state[name]:.6g}, which the model does not predict; from now on "
            f"the model's {adjusted[name]} is adjusted to give that reading"
            for name in fitted.keys() - known
        ]
        return point, notes

    def _targets_from(
        self, setpoints: Mapping[str, float], plan: Trajectory | None, now: float
    ) -> Vector:
        """Give the tracked names' targets at each sample's end."""
        model, tracked, samples = self._setup.model, self._settings.tracked, self._settings.samples
        if plan is None:
            return np.tile([setpoints[name] for name in tracked], (samples, 1))
        if not isinstance(plan, Trajectory):
            raise InputError(f"plan must be a planner's result, not {plan!r}.")
        if view_of(plan).legend.time_unit != model.legend.time_unit:
            raise InputError("The plan and the controller must have the same unit of time.")
        if self._reference is None or self._reference.plan is not plan:
            if not tracked:
                warn("The plan has no effect, since the controller has no names in track.")
            self._reference = Reference(model, plan, tracked)
        return self._reference.at(now + self.period * np.arange(1, samples + 1))

    @abstractmethod
    def _solve(self, point: Point, past: Vector, targets: Vector, now: float) -> OptimalMoves:
        """Find the best moves, or raise `SolveError` if there is no move to offer."""

    def _remarks(self, now: float) -> list[str]:
        """Say what is doubtful about the solution that has just been found."""
        return []

    def _identity(self) -> dict[str, object]:
        """Give what must agree between a saved controller and the one that takes its place."""
        return {
            "type": type(self).__name__,
            "states": self._setup.model.dae.states,
            "inputs": self._setup.inputs.names,
            "tracked names": self._settings.tracked,
            "period": self.period,
            "delays": self._setup.lags,
        }

    def _warm_start(self) -> dict[str, Any] | None:
        """Give what the solver remembers, as JSON data; None if it remembers nothing."""
        return None

    def _set_warm_start(self, data: dict[str, Any] | None) -> None:
        """Give the solver back what `_warm_start` gave, if that still fits the problem."""
        return

    def save(self, path: PathLike) -> None:
        """Write what the controller remembers, for `restore`.

        Parameters
        ----------
        path
            The JSON file to write. It is replaced whole or not at all.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        write_json(path, "controller", self._to_data())

    def restore(self, path: PathLike) -> None:
        """Go on from where a controller of the same make was saved, with the same later moves.

        Parameters
        ----------
        path
            A file that `save` wrote.

        Raises
        ------
        InputError
            If the file is missing or damaged, or if its controller had another class, period or
            delays, or other states, inputs or tracked names.
        """
        self._from_data(read_json(path, "controller"), path)

    def _to_data(self) -> dict[str, object]:
        setup, memory, dae = self._setup, self._memory, self._setup.model.dae
        # A parameter that no state has changed is the model's, which may be refitted meanwhile.
        changed = memory.point.p != setup.rest.p
        changed[setup.inputs.positions] = True
        kept = np.append(np.ones(len(dae.unknown_names), bool), changed)
        names, values = np.array(dae.unknown_names + dae.parameters), np.concatenate(memory.point)
        return {
            "controller": self._identity(),
            "time": memory.time,
            "setpoints": dict(memory.setpoints),
            "values": dict(zip(names[kept].tolist(), values[kept].tolist(), strict=True)),
            "past": memory.past.tolist(),
            "queue": memory.queue.tolist(),
            "warm_start": self._warm_start(),
            "adjusted": dict(self._readings.adjusted),
        }

    def _from_data(self, data: Mapping[str, Any], source: PathLike) -> None:
        """Take up what `_to_data` gave. An error names `source` as where it came from."""
        setup, memory, dae = self._setup, self._memory, self._setup.model.dae
        try:
            if other := [k for k, own in self._identity().items() if data["controller"][k] != own]:
                raise InputError(
                    f"{source} is of another controller: it differs in {listed(other)}."
                )
            rest = zip(dae.unknown_names + dae.parameters, np.concatenate(setup.rest), strict=True)
            flat = np.array([data["values"].get(name, value) for name, value in rest], float)
            past = np.array(data["past"], float).reshape(memory.past.shape)
            queue = np.array(data["queue"], float).reshape(-1, len(setup.lags))
            time = float(data["time"])
            setpoints = setup.read_setpoints(data["setpoints"], self._settings.tracked)
            if not all(np.isfinite(part).all() for part in (flat, past, queue, time)):
                raise ValueError("a value is not a number")
            adjusted = {
                n: key for n, key in data.get("adjusted", {}).items() if key in setup.places
            }
            self._set_warm_start(data["warm_start"])
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{source} is not a whole controller ({error!r}).") from error
        memory.point = dae.point(*np.split(flat, [len(dae.unknown_names)]))
        memory.past, memory.queue, memory.time = past, queue, time
        memory.setpoints |= setpoints
        self._readings.adjusted = adjusted

    def __getstate__(self) -> dict[str, object]:
        own = {"_memory": replace(self._memory), "_saved_start": self._warm_start()}
        return super().__getstate__() | own | {"_reference": None}

    def __repr__(self) -> str:
        setup = self._setup
        span = f"{self._settings.samples} samples of {self.period:g} {setup.model.legend.time_unit}"
        return f"<{type(self).__name__} of {listed(setup.inputs.names)}: {span}>"


class MpcInternals(NamedTuple):
    """A controller's settings and live memory, with `save` and `restore` that need no file."""

    settings: MpcSettings
    memory: MpcMemory
    economic: tuple[str, ...]
    uncertain: Mapping[str, int]
    to_data: Callable[[], dict[str, object]]
    from_data: Callable[[Mapping[str, object], str], None]


def mpc_internals(mpc: PredictiveController) -> MpcInternals:
    """Give the package what a controller keeps out of its public interface."""
    parts = mpc._settings, mpc._memory, mpc._economic, mpc._uncertain  # noqa: SLF001
    return MpcInternals(*parts, mpc._to_data, mpc._from_data)  # noqa: SLF001
