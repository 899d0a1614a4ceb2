"""Standard output: text for people, or one JSON object."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from rsr_pyomo.storage import json_ready

if TYPE_CHECKING:
    from rsr_pyomo import SteadyState

FORMAT = 1


def say(text: object = "") -> None:
    """Print for people; silent under ``--json``."""
    if not click.get_current_context().meta.get("json"):
        click.echo(text)


def show_states(states: Sequence[SteadyState]) -> dict[str, Any]:
    """Print steady states for people, and return their fields for ``--json``."""
    for number, state in enumerate(states, 1):
        say(f"\n({number} of {len(states)}) {state!r}" if len(states) > 1 else repr(state))
    return {
        "states": [
            {"values": state, "stable": state.stable, "eigenvalues": state.eigenvalues + 0j}
            for state in states
        ]
    }


def print_json(status: str, fields: Mapping[str, Any]) -> None:
    """Print the one object of ``--json``."""
    click.echo(
        json.dumps(json_ready({"format": FORMAT, "status": status, **fields}), allow_nan=False)
    )


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Send all that is printed to standard error, even by compiled code and child processes."""
    original = sys.stdout
    original.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        original.flush()
        os.dup2(saved, 1)
        os.close(saved)
