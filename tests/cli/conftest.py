import textwrap

import pytest


@pytest.fixture
def model_file(tmp_path):
    """Write a model file with the given text."""

    def write(text):
        path = tmp_path / "my plant.py"
        path.write_text(textwrap.dedent(text).lstrip(), encoding="utf-8")
        return path

    return write
