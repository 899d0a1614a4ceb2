"""A second-order reaction with recycle (thesis case 2)."""

from __future__ import annotations

import numpy as np

import rsr_pyomo as rsr
from models import second_order
from studies import small_cases
from studies.harness import Report, Within
from studies.small_cases import add_simulated, check_values, family, residence_time, settled, stated

FOLDS = {  # m_B, y_D, Da: the fold's Da and x_A; x_A and eigenvalues of the low and high states
    (1.67, 0, 15): (
        ("9.97015", "0.37453"),
        ("0.13765", "1.5497", "-7.9348", "-17.8428"),
        ("0.69196", "-0.9434", "-2.1152", "-7.8136"),
    ),
    (2.67, 0, 15): (
        ("6.39521", "0.27248"),
        ("0.04916", "4.7617", "-22.0114", "-32.8477"),
        ("0.73068", "-2.2147", "-3.0386", "-9.7493"),
    ),
    (2, 5, 35): (
        ("28.00000", "0.12500"),
        ("0.05174", "1.1427", "-25.3262", "-49.5591"),
        ("0.27220", "-1.0536", "-9.6738", "-20.5300"),
    ),
}
ALONG_FEED = {0.9: ("0.06924", "0.90636"), 1.0: ("0.55547", "0.38903"), 1.1: ("0.62642", "5.19049")}
ERRATA = [
    (
        "Eqs 4.8 to 4.12",
        "y_B, a recycle",
        "m_B, the recycle plus the make-up",
        "The thesis compares x_A = 0.70 with 0.73, which m_B = 2.67 gives.",
    ),
    ("Eq. 4.13", "leading factor sigma m_A", "sigma² m_A", "The balances, with a purge."),
    ("Table 4.2", "k in (kmol/m3)²/h", "m3/(kmol h)", "Da has no dimension."),
    (
        "Table 4.2, row 3",
        "x_A = 0.64232, y_B = 0.27135 at Da = 20",
        "0.62571, 0.29137",
        "Both printed values belong to Da = 21.604.",
    ),
]


def run(report: Report) -> None:
    held, fed = second_order.build(stage=1), second_order.build()
    report.text(
        "A + B -> C runs in an isothermal CSTR, with an inert solvent D. In Stage 1 both reactants "
        "return in full, and the flow of B into the reactor, `m_B`, is held. In Stage 2 both feeds "
        "are given, in the ratio `f_B`, and the shares `alpha` of A and `beta` of B return."
    )
    folds(report, held)
    branches(report, held)
    separatrix(report, held)
    design(report, held)
    feed_ratio(report, fed)
    table(report, fed)
    three_states(report, fed)
    small_cases.add_errata(report, ERRATA)
    for text in (small_cases.PURGE, small_cases.DYNAMICS, small_cases.CURVES):
        report.assumption(text)
    report.assumption("All molar volumes are equal. Da = 15 in Figure 4.8 follows from Table 4.2.")


def folds(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Stage 1: two steady states or none")
    for (m_B, y_D, Da), (fold, *expected) in FOLDS.items():
        case = {"m_B": m_B, "y_D": y_D}
        trace = rsr.trace(plant.copy(case), "Da", (Da, 1))
        check_values(
            report, f"the fold for {stated(case)}", trace.points[0], Da=fold[0], x_A=fold[1]
        )
        states = reversed(trace.at(Da))
        for which, state, (x_A, *modes) in zip(("low", "high"), states, expected, strict=True):
            report.check(f"x_A of its {which} state at Da = {Da}", state["x_A"], x_A)
            for ours, mode in zip(state.eigenvalues * residence_time(state), modes, strict=True):
                report.check(f"An eigenvalue of the {which} state, per theta", ours.real, mode)


def branches(report: Report, plant: rsr.Flowsheet) -> None:
    flows, families = (1.67, 2.0, 2.67, 4.0), {}
    for letter, y_D, most in (("a", 0, 30), ("b", 5, 80)):
        families[y_D] = traces = {
            f"m_B = {m_B:g}": rsr.trace(plant.copy({"m_B": m_B, "y_D": y_D}), "Da", (most, 1))
            for m_B in flows
        }
        caption = f"Figure 4.7{letter}: y_D = {y_D}. The low branches, dashed, are unstable."
        report.figure(f"figure-4.7{letter}", family(traces, ["x_A"]), caption)
    traces = families[0]
    ends = [settled(plant.copy({"m_B": m_B}), {"Da": Da}) for m_B in flows for Da in (11, 18, 26)]
    figure = add_simulated(family(traces, ["x_A"]), ends, "Da", ["x_A"])
    report.figure("figure-4.9", figure, "Figure 4.9: simulations settle on the high branch only.")
    gaps = [end["x_A"] - traces[f"m_B = {end['m_B']:g}"].at(end["Da"])[0]["x_A"] for end in ends]
    report.limit(
        "Largest gap of a simulation from the high branch", np.abs(gaps).max(), at_most=1e-6
    )


def separatrix(report: Report, plant: rsr.Flowsheet) -> None:
    """Start on either side of the unstable state."""
    low, high = rsr.steady_states(plant)
    runs = []
    for shift in (1e-3, -1e-3):
        start = {f"reactor.x[{i}]": low[f"reactor.x[{i}]"] for i in "ABC"}
        start["reactor.x[A]"] += shift
        start["reactor.x[C]"] -= shift
        runs.append(
            rsr.simulate(plant, 30 * residence_time(low), start=start, stop={"f_B": (1e-3, None)})
        )
    report.claim(
        "With a little more A than the low state, S grows ever faster, until m_B can no longer be "
        "held without a negative make-up",
        bool(runs[0].stopped)
        and (np.diff(np.diff(runs[0]["S"]) / np.diff(runs[0].time)) > 0).all(),
    )
    report.check(
        "With a little less, x_A ends at the high state",
        runs[1].final["x_A"],
        high["x_A"],
        abs=1e-6,
    )


def design(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Where Stage 1 can run")
    spans = {"Da": (4.0, 30.0), "m_B": (1.2, 4.0)}
    curve = rsr.trace_bifurcations(plant, spans)
    report.table("fold-curve", curve.to_pandas("x_A"), "The fold curve, Eq. 4.10.", show=False)
    region = rsr.operating_region(plant, spans, limits={"S": (None, 5)})
    figure = region.plot()
    figure.axes[0].plot(curve["Da"], curve["m_B"], ":", color="black", lw=1)
    caption = "The operating region with S <= 5; the whole fold curve is dotted."
    report.figure("region", figure, caption)
    best = rsr.optimize(plant, minimize="Da", free={"Da": spans["Da"]}, margin={"Da": 0.2})
    report.check("Smallest Da that can still fall by 20 %, at m_B = 2.67", best["Da"], "7.99401")


def feed_ratio(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Stage 2: the ratio of the feeds")
    trace, names = rsr.trace(plant, "f_B", (0, 1.15)), ["x_A", "y_B"]
    report.figure(
        "figure-4.8", trace.plot(*names), "Figure 4.8: Da = 15, alpha = 0.99, beta = 0.98."
    )
    for f_B, (x_A, y_B) in ALONG_FEED.items():
        check_values(report, f"f_B = {f_B:g}", trace.at(f_B)[0], x_A=x_A, y_B=y_B)
    peak = rsr.optimize(plant, maximize="y_B", free={"f_B": (0.1, 0.9)})
    check_values(report, "the peak of y_B", peak, y_B="1.795", f_B="0.567")
    dip = rsr.optimize(plant, minimize="y_B", free={"f_B": (0.9, 1.1)})
    check_values(report, "the dip of y_B", dip, y_B="0.345", f_B="0.993")
    inverse = plant.copy()
    inverse.specify("y_B", trace.at(0.7)[0]["y_B"], free="f_B")
    feeds = sorted(state["f_B"] for state in rsr.steady_states(inverse))
    for ours, expected in zip(feeds, ("0.42624", "0.70000", "1.03035"), strict=True):
        report.check("Input multiplicity: an f_B that gives y_B = 1.66656", ours, expected)
    ends = [settled(plant, {"f_B": f_B}) for f_B in (0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1.03, 1.1)]
    figure = add_simulated(trace.plot(*names), ends, "f_B", names)
    report.figure("figure-4.10", figure, "Figure 4.10: where simulations of a step in f_B settle.")


def table(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Published table")
    states = [
        rsr.steady_state(plant.copy({"Da": row["Da"], "F_A": row["F_A_kmol_h"], "f_B": row["f_B"]}))
        for row in report.published("thesis-table-4.2").to_dict("records")
    ]
    misprinted = 2
    report.compare(
        "thesis-table-4.2",
        [{"x_A": state["x_A"], "y_B": state["y_B"]} for state in states],
        given=["Da", "k_m3_kmol_h", "F_A_kmol_h", "f_B"],
        tolerance={
            name: [None if row == misprinted else Within(abs=most) for row in range(len(states))]
            for name, most in (("x_A", 1e-5), ("y_B", 3e-4))
        },
        caption="Table 4.2. Row 3 is misprinted; the gaps in y_B come from the rounding of f_B.",
    )
    check_values(report, "row 3", states[misprinted], x_A="0.62571", y_B="0.29137")
    report.claim("Every state of the table is stable", all(state.stable for state in states))


def three_states(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Stage 2 can have three steady states")
    case = {"Da": 10, "f_B": 1.1, "alpha": 0.999, "beta": 0.9}
    plant = plant.copy(case)
    states = rsr.steady_states(plant)
    report.table(
        "three-states", states.to_pandas("x_A", "y_B", "S"), f"{stated(case)}. {states.method}"
    )
    for state, x_A in zip(states, ("0.000122", "0.146024", "0.568572"), strict=True):
        report.check(f"x_A, {'stable' if state.stable else 'unstable'}", state["x_A"], x_A)
    figure = rsr.trace(plant, "Da", (1, 500)).plot("x_A", "S")
    report.figure("three-states", figure, "The thesis does not report this hysteresis.")
