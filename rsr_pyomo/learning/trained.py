"""Trained models: prediction, their flowsheets and their files. None of it needs JAX."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from rsr_pyomo.data.match_to_model import Data, experiments, selected
from rsr_pyomo.errors import InputError, SolveError, listed
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of
from rsr_pyomo.learning import to_flowsheet
from rsr_pyomo.learning.algebra import NUMBERS, Algebra, Array, PyomoAlgebra, Weights
from rsr_pyomo.learning.hybrid import Hybrid
from rsr_pyomo.learning.networks import convex_value
from rsr_pyomo.learning.recurrences import BlackBox, Koopman, Recurrence
from rsr_pyomo.learning.scaling import Scaling
from rsr_pyomo.learning.windows import resampled, starts
from rsr_pyomo.plotting.style import Figure, new_figure
from rsr_pyomo.storage import PathLike, read_json, write_json

_KIND = "learned model"
_SCALED = ("inputs", "outputs", "output", "context", "features")
_RECURRENCES = {"black box": BlackBox, "Koopman": Koopman, "hybrid": Hybrid}


class Trained(ABC):
    """What all trained models have.

    Attributes
    ----------
    validation_error : the root mean square error on the validation data, in standard deviations
        of the training data.
    """

    def __init__(
        self, weights: Weights, record: Mapping[str, Any], units: Mapping[str, str]
    ) -> None:
        self._weights, self._record, self._units = weights, dict(record), dict(units)
        self.validation_error = float(np.nanmin(np.array(record["validation"], dtype=float)))

    def to_pandas(self) -> pd.DataFrame:
        """The training and validation errors, by step of training."""
        return pd.DataFrame(self._record).set_index("step").astype(float)

    def plot(self) -> Figure:
        """The errors during training."""
        figure, (axes,) = new_figure()
        for name, errors in self.to_pandas().items():
            axes.semilogy(errors, label=name)
        axes.set(xlabel="step", ylabel="RMS error (standard deviations)")
        axes.legend(frameon=False)
        return figure

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, for `learning.load`."""
        common = {"units": self._units, "record": self._record, "weights": self._weights}
        write_json(path, _KIND, _without_nan(self._description() | common))

    @abstractmethod
    def _description(self) -> dict[str, Any]: ...

    @abstractmethod
    def _headline(self) -> str: ...

    def __repr__(self) -> str:
        return f"{self._headline()}; validation error {self.validation_error:.3g}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(repr(self))}</p>"

    def _table(self, data: Data, names: list[str]) -> pd.DataFrame:
        table, *others = experiments(data)
        if others:
            raise InputError("Give the data of one experiment.")
        return selected(table, names, self._units, self._units.get("time"))


class DynamicModel(Trained):
    """A trained black-box, Koopman or hybrid model."""

    def __init__(
        self,
        recurrence: Recurrence,
        weights: Weights,
        record: Mapping[str, Any],
        units: Mapping[str, str],
        plant: Flowsheet | None = None,
    ) -> None:
        super().__init__(weights, record, units)
        self._recurrence, self._plant = recurrence, plant

    def _samples(self, data: Data) -> pd.DataFrame:
        inputs, outputs = self._recurrence.inputs.names, self._recurrence.outputs.names
        return resampled(self._table(data, inputs + outputs), inputs, self._recurrence.period)

    def _start(self, samples: pd.DataFrame, row: int) -> Array:
        recurrence = self._recurrence
        past = samples.iloc[row - recurrence.lead : row + 1]
        y, u = (past[kind.names].to_numpy() for kind in (recurrence.outputs, recurrence.inputs))
        return recurrence.start(NUMBERS, self._weights, y, u)

    def _no_start(self, where: str) -> InputError:
        count = self._recurrence.lead + 1
        return InputError(f"This model starts from {count} complete samples in a row{where}.")

    def predict(self, data: Data, *, start: float | None = None) -> pd.DataFrame:
        """Run freely on the data's inputs, from the measurements up to the time `start`.

        By default the run starts as early as it can. Later measurements are not used, and may be
        missing. It warns if the run leaves the range of the training data.
        """
        recurrence, samples = self._recurrence, self._samples(data)
        rows = starts(samples, recurrence.lead)
        if start is not None:
            rows = rows[np.abs(samples.index[rows] - start) < 1e-3 * recurrence.period]
        if not len(rows):
            raise self._no_start("" if start is None else f", the last at {start:g}")
        inputs = samples[recurrence.inputs.names].iloc[rows[0] :]
        with np.errstate(all="ignore"):
            state = self._start(samples, rows[0])
            outputs = recurrence.run(NUMBERS, self._weights, state, inputs.to_numpy())
        if not np.isfinite(outputs).all():
            raise SolveError("The model's prediction is not finite: it is unstable on these data.")
        result = pd.DataFrame(outputs, inputs.index, recurrence.outputs.names)
        recurrence.inputs.warn_outside(inputs)
        recurrence.outputs.warn_outside(result)
        return result

    def state(self, data: Data) -> dict[str, float]:
        """The states of `flowsheet` at the data's last row, as a start or for a controller."""
        recurrence, samples = self._recurrence, self._samples(data)
        last = len(samples) - 1
        if last not in starts(samples, recurrence.lead):
            raise self._no_start(", at the end of the data")
        prefix = "" if self._is_continuous else f"{to_flowsheet.UNIT}."
        entries = zip(recurrence.layout(), self._start(samples, last).tolist(), strict=True)
        return {prefix + name: mean + spread * value for (name, mean, spread), value in entries}

    @property
    def _is_continuous(self) -> bool:
        return isinstance(self._recurrence, Hybrid) and self._recurrence.is_continuous

    def flowsheet(self) -> Flowsheet:
        """The model in Pyomo expressions, for any analysis; results warn outside the training data.

        A hybrid model of unknown parameters, without history, gives its whole plant. Any other
        gives a flowsheet of just its inputs and outputs, which exists only at the sample times.
        """
        recurrence = self._recurrence
        if isinstance(recurrence, Hybrid) and self._plant and recurrence.is_continuous:
            return to_flowsheet.completed(self._plant, recurrence, self._weights)
        write = to_flowsheet.sampled(recurrence, self._weights)
        return to_flowsheet.standalone(write, [recurrence.inputs], recurrence.outputs, self._units)

    def _description(self) -> dict[str, Any]:
        recurrence = self._recurrence
        form = next(name for name, kind in _RECURRENCES.items() if type(recurrence) is kind)
        description = {"form": form, "structure": asdict(recurrence)}
        if isinstance(recurrence, Hybrid) and self._plant:
            description["parameters"] = self._plant.parameters
            description["fingerprint"] = recurrence.fingerprint()
        return description

    def _headline(self) -> str:
        form, recurrence = self._description()["form"], self._recurrence
        period = f"{recurrence.period:g} {self._units.get('time', '')}".strip()
        return (
            f"{form.capitalize()} model of {listed(recurrence.outputs.names)} from "
            f"{listed(recurrence.inputs.names)}, sampled every {period}"
        )


class ConvexModel(Trained):
    """A trained function that is convex in its inputs, for any values of its context."""

    def __init__(
        self,
        scalings: Mapping[str, Scaling],
        weights: Weights,
        record: Mapping[str, Any],
        units: Mapping[str, str],
    ) -> None:
        super().__init__(weights, record, units)
        self._scalings = dict(scalings)
        self._given = [scalings["inputs"], scalings["context"]]
        self._names = [name for kind in self._given for name in kind.names]

    def _value(self, algebra: Algebra, values: Array) -> Array:
        inputs, context = self._given
        count = len(inputs.names)
        scaled = inputs.scaled(values[:count]), context.scaled(values[count:])
        return self._scalings["output"].unscaled(convex_value(algebra, self._weights, *scaled))

    def predict(self, data: Data) -> pd.DataFrame:
        """The value for each row. It warns of rows outside the range of the training data."""
        table = self._table(data, self._names)
        for kind in self._given:
            kind.warn_outside(table)
        with np.errstate(invalid="ignore"):  # a row with a gap gives a gap
            values = [self._value(NUMBERS, row) for row in table.to_numpy()]
        return pd.DataFrame(values, table.index, self._scalings["output"].names)

    def flowsheet(self) -> Flowsheet:
        """The function in Pyomo expressions, with its inputs and context as parameters."""
        known = self._scalings["output"]
        # An optimum is expected to be better than any of the data, so only the inputs can warn.
        output = Scaling(known.names, known.mean, known.spread, [np.nan], [np.nan])
        return to_flowsheet.standalone(
            lambda _, values: self._value(PyomoAlgebra(), values), self._given, output, self._units
        )

    def _description(self) -> dict[str, Any]:
        return {"form": "convex", "structure": {k: asdict(v) for k, v in self._scalings.items()}}

    def _headline(self) -> str:
        inputs, context = self._given
        given = f", given {listed(context.names)}" if context.names else ""
        return (
            f"Model of {self._scalings['output'].names[0]}, convex in {listed(inputs.names)}{given}"
        )


def _without_nan(value: Any) -> Any:
    """JSON has null where NumPy has NaN."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def load(path: PathLike, plant: Flowsheet | None = None) -> DynamicModel | ConvexModel:
    """Read a model that `save` wrote. The file holds only numbers and names, never code.

    A hybrid model needs the `plant` that it was trained on, and brings that plant's values.
    """
    data = read_json(path, _KIND)
    if (data.get("form") == "hybrid") != (plant is not None):
        raise InputError(f"{path}: a hybrid model is loaded with its plant, and no other model is.")
    try:
        weights = {name: np.array(value, dtype=float) for name, value in data["weights"].items()}
        if not all(np.isfinite(weight).all() for weight in weights.values()):
            raise ValueError("a weight is not a number")
        common = weights, data["record"], data["units"]
        parts = {k: Scaling(**v) if k in _SCALED else v for k, v in data["structure"].items()}
        if data["form"] == "convex":
            convex = ConvexModel(parts, *common)
            convex._value(NUMBERS, np.zeros(len(convex._names)))  # the shapes must fit
            return convex
        recurrence = _RECURRENCES[data["form"]](**parts)
        if isinstance(recurrence, Hybrid):
            plant = _same_plant(recurrence, as_flowsheet(plant), data)
        rows = recurrence.lead + 1
        y, u = (np.tile(kind.mean, (rows, 1)) for kind in (recurrence.outputs, recurrence.inputs))
        recurrence.step(NUMBERS, weights, recurrence.start(NUMBERS, weights, y, u), u[0])
        return DynamicModel(recurrence, *common, plant)
    except InputError as error:
        raise InputError(f"{path} was trained on another plant. {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is not a whole {_KIND} ({error!r}).") from error


def _same_plant(hybrid: Hybrid, plant: Flowsheet, data: Mapping[str, Any]) -> Flowsheet:
    plant = plant.copy(data["parameters"])
    model = model_of(plant)
    if set(hybrid.nominal) == {*model.dae.unknown_names, *model.dae.parameters}:
        hybrid.attach(model)
        ours, theirs = hybrid.fingerprint(), np.array(data["fingerprint"], dtype=float)
        if np.allclose(ours, theirs, rtol=1e-6, atol=1e-9, equal_nan=True):
            return plant
    raise InputError("Its equations differ from this one's.")
