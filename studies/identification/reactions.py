"""The two-reaction CSTR, with every class of dynamic model."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from models.two_reactions import build, priced
from rsr_pyomo.plotting.style import Figure, new_figure
from studies.harness import Report
from studies.identification.case import BUFFER_END, PAST, TRAINING_END, Case, Outcome, line

FEEDS = (0.5, 2.5)
LEARNED = ("koopman", "black_box", "hybrid", "hybrid_rates")


def new_case() -> Case:
    return Case(build(), {"c_Af": FEEDS}, ["c_A", "c_B"])


def run(report: Report, seeds: Sequence[int]) -> None:
    case = new_case()
    report.section("The two-reaction plant, and a grey box that lacks its second reaction")
    known = physical_models(report, case)
    report.section("Learned models of that plant")
    trained = {(name, seed): train(case, name, seed) for name in LEARNED for seed in seeds}
    rows = [{"model": name, "seed": None, **outcome.row} for name, outcome in known.items()]
    rows += [{"model": name, "seed": seed, **o.row} for (name, seed), o in trained.items()]
    report.table(
        "two-reaction-models",
        rows,
        "RMSE is over one free run of 360 samples, in standard deviations of the training data. "
        "The loss is the plant's steady cost at the model's optimum, above the plant's best. "
        "J is the cost of 60 optimised moves.",
    )
    first = {name: trained[name, seeds[0]] for name in LEARNED}
    limits(report, case, first)
    figures(report, case, {"plant": known["plant"], "grey_box": known["grey_box"], **first})
    report.section("The hybrid model in closed loop")
    closed_loop(report, case, first["hybrid_rates"].model)
    report.section("What does not work")
    shortcuts(report, case, seeds[0])


def physical_models(report: Report, case: Case) -> dict[str, Outcome]:
    rest = rsr.steady_state(case.plant)
    stepped = rsr.simulate(case.plant, 5, steps={"c_Af": 2.5}).final
    checks = {"c_A": (0.136364, 0.226901), "c_B": (1.098514, 1.340726), "c_C": (0.088374, 0.108614)}
    for name, (steady, later) in checks.items():
        report.check(f"{name} at rest", rest[name], steady, rel=1e-5)
        report.check(f"{name} 5 min after a step to 2.5", stepped[name], later, rel=1e-5)
    fitted = case.data.loc[0 : TRAINING_END - 1, ["c_Af", "c_A", "c_B"]]
    moments = zip(
        fitted.columns,
        ("1.42796", "0.12990", "1.04318"),
        ("0.60184", "0.05278", "0.23183"),
        strict=True,
    )
    for name, mean, deviation in moments:
        report.check(f"Training mean of {name}", fitted[name].mean(), mean)
        report.check(f"Training deviation of {name}", case.spread[name], deviation)
    costs = {0.5: -37.5534, 1: -60.9653, 1.5: -69.7028, 2: -67.7073, 2.5: -58.1877}
    for feed, cost in costs.items():
        state = rsr.steady_state(case.plant.copy({"c_Af": feed}))
        report.check(f"Steady cost at c_Af = {feed}", state["cost"], cost, rel=1e-5)
    report.check("Optimal c_Af (printed: 1.63)", case.best["c_Af"], 1.63485, abs=1e-3)
    report.check("Least cost", case.best["cost"], -70.0649, rel=1e-5)

    estimates = {"k1": 0.7517, "tau": 12.085, "c_A(0)": 0.1160, "c_B(0)": 0.8798}
    fit = rsr.fit(
        build("first"), fitted, ["k1", "tau", "c_A", "c_B"], noise=case.spread[case.outputs]
    )
    models = {"plant": case.plant, "grey_box": build("first"), "grey_box, fitted": fit.plant}
    outcomes = {name: case.judge_physical(model) for name, model in models.items()}
    plant, grey, refitted = (outcome.row for outcome in outcomes.values())
    report.check("The plant's dynamic optimum, J", plant["J on the plant"], -4800.92, rel=2e-4)
    moves, greedy = (outcomes[name].planned["c_Af"].round(3) for name in ("plant", "grey_box"))
    report.claim(
        "It starts at 2.5 and ends with 15 moves at 0.5",
        [moves[0], (moves == 0.5).sum()] == [2.5, 15],
    )
    report.check("Grey box: largest RMSE", grey["largest RMSE"], "1.132")
    report.check("Grey box: optimal c_Af, as printed", grey["optimal c_Af"], 2.5, abs=1e-3)
    report.check("Grey box: promised cost", grey["promised cost"], -204.545, rel=1e-5)
    report.check("Grey box: loss", grey["loss"], "11.877")
    report.check("Grey box: promised J", grey["promised J"], -10614.86, rel=2e-4)
    report.check("Grey box: J on the plant", grey["J on the plant"], -4023.64, rel=2e-4)
    report.check("Grey box: moves at 2.5", (greedy == 2.5).sum(), 51)
    for name, value in estimates.items():
        report.check(f"Fitted grey box: {name}", fit[name], value, rel=0.005)
    report.check("Fitted grey box: optimal c_Af", refitted["optimal c_Af"], 2.5, abs=1e-3)
    report.figure(
        "grey-box-fit",
        fit.plot(),
        "The fitted grey box absorbs the missing reaction in k1 and tau. Its residuals show that "
        "something is missing, and its optimum is still on the bound.",
    )
    return outcomes


def train(case: Case, name: str, seed: int) -> Outcome:
    learning, common = rsr.learning, case.learning(seed)
    if name == "hybrid_rates":
        common["outputs"] = ["c_A", "c_B", "c_C"]
        rates = ["R_A", "R_B", "R_C"]
        model = learning.hybrid(build("unknown"), **common, unknown=rates, substeps=1)
        return case.judge_learned(model, model.flowsheet())
    if name == "hybrid":
        model = learning.hybrid(build("first"), **common, features="c_Af", past=PAST, substeps=1)
    elif name == "koopman":
        model = learning.koopman(**case.learning(seed, adam_steps=5000), past=PAST)
    else:
        model = learning.black_box(**common, past=PAST)
    return case.judge_learned(model, priced(model.flowsheet()))


def limits(report: Report, case: Case, outcomes: dict[str, Outcome]) -> None:
    linear = outcomes["koopman"].row
    report.limit("koopman: largest RMSE", linear["largest RMSE"], at_most=0.1)
    report.check("koopman: optimal c_Af, as printed", linear["optimal c_Af"], 2.5, abs=1e-3)
    report.limit("koopman: J on the plant", linear["J on the plant"], at_least=-4600)
    for name, most in {"black_box": -4650, "hybrid": -4650, "hybrid_rates": -4780}.items():
        row = outcomes[name].row
        report.limit(f"{name}: largest RMSE", row["largest RMSE"], at_most=0.02)
        report.check(f"{name}: optimal c_Af", row["optimal c_Af"], case.best["c_Af"], abs=0.05)
        report.limit(f"{name}: loss", row["loss"], at_most=0.06)
        report.limit(f"{name}: J on the plant", row["J on the plant"], at_most=most)
    share = -100 * linear["loss"] / case.best["cost"]
    report.text(
        f"The Koopman model predicts to {linear['largest RMSE']:.2f} standard deviations and still "
        f"loses {share:.0f} % of the profit. Its steady cost is a straight line, so its optimum "
        "lies on a bound: a small validation error does not make a model fit for optimisation."
    )


def figures(report: Report, case: Case, outcomes: dict[str, Outcome]) -> None:
    names = ["c_Af", *case.outputs]
    tables = {name: outcome.predicted for name, outcome in outcomes.items()}
    tables["plant"] = case.data.loc[BUFFER_END:]
    report.figure("figure-1", case.figure(names, tables), "Figure 1: one free run on unseen data.")

    feeds = np.linspace(*FEEDS, 41)
    curves = pd.DataFrame(index=pd.Index(feeds, name="c_Af"))
    figure, (whole, near) = new_figure(1, 2)
    for name, outcome in outcomes.items():
        states = (
            rsr.steady_state(outcome.model.copy({"c_Af": u}), start=outcome.best) for u in feeds
        )
        curves[name] = [state["cost"] for state in states]
        for axes in (whole, near):
            style = line(name, outcomes)
            axes.plot(curves[name], **style)
            axes.plot(outcome.best["c_Af"], outcome.best["cost"], "o", color=style["color"])
            axes.set(xlabel="c_Af (mol/m3)", ylabel="steady cost")
    near.set(xlim=(1.3, 2.0), ylim=(-70.5, -67.5))
    whole.legend(frameon=False)
    report.figure(
        "figure-2", figure, "Figure 2: each model's steady cost and optimum, far and near."
    )
    report.table("cost-curves", curves, "The curves of Figure 2.", show=False)
    report.figure(
        "figure-3",
        moves_figure({name: outcome.achieved for name, outcome in outcomes.items()}),
        "Figure 3: each model's 60 optimal moves, applied to the plant, over the plant's own "
        "optimum in grey. The cost is nearly flat towards fast switching, which the test data "
        "lack, so a small model error makes the moves chatter.",
    )


def moves_figure(runs: dict[str, pd.DataFrame]) -> Figure:
    models, names = list(runs)[1:], ["c_Af", "c_A", "c_B"]
    figure, axes = new_figure(len(models), len(names), size=(12, 9), sharex=True)
    for panel, (model, name) in zip(axes, product(models, names), strict=True):
        style = "steps-post" if name == "c_Af" else "default"
        for label in ("plant", model):
            panel.plot(runs[label][name], drawstyle=style, **line(label, runs))
        panel.set_title(f"{model}: {name} (mol/m3)", loc="left", fontsize=10)
    for panel in axes[-len(names) :]:
        panel.set_xlabel("time (min)")
    return figure


def closed_loop(report: Report, case: Case, model: rsr.Flowsheet) -> None:
    inputs = {"c_Af": rsr.Input(*FEEDS)}
    runs, costs = {}, {}
    for name, flowsheet in {"plant": case.plant, "hybrid_rates": model}.items():
        control = rsr.NMPC(flowsheet, inputs, minimize="cost", terminal=True, horizon=30, period=1)
        run = rsr.closed_loop(case.plant, control, until=60)
        runs[name], costs[name] = run.to_pandas("c_Af", "c_A", "c_B"), run.final["cost"]
        report.claim(f"Economic NMPC with the model {name}: every step solves", run.events.empty)
    report.check(
        "Final cost under the hybrid's control", costs["hybrid_rates"], case.best["cost"], abs=0.06
    )
    report.figure(
        "closed-loop",
        case.figure(["c_Af", "c_A", "c_B"], runs),
        "Economic NMPC of the true plant, with its own equations and with the learned rates. The "
        "note announces this experiment but reports none.",
    )


def shortcuts(report: Report, case: Case, seed: int) -> None:
    signal = case.data.loc[0:, ["c_Af"]].iloc[::10]
    binary = case.test(
        pd.DataFrame(np.where(signal > np.mean(FEEDS), FEEDS[1], FEEDS[0]), signal.index, ["c_Af"])
    )
    trials = {
        "Adam alone, 5000 steps": (case.data, {"adam_steps": 5000, "refine_steps": 0}),
        "a two-level test signal": (binary, {}),
    }
    rows = []
    for name, (data, effort) in trials.items():
        model = rsr.learning.black_box(**case.learning(seed, data, **effort), past=PAST)
        best = rsr.optimize(priced(model.flowsheet()), minimize="cost", free=case.ranges)
        error = case.error(model.predict(data, start=BUFFER_END), data)
        rows.append((name, error, best["c_Af"], case.loss(best)))
    report.table(
        "shortcuts",
        pd.DataFrame(rows, columns=["black box with", "largest RMSE", "optimal c_Af", "loss"]),
        "Two shortcuts. Adam alone stops short of the accuracy that an optimum needs; two levels "
        "cannot show curvature, however well the model validates on such data.",
    )
