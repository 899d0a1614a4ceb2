"""A change of product under NMPC, under D-RTO with NMPC, and under PI loops alone."""

from typing import Any

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from models import tennessee_eastman as model
from rsr_pyomo.plotting.style import REFERENCE, axis_label, new_figure
from studies.harness import Report
from studies.tennessee_eastman.common import check_all, solved
from studies.tennessee_eastman.dynamics import PAIRINGS, closed
from studies.tennessee_tuning import INPUTS, OUTPUT_SCALES

PERIOD, HORIZON = 0.05, 20
LIMITS = {"Pr": (2775, 2900), "Vl_r": (12, 21), "Vl_s": (2, 9), "Vl_str": (2, 7)}
SAFE = LIMITS | {"Tr": (388, 398)}
# Plans keep well inside those: their samples are coarse, and they would drain the levels.
PLANNED = {
    "Pr": (2790, 2885),
    "Tr": (390, 397),
    "Vl_r": (14.67, 18),
    "Vl_s": (4.4, 5.4),
    "Vl_str": (4, 4.9),
}
LEAST_PURGE = 9.5  # kmol/h, as in Ricker's optimum; no plan sees far enough to value a purge
CHANGE_AT, UNTIL = 0.5, 8.0
INTEGRAL_TIMES = {"Tr": 0.5, "Pr": 2, "Tstr": 1, "yA_9": 4, "yB_9": 8}
INTEGRAL_TIMES |= dict.fromkeys(("Vl_r", "Vl_s", "Vl_str"), 3)


def run(report: Report) -> None:
    report.section("NMPC")
    tracking(report)
    report.section("A change of product: D-RTO and NMPC against PI loops")
    comparison(report)


def target() -> rsr.SteadyState:
    plant, base = solved()
    return rsr.steady_state(plant.copy({"F2": 126, "F3": 93}), start=base)


def controller(inputs: dict, **options: Any) -> rsr.NMPC:
    scales = OUTPUT_SCALES | {name: row[2] for name, row in inputs.items()}
    return rsr.NMPC(
        solved()[0],
        {name: rsr.Input(*row[:2]) for name, row in inputs.items()},
        track={name: scale**-2.0 for name, scale in scales.items()},
        move_weight={name: row[3] ** -2.0 for name, row in inputs.items()},
        horizon=HORIZON,
        period=PERIOD,
        start=solved()[1],
        **options,
    )


def tracking(report: Report, until: float = 4.0) -> None:
    (plant, base), aim = solved(), target()
    check_all(report, "The target", aim, "g=0.58487 Pr=2779.17")
    setpoints = {name: aim[name] for name in (*OUTPUT_SCALES, *INPUTS)}
    nmpc = controller(INPUTS, setpoints=setpoints, limits=LIMITS, limits_at="ends")
    run = rsr.closed_loop(plant, nmpc, until=until, start=base)
    report.check("The first objective", nmpc.step(base).cost, "529.29", rel=1e-3)
    check_all(report, "After 1 h", run.at(1), "g=0.58289 Tr=393.702")
    report.check("Failed steps", run.failures, 0)
    report.check("The lowest Pr, at its limit", run["Pr"].min(), 2775, abs=0.1, unit="kPa")
    report.check("The highest F2, at its bound", run["F2"].max(), 140, abs=1e-3, unit="kmol/h")
    report.figure(
        "nmpc",
        run.plot("g", "Pr", "Tr", "Vl_r", "F2", "F3", "F4", "mcw_r"),
        "NMPC alone holds the unstable plant, with ten inputs, and takes it to the steady state "
        "with F2 = 126 and F3 = 93. `g` is the share of G in the stripper's G and H.",
    )


def planned(g: float, until: float = UNTIL) -> Any:
    """Safety first, then quality, then cost; the production F11 and the recycle F8 are held."""
    plant, base = solved()
    inputs = {name: row for name, row in INPUTS.items() if name != "F11"}
    movable = {name: rsr.Input(*row[:2], rate=2 * row[3]) for name, row in inputs.items()}
    movable["F9"] = rsr.Input(LEAST_PURGE, 40, rate=4)
    safety = [rsr.Within(name, *band) for name, band in PLANNED.items()]
    planner = rsr.DRTO(
        plant,
        movable,
        [*safety, rsr.Track("g", base["g"], epsilon=5e-4), rsr.Minimize("cost", epsilon=0.1)],
        horizons=10,
        collocation=rsr.Collocation(points=2),
        period=0.25,
        moves=None,
        limits={"yA_9": (0.28, 0.38), "yE_9": (0.13, 0.23), "Ts": (343, 368), "Tstr": (333, 345)},
        delay=0,
        first=CHANGE_AT,
        every=1,
        start=base,
    )
    return rsr.closed_loop(
        plant,
        controller(inputs, limits=SAFE),
        planner=planner,
        setpoints={"g": {CHANGE_AT: g}},
        until=until,
        period=PERIOD / 5,
        start=base,
    )


def with_pi_loops(g: float) -> rsr.Trajectory:
    base = solved()[1]
    plant = closed(PAIRINGS["luyben"], integral_time=INTEGRAL_TIMES)
    plant.add("quality", rsr.PID("g", "ratio", setpoint=base["g"], gain=5, integral_time=1.5))
    return rsr.simulate(
        plant,
        UNTIL,
        steps={"quality.setpoint": {CHANGE_AT: g}},
        start=rsr.steady_state(plant, start=base),
        times=list(np.linspace(0, UNTIL, 801)),
        stop=model.SHUTDOWN,
    )


def excess(run: rsr.Trajectory) -> float:
    """The furthest that a limit is passed, in % of its range."""
    return 100 * max(
        max(low - run[name].min(), run[name].max() - high, 0) / (high - low)
        for name, (low, high) in SAFE.items()
    )


def scores(run: rsr.Trajectory, g: float) -> dict[str, float]:
    after = run.time >= CHANGE_AT
    time, error = run.time[after] - CHANGE_AT, np.abs(run["g"][after] - g)
    return {
        "hours until g stays within 0.005": time[error > 0.005].max(),
        "mean error of g": np.average(error[:-1], weights=np.diff(time)),
        "mean cost, $/h": np.average(run["cost"][after][:-1], weights=np.diff(time)),
        "final yB_9": run["yB_9"][-1],
        "worst limit passed, % of range": excess(run),
    }


def comparison(report: Report) -> None:
    g = target()["g"]
    report.text(
        f"At {CHANGE_AT:g} h the wanted share of G rises to {g:.3f}, at constant production. Each "
        "hour the planner looks 2.5 h ahead and ranks the limits on pressure, temperature and "
        "levels first, the product second and the operating cost last. NMPC follows its plans, "
        "with the true state and an exact model. Each plan ends as if the plant then stopped, "
        "which leaves a ripple at the planning period.\n\n"
        "The alternative is the `luyben` pairing with integral action, and one more PI loop from "
        "`g` to the ratio of D to E. Its gains are ours and are not optimised. It holds the old "
        "set points, so it does not try to save. Much of the planner's saving is borrowed: it "
        "cuts the purge to a floor of 9.5 kmol/h, so the inert B builds up."
    )
    ours = planned(g)
    runs = {"D-RTO and NMPC": ours, "PI loops": with_pi_loops(g)}
    table = pd.DataFrame({name: scores(run, g) for name, run in runs.items()})
    report.table("product-change", table.rename_axis("measure"), "From the change to the end.")
    report.limit("Closed-loop steps", len(ours.moves), at_least=100)
    failed = ours.events.query("failed or source != 'plant'")
    report.check("Failed steps and plans", len(failed), 0)
    report.limit("Worst limit passed, of its range", excess(ours), at_most=0.5, unit="%")
    report.check("g at the end", ours["g"][-1], g, abs=0.005)
    shown = ["g", "cost", "yB_9", *SAFE, "F2", "F3", "F9", "mcw_r"]
    figure, panels = new_figure(4, 3, sharex=True)
    for panel, name in zip(panels, shown, strict=True):
        for text, run in runs.items():
            panel.plot(run.time, run[name], label=text)
        for level in (SAFE | {"g": (g,)}).get(name, ()):
            panel.axhline(level, color=REFERENCE, linestyle="--", linewidth=0.8)
        panel.set_ylabel(axis_label(name, ours.units.get(name)))
    for panel in panels[-3:]:
        panel.set_xlabel("time (h)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    report.figure("product-change", figure, "Both runs; limits and the target are dashed.")
