"""An optimal recipe, and its optimisation again from a later state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from rsr_pyomo.control.trajectory.refinement import search
from rsr_pyomo.control.trajectory.specification import TrajectorySpec
from rsr_pyomo.control.trajectory.verification import Verified
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.results.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd


class Recipe(Trajectory):
    """Optimal inputs, and the path that the adaptive integrator gives with them.

    Attributes
    ----------
    inputs : their names; `moves` has their values.
    duration : the end time.
    decisions : the values of the `free` parameters.
    scores : each objective's score along this path.
    predicted : the optimiser's own figures for them.
    best : for each objective, the best score that those above it allowed.
    error : the discretisation error: the largest gap between the optimiser's states (and
        integrals) and this path's, relative to their size.
    violations : by how much this path passes each limit and end condition, in the name's unit;
        also any bound of the model itself that it passes.
    collocation : the grid that was used; None if collocation stalled and shooting took over.
    """

    _failures: tuple[str, ...] = ()  # as for a `Plan`, which may have tried several horizons

    def __init__(self, task: TrajectorySpec, found: Verified) -> None:
        model, points, p = task._model, found.replay.flat(), found.draft.start.p
        self.duration = task.begin + task.samples * task.sample_length(p)
        self.inputs = tuple(task._inputs.names)
        held = {*model.dae.parameters, *self.inputs}
        if task.ramps:
            held -= {*self.inputs, *(model.dae.parameters[k] for k in task._inputs.positions)}
        time = np.linspace(task.begin, self.duration, len(points))
        super().__init__(time, model.table(points), model.legend, held)
        decided = zip(task.free.names, p[task.free.positions].tolist(), strict=True)
        self.decisions = {name: value for name, value in decided if name in task.own_names}
        self.scores, self.predicted = tuple(found.scores), tuple(found.ranked.scores)
        self.best, self.collocation = tuple(found.ranked.best), found.collocation
        self.error, self.violations = found.error, found.violations
        self._task, self._p, self._moves = task, p, found.draft.moves

    @property
    def moves(self) -> pd.DataFrame:
        """The inputs by the time at which each sample starts; `simulate` takes it as `steps`.

        Linear inputs have a row for the end as well.
        """
        import pandas as pd

        time = np.linspace(self.time[0], self.duration, self._task.samples + 1)[: len(self._moves)]
        return pd.DataFrame(self._moves, pd.Index(time, name="time"), list(self.inputs), copy=True)

    def replan(self, state: Mapping[str, Value], *, time: Value) -> Recipe:
        """Optimise the samples that remain, from the `state` that the plant is in at `time`.

        Parameters in `state`, such as an estimated disturbance, are used too. The `free`
        parameters stay as they were decided, but a free end time is still free.
        """
        moment = self._task._model.duration(time, "time", zero=True)
        task = self._task.remainder(state, moment, self._p, self._moves)
        return Recipe(task, search(task, task.draft(self), self.collocation))

    def planner(self, *, every: Value) -> Replanner:
        """A planner for `closed_loop`, which optimises the rest of the batch at this interval."""
        return Replanner(self, every)

    def _shown(self) -> list[str]:
        return list(dict.fromkeys([*self._legend.outputs[:8], *self.inputs]))

    def _headline(self) -> str:
        goals = zip(self._task.objectives, self.scores, strict=True)
        parts = [f"{type(goal).__name__}({goal.name}) {score:.6g}" for goal, score in goals]
        parts += [f"{name} = {value:.6g}" for name, value in self.decisions.items()]
        parts.append(f"discretisation error {self.error:.1e}")
        parts += [
            f"{name} is passed by {amount:.2g}"
            for name, amount in self.violations.items()
            if amount > 1e-6 * max(np.abs(self[name]) if name in self else [1.0])
        ]
        return f"{super()._headline()}: {'; '.join(parts)}"


class Replanner:
    """Each plan starts from the last one. It arrives at once, and has no set points."""

    def __init__(self, recipe: Recipe, every: Value) -> None:
        self._recipe, self._first, self._delay = recipe, float(recipe.time[0]), 0.0
        self._setpoints: dict[str, float] = {}
        self.period = self._every = self._model.duration(every, "every")

    @property
    def _model(self) -> CompiledPlant:
        return self._recipe._task._model

    @property
    def _places(self) -> dict[str, int]:
        return self._recipe._task._places

    def plan(
        self,
        state: Mapping[str, Value],
        *,
        setpoints: Mapping[str, Value] | None = None,
        time: Value,
    ) -> Recipe:
        if setpoints:
            raise InputError("A recipe's objectives are fixed, so it takes no set points.")
        self._recipe = self._recipe.replan(state, time=time)
        return self._recipe

    def __repr__(self) -> str:
        return f"<Replanner: every {self._every:g} {self._model.legend.time_unit}>"
