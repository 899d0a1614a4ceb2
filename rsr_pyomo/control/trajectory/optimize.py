"""Dynamic optimisation of a flowsheet, or of a ``pyomo.dae`` optimal-control problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pyomo.environ as pyo

from rsr_pyomo.arguments import by_name
from rsr_pyomo.control.ocp.inputs import Input
from rsr_pyomo.control.ocp.objectives import Maximize, Minimize, Objective
from rsr_pyomo.control.trajectory.recipe import Recipe
from rsr_pyomo.control.trajectory.refinement import search
from rsr_pyomo.control.trajectory.specification import TrajectorySpec
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.flowsheet.pyomo_io.read_problem import ProblemReader
from rsr_pyomo.flowsheet.pyomo_io.time_probing import Timeline
from rsr_pyomo.flowsheet.schedule import Steps
from rsr_pyomo.modelling.measures import Measures
from rsr_pyomo.modelling.registry import Registry
from rsr_pyomo.modelling.values import Limits, Value
from rsr_pyomo.numerics.nlp.collocation import Collocation
from rsr_pyomo.numerics.nlp.ipopt import IN_PROCESS
from rsr_pyomo.results.trajectory import Trajectory


def optimize_trajectory(
    plant: Flowsheet,
    inputs: Mapping[str, Input] | None = None,
    *,
    until: Value | tuple[Value, Value] | None = None,
    maximize: str | None = None,
    minimize: str | None = None,
    objectives: Sequence[Objective] | None = None,
    samples: int = 20,
    shape: str = "constant",
    free: Limits = None,
    limits: Limits = None,
    final: Mapping[str, Any] | None = None,
    steps: Steps = None,
    start: Start = None,
    guess: Trajectory | Steps = None,
    tolerance: float | None = 1e-4,
    collocation: Collocation | None = None,
    solver: str = IN_PROCESS,
) -> Recipe:
    """The best inputs over time, found by collocation and confirmed by the adaptive integrator.

    A ``pyomo.dae`` model brings its own horizon, objective, free variables and constraints;
    arguments add to those, or replace them.

    Parameters
    ----------
    inputs : an `Input` by name.
    until : the end time, or (shortest, longest) to leave it free. It is then the parameter
        ``duration``, which may be an objective; a plant that declares it can use it in outputs.
    maximize, minimize : a name, whose value at the end is the objective.
    objectives : or a ranked list, as for `DRTO`, such as ``[Minimize("cost", over="integral")]``.
    samples, shape : the number of equal samples, in which inputs are "constant" or "linear".
    free : (low, high) of parameters to choose once, such as a charge or a controller's gain.
    limits : (low, high) by name, to hold at all times.
    final : a value or (low, high) by name, to hold at the end.
    steps : changes of parameters that are known ahead, at the starts of samples.
    start : as in `simulate`.
    guess : values or steps of inputs and free parameters, or an earlier run; by default the
        plant's present values. A closed-loop run is the best guess for an unstable plant.
    tolerance : the grid is refined until the discretisation error, and all that constraints are
        passed by, are this small relative to their quantities. None keeps the first grid.
    collocation : the first grid; by default 3 Radau points on at least 60 elements in all.

    Raises
    ------
    SolveError
        If no solution is found; if the problem is infeasible, it names the constraint.
    """
    aims = [Maximize(maximize, over="end")] if maximize is not None else []
    goals: list[Any] = aims + ([Minimize(minimize, over="end")] if minimize is not None else [])
    goals += [] if objectives is None else [objectives]
    given = {"inputs": inputs, "free": free, "limits": limits, "final": final}
    named: dict[str, Any] = {key: by_name(item, key) for key, item in given.items()}
    if not isinstance(plant, Flowsheet):
        chosen = [*named["inputs"], *named["free"], *by_name(steps, "steps")]
        plant, stated = _read(plant, chosen, as_stated=not goals)
        goals = goals or [(Maximize if stated.maximize else Minimize)(stated.objective, over="end")]
        until = stated.duration if until is None else until
        named = _merged(stated, named)
    if len(goals) != 1:
        raise InputError("Give one of maximize, minimize and objectives.")
    if until is None:
        raise InputError("Give until: the end time, or (shortest, longest).")
    task = TrajectorySpec(
        plant,
        **named,
        objectives=goals[0],
        until=until,
        samples=samples,
        shape=shape,
        steps=steps,
        start=start,
        tolerance=tolerance,
        collocation=collocation,
        solver=solver,
    )
    return Recipe(task, search(task, task.draft(guess)))


def _read(model: Any, chosen: list[str], *, as_stated: bool) -> tuple[Flowsheet, ProblemReader]:
    reader = partial(ProblemReader, Timeline(model), chosen, as_stated)
    stated = reader(Registry(pyo.ConcreteModel(), Measures()))
    stated.read()
    return Flowsheet.from_pyomo(reader), stated


def _merged(stated: ProblemReader, named: dict[str, Any]) -> dict[str, Any]:
    """The variables' own bounds hold in any case, so the ranges can stay open."""
    chosen = {*named["inputs"], *named["free"]}
    own: dict[str, dict[str, Any]] = {
        "inputs": {name: Input(None, None) for name in stated.inputs if name not in chosen},
        "free": {name: (None, None) for name in stated.free if name not in chosen},
        "limits": stated.limits,
        "final": stated.final,
    }
    return {key: {**own[key], **named[key]} for key in own}
