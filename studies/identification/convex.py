"""Real-time optimisation on convex fits of steady-state costs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from models import cstr_flash, two_reactions
from rsr_pyomo.plotting.style import COLORS, Figure, new_figure
from studies.harness import Report
from studies.identification.flash import RANGES
from studies.identification.reactions import FEEDS

OPTIMA = {180: 1.37314, 200: 1.63485, 250: 2.28175}  # of c_Af, by the price of B


def costs(plant: rsr.Flowsheet, grid: Mapping[str, Any]) -> pd.DataFrame:
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    return pd.DataFrame([p | {"cost": rsr.steady_state(plant.copy(p))["cost"]} for p in points])


def worst_midpoint(model: Any, data: pd.DataFrame, inputs: Sequence[str]) -> float:
    """By how much the fit lies above a chord, at most; a convex one never does."""
    rng = np.random.default_rng(0)
    first = data.sample(300, replace=True, random_state=0).reset_index(drop=True)
    second = first.copy()
    for table, name in product((first, second), inputs):
        table[name] = rng.uniform(data[name].min(), data[name].max(), len(table))
    a, b, middle = (model.predict(t)["cost"] for t in (first, second, (first + second) / 2))
    return float((middle - (a + b) / 2).max() / data["cost"].std())


def run(report: Report, seeds: Sequence[int]) -> None:
    report.section("Convex models of the steady cost")
    reactor, flash = two_reactions.build(), cstr_flash.build()
    feeds, feed_range = np.linspace(*FEEDS, 21), {"c_Af": FEEDS}
    flows = {name: np.linspace(*RANGES[name], count) for name, count in (("F", 11), ("D", 7))}
    priced = {"c_Af": feeds, "p_B": np.linspace(150, 300, 7)}
    cases: dict[str, tuple[Any, ...]] = {
        "two reactions": (reactor, {"c_Af": feeds}, feed_range, [{}]),
        "with the price of B": (reactor, priced, feed_range, [{"p_B": p} for p in OPTIMA]),
        "flash": (flash, flows, RANGES, [{}]),
    }
    rows = []
    shown: dict[str, Any] = {}
    for name, (plant, grid, free, questions) in cases.items():
        data = costs(plant, grid)
        for seed in seeds:
            training = rsr.learning.Training(
                seed=seed, validation=0, adam_steps=5000, refine_steps=0
            )
            model = rsr.learning.convex(
                data,
                inputs=list(free),
                output="cost",
                context=list(questions[0]),
                training=training,
            )
            flowsheet = model.flowsheet()
            shown.setdefault(name, (model, data))
            for given in questions:
                true = rsr.optimize(plant.copy(given), minimize="cost", free=free)
                best = rsr.optimize(flowsheet.copy(given), minimize="cost", free=free)
                there = rsr.steady_state(plant.copy(given | {u: best[u] for u in free}))
                feed = next(iter(free))
                row = {"data": name, "seed": seed, **given, "RMSE": model.validation_error}
                row |= {"plant's feed": true[feed], "model's feed": best[feed]}
                rows.append(row | {"loss": there["cost"] - true["cost"]})
        model = shown[name][0]
        report.limit(
            f"{name}: RMS error over the costs' deviation", model.validation_error, at_most=0.03
        )
        report.limit(
            f"{name}: midpoint above the chord", worst_midpoint(model, data, free), at_most=1e-12
        )
    table = pd.DataFrame(rows)
    first: Any = table[table["seed"] == seeds[0]].set_index("data")
    report.check(
        "two reactions: optimal c_Af",
        first.at["two reactions", "model's feed"],
        OPTIMA[200],
        abs=0.03,
    )
    for _, row in first.loc[["with the price of B"]].iterrows():
        price, label = int(row["p_B"]), f"optimal c_Af at p_B = {row['p_B']:g}"
        report.check(f"The plant's {label}", row["plant's feed"], OPTIMA[price], abs=1e-3)
        report.check(f"The fit's {label}", row["model's feed"], OPTIMA[price], abs=0.06)
    report.limit("flash: loss", first.at["flash", "loss"], at_most=100)
    report.table("convex-models", table, "The optimal feed (c_Af or F) of each fit, and its loss.")
    report.figure(
        "figure-4", figure(shown), "Figure 4: costs (dots), convex fits and their least values."
    )


def figure(shown: Mapping[str, tuple[Any, pd.DataFrame]]) -> Figure:
    result, panels = new_figure(1, len(shown), size=(12, 4))
    for axes, (title, (model, data)) in zip(panels, shown.items(), strict=True):
        feed, *other = data.columns[:-1]
        fine = np.linspace(data[feed].min(), data[feed].max(), 201)
        groups: list[Any] = list(data.groupby(other[0]))[::2] if other else [(None, data)]
        for color, (level, points) in zip(COLORS, groups, strict=False):
            curve = model.predict({feed: fine, **dict.fromkeys(other, level)})["cost"]
            axes.plot(points[feed], points["cost"], "o", ms=3, color=color)
            axes.plot(
                fine, curve, color=color, lw=1, label=f"{other[0]} = {level:g}" if other else "fit"
            )
            axes.plot(fine[curve.argmin()], curve.min(), "*", ms=12, color=color)
        axes.set(title=title, xlabel=feed, ylabel="steady cost")
        axes.legend(frameon=False, fontsize=8)
    return result
