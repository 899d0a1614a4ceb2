"""``rsr-pyomo report``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import NamedOption, bound, by_name, model_file, start_option
from rsr_pyomo.cli.output import say


@click.command("report")
@model_file
@click.option(
    "--out",
    default="report",
    show_default=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for index.html.",
)
@click.option(
    "--vary",
    type=NamedOption("NAME=FROM:TO"),
    help="The range for the operating window. By default, half to twice the fresh feeds.",
)
@click.option(
    "--limit",
    "limits",
    type=NamedOption("NAME=LOW:HIGH", LOW=bound, HIGH=bound),
    multiple=True,
    callback=by_name,
    help="A limit of the operating window; one side may be empty. Repeatable.",
)
@click.option("--input", "inputs", metavar="NAME", multiple=True, help="To pair. Repeatable.")
@click.option("--output", "outputs", metavar="NAME", multiple=True, help="To pair. Repeatable.")
@start_option
def command(
    file: Path,
    settings: dict[str, str],
    out: Path,
    vary: tuple[str, Any, Any] | None,
    limits: dict[str, Any],
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    start: rsr.SteadyState | None,
) -> dict[str, Any]:
    """Write the RSR analysis as a page that works offline.

    It has the flowsheet, streams, stability, Stage 1 numbers, operating window, snowball index
    and suggested pairings.
    """
    page = out / "index.html"
    findings = rsr.write_report(
        load_plant(file, settings),
        page,
        title=file.stem.replace("_", " "),
        vary=vary[0] if vary else None,
        span=vary[1:] if vary else None,
        limits=limits,
        inputs=inputs or None,
        outputs=outputs or None,
        start=start,
    )
    say("\n".join([*findings, f"Wrote {page}."]))
    return {"page": page, "findings": findings}
