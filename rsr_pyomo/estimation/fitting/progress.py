"""A watch on the trials of a fit, which reports on a long search and ends a hopeless one."""

from __future__ import annotations

import sys
from collections import deque
from time import monotonic

import numpy as np

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.linalg import Vector

QUIET_SECONDS = 10.0  # before the first report, and between two
# After a failure the next step is shorter. These relative steps are too short to be worth taking.
SHORTEST_AT_START, SHORTEST = 1e-6, 1e-12
PATIENCE = 30  # trials in which a model that is far from the data must gain `GAIN`
GAIN = 0.001
ADVICE = "Start nearer to the answer, give bounds, or estimate fewer parameters."


class Progress:
    """Says on standard error how a fit is going, but only once it has become long."""

    def __init__(self) -> None:
        self._began = self._spoke = monotonic()
        self._trials = 0

    def count(self, best: float) -> None:
        self._trials += 1
        if (now := monotonic()) - self._spoke >= QUIET_SECONDS:
            self._spoke = now
            print(
                f"Fitting: {self._trials} trials in {now - self._began:.0f} s. The least misfit "
                f"so far is {best:.4g} times the spread of the data.",
                file=sys.stderr,
                flush=True,
            )


class Trials:
    """The record of one search. Its methods raise a SolveError once going on is hopeless.

    A misfit is the root mean square of the residuals, each divided by its output's `spread`. So a
    model that gave only the mean of the data would have a misfit of about 1.
    """

    def __init__(self, measured: Vector, spread: Vector, start: Vector, progress: Progress) -> None:
        self._measured, self._spread, self._progress = measured, spread, progress
        self._best = self._mark = self._misfits(start)[0]
        self._has_moved, self._idle = False, 0
        self._failures: list[Vector] = []  # the trials since the last that was solved
        self._lately: deque[str] = deque(maxlen=4)  # why each of the last trials failed, if it did
        if not np.isfinite(self._best):
            reach, seen = np.nanmax(np.abs(start)), np.nanmax(np.abs(measured))
            raise SolveError(
                f"The fit cannot start: the model's values reach {reach:.3g} at the first guess, "
                f"and the data {seen:.3g}, which is too far apart to compare."
            )

    def _misfits(self, predicted: Vector) -> tuple[float, float]:
        """Give the misfit, and its median counterpart, which outliers do not move."""
        with np.errstate(all="ignore"):
            gaps = np.abs((predicted - self._measured) / self._spread)[np.isfinite(self._measured)]
            return float(np.sqrt(np.mean(gaps**2))), float(np.median(gaps))

    def solved(self, values: Vector, predicted: Vector) -> None:
        misfit, typical = self._misfits(predicted)
        if not np.isfinite(misfit):
            self.failed(values, "The model's outputs are too large, or not numbers.")
            return
        self._has_moved, self._failures = True, []
        self._best = min(self._best, misfit)
        self._idle += 1
        if typical <= 1 or self._best < (1 - GAIN) * self._mark:
            self._idle, self._mark = 0, self._best
        self._record("")
        if self._idle >= PATIENCE:
            raise SolveError(
                f"The fit gave up: its last {PATIENCE} trials gained almost nothing, and the model "
                f"still misses the data by {self._best:.3g} times their spread. {ADVICE}"
            )

    def failed(self, values: Vector, reason: str) -> None:
        self._failures.append(values)
        self._record(reason)
        if len(self._failures) < 3:
            return
        with np.errstate(all="ignore"):
            step = np.max(np.abs(values - self._failures[-2]) / np.maximum(np.abs(values), 1.0))
        if not step > (SHORTEST if self._has_moved else SHORTEST_AT_START):
            raise SolveError(
                f"The fit gave up: the model failed in {len(self._failures)} trials in a row, "
                f"however short the step. {ADVICE} The last failure: {reason}"
            )

    def _record(self, reason: str) -> None:
        self._lately.append(reason)
        self._progress.count(self._best)

    @property
    def obstacle(self) -> str:
        """Say why the model failed in one of the last trials; the text is empty if it did not."""
        return next((reason for reason in reversed(self._lately) if reason), "")
