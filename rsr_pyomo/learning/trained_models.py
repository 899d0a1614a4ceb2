"""Trained models: prediction, their flowsheets and their files. None of it needs JAX."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rsr_pyomo.data.match_to_model import Data, experiments, selected
from rsr_pyomo.errors import InputError, SolveError, listed
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, Plant, as_flowsheet, model_of
from rsr_pyomo.learning import to_flowsheet
from rsr_pyomo.learning.algebra import NUMBERS, Algebra, Array, PyomoAlgebra, Weights
from rsr_pyomo.learning.hybrid_recurrence import Hybrid
from rsr_pyomo.learning.networks import convex_value
from rsr_pyomo.learning.recurrences import BlackBox, Koopman, Recurrence
from rsr_pyomo.learning.scaling import Scaling
from rsr_pyomo.learning.training_data import resampled, starts
from rsr_pyomo.plotting.style import Figure, new_figure
from rsr_pyomo.results.base import Result
from rsr_pyomo.storage import PathLike, json_ready, read_json, write_json

Course = Mapping[str, Array]  # the steps of training, with the errors at each

_KIND = "learned model"
_SCALED = ("inputs", "outputs", "output", "context", "features")
_RECURRENCES = {"black box": BlackBox, "Koopman": Koopman, "hybrid": Hybrid}


class Trained(Result):
    """What all trained models share: the record of their training, and their file.

    Attributes
    ----------
    validation_error : float
        The root mean square error on the validation data, in standard deviations of the
        training data.
    """

    def __init__(self, weights: Weights, record: Course, units: Mapping[str, str]) -> None:
        self._weights, self._record, self._units = weights, dict(record), dict(units)
        self.validation_error = float(np.nanmin(np.array(record["validation"], dtype=float)))

    def to_pandas(self) -> pd.DataFrame:
        """Give the course of training.

        Returns
        -------
        pandas.DataFrame
            The root mean square errors ``training`` and ``validation``, in standard deviations of
            the training data, by step of training.
        """
        return pd.DataFrame(self._record).set_index("step").astype(float)

    def plot(self) -> Figure:
        """Draw the course of training.

        Returns
        -------
        matplotlib.figure.Figure
            The training and validation errors by step, on a logarithmic axis.
        """
        figure, (axes,) = new_figure()
        for name, errors in self.to_pandas().items():
            axes.semilogy(errors, label=name)
        axes.set(xlabel="step", ylabel="RMS error (standard deviations)")
        axes.legend(frameon=False)
        return figure

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, for `learning.load`.

        Parameters
        ----------
        path
            The file, which is replaced if it exists. Missing folders are made.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        common = {"units": self._units, "record": self._record, "weights": self._weights}
        content = self._description() | common
        write_json(path, _KIND, {key: json_ready(part) for key, part in content.items()})

    @abstractmethod
    def _description(self) -> dict[str, object]:
        """Give what the file holds of this kind of model, besides weights, record and units."""

    @abstractmethod
    def _headline(self) -> str:
        """Say what kind of model this is, and of what."""

    def _display(self) -> list[str | pd.DataFrame]:
        return [f"{self._headline()}; validation error {self.validation_error:.3g}"]

    def _table(self, data: Data, names: list[str]) -> pd.DataFrame:
        """Take the columns `names` of one experiment, in the units of the training data."""
        table, *others = experiments(data)
        if others:
            raise InputError("Give the data of one experiment.")
        return selected(table, names, self._units, self._units.get("time"))


class DynamicModel(Trained):
    """A trained black-box, Koopman or hybrid model.

    Attributes
    ----------
    validation_error : float
        The root mean square error of free runs on the validation data, in standard deviations of
        the training data.
    """

    def __init__(
        self,
        recurrence: Recurrence,
        weights: Weights,
        record: Course,
        units: Mapping[str, str],
        plant: Flowsheet | None = None,
    ) -> None:
        super().__init__(weights, record, units)
        self._recurrence, self._plant = recurrence, plant

    def _samples(self, data: Data) -> pd.DataFrame:
        inputs, outputs = self._recurrence.inputs.names, self._recurrence.outputs.names
        return resampled(self._table(data, inputs + outputs), inputs, self._recurrence.period)

    def _start(self, samples: pd.DataFrame, row: int) -> Array:
        """Give the scaled state at one row, from the measurements up to that row."""
        recurrence = self._recurrence
        past = samples.iloc[row - recurrence.lead : row + 1]
        y, u = (past[kind.names].to_numpy() for kind in (recurrence.outputs, recurrence.inputs))
        return recurrence.start(NUMBERS, self._weights, y, u)

    def _no_start(self, where: str) -> InputError:
        count = self._recurrence.lead + 1
        return InputError(f"This model starts from {count} complete samples in a row{where}.")

    def predict(self, data: Data, *, start: float | None = None) -> pd.DataFrame:
        """Run the model freely on the data's inputs, from the measurements up to `start`.

        Parameters
        ----------
        data
            A DataFrame or a file of one experiment, with times and a column for each input and
            output. Measurements after the start are not used, and may be missing.
        start
            The time of the sample at which the run starts, in the training data's unit. By default
            it starts as early as it can.

        Returns
        -------
        pandas.DataFrame
            The predicted outputs at each sample from the start on.

        Raises
        ------
        InputError
            If a column is missing, or too few complete samples lead up to the start.
        SolveError
            If the prediction is not finite, or a hybrid model's equations have no solution.

        Warns
        -----
        UserWarning
            If the run leaves the range of the training data.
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
        """Give the states of `flowsheet` at the data's last row.

        Parameters
        ----------
        data
            A DataFrame or a file of one experiment, with times and a column for each input and
            output.

        Returns
        -------
        dict
            The states by name, as a ``start`` or for a controller's ``step``.

        Raises
        ------
        InputError
            If a column is missing, or the data end with too few complete samples.
        SolveError
            If a hybrid model's equations have no solution.
        """
        recurrence, samples = self._recurrence, self._samples(data)
        last = len(samples) - 1
        if last not in starts(samples, recurrence.lead):
            raise self._no_start(", at the end of the data")
        prefix = "" if recurrence.is_continuous else f"{to_flowsheet.UNIT}."
        entries = zip(recurrence.state_entries(), self._start(samples, last).tolist(), strict=True)
        return {prefix + name: mean + spread * value for (name, mean, spread), value in entries}

    def flowsheet(self) -> Flowsheet:
        """Write the model in Pyomo expressions, for any analysis.

        Returns
        -------
        Flowsheet
            For a hybrid model of unknown parameters without history, its whole plant. For any
            other, a flowsheet of just the inputs and outputs, which exists only at the sample
            times. Its results warn outside the range of the training data.
        """
        recurrence = self._recurrence
        if isinstance(recurrence, Hybrid) and self._plant and recurrence.is_continuous:
            return to_flowsheet.completed(self._plant, recurrence, self._weights)
        write = to_flowsheet.sampled(recurrence, self._weights)
        return to_flowsheet.standalone(write, [recurrence.inputs], recurrence.outputs, self._units)

    def _description(self) -> dict[str, object]:
        recurrence = self._recurrence
        form = next(name for name, kind in _RECURRENCES.items() if type(recurrence) is kind)
        description: dict[str, object] = {"form": form, "structure": asdict(recurrence)}
        if isinstance(recurrence, Hybrid) and self._plant:
            description["parameters"] = self._plant.parameters
            description["fingerprint"] = recurrence.fingerprint()
        return description

    def _headline(self) -> str:
        form, recurrence = str(self._description()["form"]), self._recurrence
        period = f"{recurrence.period:g} {self._units.get('time', '')}".strip()
        return (
            f"{form.capitalize()} model of {listed(recurrence.outputs.names)} from "
            f"{listed(recurrence.inputs.names)}, sampled every {period}"
        )


@dataclass
class ConvexFunction:
    """The structure of a convex model, as a `Recurrence` is that of a dynamic one."""

    inputs: Scaling
    context: Scaling
    output: Scaling

    def value(self, algebra: Algebra, weights: Weights, values: Array) -> Array:
        """Give the output from the inputs followed by the context, all in the data's units."""
        count = len(self.inputs.names)
        scaled = self.inputs.scaled(values[:count]), self.context.scaled(values[count:])
        return self.output.unscaled(convex_value(algebra, weights, *scaled))


class ConvexModel(Trained):
    """A trained function that is convex in its inputs, for any values of its context.

    Attributes
    ----------
    validation_error : float
        The root mean square error on the validation rows, in standard deviations of the training
        data.
    """

    def __init__(
        self, function: ConvexFunction, weights: Weights, record: Course, units: Mapping[str, str]
    ) -> None:
        super().__init__(weights, record, units)
        self._function = function

    def predict(self, data: Data) -> pd.DataFrame:
        """Give the function's value for each row of a table.

        Parameters
        ----------
        data
            A DataFrame or a file, with a column for each input and each name of the context.

        Returns
        -------
        pandas.DataFrame
            The output, with the data's index. It is NaN for a row that has a gap.

        Raises
        ------
        InputError
            If a column is missing, or the data hold several experiments.

        Warns
        -----
        UserWarning
            If a row is outside the range of the training data.
        """
        function = self._function
        table = self._table(data, function.inputs.names + function.context.names)
        function.inputs.warn_outside(table)
        function.context.warn_outside(table)
        with np.errstate(invalid="ignore"):  # a row with a gap gives a gap
            values = [function.value(NUMBERS, self._weights, row) for row in table.to_numpy()]
        return pd.DataFrame(values, table.index, function.output.names)

    def flowsheet(self) -> Flowsheet:
        """Write the function in Pyomo expressions, for any analysis.

        Returns
        -------
        Flowsheet
            A flowsheet with the inputs and the context as parameters. Its results warn where those
            leave the range of the training data.
        """
        function = self._function
        # An optimum is expected to be better than any of the data, so only the inputs can warn.
        output = replace(function.output, low=np.array([np.nan]), high=np.array([np.nan]))
        return to_flowsheet.standalone(
            lambda b, values: function.value(PyomoAlgebra(b), self._weights, values),
            [function.inputs, function.context],
            output,
            self._units,
        )

    def _description(self) -> dict[str, object]:
        return {"form": "convex", "structure": asdict(self._function)}

    def _headline(self) -> str:
        function, (output,) = self._function, self._function.output.names
        given = f", given {listed(function.context.names)}" if function.context.names else ""
        return f"Model of {output}, convex in {listed(function.inputs.names)}{given}"


def load(path: PathLike, plant: Plant | None = None) -> DynamicModel | ConvexModel:
    """Read a model that ``save`` wrote. The file holds only numbers and names, never code.

    Parameters
    ----------
    path
        The file.
    plant
        For a hybrid model, and no other, the plant that it was trained on. The model works on a
        copy, with the values that the plant had in training.

    Returns
    -------
    DynamicModel or ConvexModel
        The model as it was saved.

    Raises
    ------
    InputError
        If the file is missing, damaged or in a newer format, or if `plant` is missing, is not
        wanted, or has other equations than the one in training.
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
            function = ConvexFunction(parts["inputs"], parts["context"], parts["output"])
            usual = np.append(function.inputs.mean, function.context.mean)
            function.value(NUMBERS, weights, usual)  # the shapes must fit
            return ConvexModel(function, *common)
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
    """Attach a copy of the plant, with the stored values, and refuse one of other equations."""
    plant = plant.copy(data["parameters"])
    model = model_of(plant)
    if set(hybrid.nominal) == {*model.dae.unknown_names, *model.dae.parameters}:
        hybrid.attach(model)
        ours, theirs = hybrid.fingerprint(), np.array(data["fingerprint"], dtype=float)
        if np.allclose(ours, theirs, rtol=1e-6, atol=1e-9, equal_nan=True):
            return plant
    raise InputError("Its equations differ from this one's.")
