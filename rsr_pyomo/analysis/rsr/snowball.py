"""The snowball index, and one parameter for how much a plant is fed."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import casadi as ca

from rsr_pyomo.analysis.names import distinct_names
from rsr_pyomo.analysis.rsr.stream_graph import StreamGraph
from rsr_pyomo.analysis.steady.sensitivity import SteadyPoint
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.assembly import LinkStep
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import (
    Flowsheet,
    as_flowsheet,
    description_of,
    model_of,
    with_description,
)
from rsr_pyomo.modelling.registry import Handle
from rsr_pyomo.modelling.scope import per_component
from rsr_pyomo.units.flow.feed import Feed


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
        flows = [
            n if n in model.dae.forms else f"{n}.total" for n in distinct_names(recycle, "recycle")
        ]
    if not flows:
        raise InputError("The plant has no recycle, so it cannot snowball.")
    if not solution.values(flows).sum() > 0:
        raise InputError("Nothing flows in the recycle, so it has no snowball index.")
    return solution.elasticity(flows, model.setting_index(name))


def with_throughput(plant: Flowsheet, given: str | None = None) -> tuple[Flowsheet, str]:
    """The plant and the setting that is given; else a copy with a factor on all fresh feeds.

    The factor is for use with every other setting as it is now. It acts on the feeds alone,
    even where a feed's parameter also enters a rate constant through Da. A make-up feed, which
    is freed or follows a result, is left to adapt.
    """
    model = model_of(plant)
    if given is not None:
        model.setting_index(given)
        return plant, given
    dae, name, described = model.dae, "throughput", description_of(plant)
    layout = described.layout.copy()
    while name in {*dae.forms, *described.layout.units, *described.layout.streams()}:
        name += "_"
    fixed = {key for k, key in enumerate(dae.parameters) if k not in model.freed}
    values, replaced = model.values(dae.point(dae.guess, model.p)), set()

    def times_factor(flow: str, argument: Any) -> Any:
        if {symbol.name() for symbol in ca.symvar(dae[flow])} - fixed or not values[flow]:
            return argument
        replaced.add(flow)
        return values[flow] * Handle(name)

    for unit, feed in described.layout.units.items():
        if isinstance(feed, Feed) and feed.total is not None:
            total = times_factor(f"{unit}.total", feed.total)
            layout.units[unit] = dataclasses.replace(feed, total=total)
        elif isinstance(feed, Feed) and feed.flow is not None:
            components = described.chemistry.components  # type: ignore[union-attr]
            flows = per_component(feed.flow, components, unit, default=0.0)
            flow = {i: times_factor(f"{unit}.flow[{i}]", flows[i]) for i in flows}
            layout.units[unit] = dataclasses.replace(feed, flow=flow)
    if not replaced:
        raise InputError(
            "The model has no fresh feed with a given flow; name the parameter or specification "
            "that sets its throughput."
        )
    steps = [s for s in described.steps if not (isinstance(s, LinkStep) and s.name in replaced)]
    scaled = with_description(
        plant, dataclasses.replace(described, layout=layout, steps=tuple(steps))
    )
    scaled.parameter(name, 1.0, bounds=(0, None))
    return scaled, name
