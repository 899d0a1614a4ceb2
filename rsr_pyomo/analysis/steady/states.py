"""One steady state, or all that can be found."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rsr_pyomo.analysis.steady.problem import SteadyProblem
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, model_of
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.ipopt import EXECUTABLE, IN_PROCESS, check_solver
from rsr_pyomo.numerics.steady.multiplicity import AllStates
from rsr_pyomo.numerics.steady.stability import Spectrum, spectrum
from rsr_pyomo.results.base import Result
from rsr_pyomo.results.steady_state import SteadyState

if TYPE_CHECKING:
    import pandas as pd


def steady_state(plant: Flowsheet, *, start: Start = None, solver: str = IN_PROCESS) -> SteadyState:
    """Find a steady state, with no guess; a stable one is preferred.

    Parameters
    ----------
    start : a solved state, or rough values of any results by name, as ``{"conversion": 0.1}``.
        The steady state near it is then found, stable or not.
    solver : with "ipopt", the IPOPT executable solves the equations from our own solution.

    Raises
    ------
    SolveError
        If none is found; it says what stood in the way.
    """
    model = model_of(plant)
    check_solver(solver)
    point, modes = chosen_state(model, start, model.q)
    if solver == EXECUTABLE:
        return model.result(SteadyProblem(model, point, solver=solver).solve("No steady state"))
    return model.result(point, modes)


class SteadyStates(Result, list[SteadyState]):
    """A list of steady states, sorted by the plant's first output.

    Attributes
    ----------
    method : how they were sought.
    """

    def __init__(self, states: Iterable[SteadyState], shown: list[str], method: str) -> None:
        super().__init__(states)
        self._shown, self.method = shown, method

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """A row per state: the names (all by default) and `stable`."""
        import pandas as pd

        rows = [{n: s[n] for n in names or s} | {"stable": s.stable} for s in self]
        return pd.DataFrame(rows).rename_axis("state")

    def _display(self) -> list[Any]:
        return [self.to_pandas(*self._shown), self.method]


def steady_states(plant: Flowsheet) -> SteadyStates:
    """Seek every physical steady state, stable or not, with no guess.

    The search is repeatable, but no proof that there are no others. Any of the states can be the
    `start` of another analysis.

    Raises
    ------
    SolveError
        If none is found; it says what stood in the way.
    """
    model = model_of(plant)
    search = _search(model, model.q)
    states = [model.result(model.system.point(w, model.q)) for w in search.found]
    shown = model.legend.outputs[:8] or model.dae.unknown_names[:8]
    keys = [*shown, *model.dae.unknown_names]
    states.sort(key=lambda state: [float(f"{state[name]:.7g}") for name in keys])
    method = (
        f"Sought from the feeds, from {search.starts} random starts, and along {search.curves} "
        "curves on which one balance is upset. This is no proof that there are no others."
    )
    if search.full:
        method += f" The search stopped at {len(states)} states."
    return SteadyStates(states, shown, method)


def chosen_state(model: CompiledPlant, start: Start, q: Vector) -> tuple[Point, Spectrum]:
    """Newton's method from a `start` that gives every state; else the nearest of all states."""
    dae = model.dae
    if not isinstance(start, Mapping) or not start or isinstance(start, SteadyState):
        return model.steady(start, q)
    wanted = {name: model.number(name, start[name]) for name in start}
    given = {dae.unknown_index(name) for name in wanted}
    if given >= set(range(dae.state_count or len(dae.unknown_names))):
        return model.steady(start, q)
    if all(name in dae.parameters for name in wanted) and not model.freed:
        raise InputError(
            f"The start names only parameters, such as {next(iter(start))}; set those."
        )
    points = [model.system.point(w, q) for w in _search(model, q, start).found]
    values = np.array([dae.outputs(tuple(wanted))(point) for point in points])
    gaps = (values - list(wanted.values())) / (np.abs(values).max(axis=0) + 1e-12)
    point = points[int(np.argmin(np.linalg.norm(gaps, axis=1)))]
    return point, spectrum(dae, point, len(model.held))


def _search(model: CompiledPlant, q: Vector, start: Start = None) -> AllStates:
    try:
        known = model.system.unknowns(model.steady(start, q)[0])
    except SolveError:
        if (search := AllStates(model.system, q, [])).found:
            return search
        raise
    return AllStates(model.system, q, [known])
