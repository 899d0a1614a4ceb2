"""Measurements on an even grid of samples, cut into windows for multi-step training."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rsr_pyomo.data.match_to_model import is_timed
from rsr_pyomo.errors import InputError
from rsr_pyomo.learning.algebra import Array

_MOST_SAMPLES = 5_000_000


def _times(table: pd.DataFrame) -> Array:
    if not is_timed(table):
        raise InputError("A dynamic model needs data with a column, or an index, named 'time'.")
    if table.index.has_duplicates:
        raise InputError(f"The time {table.index[table.index.duplicated()][0]:g} has two rows.")
    return table.index.to_numpy(dtype=float)


def usual_period(tables: Sequence[pd.DataFrame]) -> float:
    gaps = np.concatenate([np.diff(_times(table)) for table in tables])
    if not gaps.size:
        raise InputError("A dynamic model needs data at more than one time.")
    return float(f"{np.median(gaps):.10g}")


def resampled(table: pd.DataFrame, inputs: Sequence[str], period: float) -> pd.DataFrame:
    """Inputs hold their last value. Outputs are interpolated, but never across a gap."""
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
    """The rows that can start a free run: complete, and after `lead` complete rows."""
    complete = table.notna().all(axis=1).astype(float)
    return np.flatnonzero(complete.rolling(lead + 1).min() == 1)


def windows(
    tables: Sequence[pd.DataFrame],
    inputs: list[str],
    outputs: list[str],
    lead: int,
    length: int,
    what: str,
) -> tuple[Array, ...]:
    """Past outputs, past inputs, inputs, outputs and a mask, with a row for each window."""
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
