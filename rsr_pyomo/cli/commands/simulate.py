"""``rsr-pyomo simulate``."""

from __future__ import annotations

from pathlib import Path

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import NEW_FILE, NamedOption, Number, model_file, start_option
from rsr_pyomo.cli.output import say, write_files


@click.command("simulate")
@model_file
@click.option("--until", required=True, metavar="T", help="The end, such as 5 or '30 min'.")
@click.option(
    "--step",
    "changes",
    type=NamedOption("NAME=VALUE@TIME"),
    multiple=True,
    help="Change a parameter at that time. Repeatable.",
)
@start_option
@click.option("--csv", type=NEW_FILE, help="Write every name over time as CSV.")
@click.option("--plot", type=NEW_FILE, help="Draw the outputs into a .png, .svg or .pdf file.")
def command(
    file: Path,
    settings: dict[str, str],
    until: str,
    changes: tuple[tuple[str, Number, Number], ...],
    start: rsr.SteadyState | None,
    csv: Path | None,
    plot: Path | None,
) -> dict[str, object]:
    """Simulate the plant over time.

    It starts from its initial holdups or conditions if it has any, else from its steady state.
    """
    steps: dict[str, dict[Number, Number]] = {}
    for name, value, time in changes:
        if time in steps.setdefault(name, {}):
            raise click.UsageError(f"{name} is given two steps at time {time}.")
        steps[name][time] = value
    run = rsr.simulate(load_plant(file, settings), until, steps=steps, start=start)
    say(repr(run))
    write_files(run, csv=csv, plot=plot)
    return {"time": run.time, "values": run, "warnings": run.warnings}
