"""Consecutive reactions with recycle (thesis case 1)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import rsr_pyomo as rsr
from models import consecutive
from studies import small_cases
from studies.harness import Report, Within
from studies.small_cases import add_simulated, check_values, family, settled, stated

SPAN = (0.0, 10.0)
PEAKS = {0.0: ("0.57722", "3.1623"), 0.5: ("0.66791", "2.6447"), 0.9: ("0.82645", "1.8182")}
DETAILED_PEAKS = {0.1: ("0.66668", "2.6481"), 2.0: ("0.24875", "0.7481")}  # by kappa
AT_CONVERSION = {
    0.1: ("1.08910", "0.21204"),
    0.5: ("1.66995", "0.32512"),
    0.9: ("3.57847", "0.69669"),
}
ERRATA = [
    ("Eq. 4.2", "y_A = m_A", "y_A = m_A - 1", "The mixer's balance."),
    ("Step 2.3", "sigma = 0", "sigma = 1 without a purge", "(4.6) must reduce to (4.5)."),
    ("Eqs 4.6, 4.7", "x_B is not defined", "x_B = extent 2 / m_B", "Both then meet the balances."),
    (
        "Design point",
        "p_B = 0.58 at Da = 3.61 is the maximum",
        "0.58 is z_B; p_B is 0.6545 there, and peaks at 0.6667 at Da = 2.648",
        "Table 4.1 itself has 0.666 at Da = 2.5.",
    ),
]


def run(report: Report) -> None:
    plant = consecutive.build()
    report.text(
        "A -> B -> C runs in an isothermal CSTR, with `kappa` = k2/k1. A separator returns the "
        "shares `alpha` of A and `beta` of B. `p_B` is the product B per fresh feed of A."
    )
    stage_1(report, plant.copy({"beta": 0}))
    stage_2(report, plant)
    stage_3(report, plant)
    table(report, plant)
    small_cases.add_errata(report, ERRATA)
    for text in (small_cases.PURGE, small_cases.DYNAMICS, small_cases.CURVES):
        report.assumption(text)


def _traces(plant: rsr.Flowsheet, *cases: Mapping[str, float]) -> dict[str, Any]:
    return {stated(case): rsr.trace(plant.copy(case), "Da", SPAN) for case in cases}


def _check_peak(
    report: Report, plant: rsr.Flowsheet, case: Mapping[str, float], p_B: str, Da: str
) -> rsr.SteadyState:
    best = rsr.optimize(plant.copy(case), maximize="p_B", free={"Da": SPAN})
    check_values(report, f"the peak for {stated(case)}", best, p_B=p_B, Da=Da)
    return best


def stage_1(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Stage 1: only A is recycled")
    traces = _traces(plant, *({"alpha": alpha} for alpha in PEAKS))
    caption = "Figure 4.2: recycle raises the best yield, and moves it to a smaller reactor."
    report.figure("figure-4.2", family(traces, ["p_B", "x_A"]), caption)
    peaks = [_check_peak(report, plant, {"alpha": alpha}, *PEAKS[alpha]) for alpha in PEAKS]
    report.check("x_A at the peak of the lone CSTR", peaks[0]["x_A"], "0.75975")
    lone = rsr.trace(plant.copy({"alpha": 0}), "Da", (0, 1e4))
    figure = lone.plot("z_B", against="reactor.x[A]")
    figure.axes[0].set(xlabel="C_A / C_A0", ylabel="C_B / C_A0")
    report.figure("figure-4.3", figure, "Figure 4.3: the locus of a lone CSTR, at kappa = 0.1.")


def stage_2(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Stage 2: some B returns too")
    cases = [{"alpha": a, "beta": b} for a, b in ((0.5, 0.01), (0.5, 0.5), (0.9, 0.01), (0.9, 0.5))]
    for letter, (kappa, peak) in zip("ab", DETAILED_PEAKS.items(), strict=True):
        figure = family(_traces(plant.copy({"kappa": kappa}), *cases), ["p_B", "x_A"])
        report.figure(f"figure-4.4{letter}", figure, f"Figure 4.4{letter}: kappa = {kappa:g}.")
        _check_peak(report, plant, {"kappa": kappa}, *peak)
    design = rsr.steady_state(plant)
    check_values(
        report, "the design, Da = 3.61", design, x_A="0.75947", z_B="0.57827", p_B="0.65454"
    )
    case = {"Da": 2, "alpha": 0.8, "beta": 0.1, "kappa": 0.5, "purge": 0.1}
    purged = rsr.steady_state(plant.copy(case))
    check_values(report, stated(case), purged, x_A="0.572864", p_B="0.423957")


def stage_3(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Stage 3: verification by simulation")
    targeted = plant.copy()
    targeted.specify("x_A", 0.2, free="Da")
    traces, ends, gaps = {}, [], []
    for alpha, (S, p_B) in AT_CONVERSION.items():
        trace = rsr.trace(targeted.copy({"alpha": alpha}), "x_A", (0.02, 0.98))
        traces[f"alpha = {alpha:g}"] = trace
        check_values(report, f"x_A = 0.2, alpha = {alpha:g}", trace.at(0.2)[0], S=S, p_B=p_B)
        for (state,) in map(trace.at, (0.1, 0.3, 0.5, 0.7, 0.9)):
            ends.append(settled(plant.copy({"alpha": alpha}), {"Da": state["Da"]}))
            gaps.append(abs(ends[-1]["p_B"] - state["p_B"]))
    names = ["S", "p_B"]
    report.figure("figure-4.5", family(traces, names), "Figure 4.5: along the conversion.")
    figure = add_simulated(family(traces, names), ends, "x_A", names)
    report.figure("figure-4.6", figure, "Figure 4.6: where simulations of a step in Da settle.")
    report.limit("Largest gap in p_B of a simulation from its curve", max(gaps), at_most=1e-6)


def table(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Published table")
    rows = []
    for Da in report.published("thesis-table-4.1")["Da"]:
        states = {
            "mot": rsr.steady_state(plant.copy({"Da": Da})),
            "icassim": settled(plant, {"Da": Da}),
        }
        rows.append({f"{n}_{key}": states[key][n] for key in states for n in ("x_A", "p_B")})
    report.compare(
        "thesis-table-4.1",
        rows,
        given=["F_A_kmol_h", "Da"],
        tolerance={column: Within(abs=1e-5 if "mot" in column else 1.5e-3) for column in rows[0]},
        caption="Table 4.1. The MoT columns are this model. The ICASsim columns come from another "
        "model in a process simulator; ours are the ends of dynamic simulations.",
    )
