"""One steady state, or all that can be found."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.steady.problem import SteadyProblem
from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, Plant, as_flowsheet, model_of
from rsr_pyomo.flowsheet.refinement import Attempt, on_fine_enough_grid
from rsr_pyomo.flowsheet.tubes.moving_grid import named_rows
from rsr_pyomo.numerics.continuation.multiplicity import AllStates
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.numerics.nlp.ipopt import EXECUTABLE, IN_PROCESS, check_solver
from rsr_pyomo.numerics.stability.eigenvalues import Spectrum
from rsr_pyomo.results.base import Result
from rsr_pyomo.results.steady_state import SteadyState


def steady_state(plant: Plant, *, start: Start = None, solver: str = IN_PROCESS) -> SteadyState:
    """Find a steady state, with no guess; a stable one is preferred.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model. It is not changed.
    start
        A solved state, or rough values of any results by name, as ``{"conversion": 0.1}``. The
        steady state near it is then found, stable or not.
    solver
        With "ipopt", the IPOPT executable solves the equations again, starting from our own
        solution. By default they are solved in this process only.

    Returns
    -------
    SteadyState
        The value of every name, with the stability and the stream table.

    Raises
    ------
    InputError
        If the plant is incomplete or is a batch, the solver is unknown, or the start has an unknown
        name or only parameters.
    SolveError
        If none is found; it says what stood in the way.

    Warns
    -----
    UserWarning
        If a quantity lies outside the range for which a learned model was made, or a tube's
        grid is too coarse even when it is refined.
    """
    plant = as_flowsheet(plant)
    check_solver(solver)

    def attempt(plant: Flowsheet) -> Attempt[SteadyState]:
        model = model_of(plant)
        point, modes = chosen_state(model, start, model.q)
        if solver == EXECUTABLE:
            point = SteadyProblem(model, point, solver=solver).solve("No steady state")
            return Attempt([point], lambda: model.result(point))
        return Attempt([point], lambda: model.result(point, modes))

    return on_fine_enough_grid(plant, attempt)


class SteadyStates(Result, list[SteadyState]):
    """A list of steady states, sorted by the plant's first output.

    Attributes
    ----------
    method : str
        How they were sought.
    """

    def __init__(self, states: Iterable[SteadyState], shown: list[str], method: str) -> None:
        super().__init__(states)
        self._shown, self.method = shown, method
        self.warnings = tuple(dict.fromkeys(text for state in self for text in state.warnings))

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """Give the states as a table.

        Parameters
        ----------
        *names
            The names to include; all by default.

        Returns
        -------
        pandas.DataFrame
            A row per state, with a column per name and ``stable``.

        Raises
        ------
        UnknownNameError
            If a name is not in the plant.
        """
        rows = [{n: s[n] for n in names or s} | {"stable": s.stable} for s in self]
        return pd.DataFrame(rows).rename_axis("state")

    def _display(self) -> list[str | pd.DataFrame]:
        return [self.to_pandas(*self._shown), self.method]


def steady_states(plant: Plant) -> SteadyStates:
    """Seek every physical steady state, stable or not, with no guess.

    The search is repeatable, but no proof that there are no others. Any of the states can be the
    `start` of another analysis.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model. It is not changed.

    Returns
    -------
    SteadyStates
        A list of the states that were found, sorted by the plant's first output.

    Raises
    ------
    InputError
        If the plant is incomplete, or is a batch.
    SolveError
        If none is found; it says what stood in the way.

    Warns
    -----
    UserWarning
        If a quantity lies outside the range for which a learned model was made, or a tube's
        grid is too coarse even when it is refined.
    """

    def attempt(plant: Flowsheet) -> Attempt[SteadyStates]:
        model = model_of(plant)
        search = _search(model, model.q)
        points = [model.system.point(w, model.q) for w in search.found]
        return Attempt(points, lambda: _listed(model, search, points))

    return on_fine_enough_grid(as_flowsheet(plant), attempt)


def _listed(model: CompiledPlant, search: AllStates, points: list[Point]) -> SteadyStates:
    states = [model.result(point) for point in points]
    shown = model.legend.outputs[:8] or model.dae.unknown_names[:8]
    keys = [*shown, *(name for name in model.dae.unknown_names if name in states[0])]
    states.sort(key=lambda state: [float(f"{state[name]:.7g}") for name in keys])
    starts = "the states of a coarser grid" if model.refined else f"{search.starts} random starts"
    method = (
        f"Sought from the feeds, from {starts}, and along {search.curves} "
        "curves on which one balance is upset. This is no proof that there are no others."
    )
    if search.full:
        method += f" The search stopped at {len(states)} states."
    return SteadyStates(states, shown, method)


def chosen_state(model: CompiledPlant, start: Start, q: Vector) -> tuple[Point, Spectrum]:
    """Find the steady state that a `start` stands for, at the settings `q`.

    A start that gives every state goes to Newton's method. For one that gives less, all steady
    states are sought, and the nearest is taken.
    """
    dae = model.dae
    if not isinstance(start, Mapping) or not start or isinstance(start, SteadyState):
        return model.steady(start, q)
    wanted = {name: model.number(name, start[name]) for name in start}
    given = {dae.unknown_index(name) for name in wanted}
    if given >= set(range(dae.state_count or len(dae.unknown_names))):
        return model.steady(start, q)
    if model.refined and all(len(named_rows(tube, wanted)) for tube in model.refined):
        return model.steady(start, q)
    if all(name in dae.parameters for name in wanted) and not model.freed:
        raise InputError(
            f"The start names only parameters, such as {next(iter(start))}; set those."
        )
    points = [model.system.point(w, q) for w in _search(model, q, start).found]
    values = np.array([dae.outputs(tuple(wanted))(point) for point in points])
    gaps = (values - list(wanted.values())) / (np.abs(values).max(axis=0) + 1e-12)
    point = points[int(np.argmin(np.linalg.norm(gaps, axis=1)))]
    return point, model.spectrum(point)


def _search(model: CompiledPlant, q: Vector, start: Start = None) -> AllStates:
    """Seek all steady states, beginning with the usual one if that can be found."""
    if model.refined:  # a random start would put the cells anywhere
        roots = (next(model.fine_roots(guess, q), None) for guess in [*model.guesses, {}])
        usual = [w for w in roots if w is not None] or [
            model.system.unknowns(model.steady(start, q)[0])
        ]
        return AllStates(model.system, q, usual, starts=0, balances=2)
    try:
        known = model.system.unknowns(model.steady(start, q)[0])
    except SolveError:
        if (search := AllStates(model.system, q, [])).found:
            return search
        raise
    return AllStates(model.system, q, [known])
