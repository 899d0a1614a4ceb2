"""Many independent solves, here or on any Executor."""

from __future__ import annotations

import inspect
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from rsr_pyomo.errors import InputError, RsrError, SolveError, listed, unknown_name
from rsr_pyomo.executors import as_executor, unpacked
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of
from rsr_pyomo.results.steady_state import SteadyState

MOST_POINTS = 5_000_000
_UNPACKING = threading.Lock()  # a worker may have threads, and Pyomo builds one model at a time

Points = Sequence[tuple[int, dict[str, Any]]]


def sweep(
    plant: Flowsheet,
    values: Mapping[str, Iterable[Any]] | pd.DataFrame,
    *,
    task: Callable[..., Mapping[str, float]] = steady_state,
    outputs: Sequence[str] | None = None,
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Solve the plant at many points; each on its own, so the order and the workers do not matter.

    Parameters
    ----------
    values : lists by name, for every combination of them; or a DataFrame with a row per point.
    task : a function from a flowsheet, with the point's values set, to results by name, such as
        a closed loop's cost. A varied name that is an argument of it, such as `seed`, goes to it.
    outputs : the results to keep; by default the plant's outputs, or all that your task gives.
    executor : a process pool, a Dask client, or any other Executor.
    out : a CSV file that is kept up to date. The same call again resumes from it.
    progress : show a progress bar.

    Returns
    -------
    A row per point: its values, ``status`` ("ok" or "failed"), the results, and ``message``.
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
        closing(_results(job, left, executor)) as results,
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


def _points(values: Any) -> list[dict[str, Any]]:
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
    """All that a worker needs."""

    def __init__(
        self, plant: Flowsheet, task: Callable[..., Any], outputs: Sequence[str] | None
    ) -> None:
        if not callable(task):
            raise InputError(f"task must be a function of a flowsheet, not {task!r}.")
        model = model_of(plant)
        self.plant, self.task, self.outputs = plant.copy(), task, outputs
        self.keywords = [] if task is steady_state else list(inspect.signature(task).parameters)[1:]
        if isinstance(outputs, str):
            self.outputs = [outputs]
        if task is steady_state:
            self.outputs = self.outputs or model.legend.outputs or model.dae.names
            for name in self.outputs:
                model.dae.require(name)

    def checked(self, points: list[dict[str, Any]]) -> list[dict[str, Any]]:
        model = model_of(self.plant)
        settings = [name for name in points[0] if name not in self.keywords]
        places = [model.setting_index(name) for name in settings]
        if len(set(places)) < len(places):
            raise InputError(f"Two of {listed(settings)} are the same parameter.")
        if taken := [name for name in [*points[0], *(self.outputs or ())] if name in RESERVED]:
            raise InputError(f"A sweep's table has its own {listed(taken)}; use another name.")
        return [
            point | {name: model.number(name, point[name]) for name in settings} for point in points
        ]

    def held(self, point: Mapping[str, Any]) -> dict[str, float]:
        """The settings that the points leave alone."""
        model = model_of(self.plant)
        varied = [model.setting_index(name) for name in point if name not in self.keywords]
        return {name: model.q[k] for k, name in enumerate(model.settings) if k not in varied}

    def solve(self, point: Mapping[str, Any]) -> Row:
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
        return row | {"message": ""}


def _solve_batch(payload: bytes, points: Points) -> dict[int, Row]:
    with _UNPACKING:
        job = unpacked(payload)
    return {number: job.solve(point) for number, point in points}


def _results(job: _Job, points: Points, executor: Any) -> Any:
    executor = as_executor(executor)
    if executor is None:
        return ({number: job.solve(point)} for number, point in points)
    return _spread(cloudpickle.dumps(job), points, executor)


def _spread(payload: bytes, points: Points, executor: Executor) -> Iterator[dict[int, Row]]:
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
