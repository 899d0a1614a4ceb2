"""What an estimator believes at one sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from rsr_pyomo.results.base import Named, Result


class Estimate(Result, Named[float]):
    """Every name of the plant: ``estimate["reactor.T"]``. A controller's `step` takes it.

    Attributes
    ----------
    ok : bool
        False if a part of the step failed, so that this is only a fallback.
    message : str
        What was dropped or failed; empty if nothing was. A dropped reading leaves `ok` True.
    estimated : tuple of str
        The names of the estimated parameters.
    deviation : mapping
        The standard deviation of each name, to first order and without regard to bounds.
    units : mapping
        The unit of each name that has one.
    """

    def __init__(
        self,
        values: Mapping[str, float],
        deviation: Mapping[str, float],
        *,
        ok: bool,
        message: str,
        estimated: Sequence[str],
        units: Mapping[str, str],
        shown: Sequence[str],
    ) -> None:
        super().__init__(values)
        self.deviation: Mapping[str, float] = Named(deviation)
        self.ok, self.message, self.estimated, self.units = ok, message, tuple(estimated), units
        self._shown = list(dict.fromkeys([*shown, *estimated]))

    def to_pandas(self) -> pd.DataFrame:
        """Give the estimate as a table.

        Returns
        -------
        pandas.DataFrame
            A row for every name, with its value, standard deviation and unit.
        """
        rows = [(self[name], self.deviation[name], self.units.get(name, "")) for name in self]
        return pd.DataFrame(rows, pd.Index(self, name="name"), ["value", "deviation", "unit"])

    def _display(self) -> list[str | pd.DataFrame]:
        kind = "Estimate" if self.ok else "Fallback estimate"
        headline = f"{kind}. {self.message}" if self.message else kind
        return [headline, self.to_pandas().loc[self._shown].rename_axis(None)]
