"""The files and the page of one study."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from rsr_pyomo.errors import InputError
from rsr_pyomo.report.render import cell, png, render
from rsr_pyomo.storage import replacing, write_text
from studies.harness import comparison
from studies.harness.comparison import ColumnTolerance, Verdict, Within

TEMPLATE = Path(__file__).parent / "templates" / "study.html"


class Report:
    """Collects a study's results in `folder`. The package's docstring shows each method in use."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.title = name
        self.folder = folder
        self.verdicts: list[Verdict] = []
        self._parts: list[dict[str, Any]] = []
        self._errata: list[tuple[str, str, str, str]] = []
        self._assumptions: list[str] = []
        self._files: set[str] = set()

    @property
    def failures(self) -> list[str]:
        """A line for each value that is outside its tolerance."""
        return [str(verdict) for verdict in self.verdicts if verdict.passed is False]

    def section(self, title: str) -> None:
        """Start a section."""
        self._parts.append({"kind": "section", "title": title})

    def text(self, text: str) -> None:
        """Add paragraphs, parted by blank lines."""
        self._parts.append({"kind": "text", "paragraphs": re.split(r"\n\s*\n", text.strip())})

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """Show a figure, and write it as ``name.png``."""
        image = png(figure)
        with replacing(self._new_file(f"{name}.png")) as scratch:
            scratch.write_bytes(image)
        self._parts.append({"kind": "figure", "image": image, "caption": caption})

    def table(self, name: str, table: Any, caption: str, *, show: bool = True) -> None:
        """Show a table of our own, and write it as ``name.csv``.

        `table` is a DataFrame or whatever makes one. An index of names becomes the first column.
        With ``show=False`` the page only links to the file, which suits long trajectories.
        """
        frame = pd.DataFrame(table)
        if any(frame.index.names) or frame.index.dtype.kind != "i":
            frame = frame.reset_index()
        self._add_table("table", name, frame, caption, frame=frame if show else None)

    def published(self, name: str) -> pd.DataFrame:
        """Read ``studies/reference/name.csv``."""
        return comparison.read_published(name)

    def compare(
        self,
        name: str,
        ours: Any,
        *,
        tolerance: Mapping[str, ColumnTolerance] | ColumnTolerance,
        given: Collection[str] = (),
        caption: str = "",
    ) -> None:
        """Show our values beside the published table `name`, and write them in its layout.

        `ours` (a DataFrame, or whatever makes one) has the published row order, and every column
        that is not `given`. The `given` ones are inputs and labels, and are copied.
        """
        result = comparison.compare(name, pd.DataFrame(ours), given, tolerance)
        for column in result.verdicts.values():
            self.verdicts += [v for v in column if v.expected and not v.is_input]
        self._add_table("comparison", name, result.ours, caption, result=result)

    def check(
        self,
        label: str,
        ours: float,
        expected: float | str,
        *,
        abs: float = 0.0,
        rel: float = 0.0,
        unit: str = "",
        required: bool = True,
    ) -> None:
        """Compare a number with an independently calculated or published one.

        If `expected` is text and `abs` is not given, one unit of its last digit is allowed.
        With ``required=False`` the value is shown as not reproduced, and cannot fail the study.
        """
        if isinstance(expected, str) and not abs:
            abs = 10.0 ** int(Decimal(expected).as_tuple().exponent)
        printed = expected if isinstance(expected, str) else repr(float(expected))
        tolerance = Within(abs=abs, rel=rel) if required else None
        verdict = comparison.judge(_with_unit(label, unit), ours, printed, tolerance)
        if not isinstance(expected, str):
            verdict = replace(verdict, expected=cell(expected, 8))
        self._add_check(verdict)

    def limit(
        self,
        label: str,
        ours: float,
        *,
        at_least: float = -math.inf,
        at_most: float = math.inf,
        unit: str = "",
        required: bool = True,
    ) -> None:
        """Require a number to lie within limits. With ``required=False`` a miss is only shown."""
        limits = {"at least": at_least, "at most": at_most}
        expected = ", ".join(f"{key} {x:g}" for key, x in limits.items() if math.isfinite(x))
        if not expected:
            raise InputError(f"{label}: give at_least or at_most.")
        holds = math.isfinite(ours) and at_least <= ours <= at_most
        passed = _outcome(holds, required)
        self._add_check(Verdict(_with_unit(label, unit), ours, expected, passed=passed))

    def claim(self, label: str, holds: object, *, required: bool = True) -> None:
        """Record whether a statement holds. With ``required=False`` a "no" is only shown."""
        true = holds in (True,)  # by equality, so that NaN and other non-empty values do not pass
        passed = _outcome(true, required)
        self._add_check(Verdict(label, "yes" if true else "no", "yes", passed=passed))

    def erratum(self, where: str, *, printed: str, correct: str, evidence: str) -> None:
        """Note a misprint of the source; errata are listed at the end of the page."""
        self._errata.append((where, printed, correct, evidence))

    def assumption(self, text: str) -> None:
        """Note what the source leaves open and we chose; listed at the end of the page."""
        self._assumptions.append(text)

    def write_page(self, *, error: str = "") -> Path:
        """Write ``index.html``. `error` says why the study stopped early, if it did."""
        page = render(
            TEMPLATE,
            report=self,
            title=self.title,
            parts=self._parts,
            errata=self._errata,
            assumptions=self._assumptions,
            error=error,
        )
        write_text(self.folder / "index.html", page)
        return self.folder / "index.html"

    def _add_check(self, verdict: Verdict) -> None:
        self.verdicts.append(verdict)
        if not self._parts or self._parts[-1]["kind"] != "checks":
            self._parts.append({"kind": "checks", "verdicts": []})
        self._parts[-1]["verdicts"].append(verdict)

    def _add_table(
        self, kind: str, name: str, csv: pd.DataFrame, caption: str, **part: Any
    ) -> None:
        path = self._new_file(f"{name}.csv")
        write_text(path, csv.to_csv(index=False, lineterminator="\n"))
        self._parts.append({"kind": kind, "file": path.name, "caption": caption, **part})

    def _new_file(self, file: str) -> Path:
        if file in self._files:
            raise InputError(f"The study {self.name} writes {file} twice.")
        self._files.add(file)
        return self.folder / file


def _with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _outcome(holds: bool, required: bool) -> bool | None:
    return bool(holds) if holds or required else None
