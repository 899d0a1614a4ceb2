"""A CSV or Excel file as a grid of cells, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from rsr_pyomo.errors import InputError, unknown_name

MOST_BYTES = 200_000_000  # about a year of 30 tags, one row a minute
MOST_COLUMNS = 5000
MOST_CELLS = 50_000_000
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def grids(
    path: Path, sheet: str | None, encoding: str | None
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each sheet's name and its cells, indexed by the row numbers that the user sees.

    Empty cells are ``""``; Excel's numbers and dates keep their types; all else is text.
    """
    if not path.is_file():
        raise InputError("there is no such file.")
    _check_size(path.stat().st_size, MOST_BYTES)
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or protected Excel file. Save it as .xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        tables = _sheets(raw, sheet)
    elif sheet is not None:
        raise InputError("this is a text file, so it has no sheets.")
    else:
        tables = {"": _fields(_decode(raw, encoding))}
    for name, table in tables.items():
        yield name, table.set_axis(range(1, len(table) + 1)).astype(object).fillna("")


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"it holds {size / 1e6:.0f} MB, and the limit is {most / 1e6:.0f} MB. "
            "Export fewer tags or a shorter period."
        )


def _sheets(raw: bytes, sheet: str | None) -> dict[str, pd.DataFrame]:
    """Read the named sheet of a workbook, or all of its sheets."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _check_size(sum(part.file_size for part in archive.infolist()), 2 * MOST_BYTES)
        with pd.ExcelFile(io.BytesIO(raw), engine="openpyxl") as book:
            names = [str(name) for name in book.sheet_names]
            if sheet is not None and sheet not in names:
                raise unknown_name(sheet, names, "sheet")
            wanted = [sheet] if sheet else names
            return pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets many kinds through for a damaged workbook
        raise InputError(f"it is not a readable Excel workbook ({error}).") from error


def _decode(raw: bytes, encoding: str | None) -> str:
    """Decode by `encoding`, a byte order mark or the zeros of UTF-16, else as UTF-8 or cp1252."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)]
    odd, even = raw[1:400:2].count(0), raw[0:400:2].count(0)
    if encoding or marked:
        options = [encoding or marked[0]]
    elif max(odd, even) > len(raw[:400]) / 4:
        options = ["utf-16-le" if odd > even else "utf-16-be"]
    else:
        options = ["utf-8", "cp1252"]
    for option in options:
        try:
            return raw.decode(option).lstrip("\ufeff").rstrip("\x00\x1a")
        except UnicodeError:
            continue
        except LookupError as error:
            raise InputError(f"there is no encoding {option!r}.") from error
    raise InputError(f"it is not {' or '.join(options)} text. Save it as UTF-8, or give encoding=.")


def _fields(text: str) -> pd.DataFrame:
    """Split text into a grid of cells, at the separator that it states or that fits best."""
    lines = re.split(r"\r\n|\r|\n", text)
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        separator, lines[0] = stated[1], ""
    else:
        separator = _separator([line for line in lines[:300] if line.strip()])
    width = 1 + max(line.count(separator) for line in lines)
    if width > MOST_COLUMNS or width * len(lines) > MOST_CELLS:
        raise InputError(
            f"it has {len(lines)} rows of up to {width} columns; the limits are {MOST_COLUMNS} "
            f"columns and {MOST_CELLS} cells."
        )
    # A full-width first line sets the width for pandas, whatever the titles above the table.
    source = io.StringIO("\n".join([separator * (width - 1) or '""', *lines]))
    try:
        table = pd.read_csv(
            source,
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise InputError(f"it is not a table ({str(error).strip()}). Is a quote open?") from error
    return table.iloc[1:]


def _separator(lines: list[str]) -> str:
    """Choose the separator that splits most lines alike. A comma may be a decimal mark."""
    scores = {}
    for separator, weight in (("\t", 1.5), (";", 1.5), ("|", 1.5), (",", 1.0)):
        try:
            rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error as error:
            raise InputError(f"it is not a table ({error}).") from error
        scores[separator] = weight * widths.total() + 0.01 * max(widths.values(), default=0)
    return max(reversed(scores), key=scores.__getitem__)
