"""Arguments that several commands share, and the reading of ``NAME=...`` values.

It imports nothing heavy, since ``--help`` loads it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.extras import require

if TYPE_CHECKING:
    from rsr_pyomo.opcua.tag_file import TagFile

Command = Callable[..., object]
Number = float | str


def number(text: str) -> Number:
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


def bound(text: str) -> Number | None:
    """Read a limit; an empty or infinite one is None."""
    return None if text.lower().lstrip("+-") in ("", "inf") else number(text)


class NamedOption(click.ParamType):
    """A value of a form such as ``NAME=FROM:TO``, read into the tuple ``(name, from, to)``.

    Each part is a `number`, unless a keyword names another reader: ``COUNT=count``.
    """

    def __init__(self, form: str, **readers: Callable[[str], object]) -> None:
        self.name = form
        parts = re.findall(r"([=:@])(\w+)", form)
        self._readers = [readers.get(part, number) for _, part in parts]
        field = "([^:@]*)" if len(parts) > 1 else "(.*)"
        self._pattern = "([^=]*)" + "".join(separator + field for separator, _ in parts)

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple:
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


def _collect(_: click.Context, param: click.Parameter, values: list[tuple]) -> dict[str, object]:
    collected = {}
    for name, *parts in values:
        if name in collected:
            raise click.BadParameter(f"{name} is given twice.", param=param)
        collected[name] = parts[0] if len(parts) == 1 else tuple(parts)
    return collected


named_values = partial(click.option, multiple=True, callback=_collect)
"""Declares an option whose type is a `NamedOption`. It is repeated, and gives a dictionary."""

EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
RANGE = NamedOption("NAME=LOW:HIGH", LOW=bound, HIGH=bound)


def model_file(command: Command) -> Command:
    """Add FILE and ``--set``, as the arguments `file` and `settings` of `load_plant`."""
    form = NamedOption("NAME=VALUE", VALUE=str)
    text = "Set a parameter or specification, or else a keyword of build(). Repeatable."
    command = named_values("--set", "settings", type=form, help=text)(command)
    return click.argument("file", type=EXISTING_FILE)(command)


def _speed(_: click.Context, __: click.Parameter, speed: float) -> float:
    if not 0 < speed < math.inf:
        raise click.BadParameter("It must be a finite number above 0.")
    return speed


def plant_and_tags(command: Command) -> Command:
    """Add FILE, TAGS, ``--set`` and ``--speed``."""
    text = "For trials: the plant runs this many times faster than real time."
    command = click.option("--speed", default=1.0, callback=_speed, help=text)(command)
    return model_file(click.argument("tags", type=EXISTING_FILE)(command))


def load_tags(file: Path, settings: dict[str, str], tags: Path) -> TagFile:
    """Build the plant of a model file, and read the tag file that goes with it."""
    require("asyncua", "opcua")
    from rsr_pyomo.opcua.tag_file import TagFile

    return TagFile(tags, load_plant(file, settings))


def _load_state(_: click.Context, __: click.Parameter, path: Path | None) -> rsr.SteadyState | None:
    return None if path is None else rsr.SteadyState.load(path)


start_option = click.option(
    "--start", type=EXISTING_FILE, callback=_load_state, help="Start from a state saved by --save."
)
save_option = click.option("--save", type=NEW_FILE, help="Save the state as JSON, for --start.")
out_option = partial(click.option, "--out", type=FOLDER, show_default=True)
solver_option = click.option(
    "--solver",
    type=click.Choice(["rsr_ipopt", "ipopt"]),
    default="rsr_ipopt",
    help="IPOPT in this process (the default), or an executable.",
)
