"""A sweep's table as a CSV file from which the sweep can be resumed."""

from __future__ import annotations

import math
import os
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

FORMAT = 1
RESERVED = ("point", "status", "message", "checksum", "format")

Row = dict[str, Any]


class SweepFile:
    """The version is a column, so that the file stays a plain table. It is replaced whole.

    So is a checksum of the settings that are `held`, which tells a plant that has been changed.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        points: Sequence[Mapping[str, Any]],
        held: Mapping[str, float],
    ) -> None:
        self._path, self._points = Path(path), points
        text = " ".join(f"{name}={value:.12g}" for name, value in sorted(held.items()))
        self._checksum = zlib.crc32(text.encode())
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
        table = self.table(self._points, rows).assign(checksum=self._checksum, format=FORMAT)
        write_csv(table.reset_index(), self._path)
        self._next_write = begin + max(1.0, 50 * (time.monotonic() - begin))

    def read(self, solve: Callable[[int], Row]) -> dict[int, Row]:
        """The rows that are done. One is solved again, to be sure that the plant is the same."""
        if not self._path.exists():
            self.write({})  # a path that cannot be written should fail before the work
            return {}
        try:
            table = pd.read_csv(
                self._path,
                float_precision="round_trip",
                keep_default_na=False,
                na_values=[""],
                dtype=dict.fromkeys([*self._points[0], "message"], str),
            )
        except (OSError, ValueError) as error:
            raise self._refusal("cannot be read as a sweep") from error
        table.columns = [name.removeprefix("'") for name in table.columns]  # see write_csv
        if "checksum" not in table:  # solving a point again is then the only check
            table["checksum"] = self._checksum
        if not {*RESERVED, *self._points[0]} <= set(table.columns):
            raise self._refusal("is not a sweep over these names")
        if not table["format"].eq(FORMAT).all():
            raise self._refusal(f"is not in format {FORMAT}; a later release may have written it")
        rows = {}
        for written in table.drop(columns=["checksum", "format"]).to_dict("records"):
            record = {name: _unquoted(cell) for name, cell in written.items()}
            number = record.pop("point")
            point = self._points[number] if number in range(len(self._points)) else None
            if point is None or not all(_same(record.pop(n), v, 1e-12) for n, v in point.items()):
                raise self._refusal("holds a sweep over other values")
            rows[number] = {"message": ""} | {
                str(n): v for n, v in record.items() if not pd.isna(v)
            }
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


def _unquoted(cell: Any) -> Any:
    """Without the mark that keeps a spreadsheet from taking text for a formula."""
    return re.sub(r"^'(?=\s*[-+=@])", "", cell) if isinstance(cell, str) else cell


def _same(stored: Any, value: Any, tolerance: float) -> bool:
    blank = [np.ndim(item) == 0 and (pd.isna(item) or item == "") for item in (stored, value)]
    if any(blank):
        return all(blank)
    try:
        return math.isclose(float(stored), value, rel_tol=tolerance, abs_tol=1e-4 * tolerance)
    except (TypeError, ValueError):
        return str(stored) == str(value)
