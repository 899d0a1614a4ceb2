import json
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import rsr_pyomo as rsr
from models import first_order
from rsr_pyomo.flowsheet.flowsheet import model_of

GRID = {"Da": [0.5, 1.5, 2.0, 4.0], "alpha": [0.0, 1.0]}


@pytest.fixture(scope="module")
def plant():
    return first_order.build()


@pytest.fixture(scope="module")
def serial(plant):
    return rsr.sweep(plant, GRID)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_grid_meets_the_closed_forms_and_marks_what_fails(serial):
    assert list(serial["status"]) == ["ok", "failed"] + ["ok"] * 6
    failed, good = serial.loc[1], serial.drop(1)
    assert np.isnan(failed["x_A"])
    assert "grows without bound" in failed["message"]
    expected = np.where(good["alpha"], 1 - 1 / good["Da"], good["Da"] / (1 + good["Da"]))
    assert list(good["x_A"]) == pytest.approx(expected)
    assert good["stable"].all()


def test_samples_and_a_monte_carlo_closed_loop(plant):
    def error(drawn, seed):
        control = rsr.LinearMPC(
            plant, {"alpha": rsr.Input(0, 0.9)}, track={"S": 1}, horizon=3, period=0.1
        )
        sensors = {"reactor.x[A]": rsr.Sensor(0.01)}
        return {
            "S": rsr.closed_loop(drawn, control, sensors=sensors, seed=seed, until=0.3)["S"][-1]
        }

    samples = pd.DataFrame({"Da": [2, 2, 2, -1], "seed": [1, 2, 1, 1]})
    with ThreadPoolExecutor(1) as pool:
        table = rsr.sweep(plant, samples, task=error, executor=pool)
    assert table["S"][0] == table["S"][2] != table["S"][1]
    assert "Da would be -1" in table["message"][3]


def test_a_process_pool_gives_the_serial_table(plant, serial):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(
            rsr.sweep(plant, GRID, executor=pool), serial, check_exact=True
        )


@pytest.mark.needs("distributed")
def test_dask_gives_the_serial_table_and_each_worker_compiles_once(plant, serial, client):
    pd.testing.assert_frame_equal(rsr.sweep(plant, GRID, executor=client), serial, check_exact=True)

    def identify(plant):
        dae = model_of(plant).dae
        return {"worker": os.getpid(), "model": dae.cached("mark", lambda: os.urandom(8).hex())}

    table = rsr.sweep(
        plant, {"Da": np.linspace(1, 2, 100)}, task=identify, executor=client.get_executor()
    )
    assert os.getpid() not in set(table["worker"])
    assert table.groupby("worker")["model"].nunique().eq(1).all()


@pytest.mark.needs("distributed")
def test_the_command_runs_on_a_dask_scheduler(client):
    command = [
        sys.executable,
        "-c",
        "from rsr_pyomo.cli.main import main; raise SystemExit(main())",
        "sweep",
        first_order.__file__,
    ]
    options = [
        "--vary",
        "Da=0.5:2:4",
        "--set",
        "alpha=1",
        "--dask",
        client.scheduler.address,
        "--json",
    ]
    rows = json.loads(subprocess.check_output([*command, *options], timeout=300))["rows"]
    assert [row["x_A"] for row in rows] == [None, None, pytest.approx(1 / 3), pytest.approx(0.5)]


@pytest.mark.needs("distributed")
def test_a_killed_dask_worker_loses_nothing(plant, serial, client, tmp_path):
    marker = tmp_path / "killed"

    def fragile(plant):
        if plant.parameters["Da"] == 2 and not marker.exists():
            marker.touch()
            os._exit(1)
        return rsr.steady_state(plant)

    table = rsr.sweep(plant, GRID, task=fragile, outputs=["x_A"], executor=client)
    assert marker.exists()
    pd.testing.assert_frame_equal(table, serial[table.columns], check_exact=True)


def test_an_interrupted_sweep_resumes_from_its_file(plant, serial, tmp_path):
    path, calls = tmp_path / "sweep.csv", []

    def counted(plant):
        calls.append(plant.parameters["Da"])
        if len(calls) == 6:
            raise KeyboardInterrupt
        return rsr.steady_state(plant)

    options = {"task": counted, "outputs": ["x_A", "S", "p_B", "y_B"], "out": path}
    with pytest.raises(KeyboardInterrupt):
        rsr.sweep(plant, GRID, **options)
    assert list(pd.read_csv(path)["format"]) == [1] * 5
    pd.testing.assert_frame_equal(rsr.sweep(plant, GRID, **options), serial, check_exact=True)
    assert calls[6:] == [0.5, 2, 4, 4]  # one to confirm the plant, then the rest
    assert len(pd.read_csv(path)) == 8


def test_a_changed_parameter_is_seen_though_the_first_point_hides_it(plant, tmp_path):
    options = {"task": lambda p, n: {"y": n * p.parameters["alpha"]}, "out": tmp_path / "s.csv"}
    rsr.sweep(plant, {"n": [0, 1]}, **options)
    with pytest.raises(rsr.InputError, match="a parameter differs"):
        rsr.sweep(plant.copy({"alpha": 0.9}), {"n": [0, 1]}, **options)


def test_a_sweep_over_texts_and_lists_resumes(plant, tmp_path):
    def task(plant, tag, weights):
        if not tag:
            raise rsr.SolveError("-1 is too small")
        return {"length": len(tag)}

    values = {"tag": ["007", "=a", "NA", ""], "weights": [[1, 2], None, True]}
    first, again = (rsr.sweep(plant, values, task=task, out=tmp_path / "s.csv") for _ in range(2))
    pd.testing.assert_frame_equal(first, again)


@pytest.mark.filterwarnings("error")
def test_a_resumed_sweep_has_the_very_bits_of_a_fresh_one(plant, tmp_path):
    random = np.random.default_rng(0)
    drawn = random.uniform(-1, 1, 400) * 10.0 ** random.integers(-300, 300, 400)
    numbers = [x for x in drawn.tolist() if float(f"{x:.16g}") != x][:60]  # all 17 digits count
    numbers += [0.1 + 0.2, -0.0, 5e-324, 1.7976931348623157e308, np.inf]
    solved = []

    def task(plant, k):
        solved.append(k)
        if k == 1:
            raise rsr.SolveError("This leaves a gap in every column.")
        return {"y": numbers[k], "-y": -numbers[k], "count": k}

    values = {"k": range(len(numbers))}
    fresh, resumed = (rsr.sweep(plant, values, task=task, out=tmp_path / "s.csv") for _ in range(2))
    assert len(numbers) == 65 and solved == [*values["k"], 0]
    pd.testing.assert_frame_equal(fresh, resumed, check_exact=True)
    for name in ("y", "-y"):
        assert fresh[name].to_numpy().tobytes() == resumed[name].to_numpy().tobytes()


def test_an_executor_that_is_broken_from_the_start_is_reported(plant):
    class Broken(Executor):
        def submit(self, *arguments):
            raise BrokenExecutor

    with pytest.raises(rsr.SolveError, match="A worker died"):
        rsr.sweep(plant, {"Da": [2]}, executor=Broken())


def test_a_file_of_another_sweep_is_left_alone(plant, tmp_path):
    path = tmp_path / "sweep.csv"
    rsr.sweep(plant, {"Da": [2, 3]}, out=path)
    before = path.read_bytes()
    for other, values, message in (
        (plant, {"Da": [2, 4]}, "other values"),
        (plant, {"beta": [0, 0.1]}, "not a sweep over these names"),
        (plant.copy({"alpha": 0.9}), {"Da": [2, 3]}, "another plant"),
    ):
        with pytest.raises(rsr.InputError, match=message):
            rsr.sweep(other, values, out=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"Daa": [1]}, {}, "Did you mean 'Da'"),
        ({"Da": []}, {}, "no points"),
        ({"Da": 2}, {}, "must be a list"),
        ({"Da": [np.nan]}, {}, "finite"),
        ({"Da": [1]}, {"outputs": ["xA"]}, "Did you mean 'x_A'"),
        ({"Da": [1]}, {"executor": 2}, "must be an Executor"),
        (dict.fromkeys(["Da", "alpha", "beta"], range(1000)), {}, "the most is"),
    ],
)
def test_bad_input_is_refused_before_any_work(plant, values, options, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.sweep(plant, values, **options)
