"""The extended Kalman filter, on which the other estimators build."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import InputError, SolveError, listed, unknown_name
from ..flowsheet.flowsheet import Flowsheet, as_flowsheet, model_of
from ..flowsheet.model import Model, Start
from ..flowsheet.results import Named
from ..modelling.measures import to_number
from ..modelling.scope import Value
from ..numerics.arrays import Vector
from ..numerics.dae import Point
from ..numerics.integrator import advance
from ..storage import PathLike, read_json, write_json
from . import tuning
from .augmented import Augmented
from .estimate import Estimate

NOISE, UNCERTAINTY = 1e-3, 1e-2  # defaults, as fractions of each state's size
LOST = 0.1  # the uncertainty after a failed prediction, so that the next readings take over
REMEMBERED = 20  # samples, by default


class Belief(NamedTuple):
    point: Point
    covariance: Vector


@dataclass(frozen=True)
class Sample:
    """`prior` is the belief before the readings; its parameters held over the period before."""

    prior: Belief
    readings: tuple[tuple[str, float], ...] = ()


class EKF:
    """An extended Kalman filter for the states and chosen parameters of any plant.

    Parameters
    ----------
    measure : the standard deviation of each measured name.
    period : the time between calls of `step`.
    noise : the standard deviation that each state gains per sample. Give a fraction of each
        state's size (0.001 by default), or values by name, as ``{"*.T": 0.05}``.
    estimate : the parameters to estimate, each with the standard deviation of its drift per
        sample (0 for a constant). In a plain list, each drifts by 1 %.
    start : the first guess, as in `simulate`. It may hold estimated parameters too.
    uncertainty : the standard deviations of that guess, given like `noise`. By default 1 % for a
        state, and for a parameter ten drifts, or 10 % if it is constant.
    bounds : (low, high) by name, which estimates keep besides the model's own bounds.
    max_age : how late a reading may be; 20 periods by default.
    reject : drop a reading that is more than this many standard deviations from its prediction.
    """

    _COMPILED = ("_model", "_space")

    def __init__(
        self,
        plant: Flowsheet,
        measure: tuning.Deviations,
        *,
        period: Value,
        noise: float | tuning.Deviations | None = None,
        estimate: tuning.Estimated = None,
        start: Start = None,
        uncertainty: float | tuning.Deviations | None = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        max_age: Value = None,
        reject: float | None = None,
    ) -> None:
        plant = as_flowsheet(plant)
        self._model = model = model_of(plant)
        self._plant = plant.copy()
        self.period = model.duration(period, "period")
        self.measure = tuning.measured(model, measure)
        self._limits = {name: model.interval(name, pair) for name, pair in (bounds or {}).items()}
        self._remembered = REMEMBERED if max_age is None else self._samples_in(max_age, "max_age")
        self._reject = math.inf if reject is None else to_number(reject, "", "reject")
        if self._reject <= 0:
            raise InputError(f"reject must be above 0, not {reject!r}.")
        drifts = tuning.drifts(model, estimate)
        self._estimated = list(drifts)
        space, point = self._space, self._first_point(start)
        if not space.names:
            raise InputError("The plant has no states, so name parameters in `estimate`.")
        sizes, rest = np.split(space.scale(point), [len(point.x)])
        drift = tuning.default_drift(rest, list(drifts.values()))
        states = tuning.spread(model, space, noise, NOISE * sizes, sizes, "noise")
        self._noise = np.append(states, drift)
        default = np.append(UNCERTAINTY * sizes, np.where(drift > 0, 10 * drift, 0.1 * rest))
        first = tuning.spread(model, space, uncertainty, default, sizes, "uncertainty")
        self._belief = Belief(point, np.diag(first**2))
        self._history: list[Sample] = []

    @cached_property
    def _model(self) -> Model:
        return model_of(self._plant)

    @cached_property
    def _space(self) -> Augmented:
        return Augmented(self._model.dae, self._estimated)

    def _first_point(self, start: Start) -> Point:
        model, names = self._model, self._space.names[self._model.dae.state_count :]
        if not isinstance(start, Mapping):
            return model.initial_point(start)
        guesses = {name: model.number(name, start[name]) for name in names if name in start}
        point = model.initial_point(start if len(start) > len(guesses) else None)
        vector = self._space.vector(point)
        for name, value in guesses.items():
            vector[self._space.names.index(name)] = value
        point = self._space.moved(point, vector)
        model.dae.check_parameters(point.p)
        return point

    def step(
        self,
        measurements: Mapping[str, Value],
        inputs: Mapping[str, Value] | None = None,
        *,
        age: Mapping[str, Value] | None = None,
    ) -> Estimate:
        """Predict over one period (except on the first call), then correct.

        Parameters
        ----------
        measurements : the readings. One that is absent, None, NaN or infinite is left out.
        inputs : the parameters in force since the last call; the others stay as they were.
        age : how long ago each late reading was taken. It counts at the nearest sample.
        """
        notes: list[str] = []
        failures: list[str] = []
        p = self._with_inputs(inputs, notes)
        readings = self._readings(measurements, age, notes)
        with np.errstate(all="ignore"):  # what is not finite is reported below
            belief = self._belief
            history = [*self._history, Sample(self._next(belief, p, failures, self._history))]
            for back, name, value in readings:
                sample = history[-1 - back]
                if self._plausible(sample.prior, name, value, notes):
                    more = (*sample.readings, (name, value))
                    history[-1 - back] = dataclasses.replace(sample, readings=more)
            first = len(history) - 1 - max((back for back, *_ in readings), default=0)
            belief = self._corrected(history, first, failures)
            for k in range(first + 1, len(history)):
                prior = self._predicted(belief, history[k].prior.point.p, failures)
                history[k] = dataclasses.replace(history[k], prior=prior)
                belief = self._corrected(history, k, failures)
            belief = self._refined(belief, history, failures)
            estimate = self._estimate(belief, notes, failures)
        self._belief, self._history = belief, history[-self._kept() :]
        return estimate

    def _kept(self) -> int:
        return max(1, self._remembered)

    def _refined(self, belief: Belief, history: list[Sample], failures: list[str]) -> Belief:
        return belief

    def _samples_in(self, time: Value, what: str) -> int:
        return math.floor(self._model.duration(time, what, zero=True) / self.period + 0.5)

    def _with_inputs(self, inputs: Mapping[str, Value] | None, notes: list[str]) -> Vector:
        model, p = self._model, self._belief.point.p.copy()
        for name, value in _by_name(inputs, "inputs").items():
            position = model.dae.parameter_index(name)
            if position in self._estimated:
                raise InputError(f"{name} is estimated, so it cannot be given as an input.")
            if _missing(value):
                notes.append(f"The input {name} is {value}; its last value was kept.")
            else:
                p[position] = model.number(name, value)
        if not np.array_equal(p, self._belief.point.p):
            model.dae.check_parameters(p)
        return p

    def _readings(
        self, measurements: Mapping[str, Value], age: Mapping[str, Value] | None, notes: list[str]
    ) -> list[tuple[int, str, float]]:
        """The usable readings, each with how many samples back it was taken."""
        given, ages = _by_name(measurements, "measurements"), _by_name(age, "age")
        whole_state = isinstance(measurements, Named)
        for name in [*(() if whole_state else given), *ages]:
            if name not in self.measure:
                raise unknown_name(name, self.measure, "measurement")
        readings = []
        for name in (name for name in self.measure if name in given):
            if _missing(given[name]):
                notes.append(f"The reading of {name} is {given[name]} and was dropped.")
                continue
            value = self._model.number(name, given[name])
            back = self._samples_in(ages.get(name, 0.0), f"The age of {name}")
            if back > min(len(self._history), self._remembered):
                oldest = "max_age" if back > self._remembered else "the first sample"
                notes.append(f"The reading of {name} is older than {oldest} and was dropped.")
            else:
                readings.append((back, name, value))
        return readings

    def _plausible(self, prior: Belief, name: str, value: float, notes: list[str]) -> bool:
        if self._reject == math.inf:
            return True
        try:
            (expected,), (slope,) = self._space.outputs((name,), prior.point)
        except SolveError:
            return True  # the correction reports it
        spread = np.sqrt(slope @ prior.covariance @ slope + self.measure[name] ** 2)
        if outlier := abs(value - expected) > self._reject * spread:
            notes.append(f"The reading {name} = {value:g} was dropped: {expected:g} was expected.")
        return not outlier

    def _next(
        self, belief: Belief, p: Vector, failures: list[str], history: list[Sample]
    ) -> Belief:
        if history:
            return self._predicted(belief, p, failures)
        try:
            return belief._replace(point=self._model.dae.consistent(belief.point._replace(p=p)))
        except SolveError as error:
            failures.append(f"The inputs could not be applied. {error}")
            return belief

    def _predicted(self, belief: Belief, p: Vector, failures: list[str]) -> Belief:
        p = p.copy()
        p[self._estimated] = belief.point.p[self._estimated]
        point = belief.point._replace(p=p)
        try:
            point = self._model.dae.consistent(point)
            prior = self._propagated(belief._replace(point=point))
            if np.isfinite(prior.covariance).all():
                return prior
            raise SolveError("Its covariance is not finite")
        except SolveError as error:
            reason = str(error).rstrip(".")
            failures.append(f"The prediction failed, so the last estimate was held. {reason}.")
        lost = self._noise.copy()
        lost[: len(point.x)] += LOST * self._space.scale(point)[: len(point.x)]
        return Belief(point, belief.covariance + np.diag(lost**2))

    def _propagated(self, belief: Belief) -> Belief:
        end = advance(self._model.dae, belief.point, self.period)
        transition = self._space.transition(belief.point, end, self.period)
        return Belief(end, transition @ belief.covariance @ transition.T + np.diag(self._noise**2))

    def _corrected(self, history: list[Sample], k: int, failures: list[str]) -> Belief:
        """The belief after sample `k`. Readings that cannot be used leave the history."""
        sample = history[k]
        try:
            return self._updated(sample)
        except (SolveError, np.linalg.LinAlgError) as error:
            names = listed(name for name, _ in sample.readings) or "the bounds"
            failures.append(f"The correction by {names} failed, so the prediction stands. {error}")
            history[k] = Sample(sample.prior)
            return sample.prior

    def _updated(self, sample: Sample) -> Belief:
        space, (point, covariance) = self._space, sample.prior
        before = vector = space.vector(point)
        expected, slopes = space.outputs(tuple(self.measure), point)
        rows = {name: row for row, name in enumerate(self.measure)}
        for name, value in sample.readings:  # one at a time, since their errors are independent
            slope, variance = slopes[rows[name]], self.measure[name] ** 2
            reach = covariance @ slope
            gain = reach / (slope @ reach + variance)
            vector = vector + gain * (value - expected[rows[name]] - slope @ (vector - before))
            covariance = covariance - np.outer(gain, reach)
            covariance += np.outer(variance * gain - covariance @ slope, gain)  # Joseph's form
        if not np.isfinite(vector @ vector + covariance.sum()):
            raise SolveError("It is not finite.")
        covariance = (covariance + covariance.T) / 2
        return Belief(space.projected(point, vector, covariance, self._limits), covariance)

    def _estimate(self, belief: Belief, notes: list[str], failures: list[str]) -> Estimate:
        model, names = self._model, self._model.dae.names
        try:
            slopes = self._space.outputs(tuple(names), belief.point)[1]
            variances = np.abs(((slopes @ belief.covariance) * slopes).sum(axis=1))
        except SolveError:
            variances = np.full(len(names), np.inf)
        return Estimate(
            model.values(belief.point),
            dict(zip(names, np.sqrt(variances).tolist(), strict=True)),
            ok=not failures,
            message=" ".join(dict.fromkeys([*failures, *notes])),
            estimated=self._space.names[model.dae.state_count :],
            units=model.dae.units,
            shown=[*self.measure, *model.legend.outputs],
        )

    def _setup(self) -> dict[str, Any]:
        """What must agree between a saved estimator and the one that takes its place."""
        dae = self._model.dae
        return {
            "method": type(self).__name__,
            "plant": [dae.unknown_names, dae.parameters],
            "period": self.period,
            "measure": self.measure,
            "estimate": self._space.names,
            "bounds": {name: repr(pair) for name, pair in self._limits.items()},
            "max_age": self._remembered,
            "reject": repr(self._reject),
        }

    def save(self, path: PathLike) -> None:
        """Write what it has learnt as JSON, for `restore`."""
        samples = [*self._history, Sample(self._belief)]
        rows = [[*s.prior.point, s.prior.covariance, s.readings] for s in samples]
        write_json(path, "estimator", {"setup": self._setup(), "samples": rows})

    def restore(self, path: PathLike) -> None:
        """Go on from what `save` wrote. A file of another plant or set-up is refused."""
        data = read_json(path, "estimator")
        try:
            saved, setup = data["setup"], self._setup()
            different = [key for key in setup if saved.get(key) != setup[key]]
            samples = [] if different else [self._sample(*row) for row in data["samples"]]
            belief = self._belief if different else samples.pop().prior
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is not a whole estimator ({error!r}).") from error
        if different:
            raise InputError(f"{path} is of another estimator: it differs in {listed(different)}.")
        self._belief, self._history = belief, samples

    def _sample(self, x: Any, z: Any, p: Any, covariance: Any, readings: Any) -> Sample:
        like = [*self._belief.point, self._belief.covariance]
        arrays = [
            np.asarray_chkfinite(given, float).reshape(own.shape)
            for given, own in zip((x, z, p, covariance), like, strict=True)
        ]
        pairs = tuple((name, float(value)) for name, value in readings)
        if not all(name in self.measure and math.isfinite(value) for name, value in pairs):
            raise ValueError("a reading is wrong")
        return Sample(Belief(Point(*arrays[:3]), arrays[3]), pairs)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in self._COMPILED}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        memo[id(self._plant)] = self._plant  # it never changes, and keeps its compiled model
        vars(twin).update(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __repr__(self) -> str:
        count = self._model.dae.state_count
        what = listed([f"{count} states", *self._space.names[count:]])
        every = f"{self.period:g} {self._model.legend.time_unit}"
        return f"<{type(self).__name__}: {what} from {listed(self.measure)}, every {every}>"


def _by_name(values: Any, what: str) -> dict[str, Any]:
    if values is not None and not hasattr(values, "items"):
        raise InputError(f"{what} must be a dictionary by name, not {values!r}.")
    return {} if values is None else dict(values.items())


def _missing(value: Any) -> bool:
    value = getattr(value, "magnitude", value)
    return value is None or (isinstance(value, Real) and not math.isfinite(value))
