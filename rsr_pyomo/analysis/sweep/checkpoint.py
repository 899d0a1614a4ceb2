"""A sweep's table as a CSV file from which the sweep can be resumed."""

from __future__ import annotations

import math
import re
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsr_pyomo.errors import InputError
from rsr_pyomo.results.write_tables import write_csv
from rsr_pyomo.storage import PathLike

FORMAT = 1
RESERVED = ("point", "status", "message", "checksum", "format")

Row = dict[str, object]


class SweepFile:
    """The file of a sweep, which is replaced whole at each write.

    The version of its format is a column, so that the file stays a plain table. Another column is a
    checksum of the settings that are `held`, which shows if the plant has been changed.
    """

    def __init__(
        self, path: PathLike, points: Sequence[Mapping[str, object]], held: Mapping[str, float]
    ) -> None:
        self._path, self._points = Path(path), points
        text = " ".join(f"{name}={value:.12g}" for name, value in sorted(held.items()))
        self._checksum = zlib.crc32(text.encode())
        self._next_write = 0.0

    @staticmethod
    def table(points: Sequence[Mapping[str, object]], rows: Mapping[int, Row]) -> pd.DataFrame:
        """Put the values of each solved point beside its results, in the order of the points."""
        numbers = sorted(rows)
        results = dict.fromkeys(name for k in numbers for name in rows[k] if name not in RESERVED)
        columns = [*points[0], "status", *results, "message"]
        records = [{**points[number], **rows[number]} for number in numbers]
        return pd.DataFrame(records, pd.Index(numbers, int, name="point"), columns)

    def write(self, rows: Mapping[int, Row], *, only_if_due: bool = False) -> None:
        """Write the rows; `only_if_due` keeps writing to a small share of the time."""
        begin = time.monotonic()
        if only_if_due and begin < self._next_write:
            return
        table = self.table(self._points, rows).assign(checksum=self._checksum, format=FORMAT)
        write_csv(table.reset_index(), self._path)
        self._next_write = begin + max(1.0, 50 * (time.monotonic() - begin))

    def read(self, solve: Callable[[int], Row]) -> dict[int, Row]:
        """Read the rows that are done, and solve one again to be sure the plant is the same."""
        if not self._path.exists():
            self.write({})  # a path that cannot be written should fail before the work
            return {}
        try:
            table = _read_exactly(self._path, [*self._points[0], "message"])
        except (OSError, ValueError) as error:
            raise self._refusal("cannot be read as a sweep") from error
        table.columns = [name.removeprefix("'") for name in table.columns]  # see write_csv
        if "checksum" not in table:  # solving a point again is then the only check
            table["checksum"] = self._checksum
        if not {*RESERVED, *self._points[0]} <= set(table.columns):
            raise self._refusal("is not a sweep over these names")
        if not table["format"].eq(FORMAT).all():
            raise self._refusal(f"is not in format {FORMAT}; a later release may have written it")
        rows: dict[int, Row] = {}
        for written in table.drop(columns=["checksum", "format"]).to_dict("records"):
            record = {name: _unquoted(cell) for name, cell in written.items()}
            number = record.pop("point")
            point = self._points[number] if number in range(len(self._points)) else None
            if point is None or not all(_same(record.pop(n), v, 1e-12) for n, v in point.items()):
                raise self._refusal("holds a sweep over other values")
            filled = {str(name): cell for name, cell in record.items() if not pd.isna(cell)}
            rows[number] = {"message": "", **filled}
        if not table["checksum"].eq(self._checksum).all():
            raise self._refusal("holds the results of another plant: a parameter differs")
        done = [number for number, row in rows.items() if row["status"] == "ok"] or list(rows)
        if done:
            again, stored = solve(done[0]), rows[done[0]]
            names = (again.keys() | stored.keys()) - {"message"}
            if not all(_same(stored.get(n, math.nan), again.get(n, math.nan), 1e-5) for n in names):
                raise self._refusal("holds the results of another plant or task")
        return rows

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self._path} {reason}. It was left as it is; choose another file.")


def _read_exactly(path: Path, text_columns: Sequence[str]) -> pd.DataFrame:
    """Read a CSV file so that every float comes back with the very bits that were written.

    Before version 3.1, pandas's own conversion can miss the last digit, and from then on the
    option that mends this is deprecated. So pandas finds the types, and Python converts the floats.
    """
    table, texts = (
        pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
        for types in (dict.fromkeys(text_columns, str), str)
    )
    for name in table.select_dtypes(float):
        table[name] = texts[name].map(float)
    return table


def _unquoted(cell: Any) -> Any:
    """Remove the mark that keeps a spreadsheet from taking text for a formula."""
    return re.sub(r"^'(?=\s*[-+=@])", "", cell) if isinstance(cell, str) else cell


def _same(stored: Any, value: Any, tolerance: float) -> bool:
    """Compare a cell with a value: as blanks, as numbers, or failing that as text."""
    blank = [np.ndim(item) == 0 and (pd.isna(item) or item == "") for item in (stored, value)]
    if any(blank):
        return all(blank)
    try:
        return math.isclose(float(stored), value, rel_tol=tolerance, abs_tol=1e-4 * tolerance)
    except (TypeError, ValueError):
        return str(stored) == str(value)
