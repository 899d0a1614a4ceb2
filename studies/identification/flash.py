"""The CSTR and flash, with a black-box model."""

from __future__ import annotations

from collections.abc import Sequence

import rsr_pyomo as rsr
from models.cstr_flash import build, priced
from studies.harness import Report
from studies.identification.case import BUFFER_END, PAST, Case, Outcome

RANGES = {"F": (5.0, 15.0), "D": (2.0, 8.0)}
REACTOR = {"H_r": 14.0625, "c_Ar": 2.966860, "c_Br": 0.724946, "c_Cr": 0.215981, "T_r": 324.85828}
DRUM = {"H_b": 25.0, "c_Ab": 3.971255, "c_Bb": 1.071266, "c_Cb": 0.319160, "T_b": 325.59902}


def new_case() -> Case:
    return Case(build(), RANGES, ["H_r", "c_Br", "T_r", "H_b", "c_Bb", "T_b"])


def run(report: Report, seeds: Sequence[int]) -> None:
    case = new_case()
    report.section("The CSTR and flash")
    known = physical_models(report, case)
    trained = []
    for seed in seeds:
        model = rsr.learning.black_box(
            **case.learning(seed, adam_steps=5000, refine_steps=100), past=PAST, hidden=32
        )
        trained.append(case.judge_learned(model, priced(model.flowsheet())))
    rows = [{"model": name, "seed": None, **outcome.row} for name, outcome in known.items()]
    rows += [
        {"model": "black_box", "seed": s, **o.row} for s, o in zip(seeds, trained, strict=True)
    ]
    report.table(
        "flash-models",
        rows,
        "The black box's optimal feed varies with the seed, and its loss is only reported.",
    )
    first = trained[0]
    report.limit("black_box: largest RMSE", first.row["largest RMSE"], at_most=0.1)
    report.check("black_box: optimal D", first.row["optimal D"], 8, abs=1e-3)
    report.limit("black_box: J on the plant", first.row["J on the plant"], at_most=-2.35e6)
    names = [*case.inputs, *case.outputs]
    unseen = {"plant": case.data.loc[BUFFER_END:], "black_box": first.predicted}
    report.figure(
        "figures-5-6", case.figure(names, unseen), "Figures 5 and 6: a free run on unseen data."
    )
    optima = {"plant": known["plant"].achieved, "black_box": first.achieved}
    report.figure(
        "figure-7", case.figure(names, optima), "Figure 7: optimal moves, applied to the plant."
    )


def physical_models(report: Report, case: Case) -> dict[str, Outcome]:
    rest = rsr.steady_state(case.plant)
    for name, value in (REACTOR | DRUM | {"cost": -15938.07}).items():
        report.check(f"{name} at rest", rest[name], value, rel=1e-5)
    report.check("Optimal F", case.best["F"], 9.18972, abs=1e-3)
    report.check("Optimal D", case.best["D"], 8, abs=1e-3)
    report.check("Least cost", case.best["cost"], -28482.41, rel=1e-5)
    models = {"plant": case.plant, "grey_box": case.plant.copy({"r2.k0": 0})}
    outcomes = {name: case.judge_physical(model) for name, model in models.items()}
    plant, grey = (outcome.row for outcome in outcomes.values())
    report.check("Without the second reaction: optimal F", grey["optimal F"], 15, abs=1e-3)
    report.check("Without the second reaction: optimal D", grey["optimal D"], 8, abs=1e-3)
    report.check("Without the second reaction: loss", grey["loss"], "2888.8")
    report.check("The plant's dynamic optimum, J", plant["J on the plant"], -2526083, rel=2e-4)
    return outcomes
