"""Case C under its controllers, beside the check values."""

from __future__ import annotations

import numpy as np

import rsr_pyomo as rsr
from studies.batch.cases import LAWS
from studies.batch.figures import comparison_figure
from studies.batch.strategies import CONTROLLERS, RECORDS, Strategies
from studies.harness import Report

# M_C; and T_r at its peak, at 60 min and at 120 min
HANDED_OVER = {
    "P": (6.3623, 101.36, 93.78, 92.93),
    "PI": (6.1896, 108.18, 92.09, 92.39),
    "PID": (6.2983, 105.57, 92.14, 92.38),
    "GMC": (6.3527, 92.78, 92.74, 92.78),
}
SETPOINTS = {
    "P": (91.07, 90.61, 90.47, 91.36, 92.74, 94.49),
    "PI": (88.06, 91.99, 92.48, 92.80, 93.75, 95.19),
    "PID": (87.93, 90.44, 92.27, 92.76, 93.75, 95.25),
    "GMC": (100, 93.50, 91.63, 92.35, 93.55, 95.30),
}
# M_C and the peak of T_r, on the nominal and on the fouled plant; None is a runaway
OPTIMISED = {
    "P": ((6.3859, 98.45), (6.3382, 101.05)),
    "PI": ((6.3842, 98.91), None),
    "PID": ((6.3818, 99.17), None),
    "GMC": ((6.3802, 95.65), (6.3252, 97.37)),
    "NMPC": ((6.3863, 98.25), (6.3139, 102.47)),
}


def handed_over(report: Report, strategies: Strategies) -> None:
    report.section("Case C: the ideal set point, 92.46 degC, handed to each loop")
    times = np.linspace(0, 120, RECORDS + 1).tolist()
    runs = {law: rsr.simulate(strategies.loop(law), 120, times=times) for law in LAWS}
    rows = {
        law: {
            "M_C": run.final["M_C"],
            "peak T_r": run["T_r"].max(),
            "T_r at 60 min": run.at(60)["T_r"],
            "T_r at 120 min": run.final["T_r"],
        }
        for law, run in runs.items()
    }
    report.table("table-1", [{"law": law, **row} for law, row in rows.items()], "Table 1.")
    for law, row in rows.items():
        for (name, ours), value in zip(row.items(), HANDED_OVER[law], strict=True):
            report.check(f"{law}: {name}", ours, value, abs=2e-4 if name == "M_C" else 0.05)
    figure = comparison_figure({"": runs}, strategies.case, ["T_r", "T_jsp"])
    report.figure("figure-4", figure, "Figure 4: all but GMC overshoot the limit of 100 degC.")


def optimised(report: Report, strategies: Strategies) -> None:
    report.section("Case C: optimised with the loop closed")
    case, rows = strategies.case, []
    for controller in CONTROLLERS:
        row = {"strategy": controller, "set points": ""}
        if controller in LAWS:
            ours = strategies.recipe(controller).moves["T_sp"].to_numpy()
            row["set points"] = ", ".join(f"{value:.2f}" for value in ours)
            gap = np.abs(ours - SETPOINTS[controller]).max()
            report.limit(f"{controller}: set points, off by", gap, at_most=0.3, unit="K")
        for plant, expected, (kmol, kelvin) in zip(
            ("nominal", "fouled"), OPTIMISED[controller], ((5e-4, 0.3), (5e-3, 0.5)), strict=True
        ):
            run = strategies.run(controller, inside=True, disturbed=plant == "fouled")
            made, peak, label = run.final["M_C"], run["T_r"].max(), f"{controller}, {plant}"
            row |= {f"{plant} M_C": made, f"{plant} peak T_r": peak}
            if expected is None:
                report.limit(f"{label}: runaway to", peak, at_least=150, unit="degC")
            else:
                report.check(f"{label}: M_C", made, expected[0], abs=kmol, unit="kmol")
                report.check(f"{label}: peak T_r", peak, expected[1], abs=kelvin, unit="degC")
        rows.append(row)
    free = strategies.recipe("NMPC")
    known = case.optimise(case.disturbed(strategies.open_loop), strategies.actuators, case.moves)
    report.check("Free jacket: M_C", free.scores[0], 6.3870, abs=5e-4, unit="kmol")
    report.check("Free jacket: peak T_r", free["T_r"].max(), 98.36, abs=0.3, unit="degC")
    report.check("Free jacket, fouling known: M_C", known.scores[0], 6.3573, abs=5e-3, unit="kmol")
    bound = {"strategy": "free jacket, fouling known", "set points": ""}
    for plant, recipe in (("nominal", free), ("fouled", known)):
        bound |= {f"{plant} M_C": recipe.scores[0], f"{plant} peak T_r": recipe["T_r"].max()}
    report.table("table-2", [*rows, bound], "Table 2. NMPC follows a plan made every 20 min.")
    runs = {name: strategies.run(name, inside=True, disturbed=False) for name in CONTROLLERS}
    figure = comparison_figure({"": runs}, case, ["T_sp", "T_r", "T_jsp", "M_C"])
    report.figure("figure-5", figure, "Figure 5: each strategy at its optimum, nominal plant.")


def claims(report: Report, strategies: Strategies) -> None:
    report.section("The paper's claims, on case C")

    def made(controller: str, inside: bool = True, disturbed: bool = False) -> float:
        return strategies.run(controller, inside=inside, disturbed=disturbed).final["M_C"]

    ignored = [made(law, inside=False) for law in LAWS]
    spread = 100 * (max(ignored) / min(ignored) - 1)
    report.check("Effect of the law on the yield, if it is ignored", spread, "2.8", unit="%")
    for law, value in (("P", "0.4"), ("PI", "3.1"), ("GMC", "0.4")):
        gain = 100 * (made(law) / made(law, inside=False) - 1)
        report.check(f"{law}: gain from optimising with the loop closed", gain, value, unit="%")
    best = [made(name) for name in CONTROLLERS]
    spread = 100 * (max(best) / min(best) - 1)
    report.limit("Spread of the five optimised strategies", spread, at_most=0.1, unit="%")
    report.claim("NMPC with D-RTO is best on the nominal plant", max(best) == made("NMPC"))
    fouled = max(CONTROLLERS, key=lambda name: made(name, disturbed=True))
    report.claim("NMPC with D-RTO is best on the fouled plant", fouled == "NMPC", required=False)
