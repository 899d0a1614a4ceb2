"""Warnings reach a script through the JSON, and a person once through standard error."""

import json

import pytest

from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant

pytestmark = pytest.mark.filterwarnings("always")
PLANT = "models/first_order.py"


@pytest.mark.parametrize("doubts", [[], ["A doubt."]])
@pytest.mark.parametrize("command", [["solve"], ["solve", "--all"], ["simulate", "--until", "1"]])
def test_json_carries_each_warning(cli, monkeypatch, command, doubts):
    monkeypatch.setattr(CompiledPlant, "doubts", lambda *_, **__: doubts)
    done = cli(*command, PLANT, "--json")
    output = json.loads(done.out)
    assert output["warnings"] == doubts
    assert all(state["warnings"] == doubts for state in output.get("states", ()))
    assert done.err.count("Warning: ") == len(doubts)


def test_a_failure_keeps_the_warnings_before_it(cli, model_file):
    path = model_file("import warnings\nfor _ in 1, 2: warnings.warn('Old data.')")
    done = cli("solve", path, "--json")
    assert done.status == 2 and json.loads(done.out)["warnings"] == ["Old data."]
    assert done.err.count("Old data.") == 1
