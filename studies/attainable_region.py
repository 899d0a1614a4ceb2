"""Attainable regions and driving forces (thesis Stage 2, Appendices A and B)"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull

import rsr_pyomo as rsr
from models import reversible
from rsr_pyomo.plotting.branches import add_legend
from rsr_pyomo.plotting.style import COLORS, REFERENCE, Figure, new_figure
from studies.harness import INPUT, Report

X_RANGE = (0.17, 0.98)  # of A in the reactor; equilibrium lies just below
SPLITS = (1.0, 0.7, 0.5, 0.3, 0.1)
PRODUCTIVITIES = (3.0, 5.0, 10.0, 20.0)  # P/V in 1/min
LONGEST = 0.2  # min
TAU, CONVERSION, X_P = "residence time τ (min)", "conversion X", "A in the product, x_p"


def run(report: Report) -> None:
    concentration_regions(report)
    driving_forces(report)
    plant = held_reactor()
    lone = lone_reactor(report, plant)
    appendix_a(report, plant, lone)
    appendix_b(report, plant)
    report.assumption(
        "The thesis gives no feed for Appendices A and B. Pure A at T_b = 300 K and an adiabatic "
        "rise of 200 K are assumed, and Appendix A borrows the kinetics of Table B.1. The checks "
        "therefore test this toolkit against independent calculations, not against the thesis."
    )
    report.assumption("The recoveries and productivities of the curves are chosen here.")
    for where, printed, correct, evidence in (
        ("Eqs. B.2, B.16", "one r, one τ", "r changes sign; τ is V/F, then V/F_r", "The balances."),
        ("Eq. B.13", "ψ = Σ α_i/x_ip", "ψ = 1/Σ(x_ip/α_i)", "ψ is 1 without recycle."),
        ("Eq. B.21", "τ = x_p/r", "τ = (x_f - x_p)/r", "Eq. B.5."),
    ):  # fmt: skip
        report.erratum(where, printed=printed, correct=correct, evidence=evidence)


def concentration_regions(report: Report) -> None:
    report.section("Regions in two concentrations")
    report.text("Both liquids have constant density, and the feed is 1 kmol/m3 of A.")
    steps = [rsr.Reaction("A -> B", k=1), rsr.Reaction("B -> C", k=0.1)]
    region = rsr.attainable_region(_dilute(steps), {"A": 1}, ("A", "B"))
    best = region.maximum("B")
    report.figure("consecutive", region.plot(), "A → B → C with k1 = 1 and k2 = 0.1 per hour.")
    report.check("Consecutive: most B from a CSTR", _peak(region, "CSTR"), "0.57722")
    report.check("Consecutive: most B in the region", best["B"], "0.77426")
    report.check("Consecutive: its residence time", best["tau"], "2.55843", unit="h")
    report.claim("Consecutive: one PFR bounds the region", _kinds(best) == ["feed", "PFR"])

    steps = [
        rsr.Reaction("A -> B", k=1),
        rsr.Reaction("B -> C", k=1),
        rsr.Reaction("2 A -> D", k=10),
    ]
    region = rsr.attainable_region(_dilute(steps), {"A": 1}, ("A", "B"))
    best = region.maximum("B")
    route = best.to_pandas()
    report.figure("van-de-vusse", region.plot(), "Van de Vusse's reactions: A → B → C, 2 A → D.")
    report.table("van-de-vusse-route", route, "The reactors that make the most B.")
    report.table("van-de-vusse-boundary", region.to_pandas(), "The boundary.", show=False)
    report.check("Van de Vusse: most B from a CSTR", _peak(region, "CSTR"), "0.089564")
    report.check("Van de Vusse: most B from a PFR", _peak(region, "PFR"), "0.077727")
    report.check("Van de Vusse: most B in the region", best["B"], "0.097642")
    report.claim("Van de Vusse: by a CSTR, then a PFR", _kinds(best) == ["feed", "CSTR", "PFR"])
    for unit, tau in (("cstr1", "0.63451"), ("pfr1", "0.21168")):
        report.check(f"Van de Vusse: τ of {unit}", route["residence_time"][unit], tau, unit="h")
    built = rsr.steady_state(best.to_flowsheet())
    report.check("Van de Vusse: B from these units as a plant", built["product.c[B]"], "0.097642")


def driving_forces(report: Report) -> None:
    report.section("Driving forces")
    table = report.published("thesis-table-D.1").set_index("component").loc[["B", "EB"]]
    laws = [
        rsr.Antoine(A, -B, C, P_unit="mmHg", T_unit="degC")
        for A, B, C in table[["antoine_A", "antoine_B", "antoine_C"]].to_numpy().tolist()
    ]
    constant = rsr.Chemistry(["light", "heavy"], volatility=[2.5, 1])
    raoult = rsr.Chemistry(["benzene", "ethylbenzene"], vapour_pressure=laws)
    figure, (axes,) = new_figure()
    for label, chemistry, P, x, most in (
        ("Volatility 2.5", constant, None, "0.38743", "0.22515"),
        ("Benzene and ethylbenzene", raoult, "760 mmHg", "0.33179", "0.38145"),
    ):
        light, heavy = chemistry.components
        force = rsr.driving_force(chemistry, light, heavy, P=P)
        force.plot(axes=axes)
        report.check(f"{label}: largest driving force", force.maximum, most)
        report.check(f"{label}: at the mole fraction", force.x, x)
    caption = "A constant volatility of 2.5, and the pair of Table D.1 at 760 mmHg."
    report.figure("driving-forces", figure, caption)


def held_reactor() -> rsr.Flowsheet:
    """The loop with the reactor's composition held by its size, which unfolds the locus."""
    plant = reversible.build()
    plant.specify("x_r", 0.3, free="tau")
    return plant


def lone_reactor(report: Report, plant: rsr.Flowsheet) -> Any:
    report.section("The lone reactor, A ⇌ B (Appendix A)")
    given = plant.parameters
    constants = {
        "A_per_min": [given["r1.k0"], given["r1.k0_reverse"]],
        "E_over_R_K": [given["r1.E_over_R"], given["r1.E_over_R_reverse"]],
    }
    caption = "Table B.1: the model's kinetics, which are inputs."
    report.compare(
        "thesis-table-B.1", constants, given=["reaction"], tolerance=INPUT, caption=caption
    )
    endless = rsr.steady_state(reversible.build().copy({"tau": 1e7}))
    report.check("Equilibrium: x of A", endless["x_r"], "0.161715")
    fastest = rsr.optimize(plant, maximize="rate", free={"x_r": X_RANGE})
    report.check("Largest rate", fastest["rate"], "13.27918", unit="1/min")
    report.check("Largest rate: x of A", fastest["x_r"], "0.360385")
    for x, tau in ((0.5, "0.046148"), (0.3, "0.056186"), (0.2, "0.144564")):
        state = rsr.steady_state(plant.copy({"x_r": x}))
        report.check(f"Lone CSTR at x = {x}: τ", state["tau"], tau, unit="min")
    return rsr.trace(reversible.build(), "tau", (1e-4, LONGEST))


def appendix_a(report: Report, plant: rsr.Flowsheet, lone: Any) -> None:
    def draw(locus: bool, productivities: tuple[float, ...]) -> tuple[Figure, Any]:
        figure, (axes,) = new_figure()
        if locus:
            lone.plot("tau", against="reactor.x[B]", axes=axes, color=COLORS[0], label="CSTR")
        for rate, color in zip(productivities, COLORS[1:], strict=False):
            axes.plot([0, 1], [0, 1 / rate], color=color, label=f"P/V = {rate:g} 1/min")
        axes.set(xlabel=CONVERSION, ylabel=TAU, xlim=(0, 1), ylim=(0, LONGEST))
        add_legend(figure)
        return figure, axes

    report.figure(
        "figure-A.2", draw(True, ())[0], "Figure A.2: the CSTR locus; dashed is unstable."
    )
    caption = "Figure A.3: lines of constant productivity, τ = X V/P."
    report.figure("figure-A.3", draw(False, PRODUCTIVITIES)[0], caption)
    productive = reversible.build()
    productive.specify("rate", 10.0, free="tau")
    crossing = rsr.steady_state(productive, start=rsr.steady_state(plant.copy({"x_r": 0.25})))
    figure, axes = draw(True, (10.0,))
    axes.plot(1 - crossing["x_r"], crossing["tau"], "s", color=REFERENCE, label="operating point")
    add_legend(figure)
    report.figure("figure-A.4", figure, "Figure A.4: the operating point is where they cross.")
    report.check("P/V = 10 1/min: x of A at the higher conversion", crossing["x_r"], "0.248418")

    region = rsr.attainable_region(
        plant, {"A": 1}, ("B", "tau"), T=300, adiabatic=True, longest=LONGEST
    )
    caption = "Beyond the thesis: with bypass and a PFR, less volume reaches the same conversion."
    report.figure("adiabatic-region", region.plot(), caption)
    boundary = region.to_pandas().query("tau > 0")
    best = (boundary["B"] / boundary["tau"]).max()
    report.check(
        "The region's best productivity is the largest rate", best, "13.27918", unit="1/min"
    )


def appendix_b(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("With a sharp splitter and a recycle (Appendix B)")
    report.text(
        "`alpha_A` and `alpha_B` are recoveries to the product, ψ is the fresh feed per reactor "
        "outflow, and τ is the holdup per fresh feed. These figures do not mark stability."
    )
    for alphas, x_p, tau in (
        ((0.2, 1), "0.078947", "0.073930"),
        ((1, 0.5), "0.461538", "0.043220"),
    ):
        state = rsr.steady_state(plant.copy({"alpha_A": alphas[0], "alpha_B": alphas[1]}))
        report.check(f"Recoveries {alphas}, x_r = 0.3: x_p", state["x_p"], x_p)
        report.check(f"Recoveries {alphas}, x_r = 0.3: τ", state["tau"], tau, unit="min")
    splits = [(1.0, alpha) for alpha in SPLITS] + [(alpha, 1.0) for alpha in SPLITS[1:]]
    loci = pd.concat([_locus(plant, *split) for split in splits], ignore_index=True)
    report.table("recycle-loci", loci, "The loci of the figures below.", show=False)
    productivity = ((1 - loci["x_p"]) / loci["tau"]).max()
    report.limit("No loop beats the largest rate", productivity, at_most=13.27919, unit="1/min")
    _recycle_figures(report, plant, loci)


def _product_surface(report: Report, plant: rsr.Flowsheet) -> None:
    shares = np.linspace(0.05, 1, 12)
    grid, state = np.empty((len(shares), len(shares))), rsr.steady_state(plant)
    for row, column in np.ndindex(grid.shape):
        column = column if row % 2 else -1 - column  # back and forth, so that each start is near
        values = {"alpha_A": shares[column], "alpha_B": shares[-1 - row]}
        state = rsr.steady_state(plant.copy(values), start=state)
        grid[-1 - row, column] = state["x_p"]
    figure, (axes,) = _spatial(("alpha_A", "alpha_B", X_P), (-125,))
    axes.plot_surface(*np.meshgrid(shares, shares), grid, cmap="viridis")
    report.figure("figure-B.4", figure, "Figure B.4: A in the product, at x_r = 0.3.")


def _recycle_figures(report: Report, plant: rsr.Flowsheet, loci: pd.DataFrame) -> None:
    kept = loci[(loci["alpha_A"] == 1) & (loci["tau"] <= LONGEST)]
    loci = loci.assign(slowness=1 / loci["rate"])

    def curves(axes: Any, table: pd.DataFrame, columns: list[str]) -> None:
        for _, locus in table.groupby(["alpha_A", "alpha_B"], sort=False):
            a, b = locus["alpha_A"].iloc[0], locus["alpha_B"].iloc[0]
            color = COLORS[SPLITS.index(min(a, b))]
            label = f"alpha_B = {b:g}" if a == 1 else f"alpha_A = {a:g}"
            axes.plot(
                *locus[columns].to_numpy().T, "-" if a == 1 else ":", color=color, label=label
            )

    figure, views = _spatial((X_P, "ψ", TAU), (-60, -150))
    for axes in views:
        curves(axes, kept, ["x_p", "psi", "tau"])
    views[0].legend(frameon=False, fontsize=8, loc="upper left")
    report.figure("figure-B.2", figure, "Figure B.2: CSTR loci with alpha_A = 1, in two views.")

    figure, (axes,) = _spatial((X_P, "ψ", TAU), (-60,))
    points = kept[["x_p", "psi", "tau"]].to_numpy()
    axes.plot_trisurf(*points.T, triangles=ConvexHull(points).simplices, alpha=0.25, linewidth=0)
    curves(axes, kept, ["x_p", "psi", "tau"])
    report.figure("figure-B.3", figure, "Figure B.3: their convex hull.")
    _product_surface(report, plant)

    figure, (axes,) = new_figure()
    curves(axes, loci, ["x_p", "slowness"])
    axes.axhline(loci["slowness"].min(), color=REFERENCE, linewidth=0.8)
    axes.set(xlabel=X_P, ylabel="1/r (min)", ylim=(0, 0.4))
    figure.legend(frameon=False, fontsize=9, loc="outside right upper")
    caption = "Figure B.5: separation moves the fastest point to any product composition."
    report.figure("figure-B.5", figure, caption)

    figure, (axes,) = _spatial((X_P, "ψ", "1/r (min)"), (-60,))
    curves(
        axes, loci[(loci["alpha_A"] == 1) & (loci["slowness"] < 0.4)], ["x_p", "psi", "slowness"]
    )
    axes.legend(frameon=False, fontsize=8, loc="upper left")
    report.figure("figure-B.6", figure, "Figure B.6: the inverse rate against x_p and ψ.")


def _locus(plant: rsr.Flowsheet, alpha_A: float, alpha_B: float) -> pd.DataFrame:
    split = plant.copy({"alpha_A": alpha_A, "alpha_B": alpha_B})
    traced = rsr.trace(split, "x_r", X_RANGE)
    names = ["alpha_A", "alpha_B", "x_r", "x_m", "x_p", "psi", "tau", "rate"]
    return pd.DataFrame({name: traced[name] for name in names})


def _spatial(labels: tuple[str, str, str], azimuths: tuple[int, ...]) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(0.8 + 5.2 * len(azimuths), 4.8), dpi=110, layout="constrained")
    views: list[Any] = []
    for number, azimuth in enumerate(azimuths, 1):
        views.append(figure.add_subplot(1, len(azimuths), number, projection="3d", azim=azimuth))
        views[-1].set(xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
        views[-1].set_box_aspect(None, zoom=0.88)
        views[-1].tick_params(labelsize=8)
    return figure, views


def _dilute(reactions: list[rsr.Reaction]) -> rsr.Chemistry:
    return rsr.Chemistry(["A", "B", "C", "D"], dilute=True, reactions=reactions)


def _peak(region: Any, reactor: str) -> float:
    curves = region.curves
    return curves["B"][curves["from_feed"] & (curves["reactor"] == reactor)].max()


def _kinds(route: Any) -> list[str]:
    return route.to_pandas()["kind"].tolist()
