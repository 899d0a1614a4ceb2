"""Stage 2: the steady states of the detailed plant."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from models import tennessee_eastman as model
from models import tennessee_eastman_stage1 as lumped
from rsr_pyomo.plotting.style import new_figure
from studies.harness import INPUT, Report, Within
from studies.tennessee_eastman.common import check_all, solved, with_inputs_held

CHECKS = {
    "base": "F1=11.7695 F4=413.647 F9=15.0536 F10=260.906 F11=207.824 mcw_r=94.900 mcw_s=82.735 "
    "Pm=3205.01 Pr=2807.12 Ps=2735.69 S_GH=0.98859 cost=167.93 mcw_str=318.05 F5=466.73 F6=1892.50 "
    "F7=1477.46 reactor.extent[r1]=113.741 reactor.extent[r2]=93.610 reactor.extent[r3]=0.5071 "
    "Qr=6465.7 Qs=3077.8 W=353.1 Tm=358.868 T8=376.072 NG_str=20.9937 NH_str=17.3241",
    "mode1": "F1=12.4062 F4=408.573 F9=9.4161 F10=251.912 F11=207.518 mcw_r=95.518 mcw_s=54.147 "
    "Pm=3417.56 Pr=2919.59 Ps=2824.75 S_GH=0.98423 cost=122.72",
    "mode2": "F1=13.6993 F4=378.344 F9=16.1035 F10=241.782 F11=191.291 mcw_r=56.954 mcw_s=57.239 "
    "Pm=3392.89 Pr=2921.61 Ps=2829.53 S_GH=0.10234 cost=184.50",
}
HOLDUPS = {
    "m": "48.2691 13.5084 40.0885 10.4744 29.1960 2.5798 5.3766 2.5291",
    "r": "4.6280 1.9784 3.4319 0.1963 11.2259 1.3614 69.6554 72.0908",
    "s": "28.3771 12.1309 21.0428 0.1137 7.0486 0.8531 23.5325 18.6866",
}


def run(report: Report) -> None:
    report.section("Stage 2: steady states")
    checks(report)
    downs_and_vogel(report)
    thesis_tables(report)
    report.section("Stage 2: how far the specifications can move")
    moved_specifications(report)
    report.section("Stages 1 and 2 compared")
    agreement(report)


def checks(report: Report) -> None:
    for case, expected in CHECKS.items():
        check_all(report, case, solved(case)[1], expected)
    for vessel, values in HOLDUPS.items():
        for i, value in zip(model.COMPONENTS, values.split(), strict=True):
            check_all(report, "base", solved()[1], f"N{i}_{vessel}={value}")
    try:
        message = repr(rsr.steady_state(with_inputs_held()))
    except rsr.SolveError as error:
        message = str(error)
    report.text(f"The thesis fixes all 11 inputs. To that the solver answers: `{message}`")
    report.claim("Both levels are named", "(Vl_s)" in message and "(Vl_str)" in message)


def stream_table(case: str, numbers: pd.Series) -> pd.DataFrame:
    streams = solved(case)[1].streams.loc[[model.STREAMS[j] for j in numbers]]
    table = pd.DataFrame({i: streams[f"x[{i}]"] for i in model.COMPONENTS})
    return table.assign(
        flow_kmol_h=streams["total"],
        flow_kg_h=sum(mass * streams[f"flow[{i}]"] for i, mass in model.MOLAR_MASS.items()),
        temperature_C=streams["T"] - model.ZERO_CELSIUS,
    )


def downs_and_vogel(report: Report) -> None:
    def flow(row: pd.Series) -> Within | None:
        if f"F{row['stream']:.0f}" in model.CASES["base"]:
            return INPUT
        return None if row["stream"] < 5 else Within(rel=0.02 if row["stream"] == 11 else 0.006)

    def fraction(component: str, row: pd.Series) -> Within:
        specified = row["stream"] in (8, 9) and f"y{component}_9" in model.CASES["base"]
        if row["stream"] < 5 or specified:  # 1 to 4 are the feeds; 8 and 9 share a composition
            return INPUT
        return Within(abs=0.012 if row["stream"] == 11 else 0.007)

    report.compare(
        "downs-vogel-base-case",
        stream_table("base", report.published("downs-vogel-base-case")["stream"]),
        given=["stream"],
        tolerance={"flow_kmol_h": flow, "flow_kg_h": None, "temperature_C": None}
        | {i: partial(fraction, i) for i in model.COMPONENTS},
        caption="The base case beside Downs and Vogel's. Here no A, B or C dissolves in stream 11.",
    )


def thesis_tables(report: Report) -> None:
    states = {case: solved(case)[1] for case in model.CASES}

    def of_input(case: str) -> Any:
        def tolerance(row: pd.Series) -> Within | None:
            if row["input"] in model.CASES[case]:
                return INPUT
            if row["input"].startswith("F"):
                return Within(rel=0.06 if row["input"] == "F1" else 0.02)
            return Within(rel=0.02) if (case, row["input"]) == ("base", "mcw_r") else None

        return tolerance

    inputs = report.published("thesis-table-4.4")["input"]
    report.compare(
        "thesis-table-4.4",
        {case: [state[name] for name in inputs] for case, state in states.items()},
        given=["input", "unit"],
        tolerance={case: of_input(case) for case in states},
        caption="Table 4.4: the inputs. The utilities do not reproduce: in the base case the "
        "condenser's latent heat alone exceeds what the published water flow can remove.",
    )
    fractions = dict.fromkeys(
        model.COMPONENTS, lambda row: Within(abs=0.03) if row["stream"] < 10 else None
    )

    def flow(case: str, row: pd.Series) -> Within | None:
        if row["stream"] != 8:
            return Within(rel=0.02)
        return None if case == "mode2" else INPUT  # Tables 4.4 and 4.7 print different F8

    for number, case in zip(("4.5", "4.6", "4.7"), states, strict=True):
        streams = report.published(f"thesis-table-{number}")["stream"]
        table = stream_table(case, streams).drop(columns=["flow_kg_h", "temperature_C"])
        table["mass_ratio_G_H"] = np.where(streams == 11, states[case]["S_GH"], np.nan)
        report.compare(
            f"thesis-table-{number}",
            table,
            given=["stream"],
            tolerance={"flow_kmol_h": partial(flow, case), "mass_ratio_G_H": None} | fractions,
            caption=f"Table {number}: the streams of {case}. The printed ones do not balance.",
        )
    names = report.published("thesis-table-D.9")["state"]
    ours = {
        f"{case}_{source}": [state[name] for name in names]
        for case, state in states.items()
        for source in ("this_work", "ref")
    }
    report.compare(
        "thesis-table-D.9",
        ours,
        given=["state", "unit"],
        tolerance=dict.fromkeys(ours)
        | {"base_ref": [Within(rel=0.03) if name.endswith("m") else None for name in names]},
        caption="Table D.9: the states, beside the thesis's and Ricker and Lee's (`ref`).",
    )


def moved_specifications(report: Report) -> None:
    plant, base = solved()
    twins = rsr.steady_states(plant)
    shown = ["Pr", "yA_9", "yE_9", "F1", "F10", "cost"]
    report.table(
        "twins",
        [{name: state[name] for name in shown} for state in twins],
        "The base specifications are met by two steady states, either side of a fold. Without a "
        "start, the solver takes the one whose freed inputs are nearer to their given values.",
    )
    rows = []
    for name, value in model.CASES["base"].items():
        for sign in (-1, 1):
            target = value + 2 * sign if name.startswith("T") else value * (1 + 0.05 * sign)
            try:
                cold = rsr.steady_state(plant.copy({name: target}))["Pr"]
            except rsr.SolveError:
                cold = np.nan
            trace = rsr.trace(plant, name, (value, target), start=base)
            folds = [point[name] for point in trace.points if point.kind == "fold"]
            reached = trace["Pr"][-1] if np.isclose(trace[name][-1], target) else np.nan
            rows.append((name, target, cold, reached, folds[0] if folds else np.nan))
    columns = ["specification", "moved to", "Pr, no guess", "Pr, continued", "fold at"]
    table = pd.DataFrame(rows, columns=columns)
    report.table("moved-specifications", table, "Each moved by 5 %, or by 2 K, either way.")
    explained = table["Pr, no guess"].notna() | table["fold at"].notna()
    report.claim("Each solves with no guess, or has a fold in the way", explained.all())


def agreement(report: Report) -> None:
    plant, base = solved()
    derived = rsr.lump(plant, key="A", start=base)
    report.table("lumped", derived.numbers, "Stage 1 as `lump` derives it from the base case.")
    report.table("recoveries", derived.recoveries, "The share of each component that returns.")

    def yA4(ratio: float) -> float:
        return 0.995 / (1 + ratio)

    ratios = np.round(np.linspace(1, 1.1, 21), 3)
    fed = plant.copy()  # the feeds are held, in place of the purge's composition
    for name in ("yB_9", "yC_9", "Vl_r"):
        fed.release(name)
    fed.specify("Vl_r", base["Vl_r"], free="F9")
    fed.set({name: base[name] for name in ("F1", "F4")})
    ends = [rsr.trace(fed, "yA4", (0.485, yA4(end)), start=base) for end in (0.999, 1.101)]
    second = [ends[int(yA4(ratio) < 0.485)].at(yA4(ratio))[0]["S_GH"] for ratio in ratios]
    stage1, first = lumped.build(), []
    for ratio in ratios:
        A, C = 11.2 * 0.9999 + 417.5 * yA4(ratio), 417.5 * ratio * yA4(ratio)
        changes = {"feed.flow[A]": A, "fC": C / lumped.FRESH["A"]}
        first.append(rsr.steady_state(stage1.copy(changes))["S_mass"])
    table = pd.DataFrame({"Stage 1": first, "Stage 2": second}, pd.Index(ratios, name="yC4/yA4"))
    figure, (axes,) = new_figure()
    table.plot(ax=axes, ylabel="G/H by mass", grid=True)
    report.figure(
        "figure-4.34",
        figure,
        "Figure 4.34: both stages have a minimum, so two feeds give the same product.",
    )
    report.table("figure-4.34", table, "Its values.", show=False)
    expected = {1.0: ("0.9868", "1.0019"), 1.04: ("0.9779", "0.9827"), 1.1: ("1.0336", "1.0490")}
    for ratio, values in expected.items():
        for stage, value in zip(table, values, strict=True):
            report.check(f"G/H at {ratio:g}, {stage}", table[stage][ratio], value, rel=1e-4)
