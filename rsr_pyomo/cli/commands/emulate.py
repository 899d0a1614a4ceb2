"""``rsr-pyomo emulate``."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path

import click

from rsr_pyomo.cli.options import EXISTING_FILE, load_tags, plant_and_tags


@click.command("emulate")
@plant_and_tags
@click.option("--host", help="Listen on this address, not on the loopback address.")
@click.option("--key", type=EXISTING_FILE, help="The server's private key, if TAGS has security.")
def command(
    file: Path,
    tags: Path,
    settings: dict[str, str],
    speed: float,
    host: str | None,
    key: Path | None,
) -> None:
    """Simulate the plant as an OPC UA server, to try serve on.

    It has the port and the nodes that TAGS names, and runs until it is stopped.
    """
    tag_file = load_tags(file, settings, tags)
    from rsr_pyomo.opcua.emulator import Emulator

    with closing(Emulator(tag_file, host=host, key=key)) as emulator:
        emulator.start()
        click.echo("Listening on {}, port {}. Ctrl-C stops it.".format(*emulator.address), err=True)
        emulator.run(speed)
