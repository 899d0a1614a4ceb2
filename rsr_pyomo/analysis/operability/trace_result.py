"""Traced branches of steady states, in the user's names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from rsr_pyomo.errors import InputError
from rsr_pyomo.flowsheet.compiled_plant import CompiledPlant
from rsr_pyomo.flowsheet.flowsheet import Flowsheet, model_of
from rsr_pyomo.modelling.values import Value
from rsr_pyomo.numerics.continuation.arclength import CONNECTED
from rsr_pyomo.numerics.continuation.branches import (
    MARGINAL,
    Branch,
    BranchPoint,
    branch_curve,
    sample_at,
)
from rsr_pyomo.numerics.continuation.steady_curve import SteadyCurve
from rsr_pyomo.numerics.linalg import Vector
from rsr_pyomo.results.base import Named, Result
from rsr_pyomo.results.steady_state import SteadyState

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SpecialPoint(SteadyState):
    """A steady state whose `kind` is "fold", "hopf", "branch", "cusp" or "bogdanov-takens"."""

    def __init__(self, model: CompiledPlant, curve: SteadyCurve, sample: BranchPoint) -> None:
        super().__init__(model.values(curve.point(sample.node.u)), sample.modes, model.legend)
        self.kind = sample.kind

    def _verdict(self) -> str:
        return f"Special point: {self.kind}"


def state_of(model: CompiledPlant, curve: SteadyCurve, sample: BranchPoint) -> SteadyState:
    return SteadyState(model.values(curve.point(sample.node.u)), sample.modes, model.legend)


class Curves(Result, Named[Vector]):
    """Every name along some curves of steady states, one curve after another."""

    def __init__(
        self,
        model: CompiledPlant,
        varied: Sequence[str],
        curves: Sequence[tuple[SteadyCurve, Sequence[BranchPoint]]],
        stopped: str,
    ) -> None:
        pairs = [(curve, sample) for curve, samples in curves for sample in samples]
        points = [curve.point(sample.node.u) for curve, sample in pairs]
        super().__init__(
            model.table(points) if points else dict.fromkeys(model.dae.names, np.empty(0))
        )
        self.branch = np.repeat(np.arange(len(curves)), [len(samples) for _, samples in curves])
        self.stopped, self.units = stopped, model.legend.units
        self._varied = list(varied)
        outputs = [name for name in model.legend.outputs if name not in varied]
        results = [name for name in self if name not in model.dae.parameters]
        self._shown = outputs or model.dae.unknown_names[:4] or results[:4] or self._varied
        self.points: list[SpecialPoint] = []
        seen: list[BranchPoint] = []  # a branch point lies on two branches
        for curve, sample in pairs:
            alike = (other.node.u for other in seen if other.kind == sample.kind == "branch")
            if sample.kind not in ("", MARGINAL) and all(
                curve.distance(sample.node.u, u) > CONNECTED for u in alike
            ):
                seen.append(sample)
                self.points.append(SpecialPoint(model, curve, sample))

    def _frame(self, names: Sequence[str], **more: Any) -> pd.DataFrame:
        import pandas as pd

        columns = {name: self[name] for name in (*self._varied, *(names or self))}
        return pd.DataFrame(columns | {k: v for k, v in more.items() if k not in columns})

    def _label(self, name: str) -> str:
        from rsr_pyomo.plotting.style import axis_label

        return axis_label(name, self.units.get(name))

    def _headline(self) -> str:
        return f"{type(self).__name__} in {' and '.join(self._varied)}: {self.stopped}."

    def _summary(self) -> pd.DataFrame:
        import pandas as pd

        names = [*self._varied, *self._shown[:5]]
        rows = [(kind, [state[name] for name in names]) for kind, state in self._landmarks()]
        return pd.DataFrame([row for _, row in rows], [kind for kind, _ in rows], names)

    def _landmarks(self) -> list[tuple[str, Mapping[str, float]]]:
        return [(point.kind, point) for point in self.points]

    def _display(self) -> list[Any]:
        return [self._headline(), self._summary()]


class Trace(Curves):
    """Steady states along a parameter: ``result["reactor.T"]`` is an array along the branch.

    Attributes
    ----------
    parameter : the name that was varied.
    stable : for each point, True or False; None if the plant has no holdups.
    points : the special points in the order met, each a steady state with a `kind`: "fold",
        "hopf" or "branch".
    stopped : why the trace ended.
    end : the last state of the first branch. At a physical limit it holds the limiting values.
    branch : for each point, the number of its branch.
    units : the unit of each name that has one.
    """

    def __init__(
        self,
        plant: Flowsheet,
        name: str,
        curve: SteadyCurve,
        branches: Sequence[Branch],
        stopped: str,
    ) -> None:
        model = model_of(plant)
        super().__init__(model, [name], [(curve, branch.samples) for branch in branches], stopped)
        self.parameter = name
        self._plant, self._branches = plant.copy(), list(branches)
        self._ends = (curve.lower[-1], curve.upper[-1])
        self.stable = np.array([s.modes.stable for branch in branches for s in branch.samples])
        self._first = state_of(model, curve, branches[0].samples[0])
        self.end = state_of(model, curve, branches[0].samples[-1])

    def at(self, value: Value) -> list[SteadyState]:
        """The steady states of the traced branches at one value, solved and not interpolated."""
        model = model_of(self._plant)
        number = model.number(self.parameter, value)
        low, high = self._ends
        if not low <= number <= high:
            raise InputError(f"{self.parameter} = {number:g} is outside {low:g} to {high:g}.")
        w = self._branches[0].samples[0].node.u[:-1]
        position = model.setting_index(self.parameter)
        curve = branch_curve(model.system, w, model.q, position, self._ends)
        found = []
        for branch in self._branches:
            samples = branch.samples[: -1 if branch.stop.kind == "closed" else None]
            gaps = [node.u[-1] - number for node in branch.nodes]
            for k, sample in enumerate(samples):
                if gaps[k] == 0:
                    found.append(sample)
                elif k + 1 < len(gaps) and gaps[k] * gaps[k + 1] < 0:
                    after = branch.samples[k + 1].node
                    node = curve.locate(sample.node, after, lambda node: node.u[-1] - number)
                    node.u[-1] = number
                    found.append(sample_at(curve, node))
        return [state_of(model, curve, sample) for sample in found]

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """A row per point: the parameter, the names (all by default), `stable` and `branch`."""
        return self._frame(names, stable=self.stable, branch=self.branch)

    def plot(
        self, *names: str, against: str | None = None, axes: Axes | None = None, **style: Any
    ) -> Figure:
        """A panel per name: stable states solid, unstable ones dashed, special points marked.

        Parameters
        ----------
        against : the name on the horizontal axis; the parameter by default.
        axes : a Matplotlib panel to add one name to, as for a family of curves.
        style : Matplotlib's properties of the line, such as `color` and `label`.
        """
        from rsr_pyomo.plotting.branches import add_legend, draw_branch, mark_point, spans_decades
        from rsr_pyomo.plotting.style import COLORS, new_figure

        names, across = names or tuple(self._shown[:3]), against or self.parameter
        x, columns = self[across], [self[name] for name in names]
        if axes is not None and len(names) != 1:
            raise InputError("Name one quantity to draw on the given axes.")
        figure, panels = (None, [axes]) if axes else new_figure(len(names), sharex=True)
        label = style.pop("label", None)
        style = {"color": COLORS[0]} | style | ({"label": None} if label else {})
        for panel, name, y in zip(panels, names, columns, strict=True):
            for number in range(len(self._branches)):
                on = self.branch == number
                draw_branch(panel, x[on], y[on], self.stable[on].tolist(), **style)
            if label:
                panel.plot([], [], **style | {"label": label})
            for point in self.points:
                mark_point(panel, point.kind, point[across], point[name])
            panel.set_ylabel(self._label(name))
            if figure is not None and spans_decades(y):
                panel.set_yscale("log")
        panel.set_xlabel(self._label(across))
        if figure is None:
            return cast("Figure", panel.figure)
        if spans_decades(x):
            panel.set_xscale("log")
        add_legend(figure)
        return figure

    def _landmarks(self) -> list[tuple[str, Mapping[str, float]]]:
        if len(self._branches) > 1:
            return super()._landmarks()
        return [("start", self._first), *super()._landmarks(), ("end", self.end)]
