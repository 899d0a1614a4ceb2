"""Find the header, the units and the data rows in a grid of cells."""

from __future__ import annotations

import re
from dataclasses import dataclass

import pandas as pd

from rsr_pyomo.data.cells import is_value, refuse, tidy
from rsr_pyomo.data.files import MOST_CELLS
from rsr_pyomo.errors import InputError

_ROWS_SEARCHED = 200
_TIME = re.compile(
    r"(?i:(?:elapsed|sample|local|utc|run)?[ _]?(?:date[ _/&]*)?(?:time[ _]?(?:stamp)?|date)"
    r"(?:[ _](?:utc|local))?|elapsed|zeit|zeitstempel|datum|uhrzeit|temps|tiempo|fecha|tijd)|t"
)
_TIME_UNIT = re.compile(r"(?i)ms|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?")
_UNIT_WORD = (
    r"(?:[kmMGµμnc]?(?:mol|g|m|L|l|J|W|Pa|bar[ag]?|cal|s)|K|°\s?[CF]|(?i:deg ?[CF]|psi[ag]?)|C|"
    r"h|hr|min|sec|d|t|lb|lbmol|gal|gpm|ft|atm|mmHg|ppm|rpm|Nm|%|wt|M|1)"
)
_UNIT = re.compile(rf"{_UNIT_WORD}(?:[-^*/. ()\d]+(?:{_UNIT_WORD})?)*")
_SUMMARY = re.compile(
    r"(?i)(?:grand )?(?:totals?|sum|average|avg|mean|min(?:imum)?|max(?:imum)?):?"
)


@dataclass
class Table:
    """The data rows under their column names, and the units that the file states."""

    cells: pd.DataFrame
    units: dict[str, str]


def is_time_name(name: str, unit: str | None = None) -> bool:
    """Tell whether a heading names time. ``T`` is a temperature, unless its unit says otherwise."""
    return bool(_TIME.fullmatch(name) or (name == "T" and _TIME_UNIT.fullmatch(unit or "")))


def split_heading(heading: str) -> tuple[str, str | None]:
    """Split ``T [K]`` or ``T (K)`` into name and unit. In ``flow[A]``, the bracket is an index."""
    for pattern in (
        r"(.+?) ?\((.*)\)",
        r"(.+?)(?: |(?<=\]))\[([^][]*)\]",
        r"(.+?)(?:,| /| in) (.+)",
    ):
        if (found := re.fullmatch(pattern, heading)) and (
            heading[-1] in ")]" or _is_unit(found[2])
        ):
            return found[1], _unit(found[2])
    found = re.fullmatch(r"(.+?)[ _/[]([a-zA-Z]+)]?", heading)
    if found and _TIME_UNIT.fullmatch(found[2]) and _TIME.fullmatch(found[1]):
        return found[1], found[2]
    if _TIME_UNIT.fullmatch(heading) and len(heading) > 3:
        return "time", heading
    return heading, None


def _unit(text: str) -> str | None:
    """Strip the brackets from a unit; give None for the marks of a plain number."""
    text = text[1:-1] if re.fullmatch(r"\[.*\]|\([^()]*\)", text) else text
    return None if text.strip() in ("", "-", "1") else text.strip()


def _is_unit(text: str) -> bool:
    unit = _unit(text)
    return unit is None or bool(_UNIT.fullmatch(unit) or _TIME_UNIT.fullmatch(unit))


def find_table(grid: pd.DataFrame, time: str | None) -> Table | None:
    """Find the table, or return None if the grid has no header with numbers below it."""
    grid = grid[(grid != "").any(axis=1)]
    top = {
        row: [tidy(cell) for cell in cells]
        for row, *cells in grid.head(_ROWS_SEARCHED).itertuples()
    }
    top = {row: cells for row, cells in top.items() if any(cells)}
    data = [row for row, cells in top.items() if _holds_values(cells)]
    if not data:
        return None
    filled = {row: sum(map(bool, cells)) for row, cells in top.items()}
    usual = sorted(filled[row] for row in data)[len(data) // 2]
    # One heading may be missing, as above the row numbers that pandas writes.
    width = max(usual - 1, min(2, max(filled.values())))
    headings: list[int] = []
    for row, cells in top.items():
        if row not in data:
            if filled[row] >= width or (headings and all(map(_is_unit, cells))):
                headings.append(row)
        elif headings and max(filled[other] for other in (row, *headings)) >= usual:
            break
    else:
        return None
    header, units_row = _header_and_units({row: top[row] for row in headings}, time)
    body = grid.loc[max(header, units_row or 0) + 1 :]
    body = body.drop(
        [other for other in headings if other in body.index and _described(top[other])]
    )
    return _named(body, top[header], top[units_row] if units_row else None, header)


def _holds_values(cells: list[str]) -> bool:
    """Tell a row of data from a title, a header, a row of units or a comment."""
    values = [cell for cell in cells if is_value(cell)]
    if set(values) == {"1"} and all(map(_is_unit, cells)) and any(map(_unit, cells)):
        return False  # a row of units, with 1 for a ratio
    return bool(values) and not cells[0].startswith("# ")


def _described(cells: list[str]) -> bool:
    """Tell a row of descriptions under the header from a first data row of bad cells."""
    return len(set(cells) - {""}) > 1


def _header_and_units(rows: dict[int, list[str]], time: str | None) -> tuple[int, int | None]:
    """Choose, among the rows above the data, the row of names and any row of units."""

    def unit_share(row: int) -> float:
        cells = [cell for cell in rows[row] if cell and not _TIME.fullmatch(cell)]
        return sum(map(_is_unit, cells)) / max(len(cells), 1)

    def names_time(row: int) -> bool:
        parts = map(split_heading, rows[row])
        return any(
            name.lower() == time.lower() if time else is_time_name(name) for name, _ in parts
        )

    order = list(rows)
    named = [row for row in order if row == order[0] or unit_share(row) < 0.5]
    header = ([row for row in named if names_time(row)] or named)[-1]
    below = [row for row in order if row > header and unit_share(row) >= 0.3]
    return header, max(below, key=unit_share, default=None)


def _named(body: pd.DataFrame, headings: list[str], units: list[str] | None, header: int) -> Table:
    """Name the columns of the data rows, and collect their units; `header` is a row number."""
    # Joined exports repeat the header, and spreadsheets end with totals.
    first = body.iloc[:, next(place for place, heading in enumerate(headings) if heading)]
    words = first[first.map(lambda cell: isinstance(cell, str) and not cell[:1].isdigit())]
    for row in words.index:
        cells = [tidy(cell) for cell in body.loc[row]]
        lead = next(filter(None, cells), "")
        if cells in (headings, units) or _SUMMARY.fullmatch(lead) or lead.startswith("# "):
            body = body.drop(row)
    columns, stated = {}, {}
    for place, heading in enumerate(headings):
        column = body.iloc[:, place]
        if not heading:
            filled = {row: cell for row, cell in column.items() if cell != ""}
            stray = next((row for row, cell in filled.items() if is_value(tidy(cell))), None)
            if stray is not None and place > 0:
                cause = f"has no heading in row {header}. Are decimal commas also separators?"
                raise refuse(stray, f"number {place + 1}", filled[stray], cause)
            if stray is None or tidy(filled[stray]).isdigit():  # empty, or row numbers
                continue
        name, unit = split_heading(heading.removeprefix("# ") or "time")
        if name in columns:
            name = heading  # as in "flow (A)" and "flow (B)"
        if name in columns:
            raise InputError(f"row {header}: two columns are named {name!r}. Rename one.")
        columns[name] = column
        if unit := unit or (units and _unit(units[place])) or None:
            stated[name] = unit
    return _widened(Table(pd.DataFrame(columns), stated))


def _widened(table: Table) -> Table:
    """Give each tag a column, if the file has a row for each time, tag and value."""

    def column(pattern: str) -> pd.Series | None:
        names = [name for name in table.cells.columns if re.fullmatch(pattern, name, re.I)]
        return table.cells[names[0]] if names else None

    tags, values = column("tag ?_?(?:name)?|name|variable"), column("value")
    times = [name for name in table.cells.columns if is_time_name(name)]
    if tags is None or values is None or not times:
        return table
    if tags.nunique() * len(tags) > MOST_CELLS:
        raise InputError(f"its {tags.nunique()} tags would need more than {MOST_CELLS} cells.")
    if (quality := column("quality|status")) is not None:
        values = values.mask(quality.astype(str).str.lower().str.startswith("bad"), "")
    columns = {name: table.cells[name] for name in times}
    units, stated = column("units?|uom"), {n: u for n, u in table.units.items() if n in times}
    for tag in tags.unique():
        name, rows = tidy(tag), tags == tag
        if name in columns:
            raise refuse(rows.idxmax(), "tag", tag, "is a second spelling of a name above it.")
        columns[name] = values.where(rows, "")
        own = set() if units is None else {_unit(tidy(unit)) for unit in units[rows].unique()}
        if len(own - {None}) > 1:
            raise InputError(f"the tag {name!r} is given in more than one unit.")
        if unit := next(filter(None, own), None):
            stated[name] = unit
    return Table(pd.DataFrame(columns), stated)
