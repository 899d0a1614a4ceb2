"""Many independent solves, here or on any Executor."""

from __future__ import annotations

import inspect
import math
import threading
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from contextlib import closing
from itertools import product
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from rsr_pyomo.analysis.steady.states import steady_state
from rsr_pyomo.analysis.sweep.checkpoint import RESERVED, Row, SweepFile
from rsr_pyomo.arguments import name_list
from rsr_pyomo.errors import InputError, RsrError, SolveError, listed, unknown_name
from rsr_pyomo.executors import as_executor, unpacked
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, Plant, as_flowsheet, model_of
from rsr_pyomo.results.base import Result
from rsr_pyomo.results.steady_state import SteadyState
from rsr_pyomo.storage import PathLike

MOST_POINTS = 5_000_000
_UNPACKING = threading.Lock()  # a worker may have threads, and Pyomo builds one model at a time

Task = Callable[..., Mapping[str, Any]]
Case = dict[str, Any]  # the values of one point; a task's own arguments can be of any type
Batch = Sequence[tuple[int, Case]]
Solved = Generator[dict[int, Row], None, None]


def sweep(
    plant: Plant,
    values: Mapping[str, Iterable[object]] | pd.DataFrame,
    *,
    task: Task = steady_state,
    outputs: Sequence[str] | None = None,
    executor: Executor | None = None,
    out: PathLike | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Solve the plant at many points, each on its own, so the order and the workers do not matter.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model. It is not changed.
    values
        Lists by name, for every combination of them; or a DataFrame with a row per point.
    task
        A function from a flowsheet, with the point's values set, to results by name, such as a
        closed loop's cost. A varied name that is an argument of it, such as `seed`, goes to it. By
        default it finds the steady state.
    outputs
        The results to keep; by default the plant's outputs, or all that your task gives.
    executor
        A process pool, a Dask client, or any other Executor. By default the points are solved here,
        one after another.
    out
        A CSV file that is kept up to date. The same call again resumes from it.
    progress
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row per point: its values, ``status`` ("ok" or "failed"), the results, and ``message``. A
        point that fails is marked, and raises nothing. The message of a solved point holds its
        warnings, and ``stable`` is left empty where that is unknown.

    Raises
    ------
    InputError
        If there are no points or too many, a name is unknown or reserved, two names are one
        parameter, the task does not give single values by name, or `out` holds another sweep.
    SolveError
        If a worker dies and the executor cannot go on without it.
    """
    plant = as_flowsheet(plant)
    job = _Job(plant, task, outputs)
    points = job.checked(_points(values))
    rows: dict[int, Row] = {}
    file = None if out is None else SweepFile(out, points, job.held(points[0]))
    if file is not None:
        rows = file.read(lambda number: job.solve(points[number]))
    left = [(number, point) for number, point in enumerate(points) if number not in rows]
    quiet = None if progress else True
    with (
        tqdm(desc="Sweep", total=len(points), initial=len(rows), leave=False, disable=quiet) as bar,
        closing(_results(job, left, as_executor(executor))) as results,
    ):
        try:
            for solved in results:
                rows |= solved
                bar.update(len(solved))
                if file is not None:
                    file.write(rows, only_if_due=True)
        finally:
            if file is not None and left:
                file.write(rows)
    return SweepFile.table(points, rows)


def _points(values: object) -> list[Case]:
    """List the values of each point, from a grid or from a table."""
    if isinstance(values, pd.DataFrame):
        points = [{str(k): v for k, v in row.items()} for row in values.to_dict("records")]
    elif isinstance(values, Mapping) and values:
        for name, given in values.items():
            if isinstance(given, str | Mapping) or not np.iterable(given):
                raise InputError(f"The values of {name} must be a list, not {given!r}.")
        axes = [list(given) for given in values.values()]
        if (count := math.prod(map(len, axes))) > MOST_POINTS:
            raise InputError(f"The grid has {count:,} points; the most is {MOST_POINTS:,}.")
        points = [dict(zip(values, point, strict=True)) for point in product(*axes)]
    else:
        raise InputError(
            "Give the values as {name: [...]}, or as a DataFrame with a row per point."
        )
    if not points or not points[0]:
        raise InputError("The sweep has no points.")
    return points


class _Job:
    """The plant, the task and the outputs to keep, which is all that a worker needs."""

    def __init__(self, plant: Flowsheet, task: Task, outputs: Sequence[str] | None) -> None:
        if not callable(task):
            raise InputError(f"task must be a function of a flowsheet, not {task!r}.")
        model = model_of(plant)
        self.plant, self.task = plant.copy(), task
        self.keywords = [] if task is steady_state else list(inspect.signature(task).parameters)[1:]
        self.outputs = [] if outputs is None else name_list(outputs)
        if task is steady_state:
            self.outputs = self.outputs or model.legend.outputs or model.dae.names
            for name in self.outputs:
                model.dae.require(name)

    def checked(self, points: list[Case]) -> list[Case]:
        """Check the names of the points, and convert each setting's values to its unit."""
        model = model_of(self.plant)
        settings = [name for name in points[0] if name not in self.keywords]
        model.distinct_settings(settings)
        if taken := [name for name in [*points[0], *self.outputs] if name in RESERVED]:
            raise InputError(f"A sweep's table has its own {listed(taken)}; use another name.")
        return [
            point | {name: model.number(name, point[name]) for name in settings} for point in points
        ]

    def held(self, point: Case) -> dict[str, float]:
        """Give the values of the settings that the points leave alone."""
        model = model_of(self.plant)
        swept = [model.setting_index(name) for name in point if name not in self.keywords]
        return {name: model.q[k] for k, name in enumerate(model.settings) if k not in swept}

    def solve(self, point: Case) -> Row:
        """Run the task at one point; if it fails, the row says so."""
        settings = {name: value for name, value in point.items() if name not in self.keywords}
        keywords = {name: value for name, value in point.items() if name in self.keywords}
        try:
            result = self.task(self.plant.copy(settings), **keywords)
        except RsrError as error:
            return {"status": "failed", "message": str(error)}
        except Exception as error:  # one point's fault must not cost the others
            return {"status": "failed", "message": f"{type(error).__name__}: {error}"}
        if not isinstance(result, Mapping):
            raise InputError(f"The task must give results by name, not {result!r}.")
        row: Row = {"status": "ok"}
        if isinstance(result, SteadyState) and result.stable is not None:
            row["stable"] = result.stable
        for name in self.outputs or result:
            if name not in result:
                raise unknown_name(name, result, "result")
            if name in RESERVED or np.ndim(result[name]):
                raise InputError(
                    f"The task's {name!r} must be one value, not named {listed(RESERVED)}."
                )
            if name not in point:
                row[name] = result[name]
        return row | {"message": " ".join(result.warnings) if isinstance(result, Result) else ""}


def _solve_batch(payload: bytes, points: Batch) -> dict[int, Row]:
    with _UNPACKING:
        job = unpacked(payload)
    return {number: job.solve(point) for number, point in points}


def _results(job: _Job, points: Batch, executor: Executor | None) -> Solved:
    """Yield the solved rows by their numbers: one by one, or in batches as workers finish them."""
    if executor is None:
        yield from ({number: job.solve(point)} for number, point in points)
        return
    payload = cloudpickle.dumps(job)
    size = min(50, max(1, len(points) // 64))  # short enough to balance, long enough to be cheap
    batches = (points[first : first + size] for first in range(0, len(points), size))
    futures = []
    try:
        for batch in batches:
            futures.append(executor.submit(_solve_batch, payload, batch))
        for future in as_completed(futures):
            yield future.result()
    except Exception as error:
        # Dask retries a task on other workers, and raises KilledWorker if they die too.
        lost = isinstance(error, BrokenExecutor | CancelledError)
        if not lost and type(error).__name__ != "KilledWorker":
            raise
        raise SolveError(
            "A worker died, and this executor cannot go on without it. With `out`, the same call "
            "resumes the sweep."
        ) from error
    finally:
        for future in futures:
            future.cancel()
