"""The functions that train each kind of model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rsr_pyomo.data.match_to_model import Data, experiments, selected
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, description_of, model_of
from rsr_pyomo.learning.algebra import Algebra, Array, Weights
from rsr_pyomo.learning.hybrid import Hybrid
from rsr_pyomo.learning.networks import convex_value, convex_weights, layer_widths, whole_number
from rsr_pyomo.learning.recurrences import BlackBox, Koopman, Recurrence
from rsr_pyomo.learning.scaling import Scaling
from rsr_pyomo.learning.trained import ConvexModel, DynamicModel
from rsr_pyomo.learning.training_options import Training, checked, train
from rsr_pyomo.learning.windows import resampled, usual_period, windows
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Value

Names = str | Sequence[str]


def black_box(
    data: Data,
    *,
    inputs: Names,
    outputs: Names,
    past: int = 2,
    hidden: int | Sequence[int] = 16,
    period: Value | None = None,
    training: Training | None = None,
) -> DynamicModel:
    """Train a network that gives the outputs from their own past and that of the inputs.

    Parameters
    ----------
    data
        A DataFrame or a file with a time column, or a list of them, one for each experiment.
    inputs, outputs
        Names of columns.
    past
        How many past samples the network sees.
    hidden
        The width of its tanh layer, or of each of several.
    period
        The time between samples; by default that of the data, which are resampled if uneven.
    training
        Seed, validation and effort.
    """
    runs = _Runs(data, inputs, outputs, period, checked(training))
    return runs.train(BlackBox(*runs.signals, whole_number(past, "past", 1)), hidden)


def koopman(
    data: Data,
    *,
    inputs: Names,
    outputs: Names,
    past: int = 2,
    hidden: int | Sequence[int] = 64,
    lifted: int = 16,
    period: Value | None = None,
    training: Training | None = None,
) -> DynamicModel:
    """Train a linear model whose first state holds `lifted` outputs of a network.

    The other arguments are those of `black_box`. The model's steady states are linear in its
    inputs, so it suits tracking control, and not the search for an economic optimum.
    """
    runs = _Runs(data, inputs, outputs, period, checked(training))
    sizes = whole_number(past, "past", 0), whole_number(lifted, "lifted", 1)
    return runs.train(Koopman(*runs.signals, *sizes), hidden)


def hybrid(
    plant: Flowsheet,
    data: Data,
    *,
    inputs: Names,
    outputs: Names,
    unknown: Names = (),
    features: Names | None = None,
    past: int = 0,
    hidden: int | Sequence[int] = 16,
    period: Value | None = None,
    substeps: int | None = None,
    training: Training | None = None,
) -> DynamicModel:
    """Train a network inside a flowsheet's balances. The flowsheet keeps its values.

    Parameters
    ----------
    inputs, outputs
        The parameters that were moved and the results that were measured, by the plant's names.
    unknown
        Parameters, such as a rate, that the network gives, starting from their present values.
        With none, it corrects the flowsheet's prediction at each sample instead.
    features
        The names that the network sees: by default the outputs and, for a correction, the inputs.
    past
        How many past samples of the outputs and inputs it sees as well.
    substeps
        Runge-Kutta steps in a sample; by default they follow the fastest time constant.

    The other arguments are those of `black_box`.
    """
    training, plant = checked(training), as_flowsheet(plant).copy()
    model = model_of(plant)
    dae, inputs, outputs, unknown = model.dae, _names(inputs), _names(outputs), _names(unknown)
    features = _names(outputs + ([] if unknown else inputs) if features is None else features)
    if len({dae.parameter_index(name) for name in inputs + unknown}) < len(inputs + unknown):
        raise InputError("A parameter is named twice among the inputs and the unknown.")
    if not dae.states or dae.sample_time:
        raise InputError("A hybrid model needs a flowsheet with holdups, in continuous time.")
    if not features and not past:
        raise InputError("The network sees nothing: give features, or past.")
    sizes = dict(
        zip(features + outputs, dae.sizes(tuple(features + outputs), model.near({})), strict=True)
    )
    runs = _Runs(
        data, inputs, outputs, period, training, {**dae.units, "time": model.legend.time_unit}
    )
    runs.units["amount"] = description_of(plant).measures.amount
    usual = dict(zip(inputs, runs.signals[0].mean, strict=True))
    free = {name: v for name, v in usual.items() if dae.parameter_index(name) not in model.freed}
    nominal = model_of(plant.copy(free)).initial_point()
    values = model.values(nominal)
    parts = [
        Scaling.of(runs.pooled, [name])
        if name in runs.pooled
        else Scaling([name], values[name], sizes[name], np.nan, np.nan)
        for name in features
    ]
    columns = [[getattr(part, k) for part in parts] for k in ("mean", "spread", "low", "high")]
    recurrence = Hybrid(
        *runs.signals,
        whole_number(past, "past", 0),
        Scaling(features, *columns),
        unknown,
        0 if substeps is None else whole_number(substeps, "substeps", 1),
        dict(
            zip(dae.unknown_names + dae.parameters, np.concatenate(nominal).tolist(), strict=True)
        ),
    )
    recurrence.attach(model)
    return runs.train(recurrence, hidden, plant)


def convex(
    data: Data,
    *,
    inputs: Names,
    output: str,
    context: Names = (),
    hidden: int | Sequence[int] = (16, 16),
    training: Training | None = None,
) -> ConvexModel:
    """Train a function, such as a steady-state cost, that has no false minima in its inputs.

    Parameters
    ----------
    data
        A DataFrame or a file with a row for each steady state, or a list of them.
    inputs, output
        Names of columns. The output is convex in the inputs, whatever the data.
    context
        Further columns, such as prices or disturbances, on which it may depend in any way.
    hidden
        The widths of the layers.
    training
        Seed, validation and effort.
    """
    training = checked(training)
    groups = {"inputs": _names(inputs), "context": _names(context), "output": [output]}
    tables, held_back, units = _tables(
        data, groups["inputs"], groups["context"] + [output], training
    )
    table = pd.concat(tables, ignore_index=True).dropna()
    if held_back:
        spare = pd.concat(held_back).dropna()
    else:
        share: Any = training.validation
        spare = table.sample(frac=share, random_state=training.seed)
        table = table.drop(spare.index)
    scalings = {key: Scaling.of(table, names) for key, names in groups.items()}

    def cases(table: pd.DataFrame) -> tuple[Array, ...]:
        scaled = (kind.scaled(table[kind.names].to_numpy(float)) for kind in scalings.values())
        return (*scaled, np.ones((len(table), 1)))

    def errors(algebra: Algebra, weights: Weights, case: tuple[Array, ...]) -> Array:
        return convex_value(algebra, weights, case[0], case[1]) - case[2]

    sizes = len(groups["inputs"]), len(groups["context"]), layer_widths(hidden)
    start = convex_weights(np.random.default_rng(training.seed), *sizes)
    checks = cases(spare if len(spare) else table)
    return ConvexModel(scalings, *train(errors, start, cases(table), checks, training), units)


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _tables(
    data: Data,
    inputs: list[str],
    others: list[str],
    training: Training,
    units: Mapping[str, str] | None = None,
) -> tuple[list[pd.DataFrame], list[pd.DataFrame], dict[str, str]]:
    """The training tables, any separate validation tables, and the units that they share."""
    names = inputs + others
    if not inputs or not others or len(set(names)) < len(names):
        raise InputError("Name at least one input and one output, and no column twice.")
    given = experiments(data)
    units = units or {}
    units = selected(given[0], names, units, units.get("time")).attrs["units"]
    spare = [] if isinstance(training.validation, int | float) else experiments(training.validation)
    tables, held_back = (
        [selected(table, names, units, units.get("time")) for table in group]
        for group in (given, spare)
    )
    return tables, held_back, dict(units)


class _Runs:
    """Experiments on one grid of samples, parted into training and validation."""

    def __init__(
        self,
        data: Data,
        inputs: Names,
        outputs: Names,
        period: Value,
        training: Training,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._names, self._training = (_names(inputs), _names(outputs)), training
        tables, held_back, self.units = _tables(data, *self._names, training, units)
        if period is None:
            period = usual_period(tables)
        elif not (period := to_number(period, self.units.get("time"), "period")) > 0:
            raise InputError("period must be above 0.")
        self._tables, self._held_back = (
            [resampled(table, self._names[0], period) for table in group]
            for group in (tables, held_back)
        )
        share: Any = 0.0 if held_back else training.validation
        self._cuts = [len(table) - round(share * len(table)) for table in self._tables]
        self._fitted = [t.iloc[:cut] for t, cut in zip(self._tables, self._cuts, strict=True)]
        self.pooled = pd.concat(self._fitted)
        self.signals = (
            Scaling.of(self.pooled, self._names[0]),
            Scaling.of(self.pooled, self._names[1]),
            period,
        )

    def train(
        self, recurrence: Recurrence, hidden: int | Sequence[int], plant: Flowsheet | None = None
    ) -> DynamicModel:
        lead, training = recurrence.lead, self._training
        ends = [
            table.iloc[max(cut - lead, 0) :]
            for table, cut in zip(self._tables, self._cuts, strict=True)
            if cut < len(table)
        ]
        cases, checks = (
            windows(tables, *self._names, lead, training.window, what)
            for tables, what in (
                (self._fitted, "training"),
                (self._held_back or ends or self._fitted, "validation"),
            )
        )
        start = recurrence.first_weights(np.random.default_rng(training.seed), layer_widths(hidden))
        weights, record = train(recurrence.errors, start, cases, checks, training)
        return DynamicModel(recurrence, weights, record, self.units, plant)
