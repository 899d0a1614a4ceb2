"""Values that step at given times."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.numerics.linalg import Vector

# By name, either a value that holds from the start or {time: value}; a pandas Series or
# DataFrame indexed by time works too.
Steps = Mapping[str, Any] | None


class Schedule:
    """Each value holds from its time on."""

    def __init__(self, model: CompiledPlant, steps: Steps) -> None:
        self._model = model
        self._series: dict[str, tuple[list[float], list[float]]] = {}
        if steps is not None and not hasattr(steps, "items"):
            raise InputError(
                f"Steps are given by name, as {{name: {{time: value}}}}, not {steps!r}."
            )
        for name, given in ({} if steps is None else steps).items():
            pairs = sorted(
                (
                    model.duration(time, f"The time of a step in {name}", zero=True),
                    model.number(name, v),
                )
                for time, v in (given.items() if hasattr(given, "items") else [(0.0, given)])
            )
            if not pairs or len({time for time, _ in pairs}) < len(pairs):
                raise InputError(f"{name} needs one value for each time at which it steps.")
            self._series[name] = ([time for time, _ in pairs], [value for _, value in pairs])
        self.names = list(self._series)
        self.times = sorted({time for times, _ in self._series.values() for time in times})

    def at(self, time: float) -> dict[str, float]:
        """The values in force; a name is absent before its first step."""
        late = time * (1 + 1e-12) + 1e-12  # 3 * 0.1 is as late as 0.3
        found = ((n, bisect_right(t, late), v) for n, (t, v) in self._series.items())
        return {name: values[count - 1] for name, count, values in found if count}

    def applied(self, p: Vector, time: float) -> Vector:
        """The parameters with the values in force."""
        p = p.copy()
        model = self._model
        for name, value in self.at(time).items():
            if name in model.held:
                freed = model.settings[model.freed[model.held.index(name)]]
                raise InputError(
                    f"{name} is held only to find the steady state, so it cannot be stepped. "
                    f"Step {freed}, or control {name}."
                )
            p[model.dae.parameter_index(name)] = value
        return p

    def check_parameters(self, p: Vector) -> None:
        for time in self.times:
            self._model.dae.check_parameters(self.applied(p, time))
        self._model.distinct_parameters(self.names)
