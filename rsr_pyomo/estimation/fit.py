"""Parameter estimation from steady or dynamic plant data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rsr_pyomo.errors import InputError, SolveError, listed, unknown_name
from rsr_pyomo.estimation.experiment import DynamicRun, SteadyRuns
from rsr_pyomo.estimation.fit_result import Fit
from rsr_pyomo.estimation.regression import LOSSES, Regression, regress
from rsr_pyomo.estimation.sensitivity import Sensitivity
from rsr_pyomo.estimation.tables import Data, experiments, is_timed, matched
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of
from rsr_pyomo.flowsheet.model import Model, Start
from rsr_pyomo.flowsheet.results import SteadyState
from rsr_pyomo.numerics.arrays import Vector


def fit(
    plant: Flowsheet,
    data: Data,
    estimate: Sequence[str] | Mapping[str, tuple[Any, Any]],
    *,
    noise: Mapping[str, float] | pd.DataFrame | None = None,
    loss: str = "squares",
    start: Start | Sequence[Start] = None,
) -> Fit:
    """Estimate parameters, with 95 % confidence intervals. The flowsheet keeps its values.

    Parameters
    ----------
    data
        A DataFrame or a file, or a list of them, one for each experiment. Columns are named as in
        the model: parameters are the inputs, and other names are measurements, which may have
        gaps. With a time column the table is one run; without, each row is a steady state.
    estimate
        The names to estimate, from their present values, or (low, high) for each. The name of a
        state estimates its initial value in each run.
    noise
        The standard deviation of each measured name, or their covariance as a DataFrame. Only
        the proportions count, since the level is taken from the residuals. By default the
        proportions are estimated too.
    loss
        "squares", or "huber" or "cauchy" to resist outliers.
    start
        Known initial states, as for `simulate`; a list gives them by experiment. The other states
        start at the plant's initial holdups, or else at rest.

    Warns
    -----
    UserWarning
        If the data cannot separate some estimates, or a column is not in the model.
    """
    plant = as_flowsheet(plant).copy()
    model = model_of(plant)
    if loss not in LOSSES:
        raise unknown_name(loss, LOSSES, "loss")
    tables = [
        matched(table, model.dae.forms, model.dae.units, model.legend.time_unit)
        for table in experiments(data)
    ]
    unused = list(dict.fromkeys(name for table in tables for name in table.attrs["unused"]))
    starts = list(start) if isinstance(start, list | tuple) else [start] * len(tables)
    if len(starts) != len(tables):
        raise InputError(f"There are {len(tables)} experiments, but {len(starts)} starts.")
    runs = [_run(model, *pair) for pair in zip(tables, starts, strict=True)]
    problem = _Problem(model, runs, estimate)
    covariance = _covariance(noise, problem.outputs)
    for name in unused:
        warnings.warn(f"A column was not used. {unknown_name(name, model.dae.names)}", stacklevel=2)
    found, remarks = problem.solve(covariance, loss)
    values = found.values * problem.sizes
    shared = zip(problem.estimates, values.tolist(), strict=True)
    result = Fit(
        found,
        names=[item.name for item in problem.estimates],
        sizes=problem.sizes,
        units=[model.dae.units.get(item.quantity, "") for item in problem.estimates],
        plant=plant.copy({item.name: value for item, value in shared if item.run is None}),
        measured=problem.measured,
        legend=model.legend,
        remarks=remarks,
    )
    for doubt in result._doubts:
        warnings.warn(doubt, stacklevel=2)
    return result


def _run(model: Model, table: pd.DataFrame, start: Start) -> SteadyRuns | DynamicRun:
    dae = model.dae
    run: SteadyRuns | DynamicRun
    if is_timed(table) and dae.states:
        known = {}
        for name in start or {}:
            position = dae.unknown_index(name) if name in dae.forms else None
            if position is not None and position < dae.state_count:
                known[position] = model.number(name, start[name])  # type: ignore[index]
            elif not isinstance(start, SteadyState):
                raise unknown_name(name, dae.states, "state")
        run = DynamicRun(model, table, known)
    elif start is not None:
        raise InputError("start is for runs over time, and these data are steady states.")
    else:
        run = SteadyRuns(model, table)
    if run.table[run.outputs].isna().all(axis=None):
        hints = [str(unknown_name(name, dae.names)) for name in table.attrs["unused"][:3]]
        raise InputError(
            " ".join(["The data hold no measurement of a result of the model.", *hints])
        )
    return run


def _covariance(noise: Any, outputs: list[str]) -> Vector | None:
    if noise is None:
        return None
    if not hasattr(noise, "keys"):
        raise InputError(f"Give noise by name, as {{{outputs[0]!r}: 0.1}}, not {noise!r}.")
    names = list(noise.keys())
    if strange := [name for name in names if name not in outputs]:
        raise unknown_name(strange[0], outputs, "measured name")
    if missing := [name for name in outputs if name not in names]:
        raise InputError(f"noise has no value for {listed(missing)}.")
    try:
        if isinstance(noise, pd.DataFrame):
            matrix = noise.loc[outputs, outputs].to_numpy(dtype=float)
        else:
            deviations = np.array([noise[name] for name in outputs], dtype=float)
            matrix = np.diag(deviations * np.abs(deviations))
        sound = np.isfinite(np.linalg.cholesky(matrix)).all() and np.allclose(
            matrix, matrix.T, atol=0
        )
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError(
            "noise must be positive numbers, or a symmetric, positive definite covariance with "
            "the measured names on both axes."
        )
    return matrix


class _Estimate(NamedTuple):
    name: str
    quantity: str
    run: int | None  # the experiment whose initial state this is
    position: int  # among the model's settings, or its states
    start: float
    size: float
    low: float
    high: float


class _Problem:
    """All experiments' predictions as one function of the estimates, each divided by its size."""

    def __init__(self, model: Model, runs: list[SteadyRuns | DynamicRun], estimate: Any) -> None:
        self.model, self.runs = model, runs
        tables = {k: run.table[run.outputs] for k, run in enumerate(runs, 1)}
        axis = "time" if all(isinstance(run, DynamicRun) for run in runs) else "row"
        self.measured = pd.concat(tables, names=["experiment", axis]).dropna(axis=1, how="all")
        self.outputs = list(self.measured.columns)
        names = [estimate] if isinstance(estimate, str) else list(estimate)
        if not names:
            raise InputError("Name at least one parameter to estimate.")
        self.estimates: list[_Estimate] = []
        for name in names:
            limits = estimate[name] if isinstance(estimate, Mapping) else (None, None)
            self.estimates += self._estimates_of(name, limits)
        places = [(item.run, item.position) for item in self.estimates]
        if twice := [item.name for item in self.estimates if places.count(item[2:4]) > 1]:
            raise InputError(f"{listed(twice)} name the same quantity; estimate it once.")
        if (points := int(self.measured.count().sum())) < len(places):
            raise InputError(f"{points} measurements cannot give {len(places)} estimates.")
        self.sizes = np.array([item.size for item in self.estimates])
        # A run needs derivatives only by the shared estimates and by its own initial states.
        self._columns = [
            [k for k, item in enumerate(self.estimates) if item.run in (None, number)]
            for number in range(len(runs))
        ]
        moving = [k for run, k in places if run is None and k < len(model.p)] + model.freed
        self._sensitivities = {
            count: Sensitivity(model.dae, moving, count, self.outputs)
            for count in set(map(len, self._columns))
        }

    def _estimates_of(self, name: str, limits: Any) -> list[_Estimate]:
        model, dae = self.model, self.model.dae
        position = dae.unknown_index(name) if name in dae.forms else None
        dynamic = {k: run for k, run in enumerate(self.runs) if isinstance(run, DynamicRun)}
        if position is None or position >= dae.state_count or not dynamic:
            position = model.setting_index(name)
            if any(position in run.inputs.values() for run in self.runs):
                raise InputError(f"{name} is a column of the data, so it cannot be estimated.")
            own = (dae.parameter_lower, dae.parameter_upper) if position < len(model.p) else None
            starts: dict[int | None, float] = {None: model.q[position]}
            size = abs(model.q[position]) or 1.0
        else:
            own, starts = (dae.lower, dae.upper), {}
            for number, run in dynamic.items():
                point = run.first_point(model.q, np.zeros((len(model.q), 1)), {})[0]
                starts[number], size = point.x[position], dae.scale(point)[position]
                for column in run.outputs:
                    first = run.table[column].iloc[0]
                    if dae.unknown_index(column) == position and np.isfinite(first):
                        starts[number] = first
        low, high = model.interval(name, limits)
        if own is not None:
            low, high = max(low, own[0][position]), min(high, own[1][position])
        if not low < high:
            raise InputError(f"The limits of {name} leave it no room within the model's own.")
        suffixes = {k: f"(0) in {k + 1}" if len(self.runs) > 1 else "(0)" for k in dynamic}
        inset = 1e-3 * min(size, high - low)  # the search cannot leave a bound that it starts on
        return [
            _Estimate(
                name + ("" if run is None else suffixes[run]),
                name,
                run,
                position,
                float(np.clip(value, low + inset, high - inset)),
                size,
                low,
                high,
            )
            for run, value in starts.items()
        ]

    def predict(self, scaled: Vector) -> tuple[Vector, Vector]:
        values, slopes = [], []
        for run, columns in zip(self.runs, self._columns, strict=True):
            q, directions = self.model.q.copy(), np.zeros((len(self.model.q), len(columns)))
            states = {}
            for k, direction in zip(columns, np.diag(self.sizes[columns]), strict=True):
                item = self.estimates[k]
                if item.run is None:
                    q[item.position], directions[item.position] = scaled[k] * item.size, direction
                else:
                    states[item.position] = scaled[k] * item.size, direction
            extra = [states] if isinstance(run, DynamicRun) else []
            result = run.predict(self._sensitivities[len(columns)], q, directions, *extra)
            values.append(result[..., 0])
            slopes.append(np.zeros((*result.shape[:2], len(scaled))))
            slopes[-1][..., columns] = result[..., 1:]
        return np.concatenate(values), np.concatenate(slopes)

    def solve(self, covariance: Vector | None, loss: str) -> tuple[Regression, list[str]]:
        """The best fit. Where the data do not say how the runs began, both ways are tried."""
        start, low, high = (
            np.array([(e.start, e.low, e.high) for e in self.estimates]).T / self.sizes
        )
        measured = self.measured.to_numpy()

        def attempt(start: Vector) -> Regression:
            options: dict[str, Any] = {"covariance": covariance, "loss": loss}
            return regress(self.predict, measured, start, (low, high), **options)

        found = attempt(start)
        estimated = [item.position for item in self.estimates if item.run is not None]
        runs = [r for r in self.runs if isinstance(r, DynamicRun) and r.start_is_open(estimated)]
        if not runs:
            return found, []
        for run in runs:
            run.rests_at_first_row = False
        try:
            other = attempt(found.values)
        except SolveError:
            other = found
        if np.isfinite(measured).sum(axis=0) @ np.log(other.noise / found.noise) < 0:
            return other, ["The runs fit best from rest at the flowsheet's own inputs."]
        return found, ["The runs fit best from rest at the inputs of their first rows."]
