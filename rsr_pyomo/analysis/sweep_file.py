"""A sweep's table as a CSV file from which the sweep can be resumed."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..flowsheet.tables import write_csv

FORMAT = 1
RESERVED = ("point", "status", "message", "format")

Row = dict[str, Any]


class SweepFile:
    """The version is a column, so that the file stays a plain table. It is replaced whole."""

    def __init__(self, path: str | os.PathLike[str], points: Sequence[Mapping[str, Any]]) -> None:
        self._path, self._points = Path(path), points
        self._next_write = 0.0

    @staticmethod
    def table(points: Sequence[Mapping[str, Any]], rows: Mapping[int, Row]) -> pd.DataFrame:
        numbers = sorted(rows)
        results = dict.fromkeys(name for number in numbers for name in rows[number])
        columns = [
            *points[0],
            "status",
            *(name for name in results if name not in RESERVED),
            "message",
        ]
        records = [{**points[number], **rows[number]} for number in numbers]
        return pd.DataFrame(records, pd.Index(numbers, int, name="point"), columns)

    def write(self, rows: Mapping[int, Row], *, only_if_due: bool = False) -> None:
        begin = time.monotonic()
        if only_if_due and begin < self._next_write:
            return
        write_csv(self.table(self._points, rows).assign(format=FORMAT).reset_index(), self._path)
        self._next_write = begin + max(1.0, 50 * (time.monotonic() - begin))

    def read(self, solve: Callable[[int], Row]) -> dict[int, Row]:
        """The rows that are done. One is solved again, to be sure that the plant is the same."""
        if not self._path.exists():
            self.write({})  # a path that cannot be written should fail before the work
            return {}
        try:
            table = pd.read_csv(
                self._path, float_precision="round_trip", keep_default_na=False, na_values=[""]
            )
        except (OSError, ValueError) as error:
            raise self._refusal("cannot be read as a sweep") from error
        table.columns = [name.removeprefix("'") for name in table.columns]  # see write_csv
        if not {*RESERVED, *self._points[0]} <= set(table.columns):
            raise self._refusal("is not a sweep over these names")
        if not table["format"].eq(FORMAT).all():
            raise self._refusal(f"is not in format {FORMAT}; a later release may have written it")
        rows = {}
        for record in table.drop(columns="format").to_dict("records"):
            number = record.pop("point")
            point = self._points[number] if number in range(len(self._points)) else None
            if point is None or not all(_same(record.pop(n), v, 1e-12) for n, v in point.items()):
                raise self._refusal("holds a sweep over other values")
            rows[number] = {"message": ""} | {
                str(n): v for n, v in record.items() if not pd.isna(v)
            }
        done = [number for number, row in rows.items() if row["status"] == "ok"] or list(rows)
        if done:
            again, stored = solve(done[0]), rows[done[0]]
            names = (again.keys() | stored.keys()) - {"message"}
            if not all(_same(stored.get(n, math.nan), again.get(n, math.nan), 1e-5) for n in names):
                raise self._refusal("holds the results of another plant or task")
        return rows

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self._path} {reason}. It was left as it is; choose another file.")


def _same(stored: Any, value: Any, tolerance: float) -> bool:
    if pd.isna(stored) or pd.isna(value):
        return bool(pd.isna(stored) and pd.isna(value))
    try:
        return math.isclose(stored, value, rel_tol=tolerance, abs_tol=1e-4 * tolerance)
    except TypeError:
        return str(stored) == str(value)
