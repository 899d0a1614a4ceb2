"""Folds and Hopf points in the plane of two parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rsr_pyomo.analysis.operability.parameter_range import cause, varied_pair
from rsr_pyomo.analysis.operability.trace_result import Curves
from rsr_pyomo.errors import SolveError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, model_of
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.continuation.bifurcation_curves import BifurcationCurves

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def trace_bifurcations(plant: Flowsheet, spans: Mapping[str, tuple[Value, Value]]) -> Bifurcations:
    """Follow every fold and Hopf point as two parameters move, and locate the cusps.

    The curves are sought along the four sides of the rectangle and along a line across it, so a
    small closed curve can be missed.

    Parameters
    ----------
    spans : (low, high) for each of two parameters or targets.
    """
    model = model_of(plant)
    first, second = varied_pair(model, spans)
    ranges = {first.position: first.ends, second.position: second.ends}
    kinds = {
        kind: BifurcationCurves(model.system, model.q, ranges, kind) for kind in ("fold", "hopf")
    }
    low, high = sorted(second.ends)
    present = model.q[second.position]
    across = present if low < present < high else 0.53 * low + 0.47 * high
    lines = [first.given(second, value) for value in (across, low, high)]
    lines += [second.given(first, value) for value in first.ends]
    failures = []
    for line in lines:
        try:
            curve, branches = line.all_branches()
        except SolveError as error:
            failures.append(error)
            continue
        for sample in (sample for branch in branches for sample in branch.samples):
            if sample.kind in kinds:
                kinds[sample.kind].add(sample, curve.settings(sample.node.u))
    if len(failures) == len(lines):
        raise failures[0]
    return Bifurcations(model, list(spans), list(kinds.values()))


class Bifurcations(Curves):
    """Curves of folds and of Hopf points: ``result["reactor.T"]`` is an array along them.

    Attributes
    ----------
    kind : for each point, "fold" or "hopf".
    branch : for each point, the number of its curve.
    points : steady states whose `kind` is "cusp", or "bogdanov-takens" where a Hopf curve ends
        on a fold curve.
    stopped : why each curve ends.
    units : the unit of each name that has one.
    """

    def __init__(
        self, model: CompiledPlant, names: list[str], found: Sequence[BifurcationCurves]
    ) -> None:
        curves = [(curves.kind, *pair) for curves in found for pair in curves.branches]
        reasons = [
            f"{kind} curve {number} ({cause(model, branch.origin)}; {cause(model, branch.stop)})"
            for number, (kind, _, branch) in enumerate(curves)
        ]
        stopped = ", ".join(reasons) or "no fold or Hopf point was found"
        super().__init__(model, names, [(c, branch.samples) for _, c, branch in curves], stopped)
        self.kind = np.array([kind for kind, _, _ in curves], dtype=str)[self.branch]

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """A row per point: both parameters, the names (all by default), `kind` and `branch`."""
        return self._frame(names, kind=self.kind, branch=self.branch)

    def plot(self) -> Figure:
        """The curves in the plane of the two parameters."""
        from rsr_pyomo.plotting.branches import add_legend, mark_point
        from rsr_pyomo.plotting.style import COLORS, new_figure

        figure, (panel,) = new_figure()
        x, y = self._varied
        styles = {"fold": ("-", COLORS[0], "folds"), "hopf": ("-.", COLORS[1], "Hopf points")}
        for number in np.unique(self.branch):
            on = self.branch == number
            line, color, label = styles[self.kind[on][0]]
            panel.plot(self[x][on], self[y][on], line, color=color, label=label)
        for point in self.points:
            mark_point(panel, point.kind, point[x], point[y])
        panel.set(xlabel=self._label(x), ylabel=self._label(y))
        add_legend(figure)
        return figure
