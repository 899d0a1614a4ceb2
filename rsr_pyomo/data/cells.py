"""Columns of cells as numbers and times. Whatever can be read in two ways is refused."""

from __future__ import annotations

import datetime
import re
import unicodedata
import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from rsr_pyomo.errors import InputError

_NUMBER = re.compile(
    r"(?P<sign>[-+(]?)(?P<digits>[.,]?\d(?:[\d.,']| (?=\d{3}))*)(?P<power>[eE][-+]?\d+)?"
    r"(?P<after>[-)]?) *(?P<unit>(?:[^\W\d]|[%°]).*|1/\w+)?"
)
_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? *([AP]M)?", re.IGNORECASE)
_SHORT_DATE = re.compile(
    r"(?P<first>\d{1,2})(?P<mark>[./-])(?P<second>\d{1,2})(?P=mark)(?P<year>\d{4}|\d\d)"
    r"(?![\d.])[, ]*(?P<clock>.*)"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_LONG_DATE = re.compile(
    rf"\d{{4}}[./-]\d\d?[./-]\d\d?|\d{{8}}[T ]\d\d|(?:[a-z]+,? )?"
    rf"(?:\d\d?[ .-]*{_MONTH}[ ,-]*\d\d|{_MONTH} \d\d?,? \d\d)",
    re.IGNORECASE,
)
_NO_NUMBER = "is not a number. Correct the cell, or empty it."
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)$")


def tidy(cell: object) -> str:
    """Give a cell as text, without typographic forms of signs, digits and spaces."""
    text = unicodedata.normalize("NFKC", str(cell).replace("º", "°"))
    return " ".join(re.sub("[\u200b-\u200f\ufeff]", "", re.sub("[−–]", "-", text)).split())


def is_date(text: str) -> bool:
    return bool(_SHORT_DATE.match(text) or _LONG_DATE.match(text))


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def is_value(text: str) -> bool:
    """Tell a number or a time from a word, such as the tag ``101TI`` or the unit ``1/h``."""
    number = _NUMBER.fullmatch(text)
    if number and number["unit"]:
        return " " in text or text.endswith("%") or not number["digits"].isdigit()
    return bool(number) or is_date(text) or is_clock(text)


def refuse(row: object, column: str, cell: object, cause: str) -> InputError:
    """Make the error that names a cell, and the cause for which it cannot be read."""
    return InputError(f"row {row}, column {column!r}: {cell!r} {cause}")


def refuse_any(wrong: pd.Series, column: str, cells: pd.Series, cause: str) -> None:
    """Raise the error for the first cell that `wrong` marks, if there is one."""
    for row, cell in cells[wrong].items():
        raise refuse(row, column, cell, cause)


def _decimal_mark(digits: str) -> str | None:
    """Give the decimal mark that a number's own spelling proves, or None if it proves none."""
    marks = re.findall("[.,]", digits)
    if not marks or _EITHER_WAY.fullmatch(digits):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]


def decimal_marks(cells: pd.Series) -> set[str]:
    """Give the decimal marks that a column proves, judged from up to 2000 evenly spaced cells."""
    texts = [tidy(cell) for cell in cells.iloc[:: 1 + len(cells) // 2000] if isinstance(cell, str)]
    numbers = [_NUMBER.fullmatch(text) for text in texts if not is_date(text)]
    return {mark for number in numbers if number and (mark := _decimal_mark(number["digits"]))}


def numbers(
    cells: pd.Series, name: str, marks: set[str], unit: str | None
) -> tuple[pd.Series, str | None]:
    """Read a column as numbers, with NaN for words, and give its unit as well.

    The unit is the heading's, or else one that is typed beside each number. `marks` holds the
    decimal marks in use, which decide about a number such as 1,234.
    """
    # Historians repeat values often, so each spelling is read once.
    codes, spellings = pd.factorize(cells)
    values = np.full(len(spellings), np.nan)
    typed: dict[int, str] = {}
    strange: dict[int, str] = {}
    plain = re.compile(r"[-+]?\d+" if "," in marks else _PLAIN)
    for code, cell in enumerate(spellings):
        if isinstance(cell, int | float) or plain.fullmatch(str(cell)):
            values[code] = float(cell)
            continue
        text = tidy(cell)
        found = _NUMBER.fullmatch(text)
        if found and not is_date(text) and (found["sign"] == "(") == (found["after"] == ")"):
            try:
                values[code] = _number(found, marks)
            except ValueError as error:
                strange[code] = str(error)
            if found["unit"]:
                typed[code] = found["unit"]
        elif re.search(r"\d", text) and not text.startswith("#"):
            strange[code] = _NO_NUMBER
    if unit is None and typed and len(typed) == np.isfinite(values).sum():
        unit = next(iter(typed.values()))
    for code, text in typed.items():
        if text.lower() != (unit or "").lower():
            strange[code] = f"is not in {unit}, as its column is." if unit else _NO_NUMBER
    remarks = np.isnan(values).all() and set(strange.values()) == {_NO_NUMBER}
    if strange and not remarks:
        code = min(strange)
        raise refuse(
            cells.index[int(np.argmax(codes == code))], name, spellings[code], strange[code]
        )
    values[~np.isfinite(values)] = np.nan
    return pd.Series(values[codes], index=cells.index), unit


def _number(found: re.Match[str], marks: set[str]) -> float:
    """Convert a match of `_NUMBER`, or raise a ValueError whose text is the cause for the user."""
    digits = found["digits"]
    mark = _decimal_mark(digits) or (next(iter(marks)) if len(marks) == 1 else None)
    if mark is None and ("," in digits or ("." in digits and marks)):
        raise ValueError("may hold a decimal mark or a thousands mark. Give decimal='.' or ','.")
    whole, _, fraction = digits.partition(mark or ".")
    if not re.fullmatch(r"\d*|\d{1,3}(?:[.,' ]\d{3})+", whole):
        raise ValueError(_NO_NUMBER)
    text = f"{re.sub(r'[^0-9]', '', whole) or 0}.{fraction.replace(' ', '')}{found['power'] or ''}"
    if not re.fullmatch(_PLAIN, text):
        raise ValueError(_NO_NUMBER)
    return -float(text) if found["after"] or found["sign"] == "-" else float(text)


def clock_seconds(cells: pd.Series, name: str) -> pd.Series:
    """Read times of day, or durations, such as 8:30 and 25:00:00."""
    seconds = {}
    for row, cell in cells.items():
        if isinstance(cell, datetime.timedelta):
            seconds[row] = cell.total_seconds()
        elif found := _CLOCK.fullmatch(tidy(cell)):
            hour, minute, second, half = found.groups(default="")
            hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
            rest = float((second or "0").replace(",", "."))
            seconds[row] = 3600.0 * hours + 60.0 * int(minute) + rest
        else:
            raise refuse(row, name, cell, "is not a time like those above it.")
    return pd.Series(seconds)


def instants(cells: pd.Series, name: str, day_first: bool | None) -> pd.Series:
    """Read dates, with or without a time and a time zone."""
    texts = pd.Series([tidy(cell) for cell in cells], index=cells.index, dtype=object)
    short = {row: found for row, text in texts.items() if (found := _SHORT_DATE.match(text))}
    if short:
        day_first = _day_first(short, name) if day_first is None else day_first
        texts.update(pd.Series({row: _iso(found, day_first) for row, found in short.items()}))
    texts = texts.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    stamps = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if stamps.isna().any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamps = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    # Where a month is out of range, the lenient parser would swap it with the day.
    wrong = stamps.isna() | ~texts.map(is_date) | texts.str.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)")
    refuse_any(wrong, name, cells, "is not a date that can be read.")
    zoned = texts.map(lambda text: bool(_ZONE.search(text)))
    refuse_any(
        ~zoned & bool(zoned.any()), name, cells, "has no time zone, but other rows have one."
    )
    return stamps


def _iso(found: re.Match[str], day_first: bool) -> str:
    """Rewrite a date such as 01/02/25 with the year first, so that it has only one reading."""
    day, month = found.group("first", "second") if day_first else found.group("second", "first")
    year = found["year"] if len(found["year"]) == 4 else f"20{found['year']}"
    return f"{year}-{month:0>2}-{day:0>2} {found['clock']}".strip()


def _day_first(dates: Mapping[Hashable, re.Match[str]], name: str) -> bool:
    """Tell from a column's dates whether the day comes before the month, or refuse to guess."""
    if any(int(found["first"]) > 12 or found["mark"] == "." for found in dates.values()):
        return True
    if any(int(found["second"]) > 12 for found in dates.values()):
        return False
    opening = next(iter(dates.values()))
    for row, found in dates.items():  # within one day, the order does not change elapsed time
        if found.group("first", "second", "year") != opening.group("first", "second", "year"):
            cause = "may have the day or the month first. Give day_first=True or False."
            raise refuse(row, name, found[0], cause)
    return True
