"""``rsr-pyomo solve``."""

from __future__ import annotations

from pathlib import Path

import click

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import model_file, save_option, solver_option, start_option
from rsr_pyomo.cli.output import say, show_states


@click.command("solve")
@model_file
@click.option("--all", "find_all", is_flag=True, help="Seek every steady state.")
@start_option
@save_option
@solver_option
def command(
    file: Path,
    settings: dict[str, str],
    find_all: bool,
    start: rsr.SteadyState | None,
    save: Path | None,
    solver: str,
) -> dict[str, object]:
    """Find a steady state, or all that can be found."""
    if find_all and (start is not None or save or solver != "rsr_ipopt"):
        raise click.UsageError("--all cannot be combined with --start, --save or --solver.")
    plant = load_plant(file, settings)
    if find_all:
        states = rsr.steady_states(plant)
        if not states:
            raise rsr.SolveError("No steady state was found.")
        say(f"Steady states found: {len(states)}. A search is no proof that there are no others.")
        return show_states(states)
    return show_states([rsr.steady_state(plant, start=start, solver=solver)], save)
