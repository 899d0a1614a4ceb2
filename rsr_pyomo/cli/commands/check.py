"""``rsr-pyomo check``."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import model_file
from rsr_pyomo.cli.output import say


@click.command("check")
@model_file
def command(file: Path, settings: dict[str, str]) -> dict[str, object]:
    """Check degrees of freedom, index and scaling."""
    diagnosis = rsr.check(load_plant(file, settings))
    say(repr(diagnosis))
    return {"diagnosis": dataclasses.asdict(diagnosis)}
