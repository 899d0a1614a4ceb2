"""How a result that is a few tables shows itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from html import escape

import pandas as pd


class Tabular(ABC):
    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _frames(self) -> dict[str, pd.DataFrame]:
        """The tables by title, the main one first."""

    def to_pandas(self) -> pd.DataFrame:
        """The main table."""
        return next(iter(self._frames().values())).copy()

    def _filled(self) -> dict[str, pd.DataFrame]:
        return {title: frame for title, frame in self._frames().items() if len(frame)}

    def __repr__(self) -> str:
        tables = (
            f"{title}:\n{frame.to_string(max_rows=40, float_format='{:.6g}'.format)}"
            for title, frame in self._filled().items()
        )
        return "\n\n".join([self._headline(), *tables])

    def _repr_html_(self) -> str:
        tables = (
            f"<h4>{escape(title)}</h4>{frame.to_html(max_rows=40, float_format='{:.6g}'.format)}"
            for title, frame in self._filled().items()
        )
        return "".join([f"<p>{escape(self._headline())}</p>", *tables])
