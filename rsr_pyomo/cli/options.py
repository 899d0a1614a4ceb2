"""Arguments that several commands share, and the reading of ``NAME=...`` values."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import click

import rsr_pyomo as rsr


def number(text: str) -> float | str:
    """Read a finite number. One with a unit, such as "3 min", is left for the flowsheet."""
    try:
        value = float(text)
    except ValueError:
        if re.match(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*(?![eE][-+\d])[^\d\s.,=:@]", text):
            return text
        raise ValueError(f"{text!r} is not a number") from None
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number")
    return value


def count(text: str) -> int:
    """Read a positive whole number."""
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(f"{text!r} is not a positive whole number")
    return int(text)


def bound(text: str) -> float | str | None:
    """Read a limit; an empty or infinite one is None."""
    return None if text.lower().lstrip("+-") in ("", "inf") else number(text)


class NamedOption(click.ParamType):
    """A value of a form such as ``NAME=FROM:TO``, read into the tuple ``(name, from, to)``.

    Each part is a `number`, unless a keyword names another reader: ``COUNT=count``.
    """

    def __init__(self, form: str, **readers: Any) -> None:
        self.name = form
        parts = re.findall(r"([=:@])(\w+)", form)
        self._readers = [readers.get(part, number) for _, part in parts]
        field = "([^:@]*)" if len(parts) > 1 else "(.*)"
        self._pattern = "([^=]*)" + "".join(separator + field for separator, _ in parts)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, tuple):
            return value
        match = re.fullmatch(self._pattern, value)
        if not match or not match[1].strip():
            self.fail(f"{value!r} does not have the form {self.name}.", param, ctx)
        name, *texts = (part.strip() for part in match.groups())
        try:
            return (name, *(read(text) for read, text in zip(self._readers, texts, strict=True)))
        except ValueError as error:
            self.fail(f"in {value!r}, {error}.", param, ctx)


def by_name(_: click.Context, param: click.Parameter, values: Any) -> dict[str, Any]:
    """Collect a repeated `NamedOption` option into a dictionary; for use as its ``callback``."""
    collected: dict[str, Any] = {}
    for name, *parts in values:
        if name in collected:
            raise click.BadParameter(f"{name} is given twice.", param=param)
        collected[name] = parts[0] if len(parts) == 1 else tuple(parts)
    return collected


EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)


def model_file(command: Any) -> Any:
    """Add FILE and ``--set``, as the arguments `file` and `settings` of `load_plant`."""
    command = click.option(
        "--set",
        "settings",
        type=NamedOption("NAME=VALUE", VALUE=str),
        multiple=True,
        callback=by_name,
        help="Set a parameter or specification, or else a keyword of build(). Repeatable.",
    )(command)
    return click.argument("file", type=EXISTING_FILE)(command)


def _load_state(_: click.Context, __: click.Parameter, path: Path | None) -> Any:
    return None if path is None else rsr.SteadyState.load(path)


start_option = click.option(
    "--start", type=EXISTING_FILE, callback=_load_state, help="Start from a state saved by --save."
)
save_option = click.option("--save", type=NEW_FILE, help="Save the state as JSON, for --start.")
solver_option = click.option(
    "--solver",
    type=click.Choice(["rsr_ipopt", "ipopt"]),
    default="rsr_ipopt",
    help="IPOPT in this process (the default), or an executable.",
)
