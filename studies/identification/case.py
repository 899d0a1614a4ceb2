"""A true plant, its test data, and what a model's advice earns on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from rsr_pyomo.plotting.style import COLORS, Figure, axis_label, new_figure

SAMPLES, TRAINING_END, BUFFER_END = 1440, 720, 1080
HOLD, PAST, MOVES = 10, 2, 60


@dataclass
class Outcome:
    """What one model predicts and advises. `row` is its line of the study's table."""

    model: rsr.Flowsheet
    predicted: pd.DataFrame
    best: rsr.SteadyState
    planned: pd.DataFrame
    achieved: pd.DataFrame
    row: dict[str, float]


class Case:
    def __init__(
        self,
        plant: rsr.Flowsheet,
        ranges: Mapping[str, tuple[float, float]],
        outputs: Sequence[str],
    ) -> None:
        self.plant, self.ranges, self.outputs = plant, dict(ranges), list(outputs)
        self.inputs = list(ranges)
        self.best = rsr.optimize(plant, minimize="cost", free=ranges)
        steps = np.arange(1, SAMPLES // HOLD + 1)
        levels = {
            name: low + (high - low) * (steps**2 * np.sqrt(root) % 1)
            for (name, (low, high)), root in zip(ranges.items(), (2, 3), strict=False)
        }
        self.data = self.test(pd.DataFrame(levels, index=(steps - 1.0) * HOLD))
        self.spread = self.data.loc[0 : TRAINING_END - 1].std(ddof=0)

    def test(self, signal: Any) -> pd.DataFrame:
        """The plant's response; it rests for a few samples before time 0, to give a history."""
        end, signal = SAMPLES - 1 + PAST, signal.set_axis(signal.index + PAST)
        run = rsr.simulate(self.plant, end, steps=signal, times=range(end))
        data = run.to_pandas()
        return data.set_axis(np.round(run.time - PAST)).rename_axis("time")

    def learning(self, seed: int, data: pd.DataFrame | None = None, **effort: Any) -> Any:
        """The keywords that every dynamic model is trained with."""
        data = self.data if data is None else data
        buffer = data.loc[TRAINING_END - PAST : BUFFER_END - 1]
        return {
            "data": data.loc[: TRAINING_END - 1],
            "inputs": self.inputs,
            "outputs": self.outputs,
            "training": rsr.learning.Training(seed=seed, validation=buffer, **effort),
        }

    def loss(self, state: Mapping[str, float]) -> float:
        """The plant's cost at a model's optimal inputs, above the plant's best."""
        there = self.plant.copy({name: state[name] for name in self.inputs})
        return rsr.steady_state(there)["cost"] - self.best["cost"]

    def error(self, predicted: pd.DataFrame, data: pd.DataFrame | None = None) -> float:
        """The largest root mean square error of an output, in training standard deviations."""
        measured = (self.data if data is None else data).loc[BUFFER_END:, self.outputs]
        gaps = (predicted[self.outputs].to_numpy() - measured) / self.spread[self.outputs]
        return float(np.sqrt((gaps**2).mean()).max())

    def judge_learned(self, learned: Any, flowsheet: rsr.Flowsheet) -> Outcome:
        predicted = learned.predict(self.data, start=BUFFER_END)
        return self.judge(flowsheet, predicted, learned.state(self.data.loc[:0]))

    def judge_physical(self, flowsheet: rsr.Flowsheet) -> Outcome:
        """A flowsheet with the plant's own names starts from the plant's states."""
        names = list(rsr.check(flowsheet).states)
        later: Any = self.data.loc[BUFFER_END:]
        later = later.set_axis(later.index - BUFFER_END)
        run = rsr.simulate(
            flowsheet,
            later.index[-1],
            steps=later[self.inputs].iloc[::HOLD],
            times=later.index,
            start=later[names].iloc[0].to_dict(),
        )
        rest = rsr.steady_state(self.plant)
        return self.judge(flowsheet, run.to_pandas(*self.outputs), {n: rest[n] for n in names})

    def judge(self, model: rsr.Flowsheet, predicted: pd.DataFrame, rest: Any) -> Outcome:
        settled = rsr.simulate(model, 200, start=rest, times=[]).final
        near = {name: settled[name] for name in rest}
        best = rsr.optimize(model, minimize="cost", free=self.ranges, start=near)
        inputs = {name: rsr.Input(*limits) for name, limits in self.ranges.items()}
        planner = rsr.DRTO(
            model, inputs, [rsr.Minimize("cost")], horizons=MOVES, moves=None, period=1, start=rest
        )
        names = [*self.inputs, *self.outputs, "cost"]
        planned: Any = planner.plan(rest).to_pandas(*names).iloc[:MOVES]
        run = rsr.simulate(self.plant, MOVES, steps=planned[self.inputs], times=[])
        achieved = run.to_pandas(*names).iloc[:MOVES]
        row = {
            "largest RMSE": self.error(predicted),
            **{f"optimal {name}": best[name] for name in self.inputs},
            "promised cost": best["cost"],
            "loss": self.loss(best),
            "promised J": planned["cost"].sum(),
            "J on the plant": achieved["cost"].sum(),
        }
        return Outcome(model, predicted, best, planned, achieved, row)

    def figure(self, names: Sequence[str], tables: Mapping[str, pd.DataFrame]) -> Figure:
        """A panel for each name, and a line for each table that has it; the plant's is first."""
        columns = 1 if len(names) <= 3 else 2
        rows = -(-len(names) // columns)
        figure, axes = new_figure(rows, columns, size=(10, 0.8 + 2 * rows), sharex=True)
        for panel, name in zip(axes, names, strict=False):
            style = "steps-post" if name in self.inputs else "default"
            for label, table in tables.items():
                if name in table:
                    times = np.arange(len(table))
                    panel.plot(times, table[name], drawstyle=style, **line(label, tables))
            panel.set_title(axis_label(name, self.best.units.get(name)), loc="left", fontsize=10)
        for panel in axes[-columns:]:
            panel.set_xlabel("time (min)")
        handles, labels = axes[-1].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False)
        return figure


def line(label: str, labels: Any) -> dict[str, Any]:
    if label == "plant":
        return {"label": label, "color": "#BBBBBB", "lw": 4}
    return {"label": label, "color": COLORS[list(labels).index(label) - 1], "lw": 1.2}
