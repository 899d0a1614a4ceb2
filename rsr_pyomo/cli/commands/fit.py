"""``rsr-pyomo fit``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import EXISTING_FILE, NEW_FILE, NamedOption, model_file, named_values
from rsr_pyomo.cli.output import say, write_files


@click.command("fit")
@model_file
@click.argument("data", type=EXISTING_FILE, nargs=-1, required=True)
@click.option(
    "--estimate",
    metavar="NAME",
    multiple=True,
    required=True,
    help="A parameter, or a state whose initial value is unknown. Repeatable.",
)
@named_values(
    "--noise",
    type=NamedOption("NAME=DEVIATION"),
    help="The standard deviation of each measured name; by default they are estimated.",
)
@click.option(
    "--loss",
    type=click.Choice(["squares", "huber", "cauchy"]),
    default="squares",
    help="huber and cauchy resist outliers.",
)
@click.option("--plot", type=NEW_FILE, help="Draw the fit and its residuals into a file.")
@named_values(
    "--column",
    "names",
    type=NamedOption("HEADING=NAME", NAME=str),
    help="The model's name for a column, such as a tag. Repeatable.",
)
@click.option("--time", metavar="HEADING", help="The time column, if it is not found.")
@click.option("--sheet", help="The Excel sheet, if several hold data.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The mark in 1,234.")
@click.option("--day-first/--month-first", default=None, help="The order in 01/02/2025.")
@click.option(
    "--repeats",
    type=click.Choice(["mean", "first", "last"]),
    help="What to keep where rows of one time disagree.",
)
@click.option("--encoding", help="For text that is not UTF-8, UTF-16 or Windows-1252.")
def command(
    file: Path,
    settings: dict[str, str],
    data: tuple[Path, ...],
    estimate: tuple[str, ...],
    noise: dict[str, float],
    loss: str,
    plot: Path | None,
    **reading: Any,
) -> dict[str, object]:
    """Estimate parameters from CSV or Excel data, a file for each experiment.

    Columns are named as in the model. With a time column a file is one run; without, each row is
    a steady state.
    """
    plant = load_plant(file, settings)
    tables = [rsr.read_data(path, **reading) for path in data]
    result = rsr.fit(plant, tables, estimate, noise=noise or None, loss=loss)
    say(repr(result))
    if len(result) > 1:
        say(f"\nCorrelation\n{result.correlation.round(3).to_string()}")
    write_files(result, plot=plot)
    estimates = result.to_pandas()[["value", "low", "high"]].to_dict("index")
    return {"estimates": estimates, "warnings": result.warnings}
