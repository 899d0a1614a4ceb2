"""The functions that train each kind of model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rsr_pyomo.arguments import name_list, whole_number
from rsr_pyomo.data.match_to_model import Data
from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, Plant, as_flowsheet, description_of, model_of
from rsr_pyomo.learning.algebra import Algebra, Array, Arrays, Weights
from rsr_pyomo.learning.hybrid_recurrence import Hybrid
from rsr_pyomo.learning.networks import convex_value, convex_weights, layer_widths
from rsr_pyomo.learning.recurrences import BlackBox, Koopman, Recurrence
from rsr_pyomo.learning.scaling import Scaling
from rsr_pyomo.learning.trained_models import ConvexFunction, ConvexModel, DynamicModel
from rsr_pyomo.learning.training_data import Runs, training_tables
from rsr_pyomo.learning.training_options import Training, checked
from rsr_pyomo.modelling.values import Measure


def black_box(
    data: Data,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    past: int = 2,
    hidden: int | Sequence[int] = 16,
    period: Measure | None = None,
    training: Training | None = None,
) -> DynamicModel:
    """Train a network that gives the outputs from their own past and that of the inputs.

    Parameters
    ----------
    data
        A DataFrame or a file with a time column, or a list of them, one for each experiment.
    inputs, outputs
        The names of the columns that were moved, and of those to predict.
    past
        How many past samples the network sees; at least 1.
    hidden
        The width of the network's tanh layer, or of each of several.
    period
        The time between samples, as a number in the data's time unit or as ``"3 min"``. By
        default it is that of the data, which are resampled if uneven.
    training
        The seed, the validation data and the effort; by default ``Training()``.

    Returns
    -------
    DynamicModel
        The model, with the weights that predicted the validation data best.

    Raises
    ------
    InputError
        If JAX or Optax is missing, an option is wrong, or a column is missing or never varies;
        or if the data are too short for a free run.
    SolveError
        If the predictions in training are not finite.
    """
    runs = Runs(data, inputs, outputs, period, checked(training))
    return _train(BlackBox(*runs.signals, whole_number(past, "past", 1)), runs, hidden)


def koopman(
    data: Data,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    past: int = 2,
    hidden: int | Sequence[int] = 64,
    lifted: int = 16,
    period: Measure | None = None,
    training: Training | None = None,
) -> DynamicModel:
    """Train a linear model whose first state holds the outputs of a network.

    The model's steady states are linear in its inputs, so it suits tracking control, and not the
    search for an economic optimum.

    Parameters
    ----------
    data
        A DataFrame or a file with a time column, or a list of them, one for each experiment.
    inputs, outputs
        The names of the columns that were moved, and of those to predict.
    past
        How many past samples the first state holds, and the network sees, besides the present one.
    hidden
        The width of the network's tanh layer, or of each of several.
    lifted
        How many outputs the network has, each of which adds a state.
    period
        The time between samples, as a number in the data's time unit or as ``"3 min"``. By
        default it is that of the data, which are resampled if uneven.
    training
        The seed, the validation data and the effort; by default ``Training()``.

    Returns
    -------
    DynamicModel
        The model, with the weights that predicted the validation data best.

    Raises
    ------
    InputError
        If JAX or Optax is missing, an option is wrong, or a column is missing or never varies;
        or if the data are too short for a free run.
    SolveError
        If the predictions in training are not finite.
    """
    runs = Runs(data, inputs, outputs, period, checked(training))
    sizes = whole_number(past, "past", 0), whole_number(lifted, "lifted", 1)
    return _train(Koopman(*runs.signals, *sizes), runs, hidden)


def hybrid(
    plant: Plant,
    data: Data,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    unknown: str | Sequence[str] = (),
    features: str | Sequence[str] | None = None,
    past: int = 0,
    hidden: int | Sequence[int] = 16,
    period: Measure | None = None,
    substeps: int | None = None,
    training: Training | None = None,
) -> DynamicModel:
    """Train a network inside a flowsheet's balances. The flowsheet keeps its values.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model, with holdups and in continuous time.
    data
        A DataFrame or a file with a time column, or a list of them, one for each experiment.
    inputs, outputs
        The parameters that were moved and the results that were measured, by the plant's names.
    unknown
        Parameters, such as a rate, that the network gives, starting from their present values.
        With none, it corrects the flowsheet's prediction at each sample instead.
    features
        The names that the network sees: by default the outputs and, for a correction, the inputs.
    past
        How many past samples of the outputs and inputs it sees as well.
    hidden
        The width of the network's tanh layer, or of each of several.
    period
        The time between samples, as a number in the plant's time unit or as ``"3 min"``. By
        default it is that of the data, which are resampled if uneven.
    substeps
        Runge-Kutta steps in a sample; by default they follow the fastest time constant.
    training
        The seed, the validation data and the effort; by default ``Training()``.

    Returns
    -------
    DynamicModel
        The model, with the weights that predicted the validation data best.

    Raises
    ------
    InputError
        If JAX or Optax is missing, an option is wrong, or a column is missing or never varies;
        if the data are too short for a free run; if a name is unknown or given twice, or an
        unknown parameter starts on a bound; or if the plant has no holdups or is too stiff.
    SolveError
        If the plant cannot be solved at the mean inputs, or the predictions are not finite.
    """
    training, plant = checked(training), as_flowsheet(plant).copy()
    model = model_of(plant)
    dae = model.dae
    inputs, outputs, unknown = name_list(inputs), name_list(outputs), name_list(unknown)
    features = name_list(outputs + ([] if unknown else inputs) if features is None else features)
    model.distinct_parameters(inputs + unknown)
    if not dae.states or dae.sample_time:
        raise InputError("A hybrid model needs a flowsheet with holdups, in continuous time.")
    if not features and not past:
        raise InputError("The network sees nothing: give features, or past.")
    seen = (*features, *outputs)
    sizes = dict(zip(seen, dae.sizes(seen, model.near({})), strict=True))
    units = {**dae.units, "time": model.legend.time_unit}
    runs = Runs(data, inputs, outputs, period, training, units)
    runs.units["amount"] = description_of(plant).measures.amount
    usual = dict(zip(inputs, runs.inputs.mean, strict=True))
    free = {name: v for name, v in usual.items() if dae.parameter_index(name) not in model.freed}
    point = model_of(plant.copy(free)).initial_point()
    nominal = zip(dae.unknown_names + dae.parameters, np.concatenate(point).tolist(), strict=True)
    values = model.values(point)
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
        dict(nominal),
    )
    recurrence.attach(model)
    return _train(recurrence, runs, hidden, plant)


def convex(
    data: Data,
    *,
    inputs: str | Sequence[str],
    output: str,
    context: str | Sequence[str] = (),
    hidden: int | Sequence[int] = (16, 16),
    training: Training | None = None,
) -> ConvexModel:
    """Train a function, such as a steady-state cost, that has no false minima in its inputs.

    Parameters
    ----------
    data
        A DataFrame or a file with a row for each steady state, or a list of them. Rows with gaps
        are left out.
    inputs, output
        Names of columns. The output is convex in the inputs, whatever the data.
    context
        Further columns, such as prices or disturbances, on which it may depend in any way.
    hidden
        The width of the network's layer, or of each of several.
    training
        The seed, the validation data and the effort; by default ``Training()``.

    Returns
    -------
    ConvexModel
        The model, with the weights that predicted the validation data best.

    Raises
    ------
    InputError
        If JAX or Optax is missing, an option is wrong, or a column is missing or never varies;
        or if a column is named twice.
    SolveError
        If the predictions in training are not finite.
    """
    training = checked(training)
    inputs, context = name_list(inputs), name_list(context)
    tables, held_back, units = training_tables(data, inputs, [*context, output], training)
    table = pd.concat(tables, ignore_index=True).dropna()
    if isinstance(training.validation, int | float):
        spare = table.sample(frac=training.validation, random_state=training.seed)
        table = table.drop(spare.index)
    else:
        spare = pd.concat(held_back).dropna()
    scalings = [Scaling.of(table, names) for names in (inputs, context, [output])]

    def cases(table: pd.DataFrame) -> Arrays:
        scaled = (kind.scaled(table[kind.names].to_numpy(float)) for kind in scalings)
        return (*scaled, np.ones((len(table), 1)))

    def errors(algebra: Algebra, weights: Weights, case: Arrays) -> Array:
        given, circumstances, measured, _ = case
        return convex_value(algebra, weights, given, circumstances) - measured

    from rsr_pyomo.learning.jax_optimiser import minimise  # JAX is optional

    sizes = len(inputs), len(context), layer_widths(hidden)
    start = convex_weights(np.random.default_rng(training.seed), *sizes)
    checks = cases(spare if len(spare) else table)
    weights, record = minimise(errors, start, cases(table), checks, training)
    return ConvexModel(ConvexFunction(*scalings), weights, record, units)


def _train(
    recurrence: Recurrence, runs: Runs, hidden: int | Sequence[int], plant: Flowsheet | None = None
) -> DynamicModel:
    """Find the weights of a sampled model that best predict free runs over the data."""
    from rsr_pyomo.learning.jax_optimiser import minimise  # JAX is optional

    cases, checks = runs.cases(recurrence.lead)
    rng = np.random.default_rng(runs.training.seed)
    start = recurrence.first_weights(rng, layer_widths(hidden))
    weights, record = minimise(recurrence.errors, start, cases, checks, runs.training)
    return DynamicModel(recurrence, weights, record, runs.units, plant)
