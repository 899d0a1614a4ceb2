"""How a result shows itself, in a terminal and in a notebook alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from html import escape
from typing import Any

MOST_ROWS = 60


class Displayed(ABC):
    """Shown as paragraphs and tables. List it first among the bases, before a list or mapping."""

    @abstractmethod
    def _display(self) -> list[Any]:
        """Texts and DataFrames, in order; those that are empty are left out."""

    def __repr__(self) -> str:
        return "\n".join(
            part if isinstance(part, str) else part.to_string(**_style(part))
            for part in self._display()
            if len(part)
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{escape(part.strip())}</p>"
            if isinstance(part, str)
            else part.to_html(**_style(part))
            for part in self._display()
            if len(part)
        )


def _style(table: Any) -> dict[str, Any]:
    """Row numbers that mean nothing are hidden."""
    counted = type(table.index).__name__ == "RangeIndex" and table.index.name is None
    return {"max_rows": MOST_ROWS, "float_format": "{:.6g}".format, "index": not counted}
