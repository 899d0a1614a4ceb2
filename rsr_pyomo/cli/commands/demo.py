"""``rsr-pyomo demo``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click


@click.command("demo")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="demo",
    show_default=True,
    help="The folder for the model file, plots, tables and report.",
)
def command(out: Path) -> dict[str, Any]:
    """Analyse and control a starter plant.

    It leaves the plant in the folder as plant.py, to edit; an edited one is never overwritten.
    """
    from rsr_pyomo.cli.demo import run_demo

    return run_demo(out)
