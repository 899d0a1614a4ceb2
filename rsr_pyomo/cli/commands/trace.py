"""``rsr-pyomo trace``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import NEW_FILE, NamedOption, Number, model_file, start_option
from rsr_pyomo.cli.output import say, write_files


@click.command("trace")
@model_file
@click.option(
    "--vary",
    type=NamedOption("NAME=FROM:TO"),
    required=True,
    multiple=True,
    help="The parameter or specification, and its range.",
)
@click.option("--all", "all_branches", is_flag=True, help="Follow every branch that can be found.")
@start_option
@click.option("--csv", type=NEW_FILE, help="Write every name along the branches as CSV.")
@click.option("--plot", type=NEW_FILE, help="Draw the outputs into a .png, .svg or .pdf file.")
def command(
    file: Path,
    settings: dict[str, str],
    vary: tuple[tuple[str, Number, Number], ...],
    csv: Path | None,
    plot: Path | None,
    **options: Any,
) -> dict[str, object]:
    """Follow the steady state along a parameter.

    It starts from a steady state at FROM, and reports folds, Hopf points and branch points.
    """
    if len(vary) != 1:
        raise click.UsageError("trace varies one parameter; give --vary once.")
    name, first, last = vary[0]
    result = rsr.trace(load_plant(file, settings), name, (first, last), **options)
    say(repr(result))
    write_files(result, csv=csv, plot=plot)
    return {
        "points": [{"kind": point.kind, "values": point} for point in result.points],
        "stopped": result.stopped,
        "end": result.end,
        "warnings": result.warnings,
    }
