import pickle
import subprocess
import sys

import click
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsr_pyomo as rsr
from rsr_pyomo.cli.model_file import load_plant
from rsr_pyomo.cli.options import NamedOption, count

FIRST_ORDER = "models/first_order.py"
LINE = """
    import os
    import pyomo.environ as pyo

    print("loading")

    def build(a=100, offset=0, negate=False, **others):
        os.write(1, b"building")
        m = pyo.ConcreteModel()
        m.a = pyo.Param(initialize=2, mutable=True)
        m.x = pyo.Var(initialize=1)
        m.c = pyo.Constraint(expr=m.x == (-m.a if negate else m.a) + offset + sum(others.values()))
        m.undefined = pyo.Expression(expr=pyo.log(m.x - 1000))
        return m
"""


def test_help_lists_the_commands_without_heavy_imports():
    script = (
        "import atexit, sys; from rsr_pyomo.cli.main import main;"
        "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); main(['--help'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0
    assert {"check", "solve", "simulate", "optimize"} <= set(done.stdout.split())
    heavy = {"numpy", "casadi", "pandas", "matplotlib", "pyomo.environ"}
    assert not heavy & set(done.stderr.split())


def test_version_names_the_solvers(cli, monkeypatch):
    monkeypatch.setenv("RSR_IPOPT", sys.executable)
    done = cli("--version")
    assert done.status == 0 and "CasADi" in done.out and sys.executable in done.out
    monkeypatch.setenv("RSR_IPOPT", "nowhere")
    assert "executable: none" in cli("--version").out


@pytest.mark.parametrize(
    "settings, x",
    [([], 2), (["a=5"], 5), (["offset=1", "a=5"], 6), (["negate=true"], -2), (["other=7"], 9)],
)
def test_set_prefers_parameters_and_json_stays_clean(cli, model_file, settings, x):
    done = cli("solve", model_file(LINE), "--json", *(f"--set={text}" for text in settings))
    (state,) = done.json["states"]
    assert (done.status, done.json["format"], done.json["status"]) == (0, 1, "ok")
    assert (state["values"]["x"], state["values"]["undefined"]) == (pytest.approx(x), None)
    assert (state["stable"], state["eigenvalues"]) == (None, [])
    assert "loading" in done.err and "building" in done.err


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["solv"], "solve"),
        (["solve", "absent.py"], "absent.py"),
        (["solve", FIRST_ORDER, "--sett", "Da=2"], "--set"),
        (["solve", FIRST_ORDER, "--set", "Da"], "NAME=VALUE"),
        (["solve", FIRST_ORDER, "--set", "alfa=1"], "Did you mean 'alpha'"),
        (["solve", FIRST_ORDER, "--set", "Da=nan"], "Da must be a finite number"),
        (["solve", FIRST_ORDER, "--set", "Da=-1"], "Da"),
        (["solve", FIRST_ORDER, "--set", "x_A=0.5"], "x_A"),
        (["solve", FIRST_ORDER, "--set", "Da=2", "--set", "Da=3"], "twice"),
        (["solve", FIRST_ORDER, "--start", FIRST_ORDER], "not a JSON file"),
        (["solve", FIRST_ORDER, "--all", "--solver", "ipopt"], "--all"),
        (["simulate", FIRST_ORDER, "--until", "-1"], "until"),
        (["simulate", FIRST_ORDER, "--until", "1", "--step", "Da=3"], "NAME=VALUE@TIME"),
        (["simulate", FIRST_ORDER, "--until", "1", "--step=Da=3@0", "--step=Da=4@0"], "two steps"),
        (["optimize", FIRST_ORDER, "--free", "Da=1:2"], "one objective"),
        (["optimize", FIRST_ORDER, "--maximize", "S", "--free", "Da=2:1"], "reversed"),
        (["optimize", FIRST_ORDER, "--maximize", "S", "--free", "Da=1,5:2"], "not a number"),
    ],
)
def test_bad_input_gives_status_2_and_a_message(cli, arguments, message):
    done = cli(*arguments, "--json")
    assert (done.status, done.json["format"], done.json["status"]) == (2, 1, "failed")
    assert message in done.json["message"] and message in done.err
    assert "Traceback" not in done.err


@pytest.mark.parametrize(
    "text, message",
    [
        ("def build(:", "line 1"),
        ("plant = 1", "needs a function build"),
        ("def build(): pass", "returns nothing"),
        ("def build(): return 3", "Flowsheet or a Pyomo model"),
        ("def build(size): pass", "--set size="),
        ("raise SystemExit(0)", "ended the program"),
        ("def build():\n    return 1 / 0", "my plant.py, line 2: ZeroDivisionError"),
        ("import rsr_pyomo as rsr\nrsr.Flowsheet(3)", "my plant.py, line 2: A flowsheet takes"),
    ],
)
def test_a_faulty_model_file_is_bad_input(cli, model_file, text, message):
    done = cli("check", model_file(text))
    assert (done.status, done.out) == (2, "")
    assert message in done.err and "Traceback" not in done.err
    assert "Traceback" in cli("check", model_file(text), "--debug").err


def test_an_interrupt_ends_quietly(cli, model_file):
    done = cli("solve", model_file("raise KeyboardInterrupt"), "--json")
    assert (done.status, done.json["message"]) == (130, "Interrupted.")


def test_a_file_may_import_its_neighbours_and_its_plant_travels(model_file, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "plant_constants.py").write_text("FACTOR = 3")
    file = model_file(
        """
        from models.first_order import build as first_order
        from plant_constants import FACTOR

        def scaled(v):
            return FACTOR * v["Da"]

        def build():
            plant = first_order()
            plant.output("scaled", scaled)
            return plant
        """
    )
    plant = pickle.loads(pickle.dumps(load_plant(file, {"Da": "4"})))
    assert rsr.steady_state(plant)["scaled"] == 12


def test_named_values():
    span = NamedOption("NAME=FROM:TO:COUNT", COUNT=count)
    assert span("feed.flow[A] = -1e-3:3 kmol/min:5") == ("feed.flow[A]", -1e-3, "3 kmol/min", 5)
    for text in "a=1:2", "=1:2:3", "a=1:2:0", "a=1:inf:3", "a=1:2:3:4", "a=1..5:2:3":
        with pytest.raises(click.BadParameter):
            span(text)


@given(st.text("a=:@1.e- ²٣\n", max_size=12))
def test_any_text_is_read_or_refused(text):
    try:
        name, _, _, number = NamedOption("NAME=FROM:TO:COUNT", COUNT=count)(f"a={text}")
    except click.BadParameter as error:
        assert repr(f"a={text}") in error.message
    else:
        assert name == "a" and number >= 1
