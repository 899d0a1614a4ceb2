"""One steady state."""

from __future__ import annotations

from ..flowsheet.flowsheet import Flowsheet, model_of
from ..flowsheet.model import Start
from ..flowsheet.results import SteadyState
from ..numerics.ipopt import EXECUTABLE, IN_PROCESS, check_solver
from .steady_problem import SteadyProblem


def steady_state(plant: Flowsheet, *, start: Start = None, solver: str = IN_PROCESS) -> SteadyState:
    """Find a steady state, with no guess; a stable one is preferred.

    Parameters
    ----------
    start : a solved state, or values of some states by name. The steady state near it is then
        found, stable or not.
    solver : with "ipopt", the IPOPT executable solves the equations from our own solution.

    Raises
    ------
    SolveError
        If none is found; it says what stood in the way.
    """
    model = model_of(plant)
    check_solver(solver)
    point, modes = model.steady(start)
    if solver == EXECUTABLE:
        return model.result(SteadyProblem(model, point, solver=solver).solve("No steady state"))
    return model.result(point, modes)
