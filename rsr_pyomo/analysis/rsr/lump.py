"""Stage 1: a solved plant as Damköhler numbers, recoveries and a purge."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.rsr.lumped_flowsheet import lumped_flowsheet
from rsr_pyomo.analysis.rsr.stream_graph import StreamGraph
from rsr_pyomo.chemistry.reaction import Reaction, parse
from rsr_pyomo.errors import InputError, SolveError, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, description_of, model_of
from rsr_pyomo.results.base import Named, Tabular
from rsr_pyomo.results.steady_state import SteadyState

AGREEMENT = 1e-6  # relative, between the reactor streams of the two models


def lump(
    plant: Flowsheet, *, key: str | None = None, energy: bool = False, start: Start = None
) -> Lumped:
    """Reduce a plant to its feeds and reactors, with a component splitter for all between them.

    Parameters
    ----------
    key : the reactant whose fresh feed the numbers refer to; by default the first that is fed.
    energy : keep the reactors' energy balances; else they stay at their solved temperatures.
    start : a solved state, to choose among several.
    """
    plant = as_flowsheet(plant)
    model = model_of(plant)
    return lump_at(plant, model.result(*model.steady(start)), key, energy)


def lump_at(plant: Flowsheet, solved: SteadyState, key: str | None, energy: bool) -> Lumped:
    routes = StreamGraph(plant, solved)
    numbers, key = stage_one_numbers(plant, routes, key)
    flowsheet, state = lumped_flowsheet(plant, routes, energy)
    for port in (port for reactor in routes.reactors for port in routes.leaving(reactor)):
        flows = [state[f"{port}.flow[{i}]"] for i in routes.components]
        detailed = routes.flows(port)[:-1]
        if not np.allclose(flows, detailed, rtol=0, atol=AGREEMENT * detailed.max()):
            raise SolveError(
                f"The lumped model does not reproduce {port}: that unit depends on its "
                "neighbours by more than its inlet streams."
            )
    return Lumped(flowsheet, state, key, numbers, recoveries(routes))


class Lumped(Tabular, Named[float]):
    """The Stage 1 model, and its numbers by name: ``lumped["Da[r1]"]``.

    Attributes
    ----------
    flowsheet : the lumped plant, for any analysis. Feeds and reactors keep their names.
    state : its steady state, which has the detailed plant's reactor streams.
    key : the reactant that the numbers refer to.
    numbers : the numbers as a table, with their meaning.
    recoveries : by route and component, the share of a stream that next enters a reactor.
    """

    def __init__(
        self,
        flowsheet: Flowsheet,
        state: SteadyState,
        key: str,
        numbers: pd.DataFrame,
        recoveries: pd.DataFrame,
    ) -> None:
        super().__init__(numbers["value"].to_dict())  # type: ignore[arg-type]
        self.flowsheet, self.state, self.key = flowsheet, state, key
        self.numbers, self.recoveries = numbers, recoveries

    def _headline(self) -> str:
        return f"Stage 1, per fresh feed of {self.key}"

    def _frames(self) -> dict[str, pd.DataFrame]:
        return {"numbers": self.numbers, "recoveries": self.recoveries}


def recoveries(routes: StreamGraph) -> pd.DataFrame:
    """The routes from each reactor, and from each feed that is divided on its way."""
    shares, rows = routes.shares(), {}
    for port in [*(p for unit in routes.reactors for p in routes.leaving(unit)), *routes.feeds]:
        source = port.unit if len(routes.leaving(port.unit)) == 1 else str(port)
        for reactor, share in shares[port].items():
            if port not in routes.feeds or share.min() < 1:
                rows[source, reactor] = share[:-1]
    index = pd.MultiIndex.from_tuples(list(rows), names=["from", "to"])
    return pd.DataFrame(list(rows.values()), index, routes.components)


def stage_one_numbers(
    plant: Flowsheet, routes: StreamGraph, key: str | None
) -> tuple[pd.DataFrame, str]:
    """The table of dimensionless numbers, and the key reactant."""
    if not routes.reactors:
        raise InputError("The plant has no reactor, so there is nothing to lump it round.")
    reactions = cast(Mapping[str, Reaction], cast(Any, description_of(plant).chemistry).reactions)
    components = routes.components

    def by_component(ports: list[Any]) -> dict[str, float]:
        return dict(zip(components, routes.total(ports).tolist(), strict=False))

    flows = {r: (routes.entering(r), routes.leaving(r)) for r in routes.reactors}
    entering = by_component([port for ports, _ in flows.values() for port in ports])
    leaving = by_component([port for _, ports in flows.values() for port in ports])
    made = {i: leaving[i] - entering[i] for i in components}
    fresh = by_component([feed for feed in routes.feeds if routes.reaches_reactor(feed)])
    reactants = [i for item in reactions.values() for i in parse(item.equation, components)[0]]
    fed = [i for i in dict.fromkeys(reactants or components) if fresh[i] > 0]
    if key is not None and key not in fed:
        raise unknown_name(key, fed, "freshly fed reactant")
    if not fed:
        raise InputError("No reactant is fed to a reactor.")
    key, small = key or fed[0], 1e-9 * max(fresh.values())

    rows = list(_damkohler_numbers(routes, reactions, key, fresh[key]))
    for i in components:
        if i != key and fresh[i] > 0:
            rows.append((f"feed_ratio[{i}]", fresh[i] / fresh[key], f"fresh {i} per fresh {key}"))
    if recycles := routes.recycles():
        ratio = routes.total(recycles)[-1] / routes.total(routes.feeds)[-1]
        rows.append(("recycle_ratio", ratio, "all recycles per all fresh feeds"))
    for name, share in routes.purges().items():
        rows.append((f"purge[{name}]", share, f"share of its inlet that {name} draws off"))
    for i in (i for i in fed if made[i] < -small):
        for reactor, ports in flows.items():
            before, after = (by_component(side)[i] for side in ports)
            label = f"pass_conversion[{i}{f', {reactor}' if len(flows) > 1 else ''}]"
            if before > 0:
                rows.append((label, 1 - after / before, f"share of {i} used in one pass"))
        rows.append((f"conversion[{i}]", -made[i] / fresh[i], f"share of fresh {i} that is used"))
    for i in (i for i in components if made[i] > small and made[key] < -small):
        rows.append((f"yield[{i}]", made[i] / fresh[key], f"{i} made per fresh {key}"))
        rows.append((f"selectivity[{i}]", -made[i] / made[key], f"{i} made per {key} used"))
    return pd.DataFrame(rows, columns=["number", "value", "meaning"]).set_index("number"), key


def _damkohler_numbers(
    routes: StreamGraph, reactions: Mapping[str, Reaction], key: str, fresh: float
) -> Iterator[tuple[str, float, str]]:
    for reactor in routes.reactors:
        where = f", {reactor}" if len(routes.reactors) > 1 else ""
        capacities = {}
        for name, reaction in reactions.items():
            if f"{reactor}.extent[{name}]" in routes.state:
                sides = parse(reaction.equation, routes.components)
                given = (reaction.orders, reaction.reverse_orders)
                for suffix, side, orders in zip(("", "_reverse"), sides, given, strict=True):
                    order = sum((side if orders is None else orders).values())
                    found = _capacity(routes, reactor, name, suffix, order, reaction.basis, key)
                    if found is not None:
                        capacities[f"{name}{suffix}"] = found
        for name, capacity in capacities.items():
            yield f"Da[{name}{where}]", capacity / fresh, f"k V ρⁿ per fresh {key}"
        first = next(iter(capacities), "")
        for name, capacity in capacities.items():
            if name != first and capacities[first] > 0:
                ratio = capacity / capacities[first]
                yield f"rate_ratio[{name}{where}]", ratio, f"Da of {name} per Da of {first}"


def _capacity(
    routes: StreamGraph,
    reactor: str,
    reaction: str,
    suffix: str,
    order: float,
    basis: str,
    key: str,
) -> float | None:
    """k V rho^n, or the reactor's own ``capacity``; None for a rate that is no power law."""
    state, outlet = routes.state, routes.leaving(reactor)[0]
    if f"{reactor}.capacity[{reaction}{suffix}]" in state:
        return state[f"{reactor}.capacity[{reaction}{suffix}]"]
    k = state.get(f"{reaction}.k{suffix}")
    if f"{reaction}.k0{suffix}" in state:
        names = (f"{reactor}.T", f"{reactor}.T_mean", f"{outlet}.T")
        T = next((state[name] for name in names if name in state), math.nan)
        energy = state[f"{reaction}.E_over_R{suffix}"]
        k = state[f"{reaction}.k0{suffix}"] * math.exp(-energy / T)
    if k is None or f"{reactor}.volume" not in state:
        return None
    if basis != "concentration":
        level = 1.0 if basis == "fraction" else state.get(f"{reactor}.P", math.nan)
    elif f"{outlet}.c[{key}]" in state:  # dilute: the key's concentration in all fresh feed
        feeds = routes.total([feed for feed in routes.feeds if routes.reaches_reactor(feed)])
        level = feeds[routes.components.index(key)] / feeds[-1]
    else:
        uniform = state.get("chemistry.molar_volume", 1 / state.get("chemistry.density", 1.0))
        level = 1 / sum(
            state[f"{outlet}.x[{i}]"] * state.get(f"chemistry.molar_volume[{i}]", uniform)
            for i in routes.components
        )
    return float(k * state[f"{reactor}.volume"] * level**order)
