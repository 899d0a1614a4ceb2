"""Batch recipes, optimised with and without their controllers (after Pahija et al., 2014)."""

from __future__ import annotations

import pandas as pd

from studies.batch import jacketed, optima
from studies.batch.cases import B1, B2, A, C
from studies.batch.figures import comparison_figure
from studies.batch.strategies import CONTROLLERS, Strategies
from studies.harness import Report

SITUATIONS = {
    "loop ignored, nominal": (False, False),
    "loop ignored, disturbed": (False, True),
    "loop in the model, nominal": (True, False),
    "loop in the model, disturbed": (True, True),
}


def run(report: Report) -> None:
    report.text(
        "Pahija, Manenti, Mujtaba and Rossi argue that a batch recipe should be optimised with "
        "its control system in the model. The text that was available ends before their case "
        "study, so every case here is a stand-in from the open literature, and none of the "
        "numbers is theirs. Unless marked as published, expected values are independently "
        "calculated check values. Every yield comes from the adaptive integrator."
    )
    optima.consecutive(report)
    optima.selectivity(report)
    optima.heat_limit(report)
    optima.ideal_temperature(report)
    everything = [Strategies(case) for case in (A, B1, B2, C)]
    jacketed.handed_over(report, everything[-1])
    jacketed.optimised(report, everything[-1])
    jacketed.claims(report, everything[-1])
    _compare(report, everything)
    _notes(report)


def _compare(report: Report, everything: list[Strategies]) -> None:
    report.section("Every case under every controller")
    report.text(
        "Without the loop, the ideal recipe is handed to the controller as set points. With it, "
        "the set points are optimised with the controller's equations in the model; for NMPC the "
        "actuator's moves are, again and again during the batch. The disturbed plant has 75 % of "
        "the heat transfer (in B1, of the main rate constant), which no controller is told.\n\n"
        "Each case fixes its batch time, so the table also gives the time to 95 % of the ideal "
        "yield. A yield with a violation beside it is not a valid one. Dotted lines are limits, "
        "and triangles end conditions."
    )
    table = pd.concat([strategies.table() for strategies in everything], ignore_index=True)
    report.table("strategies", table, "Yield, batch time and worst violation.")
    planned = table[(table["optimised"] == "with the loop") & (table["plant"] == "nominal")]
    laws = planned[planned["controller"] != "NMPC"]
    report.claim(
        "Optimised with the loop closed, P, PI, PID and GMC meet every limit on the nominal plant",
        not laws["worst_violation"].any(),
    )
    for strategies in everything:
        case = strategies.case
        columns = {
            title: {c: strategies.run(c, inside=inside, disturbed=upset) for c in CONTROLLERS}
            for title, (inside, upset) in SITUATIONS.items()
        }
        names = [case.measured, case.actuator, *case.limits, *case.final, case.product]
        figure = comparison_figure(columns, case, list(dict.fromkeys(names)))
        report.figure(f"case-{case.name}", figure, f"Case {case.name} under each controller.")


def _notes(report: Report) -> None:
    for where, printed, correct, evidence in (
        ("Eqs 1, 2", "Yield, with no sense", "maximise", "The text."),
        ("Eq. 4", "k0 (-E/RT)", "k0 exp(-E/RT)", "The rate would be negative."),
        ("Eq. 4", "coefficients as exponents", "orders", "Signed ones divide by the reactants."),
        ("Eq. 7", "mixing gives T_j", "it gives the jacket's inlet", "T_j is a state of Eq. 6."),
        ("Section 2", "no heat exchange", "no heat losses", "Eqs 5 and 6 exchange heat."),
    ):
        report.erratum(where, printed=printed, correct=correct, evidence=evidence)
    report.assumption(
        "The cases are recalled from the literature and were not compared with the printed "
        "pages: A from Ray, and Logsdon and Biegler; B1 and B2 from Srinivasan, Palanki and "
        "Bonvin (2003); C from Cott and Macchietto (1989)."
    )
    report.assumption(
        "Tunings, anti-windup, smooth limits, the NMPC settings and the disturbances are this "
        "project's choice. Rankings may change with them."
    )
    report.assumption(
        "A, B1 and B2 have no control loop in their sources. Here A and B2 get an assumed jacket "
        "and heat capacity, and in B1 the feed controls c_B. One tuning rule serves all three, "
        "and these runs have no check values. In B1 the ideal c_B is handed over as ten steps, "
        "which by itself ends above the limit on c_B."
    )
