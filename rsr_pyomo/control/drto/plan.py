"""A planner's result, and the references that a controller draws from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rsr_pyomo.control.closed_loop.timing import tidy
from rsr_pyomo.errors import SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.numerics.dae import Dae, Point
from rsr_pyomo.numerics.integration.adaptive import advance
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.steady.stability import growth_rates
from rsr_pyomo.results.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd


class Plan(Trajectory):
    """Planned inputs, and the path that they give, at the sample boundaries.

    Attributes
    ----------
    horizon : its length in samples.
    inputs : the names of its inputs.
    best : for each objective, the best score that those above it allowed.
    scores : for each objective, this plan's score.
    """

    def __init__(
        self,
        model: CompiledPlant,
        time: Any,
        points: Sequence[Point],
        inputs: Sequence[str],
        best: Sequence[float],
        scores: Sequence[float],
        candidates: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        super().__init__(time, model.table(points), model.legend, [*model.dae.parameters, *inputs])
        self.horizon, self.inputs = len(points) - 1, tuple(inputs)
        self.best, self.scores = tuple(best), tuple(scores)
        self._candidates = list(candidates)
        self._failures = [
            f"Horizon {row['horizon']}: {row['failure']}" for row in candidates if row["failure"]
        ]

    @property
    def candidates(self) -> pd.DataFrame:
        """A row per horizon that was tried: its losses, distance from the ideal, any failure."""
        import pandas as pd

        return pd.DataFrame(self._candidates or {"horizon": []}).set_index("horizon")

    def _shown(self) -> list[str]:
        return list(dict.fromkeys([*self._legend.outputs[:8], *self.inputs]))


class Reference:
    """Some names along a plan, at any time; the controller's model fills in between samples.

    Past its end a plan goes on with its last inputs held. If the plant is open-loop unstable
    there, that would lead nowhere, so its last values are held instead.
    """

    def __init__(self, model: CompiledPlant, plan: Trajectory, names: Sequence[str]) -> None:
        self.plan, self._dae = plan, model.dae
        self._outputs = model.dae.outputs(tuple(names))
        self._known: dict[float, Vector] = {}
        dae, self._points = model.dae, []
        rest = model.near({})
        columns = [
            plan[name] if name in plan else np.full(len(plan.time), default)
            for name, default in zip(
                dae.algebraics + dae.parameters, [*rest.z, *rest.p], strict=True
            )
        ]
        for row in np.array([*(plan[name] for name in dae.states), *columns]).T:
            self._points.append(dae.point(*np.split(row, [len(dae.unknown_names)])))
        self._tail = (float(plan.time[-1]), self._points[-1])
        self._settles = not model.never_steady and _settles(dae, self._points[-1])

    def at(self, times: Vector) -> Vector:
        """A row per time, with the inputs that were in force just before it."""
        keys = [tidy(time) for time in times]
        self._known = {
            key: self._known[key] if key in self._known else self._at(key) for key in keys
        }
        return np.array([self._known[key] for key in keys])

    def _at(self, time: float) -> Vector:
        grid, points = self.plan.time, self._points
        slack = 1e-9 * (grid[-1] - grid[0])
        after = int(np.searchsorted(grid, time - slack))
        if after == 0:
            return self._outputs(points[0])
        if after == len(grid):
            return self._outputs(self._beyond(time))
        if grid[after] - time <= slack:
            return self._outputs(
                self._dae.consistent(points[after]._replace(p=points[after - 1].p))
            )
        return self._outputs(advance(self._dae, points[after - 1], time - grid[after - 1]))

    def _beyond(self, time: float) -> Point:
        if time < self._tail[0]:
            self._tail = (float(self.plan.time[-1]), self._points[-1])
        if self._settles and time > self._tail[0]:
            try:
                self._tail = (time, advance(self._dae, self._tail[1], time - self._tail[0]))
            except SolveError:
                self._settles = False
        return self._tail[1]


def _settles(dae: Dae, point: Point) -> bool:
    try:
        eigenvalues = np.linalg.eigvals(dae.state_matrix(dae.consistent(point)))
    except (SolveError, np.linalg.LinAlgError):
        return False
    growth = growth_rates(dae, eigenvalues)
    return bool((growth < 1e-6 * np.abs(growth).max()).all())
