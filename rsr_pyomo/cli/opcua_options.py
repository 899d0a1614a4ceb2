"""What the two commands share. It imports nothing heavy, since ``--help`` loads it."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import EXISTING_FILE, model_file
from rsr_pyomo.extras import require

if TYPE_CHECKING:
    from rsr_pyomo.opcua.tag_file import TagFile


def _speed(_: click.Context, __: click.Parameter, speed: float) -> float:
    if not 0 < speed < math.inf:
        raise click.BadParameter("It must be a finite number above 0.")
    return speed


def plant_and_tags(command: Any) -> Any:
    """Add FILE, TAGS, ``--set`` and ``--speed``."""
    command = click.option(
        "--speed",
        default=1.0,
        callback=_speed,
        help="For trials: the plant runs this many times faster than real time.",
    )(command)
    return model_file(click.argument("tags", type=EXISTING_FILE)(command))


def load_tags(file: Path, settings: dict[str, str], tags: Path) -> TagFile:
    require("asyncua", "opcua")
    from rsr_pyomo.opcua.tag_file import TagFile

    return TagFile(tags, load_plant(file, settings))
