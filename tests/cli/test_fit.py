import pytest

MODEL = "models/two_reactions.py"


@pytest.fixture
def runs(tmp_path):
    """Steady states of k1 = 0.7, where c_A = c_Af / (1 + k1 tau), as a spreadsheet saves them."""
    rows = [f"{tau};{1.5 / (1 + 0.7 * tau):.5f}".replace(".", ",") for tau in (2, 5, 10, 20)]
    path = tmp_path / "runs.csv"
    path.write_text("\n".join(["Pilot plant", "TAU;AI-101", "min;mol/m3", *rows]), "utf-16")
    return path


def test_json(cli, runs, tmp_path):
    options = ["--estimate", "k1", "--column", "AI-101=c_A", "--plot", tmp_path / "fit.png"]
    finished = cli("fit", MODEL, runs, *options, "--json")
    assert finished.status == 0
    ((name, estimate),) = finished.json["estimates"].items()
    assert (name, list(estimate)) == ("k1", ["value", "low", "high"])
    assert 0.699 < estimate["low"] < 0.7 < estimate["high"] < 0.701
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_an_undetermined_parameter_has_no_interval(cli, runs):
    options = ["--estimate", "k1", "--estimate", "k2", "--column", "AI-101=c_A", "--json"]
    finished = cli("fit", MODEL, runs, *options)
    assert "do not determine k2" in finished.err
    assert finished.json["estimates"]["k2"]["low"] is None


def test_unknown_columns_are_bad_input(cli, runs):
    finished = cli("fit", MODEL, runs, "--estimate", "k1", "--json")
    assert finished.status == 2
    assert "AI-101" in finished.json["message"]
