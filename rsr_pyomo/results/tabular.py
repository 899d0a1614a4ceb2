"""How a result that is a few tables shows itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from rsr_pyomo.results.base import Displayed


class Tabular(Displayed, ABC):
    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _frames(self) -> dict[str, pd.DataFrame]:
        """The tables by title, the main one first."""

    def to_pandas(self) -> pd.DataFrame:
        """The main table."""
        return next(iter(self._frames().values())).copy()

    def _display(self) -> list[Any]:
        filled = [(f"\n{title}:", frame) for title, frame in self._frames().items() if len(frame)]
        return [self._headline(), *(part for pair in filled for part in pair)]
