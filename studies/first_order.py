"""A first-order reaction with recycle (thesis section 2.2 and chapter 3)."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

import rsr_pyomo as rsr
from models import first_order
from rsr_pyomo.plotting.branches import add_legend
from rsr_pyomo.plotting.style import ALERT, COLORS, new_figure
from studies import small_cases
from studies.harness import Report, Within
from studies.small_cases import SIMULATED, check_values, family, residence_time, settled

K_V_RHO = 3457.86  # kmol/h, as the printed Da values imply
AT_DA_2 = {  # alpha: x_A, S
    0.0: ("0.66667", "1.00000"),
    0.5: ("0.61803", "1.23607"),
    0.85: ("0.55389", "1.61080"),
    1.0: ("0.50000", "2.00000"),
}
RESPONSES = {  # figure, step: z_A at theta = 0, 1 and in the end, by alpha
    ("2.2", "z_F", 0.9): {
        0.0: ("0.33333", "0.30166", "0.30000"),
        1.0: ("0.50000", "0.45677", "0.45000"),
    },
    ("2.3", "f", 1.1): {
        0.0: ("0.33333", "0.35387", "0.35484"),
        1.0: ("0.50000", "0.54323", "0.55000"),
    },
}
ERRATA = [
    (
        "Section 2.2",
        "responses for sigma_P = 0",
        "sigma_P = 1",
        "By (2.6), 0 lets no product leave.",
    ),
    ("Step 1.2.A", "sigma = 0", "sigma = 1 without a purge", "(3.8) must reduce to (3.5)."),
    ("Eq. 3.8", "sigma alpha (...)", "sigma x_A (...)", "Only this form meets the balances."),
    ("Eqs 3.9, 3.10", "b = beta (sigma - alpha)", "twice that", "The derivative of (3.8)."),
    ("Eq. 3.11", "< 0", ">= 0 for real roots", "None lies in 0 < x_A < 1, so there is no fold."),
    ("Tables 3.1, 3.2", "rho in kmol/h", "kmol/m3", "Its dimension."),
    ("Step 3.1", "V = 5 m3", "10 m3", "The quoted residence times, 0.086 and 0.16 h."),
]


def run(report: Report) -> None:
    plant = first_order.build()
    report.text(
        "A -> B runs in an isothermal CSTR. A separator returns the shares `alpha` of A and `beta` "
        "of B. `x_A` is the conversion per pass, and `S` the reactor's outflow per fresh feed."
    )
    responses(report, plant)
    conversion(report, plant)
    tables(report, plant)
    throughput(report, plant)
    small_cases.add_errata(report, ERRATA)
    for text in (small_cases.PURGE, small_cases.DYNAMICS, small_cases.CURVES):
        report.assumption(text)
    report.assumption(f"k V rho = {K_V_RHO} kmol/h is recovered from the Da column of Table 3.1.")


def responses(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Recycle slows the plant and raises its gain")
    for (number, name, value), cases in RESPONSES.items():
        figure, (panel,) = new_figure()
        for alpha, expected in cases.items():
            loop = plant.copy({"alpha": alpha})
            start = rsr.steady_state(loop)
            unit = residence_time(start)
            result = rsr.simulate(loop, 4 * unit, steps={name: value})
            label = "total recycle" if alpha else "no recycle"
            z_A = result["reactor.x[A]"]
            panel.plot(result.time / unit, z_A - z_A[0], label=label)
            states = (start, result.at(unit), settled(loop, {name: value}))
            for when, state, z in zip(("0", "1", "infinity"), states, expected, strict=True):
                where = f"theta = {when} after {name} = {value}, {label}"
                report.check(f"z_A at {where}", state["reactor.x[A]"], z)
        panel.set(xlabel="theta (residence times of the fresh feed)", ylabel="change of z_A")
        add_legend(figure)
        what = "share of A" if name == "z_F" else "flow, which shortens the residence time"
        caption = f"Figure {number}: a step from 1 to {value} in the feed's {what}; Da = 2."
        report.figure(f"figure-{number}", figure, caption)
    rows = []
    for alpha in AT_DA_2:
        loop = plant.copy({"alpha": alpha})
        state = rsr.steady_state(loop)
        lag = -1 / (state.eigenvalues[0].real * residence_time(state))
        gain = rsr.sensitivities(loop, ["reactor.x[A]"], ["z_F"]).to_numpy().item()
        rows.append({"alpha": alpha, "time_constant": lag, "gain": gain})
    report.table("dynamics", rows, "The time constant, in theta, equals the gain dz_A/dz_F.")


def conversion(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Conversion and the snowball effect")
    traces = {}
    for alpha, (x_A, S) in AT_DA_2.items():
        traces[f"alpha = {alpha:g}"] = trace = rsr.trace(
            plant.copy({"alpha": alpha}), "Da", (10, 0)
        )
        check_values(report, f"Da = 2, alpha = {alpha:g}", trace.at(2)[0], x_A=x_A, S=S)
    figure = family(traces, ["x_A"])
    panel, unbounded = figure.axes[0], _without_bounds(plant)
    for color, alpha in list(zip(COLORS, AT_DA_2, strict=False))[1:]:
        span = (0.1, 0.999 if alpha == 1 else 10)
        negative = rsr.trace(unbounded.copy({"alpha": alpha}), "Da", span, start={"x_A": -20})
        negative.plot("x_A", axes=panel, color=color, ls=":")
    panel.plot([], [], ":", color="black", label="unphysical")
    limit = traces["alpha = 1"].end
    panel.plot(limit["Da"], limit["x_A"], "D", color=ALERT, label="point T")
    panel.set_ylim(-1.5, 1)
    add_legend(figure)
    caption = "Figure 3.5: conversion. The roots below 0 need negative flows."
    report.figure("figure-3.5", figure, caption)
    figure = family(traces, ["S"])
    figure.axes[0].set_ylim(0, 8)
    caption = f"Figure 3.6: the reactor's outflow. At total recycle, {traces['alpha = 1'].stopped}."
    report.figure("figure-3.6", figure, caption)
    report.check("Da at point T", limit["Da"], "1.00000")
    report.claim("No curve has a fold", not any(trace.points for trace in traces.values()))

    total = plant.copy({"alpha": 1})
    window = rsr.operating_window(total, "Da", (1.05, 5), limits={"S": (None, 5)})
    report.figure("window", window.plot(), f"Total recycle. {window!r}")
    report.check("Smallest Da with S <= 5", window.intervals[0].low.value, "1.250000")
    report.check(
        "Snowball index at Da = 1.5", rsr.snowball_index(total.copy({"Da": 1.5})), "4.0000"
    )
    purged = rsr.steady_state(plant.copy({"alpha": 0.8, "beta": 0.1, "purge": 0.1}))
    where = "Da = 2, alpha = 0.8, beta = 0.1 and a purge of 0.1"
    check_values(report, where, purged, x_A="0.565508", S="1.536645", p_B="0.732522")


def _without_bounds(plant: rsr.Flowsheet) -> rsr.Flowsheet:
    model = plant.to_pyomo()
    for variable in model.component_data_objects(pyo.Var):
        variable.bounds = (None, None)
    return rsr.Flowsheet.from_pyomo(model)


def _fed(flow: float) -> dict[str, float]:
    return {"F_A": flow, "Da": K_V_RHO / flow}


def tables(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Published tables")
    rows = report.published("thesis-table-3.1").to_dict("records")
    states = [
        rsr.steady_state(plant.copy(_fed(r["F_A_kmol_h"]) | {"alpha": r["alpha"]})) for r in rows
    ]
    report.compare(
        "thesis-table-3.1",
        [{"x_A": state["x_A"], "S_kmol_h": state["reactor.outlet.total"]} for state in states],
        given=["F_A_kmol_h", "Da", "alpha"],
        tolerance={"x_A": Within(abs=2.5e-3), "S_kmol_h": Within(rel=0.006)},
        caption="Table 3.1. It does not reproduce to its printed digits. The gap grows with the "
        "feed, as a density that depends on composition would cause; ours is constant.",
    )
    rows = report.published("thesis-table-3.2").to_dict("records")
    states = [rsr.steady_state(plant.copy({k: r[k] for k in ("alpha", "beta")})) for r in rows]
    report.compare(
        "thesis-table-3.2",
        [{name: state[name] for name in ("x_A", "y_B", "p_B")} for state in states],
        given=["beta", "alpha"],
        tolerance=Within(abs=5.1e-4),
        caption="Table 3.2: the effect of recycling the product, at Da = 2.",
    )


def throughput(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Verification by simulation")
    plant = plant.copy(_fed(1000))
    design = rsr.steady_state(plant)
    report.check("x_A of the design: alpha = 0.5, F_A = 1000 kmol/h", design["x_A"], "0.75")
    published = report.published("thesis-table-3.1")
    figure, panels = new_figure(1, 2, sharey=True)
    gaps = []
    for color, alpha in zip(COLORS[1:], list(AT_DA_2)[1:], strict=False):
        loop, rows = plant.copy({"alpha": alpha}), published[published["alpha"] == alpha]
        trace = rsr.trace(loop, "f", (0.02, 2.2))
        ends = [settled(loop, {"f": flow / 1000}) for flow in rows["F_A_kmol_h"]]
        gaps += [abs(end["S"] / trace.at(end["f"])[0]["S"] - 1) for end in ends]
        drawn: list[Any] = [(trace, {"color": color, "label": f"alpha = {alpha:g}"})]
        for states, style in drawn + [(end, SIMULATED | {"label": "simulated"}) for end in ends]:
            flow, outflow = states["feed.outlet.total"], states["reactor.outlet.total"]
            panels[0].plot(K_V_RHO / flow, outflow, **style)
            panels[1].plot(flow, outflow, **style)
        for panel, column in zip(panels, ("Da", "F_A_kmol_h"), strict=True):
            panel.plot(rows[column], rows["S_kmol_h"], "+", color=ALERT, label="Table 3.1")
    panels[0].set(xlabel="Da", ylabel="reactor outflow (kmol/h)", xscale="log")
    panels[1].set(xlabel="fresh feed (kmol/h)")
    add_legend(figure)
    report.figure("figure-3.9", figure, "Figure 3.9: a fixed reactor as its fresh feed changes.")
    report.check(
        "Outflow at alpha = 1, F_A = 2000",
        ends[-1]["reactor.outlet.total"],
        "4743.75",
        unit="kmol/h",
    )
    report.limit("Largest relative gap of a simulation from its curve", max(gaps), at_most=1e-6)
