import json
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import pytest

from rsr_pyomo.cli.main import main


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        """Standard output, which must be one object of strict JSON."""
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capfd, monkeypatch):
    """Run the command line from the project's root: ``cli("solve", "models/first_order.py")``."""
    monkeypatch.chdir(Path(__file__).parents[2])
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Finished(stop.value.code, *capfd.readouterr())

    return run


@pytest.fixture
def model_file(tmp_path):
    """Write a model file with the given text."""

    def write(text):
        path = tmp_path / "my plant.py"
        path.write_text(textwrap.dedent(text).lstrip(), encoding="utf-8")
        return path

    return write
