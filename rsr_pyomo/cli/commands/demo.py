"""``rsr-pyomo demo``."""

from __future__ import annotations

from pathlib import Path

import click

from rsr_pyomo.cli.options import out_option


@click.command("demo")
@out_option(default="demo", help="The folder for the model file, plots, tables and report.")
def command(out: Path) -> dict[str, object]:
    """Analyse and control a starter plant.

    It leaves the plant in the folder as plant.py, to edit; an edited one is never overwritten.
    """
    from rsr_pyomo.cli.demo import run_demo

    return run_demo(out)
