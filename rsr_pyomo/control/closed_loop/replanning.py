"""When the planner of a closed loop runs, and which of its plans is in force."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from rsr_pyomo.control.closed_loop.result import Log
from rsr_pyomo.control.closed_loop.timing import Values
from rsr_pyomo.control.drto.planner import DRTO
from rsr_pyomo.control.trajectory.recipe import Replanner
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.results.base import Named
from rsr_pyomo.results.trajectory import Trajectory

Planner = DRTO | Replanner


class Replanning:
    """Plans anew when a set point changes, the plan runs out, or `every` has passed."""

    def __init__(self, planner: Planner, slack: float) -> None:
        self.delay, self.targets = planner._delay, planner._setpoints
        self._planner, self._slack = planner, slack
        self._next = planner._first
        self._planned_for: Values | None = None
        self._under_way: deque[Trajectory] = deque()
        self._in_force: Trajectory | None = None

    def in_force(self, time: float) -> Trajectory | None:
        while self._under_way and self._under_way[0].time[0] <= time + self._slack:
            self._in_force = self._under_way.popleft()
        return self._in_force

    def tick(
        self, time: float, setpoints: Values, expected: Callable[[float], Values], log: Log
    ) -> None:
        """A plan arrives late, so it starts from the state that is `expected` by then."""
        if time < self._next - self._slack and self._planned_for in (None, setpoints):
            return
        planner, arrival, self._planned_for = self._planner, time + self.delay, setpoints
        try:
            plan = planner.plan(Named(expected(arrival)), setpoints=setpoints, time=arrival)
        except (SolveError, InputError) as error:  # the latter if a reading is lost
            log.note(time, "planner", f"{error} The last plan stays.", failed=True)
            self._next = time + planner.period
            return
        log.plans.append(plan)
        self._under_way.append(plan)
        self._next = min(plan.time[-1], time + planner._every)
        for failure in getattr(plan, "_failures", ()):
            log.note(time, "planner", failure)
