"""The plant near a steady state: state-space matrices, gains and pairings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rsr_pyomo.analysis.names import distinct_names
from rsr_pyomo.errors import InputError, SolveError, listed
from rsr_pyomo.extras import require
from rsr_pyomo.flowsheet.compiled_plant import Start
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, model_of
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.linalg import Factor, Vector
from rsr_pyomo.numerics.linear import pairing
from rsr_pyomo.numerics.linear.state_space import StateSpace, state_space, zero_order_hold
from rsr_pyomo.results.base import Result, view_of
from rsr_pyomo.results.steady_state import SteadyState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUND_OFF = 1e-11


def linearize(
    plant: Flowsheet, inputs: Sequence[str], outputs: Sequence[str], *, start: Start = None
) -> LinearModel:
    """The exact linear model at a steady state, with the algebraic equations eliminated.

    Parameters
    ----------
    inputs : parameters, also those that a specification frees.
    outputs : any names.
    start : a solved state, to choose among several.
    """
    model = model_of(plant)
    inputs, outputs = distinct_names(inputs, "inputs"), distinct_names(outputs, "outputs")
    places = [model.dae.parameter_index(name) for name in inputs]
    if len(set(places)) < len(places):
        raise InputError(f"Two of the inputs {listed(inputs)} are the same parameter.")
    for name in outputs:
        model.dae[name]
    point, modes = model.steady(start)
    scale = model.dae.scale(point)[: model.dae.state_count]
    matrices = state_space(model.dae, point, places, outputs)
    state = model.result(point, modes)
    own = model.dae.sample_time
    return LinearModel(matrices, model.dae.states, inputs, outputs, state, scale, own, own)


class LinearModel(Result):
    """dx/dt = A x + B u and y = C x + D u, in deviations from a steady state.

    Attributes
    ----------
    A, B, C, D : DataFrames, labelled by name.
    states, inputs, outputs : those names.
    state : the steady state.
    period : None in continuous time; else the left side is the next sample's x. A model that
        exists only at sample times starts with its own.
    """

    def __init__(
        self,
        matrices: StateSpace,
        states: Sequence[str],
        inputs: Sequence[str],
        outputs: Sequence[str],
        state: SteadyState,
        scale: Vector,
        period: float | None,
        sample_time: float | None,
    ) -> None:
        self.states, self.inputs, self.outputs = list(states), list(inputs), list(outputs)
        self.state, self.period = state, period
        self._continuous, self._scale, self._sample_time = matrices, scale, sample_time
        shown = matrices if period is None else zero_order_hold(matrices, period, sample_time)
        self.A = pd.DataFrame(shown.A, self.states, self.states, copy=True)
        self.B = pd.DataFrame(shown.B, self.states, self.inputs, copy=True)
        self.C = pd.DataFrame(shown.C, self.outputs, self.states, copy=True)
        self.D = pd.DataFrame(shown.D, self.outputs, self.inputs, copy=True)

    def sampled(self, period: Value) -> LinearModel:
        """The exact model for inputs that are held over each period (a zero-order hold)."""
        length = to_number(period, view_of(self.state).legend.time_unit, "period")
        if length <= 0:
            raise InputError(f"period must be above 0, not {period!r}.")
        names = (self.states, self.inputs, self.outputs)
        return LinearModel(
            self._continuous, *names, self.state, self._scale, length, self._sample_time
        )

    def to_control(self) -> Any:
        """A ``StateSpace`` of python-control, which allows no dot in a name: each becomes "_"."""
        labels = {
            kind: [name.replace(".", "_") for name in getattr(self, kind)]
            for kind in ("states", "inputs", "outputs")
        }
        matrices = (frame.to_numpy() for frame in (self.A, self.B, self.C, self.D))
        return require("control", "control").ss(*matrices, self.period or 0, **labels)

    def gains(self, frequency: float = 0.0) -> pd.DataFrame:
        """Outputs by inputs: the steady gains, or complex ones at a frequency (radians per time).

        Raises
        ------
        SolveError
            For the steady gains, if an integrator or an unstable mode leaves them meaningless.
        """
        if (omega := to_number(frequency, None, "frequency")) < 0:
            raise InputError(f"frequency must be at least 0, not {frequency!r}.")
        gains = self._response(omega) if omega else self._steady_gains()
        return pd.DataFrame(gains, pd.Index(self.outputs, name="output"), self.inputs)

    def rga(self, frequency: float = 0.0) -> pd.DataFrame:
        """The relative gain array; a pair near 1 is little affected by the other loops."""
        gains = self.gains(frequency)
        try:
            array = pairing.relative_gains(gains.to_numpy())
        except np.linalg.LinAlgError:
            raise self._dependent() from None
        return pd.DataFrame(array + 0.0, gains.index, gains.columns)

    def pairings(self) -> pd.DataFrame:
        """A row for each way to give every output an input, the best first.

        ``distance`` sums |RGA - I|. ``rejected`` is empty, or names a relative gain or a
        Niederlinski index that is not positive. There may be more inputs than outputs.
        """
        if len(self.inputs) < len(self.outputs):
            raise InputError(f"{len(self.outputs)} outputs need at least as many inputs.")
        try:
            ranked = pairing.ranked_pairings(self._steady_gains())
        except OverflowError as error:
            raise InputError(f"There are {error}; screen fewer loops at a time.") from None
        if not ranked:
            raise self._dependent()
        columns = [*self.outputs, "distance", "least RGA", "Niederlinski", "rejected"]
        rows = [
            [self.inputs[k] for k in item.inputs]
            + [item.distance, item.relative_gains.min() + 0.0, item.niederlinski, item.fault]
            for item in ranked
        ]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="rank"), columns)

    def to_pandas(self) -> pd.DataFrame:
        """The block matrix [[A, B], [C, D]]."""
        halves = {"state": (self.A, self.B), "output": (self.C, self.D)}
        rows = {kind: pd.concat(pair, axis=1) for kind, pair in halves.items()}
        return pd.concat(rows, names=["kind", "name"])

    def plot(self) -> Figure:
        """The size of the relative gains against frequency, in a panel per output."""
        from rsr_pyomo.plotting.style import axis_label, new_figure

        speeds = np.abs(self.state.eigenvalues[self.state.eigenvalues != 0])
        low, high = (speeds.min(), speeds.max()) if speeds.size else (1.0, 1.0)
        frequencies = np.geomspace(low / 30, high * 3, 80)
        sizes = np.array([self.rga(frequency).abs() for frequency in frequencies])
        figure, axes = new_figure(len(self.outputs), sharex=True)
        for row, (panel, output) in enumerate(zip(axes, self.outputs, strict=True)):
            lines = panel.semilogx(frequencies, sizes[:, row])
            panel.set_ylabel(f"|RGA| of {axis_label(output)}")
            panel.set_ylim(-0.05, 1.1 * max(1.0, sizes[:, row].max()))
        axes[-1].set_xlabel(f"frequency (rad/{view_of(self.state).legend.time_unit})")
        figure.legend(lines, map(axis_label, self.inputs), loc="outside right upper", frameon=False)
        return figure

    def _response(self, omega: float) -> Any:
        A, B, C, D = (frame.to_numpy() for frame in (self.A, self.B, self.C, self.D))
        s = 1j * omega if self.period is None else np.exp(1j * omega * self.period)
        scaled = (s * np.eye(len(A)) - A) * self._scale / self._scale[:, None]
        return (C * self._scale) @ np.linalg.solve(scaled, B / self._scale[:, None]) + D

    def _steady_gains(self) -> Vector:
        A, B, C, D, _ = self._continuous
        if self.state.integrators or self.state.stable is False:
            why = (
                f"{listed(self.state.integrators)} integrates"
                if self.state.integrators
                else "the steady state is unstable"
            )
            raise SolveError(
                f"Steady gains have no meaning here, since {why}. Close that loop first, with a "
                "controller or a specification that holds always, or give a frequency."
            )
        try:
            moves = -Factor(A, self._scale).solve(B)
        except np.linalg.LinAlgError:
            raise SolveError("The steady gains are infinite: the plant is at a fold.") from None
        # A gain that is zero by structure must not pass for a small one in a rank or a pairing.
        largest = np.abs(moves / self._scale[:, None]).max(axis=0, initial=0.0)
        noise = ROUND_OFF * (np.outer(np.abs(C) @ self._scale, largest) + np.abs(D))
        gains = C @ moves + D
        return np.where(np.abs(gains) > noise, gains, 0.0)

    def _dependent(self) -> SolveError:
        return SolveError(
            f"{listed(self.inputs)} cannot move {listed(self.outputs)} independently: the gain "
            "matrix is singular. Choose other inputs or fewer outputs."
        )

    def _display(self) -> list[Any]:
        time = view_of(self.state).legend.time_unit
        sampling = "" if self.period is None else f", sampled every {self.period:g} {time}"
        headline = f"Linear model with {len(self.states)} states{sampling}."
        try:
            return [f"{headline} Steady gains:", self.gains()]
        except SolveError as error:
            return [f"{headline} {error} D is:", self.D]
