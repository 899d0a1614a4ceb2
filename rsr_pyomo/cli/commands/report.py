"""``rsr-pyomo report``."""

from __future__ import annotations

from pathlib import Path

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli import options
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.output import say


@click.command("report")
@options.model_file
@options.out_option(default="report", help="The folder for index.html.")
@click.option(
    "--vary",
    type=options.NamedOption("NAME=FROM:TO"),
    help="The range for the operating window. By default, half to twice the fresh feeds.",
)
@options.named_values(
    "--limit",
    "limits",
    type=options.RANGE,
    help="A limit of the operating window; one side may be empty. Repeatable.",
)
@click.option("--input", "inputs", metavar="NAME", multiple=True, help="To pair. Repeatable.")
@click.option("--output", "outputs", metavar="NAME", multiple=True, help="To pair. Repeatable.")
@options.start_option
def command(
    file: Path,
    settings: dict[str, str],
    out: Path,
    vary: tuple[str, options.Number, options.Number] | None,
    limits: dict[str, tuple[options.Number | None, options.Number | None]],
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    start: rsr.SteadyState | None,
) -> dict[str, object]:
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
