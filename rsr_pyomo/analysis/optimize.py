"""The best steady state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, SolveError
from ..flowsheet.flowsheet import Flowsheet, model_of
from ..flowsheet.model import Model, Start
from ..flowsheet.results import SteadyState
from ..numerics.dae import Point
from ..numerics.ipopt import IN_PROCESS
from .steady_problem import SteadyProblem


def optimize(
    plant: Flowsheet,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    free: Mapping[str, tuple[Any, Any]],
    limits: Mapping[str, tuple[Any, Any]] | None = None,
    start: Start = None,
    solver: str = IN_PROCESS,
) -> SteadyState:
    """Find a locally best steady state. The flowsheet keeps its values.

    Parameters
    ----------
    maximize, minimize : one of them names the objective.
    free : (low, high) for each parameter or target that may move; None leaves a side open.
    limits : (low, high) for any other names.
    start : a solved state to begin from, with its values of the free parameters.
    solver : "rsr_ipopt" in this process, or the executable "ipopt".
    """
    model = model_of(plant)
    objective = maximize or minimize
    if objective is None or (maximize and minimize):
        raise InputError("Name either what to maximize or what to minimize.")
    if not isinstance(free, Mapping) or not free:
        raise InputError("free needs at least one parameter, as {name: (low, high)}.")
    form = model.dae[objective]
    ranges = {model.setting_index(name): model.interval(name, free[name]) for name in free}
    bounds = {name: model.interval(name, pair) for name, pair in (limits or {}).items()}
    point = _first_point(model, ranges, start)
    steady = SteadyProblem(model, point, ranges, solver=solver)
    sizes = dict(
        zip((objective, *bounds), model.dae.sizes((objective, *bounds), point), strict=True)
    )
    steady.problem.minimize((-form if maximize else form) / sizes[objective], steady.site.bindings)
    for name, (low, high) in bounds.items():
        steady.site.limit(steady.problem, name, model.dae[name], low, high, sizes[name])
    return model.result(steady.solve("No optimum"))


def _first_point(model: Model, ranges: Mapping[int, tuple[float, float]], start: Start) -> Point:
    """A steady state at the present values, or failing that elsewhere in the ranges."""
    positions, (low, high) = list(ranges), np.array(list(ranges.values())).T
    q = model.q.copy()
    for position in positions:
        if start is not None and model.settings[position] in start:
            q[position] = model.number(model.settings[position], start[model.settings[position]])
    present = np.clip(q[positions], low, high)
    bounded = np.isfinite(high - low)
    low, high = np.where(bounded, low, present), np.where(bounded, high, present)
    failures = []
    for values in (present, *(low + share * (high - low) for share in (0.5, 0.05, 0.95))):
        q[positions] = values
        try:
            return model.steady(start, q)[0]
        except SolveError as error:
            failures.append(error)
    raise failures[0]
