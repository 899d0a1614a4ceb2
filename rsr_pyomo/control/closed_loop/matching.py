"""The parts of a closed loop are joined by name; this refuses those that do not fit."""

from __future__ import annotations

from typing import Any

from rsr_pyomo.control.closed_loop.replanning import Planner
from rsr_pyomo.control.mpc.base import Controller
from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.estimation.filters.ekf import EKF
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.modelling.measures import to_number


def check_parts(plant: CompiledPlant, controller: Any, planner: Any, estimator: Any) -> None:
    if not isinstance(controller, Controller):
        raise InputError(f"The controller must be an NMPC or a LinearMPC, not {controller!r}.")
    if not isinstance(planner, Planner | None):
        raise InputError(f"The planner must be a DRTO or a recipe's planner, not {planner!r}.")
    if not isinstance(estimator, EKF | None):
        raise InputError(f"The estimator must be an EKF or an MHE, not {estimator!r}.")
    models = {"plant": plant}
    parts = {"controller": controller, "planner": planner, "estimator": estimator}
    for role, part in parts.items():
        if part is not None:
            for other in models.items():
                _check_units(other, (role, part._model))
            models[role] = part._model
    own = controller._model.dae
    if planner is not None:
        places = planner._places
        given = {places[name] for name in own.unknown_names if name in places}
        if lacking := [name for k, name in enumerate(planner._model.dae.states) if k not in given]:
            raise InputError(
                f"The planner's state {listed(lacking)} is not one of the controller's."
            )
    for role in models.keys() & {"planner", "estimator"}:
        if lacking := [name for name in own.states if name not in models[role].dae.forms]:
            raise InputError(f"The {role}'s model lacks the controller's state {listed(lacking)}.")


def _check_units(first: tuple[str, CompiledPlant], second: tuple[str, CompiledPlant]) -> None:
    (role, model), (other_role, other) = first, second
    if model.legend.time_unit != other.legend.time_unit:
        raise InputError(f"The {role} and the {other_role} must have the same unit of time.")
    for name, unit in model.dae.units.items():
        theirs = other.dae.units.get(name)
        if unit and theirs and unit != theirs and not _equal(unit, theirs):
            raise InputError(
                f"{name} is in {unit} in the {role}, but in {theirs} in the {other_role}."
            )


def _equal(unit: str, other: str) -> bool:
    """Whether two spellings are one unit."""
    try:
        return abs(to_number(f"1 {unit}", other, "") - 1) < 1e-9
    except InputError:
        return False
