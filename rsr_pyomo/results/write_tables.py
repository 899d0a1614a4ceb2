"""Any result's tables as CSV or as an Excel workbook, in which text stays text."""

from __future__ import annotations

import csv
import math
import numbers
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.results.base import Result, view_of
from rsr_pyomo.storage import PathLike, replacing

EXCEL_ROWS, EXCEL_COLUMNS, SHEET_TITLE = 1_048_576, 16_384, 31
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_tables(result: object, path: PathLike) -> None:
    """Write a result to a ``.csv`` file, or to an ``.xlsx`` workbook.

    In CSV, text that a spreadsheet would run as a formula gets an apostrophe in front.

    Parameters
    ----------
    result
        Anything with ``to_pandas``, a DataFrame, or a dictionary of these by title. CSV takes its
        main table, and a workbook has a sheet for each of its tables.
    path
        The file, whose suffix chooses the format. It is replaced whole or not at all.

    Raises
    ------
    InputError
        If `result` holds no table, the suffix is another, several results are given for one CSV
        file, a table is too large for a sheet, or the file cannot be written.
    """
    suffix, tables = Path(path).suffix.lower(), _tables(result)
    if suffix == ".xlsx":
        _write_workbook(tables, path)
    elif suffix != ".csv":
        raise InputError(f"Cannot write tables to {path}; end the name in .csv or .xlsx.")
    elif isinstance(result, dict) and len(result) > 1:
        raise InputError(f"A CSV file holds one table; write {listed(result)} to an .xlsx file.")
    else:
        _, first = tables[0]
        write_csv(result.to_pandas() if hasattr(result, "to_pandas") else first, path)


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write one table as CSV, whatever the file's suffix is."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        plain, quoted = (
            csv.writer(file, lineterminator="\n", quoting=quoting)
            for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
        )
        for row in _rows(frame):
            # Some spreadsheets also part cells at a semicolon or a tab, unless it is in quotes.
            parted = any(isinstance(v, str) and re.search(r"[;\t\r]", v) for v in row)
            (quoted if parted else plain).writerow(
                f"'{v}" if isinstance(v, str) and _FORMULA.match(v) else v for v in row
            )


def _tables(result: object, title: str = "") -> list[tuple[str, pd.DataFrame]]:
    """List the tables of a result, each with its title."""
    if isinstance(result, pd.DataFrame | pd.Series):
        return [(title or "table", pd.DataFrame(result))]
    if not hasattr(result, "to_pandas"):
        if not isinstance(result, Mapping) or not result:
            raise InputError(f"Expected a result or a DataFrame, not {type(result).__name__}.")
        return [table for key, item in result.items() for table in _tables(item, str(key))]
    titled = view_of(result).frames() if isinstance(result, Result) else {}
    frames = {name: frame for name, frame in titled.items() if len(frame)}
    frames = frames if titled else {"": result.to_pandas()}
    return [(f"{title} {name}".strip() or "table", frame) for name, frame in frames.items()]


def _rows(frame: pd.DataFrame) -> Iterator[list[object]]:
    """Yield a header, then rows of plain values. An index that is more than a count comes first."""
    labelled = any(frame.index.names) or frame.index.dtype.kind != "i"
    keys = [name or "" for name in frame.index.names] if labelled else []
    titles = (", ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns)
    yield [*map(str, keys), *titles]
    for key, *values in frame.itertuples(name=None):
        labels = (key if len(keys) > 1 else [key]) if labelled else []
        yield [_cell(value) for value in (*labels, *values)]


def _cell(value: object) -> object:
    """Turn a value into a plain number, text, or None if it is missing."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, numbers.Real):
        return None if math.isnan(value) else value
    return str(value)


def _write_workbook(tables: list[tuple[str, pd.DataFrame]], path: PathLike) -> None:
    from openpyxl import Workbook

    book = Workbook()
    book.remove(book.active)
    for title, frame in tables:
        if len(frame) >= EXCEL_ROWS or frame.shape[1] + frame.index.nlevels > EXCEL_COLUMNS:
            raise InputError(f"The {title} has more rows or columns than a sheet; write it as CSV.")
        allowed = re.sub(r"[\\/*?:\[\]']", "_", _CONTROL.sub(" ", title))
        sheet = book.create_sheet(allowed[: SHEET_TITLE - 2])  # a repeated one gets a number
        sheet.freeze_panes = "A2"
        for row, values in enumerate(_rows(frame), 1):
            for column, value in enumerate(values, 1):
                if isinstance(value, str) or value in (math.inf, -math.inf):
                    sheet.cell(row, column, _CONTROL.sub(" ", str(value))).data_type = "s"
                else:
                    sheet.cell(row, column, value)
        for cell in sheet[1]:
            sheet.column_dimensions[cell.column_letter].width = max(14, len(cell.value or "") + 2)
    with replacing(path) as scratch:
        book.save(scratch)
