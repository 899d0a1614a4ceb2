"""Steady states along a parameter."""

from __future__ import annotations

import numpy as np

from rsr_pyomo.analysis.operability.parameter_range import ParameterRange, stream_totals
from rsr_pyomo.analysis.operability.trace_result import Trace
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.continuation.branches import follow_branch


def trace(
    plant: Flowsheet,
    name: str,
    span: tuple[Value, Value],
    *,
    start: Start = None,
    all_branches: bool = False,
    stop_at_zero_flow: bool = True,
) -> Trace:
    """Follow the steady state as a parameter moves, round folds and through unstable states.

    It ends where the parameter leaves its range on either side, or at a physical limit; the
    result says which, and holds every point up to there.

    Parameters
    ----------
    name : a parameter, or the target of a specification.
    span : (from, to), upward or downward. The trace starts from a steady state at `from`.
    start : chooses that steady state, as in `steady_state`.
    all_branches : also switch branches at each branch point, and follow the other steady states
        that a search finds at both ends of the range and inside it.
    stop_at_zero_flow : with False it goes on where a phase or stream vanishes, if the model does.

    Raises
    ------
    SolveError
        If there is no steady state to start from.
    """
    plant = as_flowsheet(plant)
    model = model_of(plant)
    varied = ParameterRange(model, name, span)
    flows = stream_totals(model) if stop_at_zero_flow else []
    if all_branches:
        curve, found = varied.all_branches(start, flows)
        stopped = varied.describe(found)
    else:
        curve, first = varied.first_node(start)
        found = [follow_branch(curve, first, flows)]
        stopped = varied.why_stopped(found[0])
    result = Trace(plant, name, curve, found, stopped)
    itself = model.dae[name].element_hash()
    others = (result[key] for key in result if model.dae[key].element_hash() != itself)
    moves = any(np.ptp(y) > 1e-12 * np.abs(y).max() + 1e-20 for y in others)
    if np.ptp(result[name]) and not moves and not result.points:
        result.stopped += f"; {name} has no effect on the steady state's values"
    return result
