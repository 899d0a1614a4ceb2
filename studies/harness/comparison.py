"""Our values against published ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rsr_pyomo.errors import InputError, listed, unknown_name

REFERENCE = Path(__file__).parents[1] / "reference"


@dataclass(frozen=True, kw_only=True)
class Within:
    """A tolerance, met when either the absolute or the relative deviation is within its limit."""

    abs: float = 0.0
    rel: float = 0.0

    def holds(self, ours: float, expected: float) -> bool:
        allowed = float(max(self.abs, self.rel * abs(expected)))
        return math.isfinite(ours) and abs(ours - expected) <= allowed

    def deviation(self, ours: float, expected: float) -> str:
        """Write the deviation in the terms of this tolerance."""
        if self.rel * abs(expected) > self.abs:
            return _percent(ours, expected)
        return f"{ours - expected:+.2g}"

    def __str__(self) -> str:
        limits = [f"{self.abs:g}"] * bool(self.abs) + [f"{100 * self.rel:g} %"] * bool(self.rel)
        return " or ".join(limits) or "exact"


# The tolerance of a published value that the model is given. It must have been copied correctly,
# but it is shown as an input and does not count as reproduced.
INPUT = Within(rel=1e-9)

ColumnTolerance = Within | None | Sequence[Within | None] | Callable[[Any], Within | None]


@dataclass(frozen=True)
class Verdict:
    """One value of ours beside what was expected.

    `passed` is None if the value is only shown. `is_input` marks a published value that the model
    was given, so that agreeing with it shows nothing.
    """

    label: str
    ours: Any
    expected: str
    deviation: str = ""
    tolerance: str = ""
    passed: bool | None = None
    is_input: bool = False

    def __str__(self) -> str:
        within = f" (tolerance {self.tolerance})" if self.tolerance else ""
        return f"{self.label}: ours is {self.ours}, expected {self.expected}{within}"


@dataclass(frozen=True)
class Comparison:
    """Our table, with the published text and a verdict for each computed cell."""

    ours: pd.DataFrame
    printed: pd.DataFrame
    verdicts: dict[str, list[Verdict]]


def read_published(name: str, *, as_printed: bool = False) -> pd.DataFrame:
    """Read a table of ``studies/reference``, as numbers or as the printed text."""
    path = REFERENCE / f"{name}.csv"
    if not path.is_file():
        raise unknown_name(name, (file.stem for file in REFERENCE.glob("*.csv")), "table")
    return pd.read_csv(path, dtype=str, keep_default_na=False) if as_printed else pd.read_csv(path)


def judge(label: str, ours: Any, printed: str, tolerance: Within | None) -> Verdict:
    """Compare a value with the printed number or word."""
    if tolerance is INPUT:
        verdict = judge(label, ours, printed, replace(INPUT))
        return replace(verdict, tolerance="", is_input=True) if verdict.passed else verdict
    if not printed:
        return Verdict(label, ours, printed)
    limit = "" if tolerance is None else str(tolerance)
    try:
        expected = float(printed)
    except ValueError:
        same = str(ours) == printed
        passed = None if tolerance is None else same
        return Verdict(label, ours, printed, "same" if same else "differs", limit, passed)
    value = math.nan if pd.isna(ours) else float(ours)
    if tolerance is None:
        return Verdict(label, value, printed, _percent(value, expected))
    deviation = tolerance.deviation(value, expected)
    return Verdict(label, value, printed, deviation, limit, tolerance.holds(value, expected))


def compare(
    name: str,
    ours: pd.DataFrame,
    given: Collection[str],
    tolerance: Mapping[str, ColumnTolerance] | ColumnTolerance,
) -> Comparison:
    """Lay our columns out as the published table, and judge each computed cell."""
    published, printed = read_published(name), read_published(name, as_printed=True)
    computed = [column for column in published if column not in given]
    if not isinstance(tolerance, Mapping):
        tolerance = dict.fromkeys(map(str, computed), tolerance)
    for column in [*ours, *given, *tolerance]:
        if column not in published:
            raise unknown_name(column, published.columns, f"column of {name}")
    if missing := [column for column in computed if column not in ours or column not in tolerance]:
        raise InputError(f"{name}: give values and a tolerance for {listed(missing)}.")
    if both := [column for column in given if column in tolerance]:
        raise InputError(f"{name}: {listed(both)} cannot be both given and compared.")
    if len(ours) != len(published):
        raise InputError(f"{name} has {len(published)} rows, but ours has {len(ours)}.")

    def judged(column: str, rule: ColumnTolerance) -> list[Verdict]:
        rows = zip(ours[column], printed[column], _by_row(rule, published), strict=True)
        return [judge(f"{name}, row {n}, {column}", *row) for n, row in enumerate(rows, 1)]

    for column in set(given) & set(ours):
        if any(cell.passed is False for cell in judged(column, Within(rel=1e-12))):
            raise InputError(f"{name}: our {column} differs from the published; check row order.")
    table = printed.copy()
    for column in computed:
        table[column] = ours[column].to_numpy()
    verdicts = {str(column): judged(str(column), tolerance[str(column)]) for column in computed}
    return Comparison(table, printed, verdicts)


def _by_row(rule: ColumnTolerance, published: pd.DataFrame) -> Sequence[Within | None]:
    if rule is None or isinstance(rule, Within):
        return [rule] * len(published)
    return [rule(row) for _, row in published.iterrows()] if callable(rule) else rule


def _percent(ours: float, expected: float) -> str:
    if math.isnan(ours):
        return "no value"
    if not expected:
        return f"{ours:+.2g}"
    percent = 100 * (ours - expected) / abs(expected)
    return f"{percent:+.0f} %" if abs(percent) >= 10 else f"{percent:+.2g} %"
