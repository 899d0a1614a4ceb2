"""Training data: split for validation, put on an even grid of samples, and cut into windows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rsr_pyomo.arguments import name_list
from rsr_pyomo.data.match_to_model import Data, experiments, is_timed, selected
from rsr_pyomo.errors import InputError
from rsr_pyomo.learning.algebra import Array, Arrays
from rsr_pyomo.learning.scaling import Scaling
from rsr_pyomo.learning.training_options import Training
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Measure

_MOST_SAMPLES = 5_000_000


def _times(table: pd.DataFrame) -> Array:
    if not is_timed(table):
        raise InputError("A dynamic model needs data with a column, or an index, named 'time'.")
    if table.index.has_duplicates:
        raise InputError(f"The time {table.index[table.index.duplicated()][0]:g} has two rows.")
    return table.index.to_numpy(dtype=float)


def usual_period(tables: Sequence[pd.DataFrame]) -> float:
    """Give the median time between the rows of some tables."""
    gaps = np.concatenate([np.diff(_times(table)) for table in tables])
    if not gaps.size:
        raise InputError("A dynamic model needs data at more than one time.")
    return float(f"{np.median(gaps):.10g}")


def resampled(table: pd.DataFrame, inputs: Sequence[str], period: float) -> pd.DataFrame:
    """Put a table on an even grid of times.

    Inputs hold their last value. Outputs are interpolated, but never across a gap.
    """
    times = _times(table)
    if len(times) == 1:
        return table
    count = int((times[-1] - times[0]) / period + 1e-3) + 1
    if count > _MOST_SAMPLES:
        raise InputError(f"A period of {period:g} gives {count} samples. Choose a longer one.")
    grid = times[0] + period * np.arange(count)
    slack = 1e-3 * period
    before = np.searchsorted(times, grid + slack, side="right") - 1
    after = np.minimum(np.searchsorted(times, grid - slack), len(times) - 1)
    spans = times[after] - times[before]
    share = np.divide(grid - times[before], spans, out=np.zeros(count), where=spans > 0)[:, None]
    values = table.to_numpy()
    between = (1 - share) * values[before] + share * values[after]
    between[spans > 1.75 * max(period, usual_period([table]))] = np.nan
    result = pd.DataFrame(between, index=pd.Index(grid, name="time"), columns=table.columns)
    result[list(inputs)] = table[list(inputs)].ffill().to_numpy()[before]
    return result


def starts(table: pd.DataFrame, lead: int) -> Array:
    """List the rows that can start a free run: those that end ``lead + 1`` complete rows."""
    complete = table.notna().all(axis=1).astype(float)
    return np.flatnonzero(complete.rolling(lead + 1).min() == 1)


def windows(
    tables: Sequence[pd.DataFrame],
    inputs: list[str],
    outputs: list[str],
    lead: int,
    length: int,
    what: str,
) -> Arrays:
    """Cut tables into windows of `length` samples that do not overlap.

    The result is five arrays with a row for each window: the outputs and the inputs up to its
    start, its own inputs and outputs, and a mask that is 1 where an output was measured.
    `what` names the data in the error that says they are too short.
    """
    length = min(length, max(len(table) for table in tables) - lead)
    cases = []
    for table in tables:
        u, y, free = table[inputs].to_numpy(), table[outputs].to_numpy(), 0
        for start in starts(table, lead):
            if free <= start < len(table) - 1:
                past, free = slice(start - lead, start + 1), start + length
                rest = ((0, max(free - len(table), 0)), (0, 0))
                ahead = np.pad(y[start:free], rest, constant_values=np.nan)
                held = np.pad(u[start:free], rest, mode="edge")
                cases.append((y[past], u[past], held, np.nan_to_num(ahead), np.isfinite(ahead)))
    if not cases:
        raise InputError(
            f"The {what} data are too short or have too many gaps: a free run starts from "
            f"{lead + 1} complete samples in a row, and needs more after them."
        )
    return tuple(np.array(part, dtype=float) for part in zip(*cases, strict=True))


def training_tables(
    data: Data,
    inputs: list[str],
    others: list[str],
    training: Training,
    units: Mapping[str, str] | None = None,
) -> tuple[list[pd.DataFrame], list[pd.DataFrame], dict[str, str]]:
    """Give the training tables, any separate validation tables, and the units that they share."""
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


class Runs:
    """Experiments on one grid of samples, split into a part for training and one for validation.

    `pooled` holds all training samples, which `inputs` and `outputs` describe. `signals` are the
    first three fields of a `Recurrence`.
    """

    def __init__(
        self,
        data: Data,
        inputs: str | Sequence[str],
        outputs: str | Sequence[str],
        period: Measure | None,
        training: Training,
        units: Mapping[str, str] | None = None,
    ) -> None:
        inputs, outputs, self.training = name_list(inputs), name_list(outputs), training
        tables, held_back, self.units = training_tables(data, inputs, outputs, training, units)
        if period is None:
            period = usual_period(tables)
        elif not (period := to_number(period, self.units.get("time"), "period")) > 0:
            raise InputError("period must be above 0.")
        self._tables = [resampled(table, inputs, period) for table in tables]
        self._held_back = [resampled(table, inputs, period) for table in held_back]
        share = training.validation if isinstance(training.validation, int | float) else 0.0
        self._fitted = [t.iloc[: len(t) - round(share * len(t))] for t in self._tables]
        self.pooled = pd.concat(self._fitted)
        self.inputs = Scaling.of(self.pooled, inputs)
        self.outputs = Scaling.of(self.pooled, outputs)
        self.signals = self.inputs, self.outputs, period

    def cases(self, lead: int) -> tuple[Arrays, Arrays]:
        """Cut the windows for training and for validation, with `lead` samples before each."""
        ends = [
            table.iloc[max(len(fitted) - lead, 0) :]
            for table, fitted in zip(self._tables, self._fitted, strict=True)
            if len(fitted) < len(table)
        ]
        shape = self.inputs.names, self.outputs.names, lead, self.training.window
        cases = windows(self._fitted, *shape, "training")
        return cases, windows(self._held_back or ends or self._fitted, *shape, "validation")
