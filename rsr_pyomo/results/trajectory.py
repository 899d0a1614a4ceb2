"""Values over time, in the user's names."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rsr_pyomo.errors import InputError, UnknownNameError
from rsr_pyomo.modelling.measures import to_number
from rsr_pyomo.modelling.values import Measure
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Legend, Named, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Trajectory(Result, Named[Vector]):
    """A run over time, in which ``run["reactor.T"]`` is an array along ``run.time``.

    At a time at which an input changes, values are those just after the change.

    Attributes
    ----------
    time : numpy.ndarray
        The times, in the flowsheet's unit.
    stopped : str
        Why the run ended early; empty if it did not.
    units : mapping
        The unit of each name that has one.
    """

    _most_rows = 10

    def __init__(
        self,
        time: ArrayLike,
        values: Mapping[str, Vector],
        legend: Legend,
        stepped: Collection[str] = (),
        stopped: str = "",
    ) -> None:
        super().__init__(values)
        self.time = np.asarray(time, dtype=float)
        self.stopped, self.units = stopped, legend.units
        self._legend, self._stepped = legend, set(stepped)

    def __getitem__(self, name: str) -> Vector:
        if isinstance(name, str) and name == "time" and name not in self:
            raise UnknownNameError("The times are an attribute: write run.time.")
        return super().__getitem__(name)

    def at(self, time: Measure) -> Mapping[str, float]:
        """Give the value of every name at one time.

        Parameters
        ----------
        time
            Any time within the run, in the flowsheet's unit unless one is given.

        Returns
        -------
        mapping
            The values by name: inputs as they were held, and the rest interpolated linearly.

        Raises
        ------
        InputError
            If the time is outside the run.
        """
        moment = to_number(time, self._legend.time_unit, "The time")
        first, last = self.time[0], self.time[-1]
        slack = 1e-9 * (last - first)
        if not first - slack <= moment <= last + slack:
            raise InputError(f"The time {moment:g} is outside the run, {first:g} to {last:g}.")
        before = int(np.searchsorted(self.time, moment + slack, side="right")) - 1
        exact = moment - self.time[before] <= slack
        found = {}
        for name, values in self._values.items():
            held = exact or name in self._stepped
            found[name] = float(values[before] if held else np.interp(moment, self.time, values))
        return Named(found)

    @property
    def final(self) -> Mapping[str, float]:
        """The value of every name at the end, which can be the `start` of another run."""
        return self.at(self.time[-1])

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """Give the run as a table.

        Parameters
        ----------
        *names
            The names to include; all by default.

        Returns
        -------
        pandas.DataFrame
            A row per time and a column per name. Their units are in ``attrs["units"]``.

        Raises
        ------
        InputError
            If a name is unknown.
        """
        columns = {name: self[name] for name in names or self}
        table = pd.DataFrame(columns, index=pd.Index(self.time, name="time"))
        units = {name: self.units[name] for name in columns if self.units.get(name)}
        table.attrs["units"] = units | {"time": self._legend.time_unit}
        return table

    def plot(self, *names: str) -> Figure:
        """Plot some names against time, in a panel each.

        Parameters
        ----------
        *names
            The names to plot; by default the outputs, and the inputs that changed.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It displays itself in Jupyter; in a script, call ``show`` or ``savefig``.

        Raises
        ------
        InputError
            If a name is unknown, or there are more than 60.
        """
        from rsr_pyomo.plotting.series import plot_series

        series = {name: self[name] for name in names or self._shown()}
        return plot_series(
            self.time,
            series,
            units=self.units,
            time_unit=self._legend.time_unit,
            steps=self._stepped,
            **self._decorations(),
        )

    def _decorations(self) -> dict[str, Any]:
        """Give further keywords of `plot_series`, such as the set points of a closed loop."""
        return {}

    def _shown(self) -> list[str]:
        """Choose the names that are printed and plotted by default."""
        moved = [name for name in self if name in self._stepped and np.ptp(self[name]) > 0]
        return list(dict.fromkeys([*self._legend.outputs[:8], *moved[:4]])) or list(self)[:6]

    def _headline(self) -> str:
        span = f"{self.time[0]:g} to {self.time[-1]:g} {self._legend.time_unit}"
        return f"{type(self).__name__}, {span}" + (f"; {self.stopped}" if self.stopped else "")

    def _display(self) -> list[str | pd.DataFrame]:
        return [self._headline(), self.to_pandas(*self._shown())]
