"""What measurements can and cannot reveal, to first order at one point."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rsr_pyomo.errors import InputError, listed
from rsr_pyomo.estimation.filters import noise_settings
from rsr_pyomo.estimation.filters.augmented_state import Augmented
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Plant, as_flowsheet, model_of
from rsr_pyomo.numerics.dae import Point
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Result

SINGULAR = 1e-9  # of a matrix whose rows have length 1
INVOLVED = 1e-3  # the least share of a hidden direction, in scaled units, that gets a name listed

Directions = NDArray[np.complex128]  # a column for each


def observability(
    plant: Plant,
    measure: Collection[str],
    *,
    estimate: noise_settings.Estimated = None,
    start: Start = None,
) -> Observability:
    """Find which states and parameters some measurements reveal.

    The plant is linearised where it starts. Parameters that look alike there may still be told
    apart once the inputs move.

    Parameters
    ----------
    plant
        A flowsheet or a Pyomo model.
    measure
        The measured names, or the mapping of them that `EKF` takes.
    estimate
        The parameters to estimate besides the states, as for `EKF`.
    start
        Where to linearise, as in `simulate`; by default where a simulation would start.

    Returns
    -------
    Observability
        The rank, and the names that cannot be seen.

    Raises
    ------
    InputError
        If a name is wrong, nothing is measured or to be estimated, or the model's derivatives are
        not finite at the start.
    SolveError
        If no state to start from is found.
    """
    plant = as_flowsheet(plant)
    names = (measure,) if isinstance(measure, str) else measure
    if not isinstance(names, Collection) or not len(names):
        raise InputError(f"Name what is measured, not {measure!r}.")
    space, point, _ = noise_settings.unknowns(plant, model_of(plant), estimate, start)
    return observe(space, point, tuple(names))


@dataclass(frozen=True, repr=False)
class Observability(Result):
    """What can be estimated from some measurements.

    Attributes
    ----------
    measured : tuple of str
        The measured names.
    names : tuple of str
        The states, and then the estimated parameters.
    rank : int
        How many independent combinations of them the measurements reveal.
    unseen : tuple of str
        The names that can change without a trace in the measurements.
    undetectable : tuple of str
        Those among them in which an error does not die away by itself either.
    """

    measured: tuple[str, ...]
    names: tuple[str, ...]
    rank: int
    unseen: tuple[str, ...]
    undetectable: tuple[str, ...]

    @property
    def observable(self) -> bool:
        """Whether every state and estimated parameter can be seen."""
        return not self.unseen

    @property
    def detectable(self) -> bool:
        """Whether an estimator can converge."""
        return not self.undetectable

    def to_pandas(self) -> pd.DataFrame:
        """Give the findings as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each of `names`, which says whether it is observable and detectable.
        """
        rows = [(name not in self.unseen, name not in self.undetectable) for name in self.names]
        return pd.DataFrame(rows, pd.Index(self.names, name="name"), ["observable", "detectable"])

    def _display(self) -> list[str | pd.DataFrame]:
        lines = [f"From {listed(self.measured)}: rank {self.rank} of {len(self.names)}."]
        if self.undetectable:
            names = listed(self.undetectable, 20)
            lines.append(f"Cannot be seen or told apart, and errors persist: {names}.")
        if fading := [name for name in self.unseen if name not in self.undetectable]:
            names = listed(fading, 20)
            lines.append(f"Cannot be seen or told apart, but errors die away: {names}.")
        return [*lines] if self.unseen else [*lines, "Everything can be seen."]


def observe(
    space: Augmented, point: Point, measured: tuple[str, ...], *, fading: bool = True
) -> Observability:
    """Apply the Hautus test at each eigenvalue; without `fading`, skip those that decay."""
    size = space.scale(point)
    A = space.dynamics(point) * size / size[:, None]
    C = space.outputs(measured, point)[1] * size
    if not (np.isfinite(A).all() and np.isfinite(C).all()):
        raise InputError("The model's derivatives are not finite at the start; give another.")
    C = C / _lengths(C)
    values, vectors = np.linalg.eig(A)
    gaps = np.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    plain = (gaps.min(axis=1) > 1e-4 * np.abs(values)) & (np.abs(C @ vectors).max(axis=0) > 1e-6)
    doubtful = np.unique(values[~plain])
    growth = doubtful.real + (space.dae.sample_time or 0.0) * np.abs(doubtful) ** 2 / 2
    decaying = growth < -1e-9 * np.abs(doubtful)

    hidden = np.zeros((len(A), 0), dtype=complex)
    for value in (0.0, *doubtful[~decaying]):
        hidden = _extended(hidden, A, C, value)
    undetectable = _involved(space.names, hidden)
    for value in doubtful[decaying] if fading else ():
        hidden = _extended(hidden, A, C, value)
    rank, unseen = len(A) - hidden.shape[1], _involved(space.names, hidden)
    return Observability(measured, tuple(space.names), rank, unseen, undetectable)


def _extended(hidden: Directions, A: Vector, C: Vector, value: complex) -> Directions:
    """Add each direction that C misses and A - value I takes into what is hidden already."""
    rows = _lengths(np.abs(A) + abs(value) * np.eye(len(A)))
    shifted = (A - value * np.eye(len(A))) / rows
    while hidden.shape[1] < len(A):
        known = np.linalg.qr(hidden / rows)[0]
        matrix = np.vstack([shifted - known @ (known.conj().T @ shifted), C, hidden.conj().T])
        _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
        if singular[-1] > SINGULAR:
            break
        hidden = np.hstack([hidden, directions[singular <= SINGULAR].conj().T])
    return hidden


def _lengths(matrix: Vector) -> Vector:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


def _involved(names: list[str], hidden: Directions) -> tuple[str, ...]:
    shares = np.linalg.norm(hidden, axis=1)
    return tuple(name for name, share in zip(names, shares, strict=True) if share > INVOLVED)
