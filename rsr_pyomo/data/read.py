"""Plant data from CSV and Excel files, as historians and people save them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rsr_pyomo.data.cells import (
    clock_seconds,
    decimal_marks,
    instants,
    is_clock,
    is_date,
    is_value,
    numbers,
    refuse,
    refuse_any,
    tidy,
)
from rsr_pyomo.data.files import grids
from rsr_pyomo.data.headers import Table, find_table, is_time_name
from rsr_pyomo.errors import InputError, listed, unknown_name
from rsr_pyomo.storage import PathLike


def read_data(
    path: PathLike,
    *,
    names: Mapping[str, str] | None = None,
    time: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    repeats: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV or Excel (.xlsx) file of measurements, of up to 200 MB.

    The separator, encoding, decimal mark, header and units are found from the file. The options
    are needed only where a file can be read in two ways, and the error then says which to give.

    Parameters
    ----------
    path
        The file.
    names
        New names for columns, such as the model's names for a historian's tags.
    time
        The heading of the time column. By default it is one called time, t, date or the like, or
        the one that holds timestamps. Separate date and time columns are joined.
    sheet
        The Excel sheet, if several hold a table.
    decimal
        ``"."`` or ``","``, for a file whose numbers all look like 1,234.
    day_first
        Whether 01/02/2025 is in February.
    repeats
        ``"mean"``, ``"first"`` or ``"last"``: what to keep where rows of one time disagree.
    encoding
        For text that is not UTF-8, UTF-16 or Western European Windows.

    Returns
    -------
    pandas.DataFrame
        Numbers, with NaN for gaps and for words such as "Bad". The index, ``time``, rises strictly;
        timestamps become hours since the first, which is in ``attrs["start"]``. A file with no
        time column is indexed by ``row``. ``attrs["units"]`` holds the units that the file states.

    Raises
    ------
    InputError
        Naming the row and the cause, if the file is damaged or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if repeats not in (None, "mean", "first", "last"):
        raise InputError(f"repeats must be 'mean', 'first' or 'last', not {repeats!r}.")
    try:
        table = _only_table(Path(path), sheet, encoding, time)
        return _renamed(_measurements(table, time, decimal, day_first, repeats), names or {})
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _renamed(data: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    if absent := [name for name in names if name not in data]:
        raise unknown_name(absent[0], data.columns, "column")
    data = data.rename(columns=names)
    data.attrs["units"] = {names.get(name, name): u for name, u in data.attrs["units"].items()}
    return data


def _only_table(path: Path, sheet: str | None, encoding: str | None, time: str | None) -> Table:
    """Find the one table in a file, and refuse a workbook that has several."""
    tables = {
        name: table
        for name, grid in grids(path, sheet, encoding)
        if (table := find_table(grid, time)) and table.cells.size
    }
    tables = {name: table for name, table in tables.items() if table.cells.shape[1] > 1} or tables
    if not tables:
        raise InputError("it has no row of column names with rows of numbers below it.")
    if len(tables) > 1:
        raise InputError(f"the sheets {listed(tables)} all hold data. Give sheet=.")
    return next(iter(tables.values()))


def _measurements(
    table: Table, time: str | None, decimal: str | None, day_first: bool | None, repeats: str | None
) -> pd.DataFrame:
    """Turn a table's cells into what `read_data` returns."""
    cells, units = table.cells, dict(table.units)
    own = {str(name): decimal_marks(column) for name, column in cells.items()}
    marks = {
        name: {decimal} if decimal else found or set().union(*own.values())
        for name, found in own.items()
    }
    clocks = _time_columns(table, time)
    if clocks:
        cells = _timed_rows(cells, clocks[0])
    columns = {}
    for name in cells.columns.drop(clocks):
        if _kind(cells[name]) in ("date", "clock"):
            if clocks and not cells[name].equals(cells[clocks[0]]) and time is None:
                raise InputError(f"{clocks[0]!r} and {name!r} both hold times. Give time=.")
            continue
        columns[name], unit = numbers(cells[name], name, marks[name], units.get(name))
        units |= {name: unit} if unit else {}
    data = pd.DataFrame(columns, index=cells.index).rename_axis("row")
    if data.isna().all(axis=None):
        raise InputError("it holds no measurements.")
    attrs: dict[Hashable, object] = {}
    if clocks:
        stated = [units.pop(name, None) for name in clocks][0]
        times, unit = _times(cells[clocks], stated, marks[clocks[0]], day_first)
        if times.dtype.kind == "M":
            attrs["start"] = times.min().isoformat()
            times = (times - times.min()).dt.total_seconds().round(3) / 3600.0
        units |= {"time": unit} if unit else {}
        data = _in_order(data, times, repeats)
    else:
        data = data.dropna(how="all")
    data.attrs = {"units": units, **attrs}
    return data


def _kind(cells: pd.Series) -> str | None:
    """Say whether the first value in a column is a "date", a "clock" time or a "number"."""
    for cell in cells.iloc[:1000]:
        text = tidy(cell)
        if isinstance(cell, datetime.timedelta) or is_clock(text):
            return "clock"
        if is_value(text):
            return "date" if is_date(text) else "number"
    return None


def _time_columns(table: Table, time: str | None) -> list[str]:
    """Name the column of times, or a column of dates and one of times of day, or none."""
    kinds = {str(name): _kind(column) for name, column in table.cells.items()}
    if time is not None:
        chosen = [name for name in kinds if name == time]
        chosen = chosen or [name for name in kinds if name.lower() == time.lower()]
        if not chosen:
            raise unknown_name(time, kinds, "time column")
        return chosen[:1]
    dates, clocks = ([name for name in kinds if kinds[name] == kind] for kind in ("date", "clock"))
    if dates and clocks:
        return [dates[0], clocks[0]]
    named = [name for name in kinds if is_time_name(name, table.units.get(name))]
    named = [name for name in named if name != "t" or len(named) == 1]
    if len(named) > 1 and len(dates) < 2:
        raise InputError(f"{named[0]!r} and {named[1]!r} both hold times. Give time=.")
    if named == ["t"] and not _could_be_time(table):
        named = []
    return (named or dates or clocks)[:1]


def _could_be_time(table: Table) -> bool:
    """Tell whether the column ``t`` holds times, since it may be a temperature in lower case."""
    unit = table.units.get("t")
    others = any(_kind(table.cells[name]) == "date" for name in table.cells if name != "t")
    return is_time_name("T", unit) if unit else not others


def _timed_rows(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Leave out notes between and below the data; refuse measurements that have no time."""
    untimed = cells[name].map(lambda cell: not re.match(r"\W*\d", str(cell)))
    notes = []
    for row, *others in cells[untimed].itertuples():
        if not is_date(tidy(cells.at[row, name])):
            if any(is_value(tidy(cell)) for cell in others):
                raise refuse(
                    row, name, cells.at[row, name], "is not a time, but the row has values."
                )
            notes.append(row)
    return cells.drop(notes)


def _times(
    cells: pd.DataFrame, unit: str | None, marks: set[str], day_first: bool | None
) -> tuple[pd.Series, str | None]:
    """Read the time columns as instants or elapsed times, and give the unit of the final index."""
    name, column = str(cells.columns[0]), cells.iloc[:, 0]
    kind = _kind(column)
    if kind == "date":
        stamps = instants(column, name, day_first)
        if cells.shape[1] == 2:
            seconds = clock_seconds(cells.iloc[:, 1], str(cells.columns[1]))
            stamps = stamps.dt.normalize() + pd.to_timedelta(seconds, unit="s")
        return stamps, "h"
    if kind == "clock":
        seconds = clock_seconds(column, name)
        cause = "may be on the next day, or out of order. Add a column of dates."
        refuse_any(seconds.diff() < -12 * 3600, name, column, cause)
        minutes_first = (unit or "").lower().startswith("mm:")
        return (seconds - seconds.min()) / (3600.0 * (60 if minutes_first else 1)), "h"
    values, unit = numbers(column, name, marks, unit)
    refuse_any(values.isna(), name, column, "is not a time.")
    low, high = values.min(), values.max()
    for epoch_unit, size in (("s", 1e9), ("ms", 1e12)):
        if unit in (None, epoch_unit, "UTC") and 0.5 * size < low <= high < 5 * size:
            return pd.to_datetime(values * (1e12 / size), unit="ms", utc=True), "h"
    if unit is None and 30_000 < low <= high < min(60_000, 1.1 * low):
        if not re.search("(?i)dat|stamp", name):
            cause = f"may be a spreadsheet date. Head the column 'date', or '{name} [unit]'."
            raise refuse(column.index[0], name, column.iloc[0], cause)
        days = pd.to_datetime(values, unit="D", origin="1899-12-30", utc=True)
        return days.dt.round("10ms"), "h"
    return values, unit


def _in_order(data: pd.DataFrame, times: pd.Series, repeats: str | None) -> pd.DataFrame:
    """Sort by time, and merge the rows of one time."""
    groups = data.groupby(times.rename("time").rename_axis("row"))
    if repeats is None and times.duplicated().any():
        differs = (groups.transform("first") != data) & data.notna()
        if differs.any(axis=None):
            row: Any = differs.any(axis=1).idxmax()
            raise InputError(
                f"rows {times.index[times == times[row]][0]} and {row} have the same time, but "
                f"differ in {differs.loc[row].idxmax()!r}. Correct one (did the clocks change?), "
                "or give repeats='mean', 'first' or 'last'."
            )
    return groups.agg(repeats or "first")
