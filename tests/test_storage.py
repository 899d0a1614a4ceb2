import json

import numpy as np
import pytest

from rsr_pyomo.errors import InputError
from rsr_pyomo.extras import require
from rsr_pyomo.storage import read_json, replacing, with_header, without_header, write_json


def test_round_trip_is_exact(tmp_path):
    path = tmp_path / "new folder" / "state.json"
    write_json(path, "state", {"x": np.array([0.1, 1 / 3]), "n": np.int64(2), "name": "Δp"})
    assert read_json(path, "state") == {"x": [0.1, 1 / 3], "n": 2, "name": "Δp"}
    assert list(json.loads(path.read_text()).items())[:2] == [("format", 1), ("kind", "state")]


@pytest.mark.parametrize(
    "content, message",
    [
        (None, "Cannot read"),
        (b'{"format": 1, "ki', "damaged"),
        (b"\x89PNG\xff", "damaged"),
        (b"[1]", "not a saved state"),
        (b'{"format": "1", "kind": "state"}', "not a saved state"),
        (b'{"format": 1, "kind": "controller"}', "holds a saved controller"),
        (b'{"format": 2, "kind": "state"}', "newer format 2"),
    ],
)
def test_bad_files_are_explained(tmp_path, content, message):
    path = tmp_path / "state.json"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_json(path, "state")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("ha")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_unwritable_paths_are_explained(tmp_path):
    (tmp_path / "file").touch()
    for path in tmp_path, tmp_path / "file" / "state.json":
        with pytest.raises(InputError, match="Cannot write"):
            write_json(path, "state", {})


def test_a_missing_extra_says_what_to_install():
    assert require("json", "learn") is json
    with pytest.raises(InputError, match=r'pip install "\.\[learn\]"'):
        require("absent_package.part", "learn")


def test_a_part_of_a_file_has_the_same_header_and_checks():
    stored = with_header("controller", {"time": 1.0})
    assert without_header("controller", stored, "it") == {"time": 1.0}
    with pytest.raises(InputError, match="it holds a saved controller"):
        without_header("estimator", stored, "it")
    with pytest.raises(InputError, match="it is in the newer format 99"):
        without_header("controller", stored | {"format": 99}, "it")
