"""Stage 1: the lumped plant, with mass balances only and with energy."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.lines import Line2D

import rsr_pyomo as rsr
from models import tennessee_eastman as detailed
from models import tennessee_eastman_stage1 as model
from rsr_pyomo.plotting.style import COLORS, new_figure
from studies.harness import INPUT, Report, Within
from studies.tennessee_eastman.common import check_all, solved

NO_RECYCLE = {f"alpha_{i}": 0 for i in "ABCDE"}
MASS_CHECKS: list[tuple[dict[str, float], str]] = [
    ({"Da": 10, "alpha_A": 0}, "y_A=0.29246 xA=0.29497 S=9.2226 S_mass=7.524"),
    ({"Da": 10, "alpha_A": 0.5}, "y_A=0.44633 xA=0.19354 S=8.6988"),
    ({"Da": 10, "alpha_A": 0.9}, "y_A=0.81506 xA=0.02612 S=13.0624"),
    ({"Da": 50, "alpha_C": 0}, "xA=0.55668 S=4.1682"),
    ({"Da": 50, "alpha_C": 0.5}, "xA=0.51402 S=4.8873"),
    ({"Da": 50, "alpha_C": 0.9}, "xA=0.18679 S=14.102"),
    ({"Da": 190, "alpha_C": 0.5}, "S=2.4477 f7=0.2882"),
    ({"Da": 190, "alpha_C": 0.9}, "S=6.9726 f7=4.9983"),
    ({"Da": 190, "alpha_C": 0.99}, "S=29.140 f7=97.319"),
    ({"Da": 1}, "mass_fraction_A=0.02785 S_mass=12.091"),
    ({"Da": 10}, "mass_fraction_A=0.02062"),
    ({"Da": 190}, "mass_fraction_A=0.00799 S_mass=1.881"),
]
ENERGY_CHECKS: list[tuple[dict[str, float], str]] = [
    ({"Da": 2}, "xA=0.56022 S=1.1735 theta3=0.11159 theta_cw_out=0.03417"),
    ({"Da": 10}, "xA=0.61665 S=1.1627 theta3=0.11421 theta_cw_out=0.03599"),
    ({"Da": 10, "alpha_A": 0.9}, "xA=0.86797"),
    ({"alpha_C": 0.5}, "S=1.2240 f7=3.698 YG=0.5491"),
    ({"alpha_C": 0.9}, "S=1.1881 f7=2.385 YG=0.5419"),
    ({"alpha_C": 0.98}, "S=1.1914 f7=3.010 YG=0.5429"),
    ({"fC": 0.95}, "xA=0.27653 YH=0.4423 S=1.2568 Qr=6390"),
    ({"fC": 0.99}, "xA=0.48747 YH=0.4564 S=1.1875 Qr=6808"),
    ({"fC": 1.02}, "xA=0.39149 YH=0.4503 S=1.2192 Qr=6540"),
]


def run(report: Report) -> None:
    report.section("Stage 1: mass balances")
    mass = model.build().copy(NO_RECYCLE)
    mass_checks(report, mass)
    mass_figures(report, mass)
    report.section("Stage 1: mass and energy")
    energy = model.build(energy=True)
    groups(report, energy)
    energy.set({"Da": 1.049})  # as the thesis rounds it
    energy_checks(report, energy)
    energy_figures(report, energy)


def label(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())


def hottest(plant: rsr.Flowsheet) -> rsr.SteadyState:
    return max(rsr.steady_states(plant), key=lambda state: state["T3"])


def draw(report: Report, number: str, curves: Mapping, names: Sequence[str], caption: str) -> None:
    """A panel per name and a colour per trace."""
    columns = 2 if len(names) == 4 else len(names)
    figure, panels = new_figure(len(names) // columns, columns)
    for panel, name in zip(panels, names, strict=True):
        for color, trace in zip(COLORS, curves.values(), strict=False):
            trace.plot(name, axes=panel, color=color)
        if trace.parameter == "Da":
            panel.set_xscale("log")
    if len(curves) > 1:
        lines = [Line2D([], [], color=color) for color in COLORS[: len(curves)]]
        figure.legend(lines, list(curves), loc="outside upper center", ncols=len(curves))
    report.figure(f"figure-{number}", figure, f"Figure {number}: {caption}")


def mass_checks(report: Report, plant: rsr.Flowsheet) -> None:
    report.check("Da of the plant", plant.parameters["Da"], "190.46", rel=1e-4)
    for values, expected in MASS_CHECKS:
        check_all(report, label(values), rsr.steady_state(plant.copy(values)), expected)


def mass_figures(report: Report, plant: rsr.Flowsheet) -> None:
    def family(name: str) -> dict:
        return {
            label({name: value}): rsr.trace(plant.copy({name: value}), "Da", (1, 200))
            for value in (0, 0.5, 0.9)
        }

    of_A = family("alpha_A")
    draw(report, "4.24", of_A, ["y_A", "xA", "S"], "only A is recycled.")
    draw(report, "4.25", family("alpha_C"), ["xA", "S"], "only C is recycled.")
    snowball = rsr.trace(plant.copy({"Da": 190}), "alpha_C", (0, 0.99))
    draw(report, "4.26", {"": snowball}, ["S", "f7"], "the recycle of C snowballs (Da = 190).")
    figure = of_A["alpha_A = 0"].plot("S_mass", against="mass_fraction_A")
    report.figure("figure-4.32", figure, "Figure 4.32: without recycle, as Da goes from 1 to 200.")


def groups(report: Report, plant: rsr.Flowsheet) -> None:
    T2, values = model.INLET_T, solved()[0].parameters
    ours = {f"gamma{k}": detailed.KINETICS[f"r{k}"][2] / (1.987 * T2) for k in (1, 2, 3)}
    ours |= {f"K{k}_star": model.capacity(f"r{k}", T2) / model.capacity("r1", T2) for k in (2, 3)}
    ours |= {"T2": T2, "delta_c": values["reactor.UA"] / model.FEED_CAPACITY}
    ours["mcp_cw"] = 93.7 * 1000 * 4.18 / model.FEED_CAPACITY  # at the published water flow
    loose = {"delta_c": Within(rel=0.012), "mcp_cw": Within(rel=0.003), "gamma2": None}
    loose["T2"] = INPUT
    report.compare(
        "thesis-table-D.7",
        {"value": [ours[name] for name in report.published("thesis-table-D.7")["name"]]},
        given=["name", "unit"],
        tolerance=lambda row: loose.get(row["name"], Within(rel=5e-5)),
        caption="Table D.7: the dimensionless groups. The printed gamma2 is a misprint.",
    )
    report.check("gamma2, corrected", ours["gamma2"], "27.31744", rel=5e-5)
    report.check("Da at the inlet temperature", plant.parameters["Da"], "1.049")


def energy_checks(report: Report, plant: rsr.Flowsheet) -> None:
    report.text(
        "With every recovery at 0.98 there are three steady states, which the thesis does not "
        "mention. The hot one resembles the plant, and the later checks refer to it."
    )
    states = rsr.steady_states(plant)
    report.check("Steady states", len(states), 3)
    expected = ["T3=351.188 xA=0.00085", "T3=381.064 xA=0.13466", "T3=397.762 xA=0.48090"]
    for name, state, values in zip(["cold", "middle", "hot"], states, expected, strict=False):
        check_all(report, name, state, values)
    for changes, values in ENERGY_CHECKS:
        check_all(report, label(changes), hottest(plant.copy(changes)), values)
    for changes in ({"Da": 0.7}, {"fC": 1.05}, {"alpha_C": 0.995}):
        only_cold = hottest(plant.copy(changes))["xA"] < 0.01
        report.claim(f"Only the cold state is found at {label(changes)}", only_cold)


def energy_figures(report: Report, plant: rsr.Flowsheet) -> None:
    report.text(
        "Each curve starts on the hot state and turns at its folds onto the middle one. Three of "
        "the thesis's trends hold only there: a hotter reactor at low Da, YG rising with alpha_C, "
        "and Qr rising with fC. No single branch shows all that it describes.\n\n"
        "Dots are folds and squares Hopf points. Dashed states are unstable, but only the reactor "
        "has a holdup here and the recycle has no lag, so that says little about the plant."
    )

    def from_hot(changes: dict, name: str, span: tuple[float, float]) -> Any:
        start = hottest(plant.copy(changes | {name: span[0]}))
        return rsr.trace(plant.copy(changes), name, span, start=start)

    by_Da = {
        label({"alpha_A": value}): from_hot({"alpha_A": value}, "Da", (10, 0.3))
        for value in (0.98, 0.95, 0.9)
    }
    draw(report, "4.27", by_Da, ["xA", "S"], "the other recoveries are 0.98.")
    draw(report, "4.28", by_Da, ["theta3", "theta_cw_out"], "reactor and water temperatures.")
    by_recovery = {"": from_hot({}, "alpha_C", (0.5, 1))}
    draw(report, "4.29", by_recovery, ["S", "f7", "YG", "YH"], "the recovery of C, at Da = 1.049.")
    by_feed = {"": from_hot({}, "fC", (0.95, 1.1))}
    draw(report, "4.30", by_feed, ["xA", "YG", "YH"], "the fresh C per fresh A.")
    draw(report, "4.31", by_feed, ["S", "Qr", "f7"], "the same branch.")
