"""Exact steady-state sensitivities, and the snowball index."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.linearize import name_list
from rsr_pyomo.analysis.rsr.snowball import with_throughput
from rsr_pyomo.analysis.rsr.stream_graph import StreamGraph
from rsr_pyomo.analysis.steady.point import SteadyPoint
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of


def sensitivities(
    plant: Flowsheet,
    outputs: Sequence[str],
    parameters: Sequence[str],
    *,
    relative: bool = False,
    start: Start = None,
) -> pd.DataFrame:
    """How the steady state changes, with every specification met: outputs by parameters.

    Parameters
    ----------
    outputs : any names.
    parameters : parameters, or the targets of specifications.
    relative : give d ln(output) / d ln(parameter), which is NaN where the output is 0.
    start : a solved state, to choose among several.
    """
    model = model_of(plant)
    outputs, parameters = name_list(outputs, "outputs"), name_list(parameters, "parameters")
    settings = [model.setting_index(name) for name in parameters]
    for name in outputs:
        model.dae[name]
    solution = SteadyPoint.of(model, start)
    slopes = solution.slopes(outputs, settings)
    if relative:
        values = solution.values(outputs)
        slopes = slopes * model.q[settings] / np.where(values != 0, values, np.nan)[:, None]
    return pd.DataFrame(slopes + 0.0, pd.Index(outputs, name="output"), parameters)


def snowball_index(
    plant: Flowsheet,
    *,
    recycle: str | Sequence[str] | None = None,
    throughput: str | None = None,
    start: Start = None,
) -> float:
    """d ln(recycle flow) / d ln(fresh feed): 1 is proportional, and well above 1 a snowball.

    Parameters
    ----------
    recycle : streams, or other names, whose sum is the recycle flow; by default all streams that
        close a loop.
    throughput : the parameter or specification that stands for the fresh feed; by default all
        given feed flows grow together, and nothing else changes.
    start : a solved state, to choose among several.
    """
    plant, name = with_throughput(as_flowsheet(plant), throughput)
    model = model_of(plant)
    solution = SteadyPoint.of(model, start)
    if recycle is None:
        flows = [
            f"{port}.total" for port in StreamGraph(plant, model.values(solution.point)).recycles()
        ]
    else:
        flows = [n if n in model.dae.forms else f"{n}.total" for n in name_list(recycle, "recycle")]
    if not flows:
        raise InputError("The plant has no recycle, so it cannot snowball.")
    if not solution.values(flows).sum() > 0:
        raise InputError("Nothing flows in the recycle, so it has no snowball index.")
    return elasticity(solution, flows, model.setting_index(name))


def elasticity(solution: SteadyPoint, names: Sequence[str], setting: int) -> float:
    """d ln(the sum of some names) / d ln(a setting); NaN if that sum is 0."""
    whole = solution.values(names).sum() or np.nan
    return float(solution.slopes(names, [setting]).sum() * solution.q[setting] / whole)
