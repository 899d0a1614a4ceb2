"""The limits and set points that the parts of a closed loop were given, and what they ignore."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from rsr_pyomo.control.closed_loop.result import Log
from rsr_pyomo.control.closed_loop.verdicts import Goal, Limit
from rsr_pyomo.control.drto.plan import PlanningRules
from rsr_pyomo.control.mpc.base import MpcInternals
from rsr_pyomo.control.mpc.settings import MpcSettings
from rsr_pyomo.control.ocp.inputs import Inputs
from rsr_pyomo.control.ocp.objectives import Terminal, Within
from rsr_pyomo.errors import listed
from rsr_pyomo.flowsheet.schedule import Schedule

PATIENCE = 10, 30  # a transient may take the controller's horizon, but within these many samples


def limits_of(settings: MpcSettings, rules: PlanningRules | None) -> Iterator[Limit]:
    """List the controller's limits, the hard ones first, and then the planner's."""
    for kind, limits in (("hard", settings.limits), ("soft", settings.soft_limits)):
        yield from (Limit(n, span, f"the controller's {kind} limit") for n, span in limits.items())
    if rules is None:
        return
    model, since = rules.setup.model, rules.first + rules.delay
    yield from (
        Limit(n, span, "the planner's hard limit", since) for n, span in rules.limits.items()
    )
    for item in rules.objectives:
        if isinstance(item, Within):
            span = model.interval(item.name, (item.low, item.high))
            leeway = model.difference(item.name, item.epsilon)
            yield Limit(item.name, span, "the planner's soft limit", since, leeway)


def bounds_of(inputs: Inputs) -> Iterator[Limit]:
    """List the ranges of the inputs."""
    for name, low, high in zip(inputs.names, inputs.lower, inputs.upper, strict=True):
        yield Limit(name, (low, high), "its bound")


def goals_of(
    mpc: MpcInternals,
    rules: PlanningRules | None,
    log: Log,
    noises: Mapping[str, float],
    delay: float,
) -> Iterator[Goal]:
    """List the set points by which a run is judged: the planner's, or else the controller's.

    `noises` are those of the sensors that have any, and `delay` is the plant's longest dead time.
    """
    settings, setup = mpc.settings, mpc.settings.setup
    patience = float(np.clip(settings.samples, *PATIENCE)) * setup.period + delay

    def noise(name: str) -> float | None:
        place = setup.places.get(name, name)
        own = [each for other, each in noises.items() if setup.places.get(other, other) == place]
        return max(own, default=0.0) if noises else None

    if rules is not None:
        begin = min((plan.time[0] for plan in log.plans), default=rules.first)
        patience += rules.delay + max((np.ptp(plan.time) for plan in log.plans), default=0.0)
        for rank, item in enumerate(rules.objectives):
            if not isinstance(item, Terminal):
                continue
            name, leeway = item.name, rules.setup.model.difference(item.name, item.epsilon)
            above = [
                other.name for other in rules.objectives[:rank] if not isinstance(other, Within)
            ]
            wanted = {time: row[name] for time, row in log.setpoints.items() if time >= begin}
            # A plan may leave its target on the way, so swings count no more than under noise.
            yield Goal(name, wanted, patience, noise(name) or 0.0, listed(above), leeway)
        return
    weighed = [n for n, weight in zip(settings.tracked, settings.weights, strict=True) if weight]
    moved = {setup.places[name] for name in setup.inputs.names}
    outputs = [name for name in weighed if setup.places.get(name) not in moved]
    for name in weighed:
        wanted = {time: row[name] for time, row in log.aims.items()}
        rivals = [other for other in weighed if other != name] * (len(weighed) > len(moved))
        rivals += mpc.economic
        # Where not all can be met, a name that was given no set point is only kept from straying.
        can_be_met = name in outputs and len(outputs) <= len(moved) and not mpc.economic
        if can_be_met or name in mpc.memory.stated:
            yield Goal(name, wanted, patience, noise(name), listed(rivals))


def late_steps(schedules: Mapping[str, Schedule], end: float, unit: str) -> Iterator[str]:
    """Name the steps that come too late to have an effect; `schedules` are by their argument."""
    for argument, schedule in schedules.items():
        if late := [f"{time:g}" for time in schedule.times if time > end * (1 + 1e-9)]:
            yield f"The run ends at {end:g} {unit}, so `{argument}` at {listed(late)} is not used."


def unused_plans(settings: MpcSettings, rules: PlanningRules, end: float) -> Iterator[str]:
    """Say which part of a planner's work cannot reach the plant."""
    own, theirs = settings.setup, rules.setup
    moved = {own.places[name] for name in own.inputs.names}
    if rules.first >= end:
        yield f"The run ends before the planner's first plan, at {rules.first:g}."
    if idle := [name for name in theirs.inputs.names if own.places.get(name) not in moved]:
        yield (
            f"The planner moves {listed(idle)}, but the controller does not, so that part of each "
            "plan is not applied. Add it to the controller's inputs."
        )
