"""Estimates, their uncertainty and their residuals."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

from rsr_pyomo.errors import listed, unknown_name
from rsr_pyomo.estimation.fitting.regression import Regression
from rsr_pyomo.flowsheet.flowsheet import Flowsheet
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.plotting.style import COLORS, REFERENCE, Figure, axis_label, new_figure
from rsr_pyomo.results.base import Legend, Named

_MOST_PLOTTED = 8


class Fit(Named[float]):
    """Estimates by name: ``result["k1"]``. An initial state is named as ``c_A(0)``.

    Attributes
    ----------
    plant : a copy of the flowsheet with the estimated parameters.
    correlation : of the estimates, as a DataFrame.
    inseparable : groups of estimates whose effects the data cannot tell apart.
    residuals : measured less predicted, by experiment and time or row.
    noise : the standard deviation of each measured name's errors.
    """

    def __init__(
        self,
        found: Regression,
        *,
        names: list[str],
        sizes: Vector,
        units: list[str],
        plant: Flowsheet,
        measured: pd.DataFrame,
        legend: Legend,
        remarks: list[str],
    ) -> None:
        values, reach = found.values * sizes, found.reach * sizes
        super().__init__(dict(zip(names, values.tolist(), strict=True)))
        self.plant = plant
        self.correlation = pd.DataFrame(found.correlation, names, names)
        self.inseparable = [tuple(names[k] for k in group) for group in found.inseparable]
        self._measured, self._legend = measured, legend
        self._predicted = pd.DataFrame(found.predicted, measured.index, measured.columns)
        self.residuals = measured - self._predicted
        self.noise = dict(zip(measured.columns, found.noise.tolist(), strict=True))
        columns = {"value": values, "low": values - reach, "high": values + reach}
        self._table = pd.DataFrame(
            {**columns, "standard error": found.errors * sizes, "unit": units},
            pd.Index(names, name="name"),
        )
        self._doubts = [_inseparable(group) for group in self.inseparable]
        if found.at_bound:
            pressed = listed(names[k] for k in found.at_bound)
            self._doubts.append(f"{pressed} ended on a bound, so the intervals do not hold.")
        if found.freedom < 1:
            self._doubts.append("There are no more measurements than estimates, so no intervals.")
        self._remarks = [*self._doubts, *remarks]
        if drifting := [name for name in measured.columns if self._is_correlated(name)]:
            self._remarks.append(
                f"The residuals of {listed(drifting)} follow one another, as when the model lacks "
                "something. The intervals assume independent errors, and are too narrow."
            )

    def _is_correlated(self, name: str) -> bool:
        errors = self.residuals[name].dropna().to_numpy()
        if len(errors) < 10 or np.abs(errors).max() <= 1e-6 * self._measured[name].abs().max():
            return False
        return errors[1:] @ errors[:-1] / (errors @ errors) > max(0.3, 3 / len(errors) ** 0.5)

    def to_pandas(self) -> pd.DataFrame:
        """Each estimate with its 95 % interval, which is infinite if the data do not fix it."""
        return self._table.copy()

    def plot(self, *names: str) -> Figure:
        """Measurements with the fitted model, and their residuals; a colour for each experiment."""
        measured = list(self._measured.columns)
        if strange := [name for name in names if name not in measured]:
            raise unknown_name(strange[0], measured, "measured name")
        shown = names or measured[:_MOST_PLOTTED]
        figure, axes = new_figure(len(shown), 2, sharex=True)
        timed = self._measured.index.names[1] == "time"
        for name, fitted, left_over in zip(shown, axes[::2], axes[1::2], strict=True):
            for k, number in enumerate(self._measured.index.unique("experiment")):
                seen, dots = self._measured[name].loc[number], {"color": COLORS[k % len(COLORS)]}
                place = seen.index if seen.index.dtype.kind in "fi" else np.arange(len(seen))
                predicted = self._predicted[name].loc[number]
                first = k == 0 and name == shown[0]
                fitted.plot(place, seen, "o", ms=3, alpha=0.6, **dots, label="measured" * first)
                style = "-" if timed else "_"
                fitted.plot(place, predicted, style, color=REFERENCE, lw=1, label="model" * first)
                left_over.plot(place, seen - predicted, "o", ms=3, **dots)
            left_over.axhline(0, color=REFERENCE, lw=1)
            label = axis_label(name, self._legend.units.get(name))
            fitted.set_title(label, loc="left", fontsize=10)
            left_over.set_title(f"residual of {label}", loc="left", fontsize=10)
        for panel in axes[-2:]:
            panel.set_xlabel(axis_label("time", self._legend.time_unit) if timed else "row")
        figure.legend(loc="outside upper right", ncols=2, frameon=False)
        return figure

    def _headline(self) -> str:
        return f"Fit to {int(self._measured.count().sum())} measurements, with 95 % intervals"

    def __repr__(self) -> str:
        table = self._table.rename_axis(None).to_string(float_format="{:.6g}".format)
        return "\n".join([self._headline(), table, *self._remarks])

    def _repr_html_(self) -> str:
        table = self._table.rename_axis(None).to_html(float_format="{:.6g}".format)
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self._remarks)
        return f"<p>{self._headline()}</p>{table}{remarks}"


def _inseparable(group: tuple[str, ...]) -> str:
    if len(group) == 1:
        return f"The data do not determine {group[0]}: it has no effect of its own on them."
    return (
        f"The data cannot separate {listed(group)}: a change in one is made up by the rest. "
        "Fix one of them, or add experiments at other conditions."
    )
