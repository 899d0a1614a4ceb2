"""What planners and controllers have in common: a model, inputs, and a state read by name."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from math import isclose, isfinite
from typing import Any, ClassVar

import numpy as np

from rsr_pyomo.control.ocp.inputs import Input, Inputs
from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant, Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Named

NOISE = 0.1  # how far, by its size, a reading may pass a bound without remark


class Agent:
    """Keeps its own copy of the plant. Compiled parts are cached properties, so it can travel."""

    _compiled_parts: ClassVar[tuple[str, ...]] = ("_model", "_places")

    def __init__(
        self, plant: Flowsheet, inputs: Mapping[str, Input], period: Value, start: Start
    ) -> None:
        plant = as_flowsheet(plant)
        model_of(plant)  # compiled first, so that the copy shares the result
        self._plant = plant.copy()
        model = self._model
        if not model.dae.states:
            raise InputError("The plant has no holdups, so there are no dynamics to control.")
        self.period = model.duration(period, "period")
        if model.dae.sample_time:
            model.dae.steps_in(self.period)
        self._rest = model.initial_point(start)
        self._inputs = Inputs(model, inputs, self._rest.p)
        self._lags = self._inputs.lags(self.period)

    @cached_property
    def _model(self) -> CompiledPlant:
        return model_of(self._plant)

    @cached_property
    def _places(self) -> dict[str, int]:
        """Where each name of a state or parameter, aliases too, lies in a flat point."""
        return self._model.dae.places()

    def _read(
        self, state: Mapping[str, Value], default: Point, notes: list[str] | None = None
    ) -> tuple[Point, list[str]]:
        """The point that `state` describes; also the names whose values were not finite.

        Whatever it lacks is taken from `default`. It is moved within the model's own bounds, and
        what lay far outside them is added to `notes`.
        """
        if not hasattr(state, "items"):
            raise InputError(f"The state must be values by name, not {state!r}.")
        dae, places = self._model.dae, self._places
        flat: Vector = np.concatenate(default)
        given: dict[int, str] = {}
        bad = []
        for name, value in state.items():
            place = places.get(name)
            if place is None:
                if name not in dae.forms and not isinstance(state, Named):
                    raise unknown_name(name, dae.names)
            elif value is None or (isinstance(value, float | np.floating) and not isfinite(value)):
                bad.append(name)
            else:
                number = value if isinstance(value, float) else self._model.number(name, value)
                if place in given and not isclose(number, flat[place]):
                    raise InputError(f"{given[place]} and {name} are one quantity, but differ.")
                flat[place], given[place] = number, name
        seen = given.keys() | {places[name] for name in bad}
        if missing := [name for place, name in enumerate(dae.states) if place not in seen]:
            raise InputError(
                f"The state lacks {listed(missing)}. Give every state, or use an estimator."
            )
        count = len(dae.unknown_names)
        lower = np.append(dae.lower, dae.parameter_lower)
        inside = np.clip(flat, lower, np.append(dae.upper, dae.parameter_upper))
        for place in np.flatnonzero(inside != flat).tolist():
            size = dae.typical[place] if place < count else abs(default.p[place - count]) or 1.0
            if notes is not None and place in given and abs(inside - flat)[place] > NOISE * size:
                notes.append(
                    f"{given[place]} = {flat[place]:.6g} is impossible; took {inside[place]:g}"
                )
        return dae.point(inside[:count], inside[count:]), bad

    def __getstate__(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if key not in self._compiled_parts}
