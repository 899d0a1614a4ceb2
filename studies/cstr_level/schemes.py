"""Fixed-step schemes against the adaptive integrator."""

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from rsr_pyomo.plotting.style import REFERENCE, Figure, axis_label, new_figure
from studies.harness import Report

END, COUNTS = 60, (120, 240, 480, 960)
STEPS = {"T_c": {10: 295, 25: 302, 40: 300}, "F_out": {15: 0.098, 20: 0.1, 45: 0.102, 50: 0.1}}
IGNITION = {"T_c": {10: 305}}
# time: c_A, T, h
PATH = {
    15: (0.926708, 317.77330, 0.659),
    25: (0.930202, 316.12622, 0.725368),
    30: (0.852953, 325.97415, 0.725368),
    40: (0.853430, 325.87768, 0.725368),
    50: (0.882173, 324.17003, 0.659),
    60: (0.877825, 324.49660, 0.659),
}
# The largest error in T for each of COUNTS, and the order
ERRORS = {
    "euler": ([2.365, 0.8468, 0.3841, 0.1838], 1.06),
    "heun": ([0.5229, 9.608e-2, 2.055e-2, 4.762e-3], 2.11),
    "rk4": ([1.492e-2, 7.048e-4, 3.875e-5, 2.270e-6], 4.09),
    "implicit_euler": ([1.084, 0.6106, 0.3268, 0.1695], 0.95),
    "radau3": ([7.125e-5, 3.191e-6, 1.045e-7], None),
}


def compare(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Integration schemes")
    report.assumption("The input profile is our choice; it keeps the reactor on the cold branch.")
    report.assumption("The exercise names only RK4; the other four schemes are our choice.")
    times = np.linspace(0, END, COUNTS[-1] + 1).tolist()
    reference = rsr.simulate(plant, END, steps=STEPS, times=times, tolerance=1e-13)
    runs = {
        scheme: [rsr.simulate(plant, END, steps=STEPS, scheme=scheme, dt=END / n) for n in COUNTS]
        for scheme in ERRORS
    }
    report.figure("figure-2", _paths(reference, runs), "Figure 2: each scheme with N = 120 steps.")
    for time, values in PATH.items():
        for name, value, tolerance in zip(
            ("c_A", "T", "h"), values, (2e-6, 1e-4, 2e-6), strict=True
        ):
            report.check(f"{name} at {time} min", reference.at(time)[name], value, abs=tolerance)

    def error(run: rsr.Trajectory, name: str) -> float:
        return float(np.abs(run[name] - np.interp(run.time, reference.time, reference[name])).max())

    errors = np.array([[error(run, "T") for run in row] for row in runs.values()])
    orders = np.log2(errors[:, -2] / errors[:, -1])
    table = pd.DataFrame(errors, pd.Index(runs, name="scheme"), [f"N = {n}" for n in COUNTS])
    report.table("table-1", table.assign(order=orders), "Table 1: the largest error in T (K).")
    figure, (axes,) = new_figure()
    axes.loglog(COUNTS, errors.T, "o-", label=list(runs))
    axes.set_xticks(COUNTS, map(str, COUNTS))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="steps in 60 min", ylabel="largest error in T (K)")
    figure.legend(loc="outside right upper", frameon=False)
    report.figure("figure-3", figure, "Figure 3: the slope of each line is the scheme's order.")
    for (scheme, (expected, order)), row, ours in zip(ERRORS.items(), errors, orders, strict=True):
        for count, found, value in zip(COUNTS, row, expected, strict=False):
            report.check(f"{scheme}, N = {count}", found, value, rel=0.02, unit="K")
        if order is None:
            report.limit(f"{scheme}, order", ours, at_least=4.5)
        else:
            report.check(f"{scheme}, order", ours, order, abs=0.15)
    worst = max(error(run, "h") for row in runs.values() for run in row)
    report.limit("Largest error in h, of any scheme", worst, at_most=1e-9, unit="m")


def _paths(reference: rsr.Trajectory, runs: dict[str, list[rsr.Trajectory]]) -> Figure:
    names = ("T_c", "F_out", "c_A", "T", "h")
    figure, panels = new_figure(len(names), size=(9, 10), sharex=True)
    for panel, name in zip(panels, names, strict=True):
        style = "steps-post" if name in STEPS else "default"
        panel.plot(reference.time, reference[name], color=REFERENCE, ds=style, label="reference")
        for scheme, (run, *_) in () if name in STEPS else runs.items():
            panel.plot(run.time, run[name], ".-", lw=0.6, ms=3, label=scheme)
        panel.set_ylabel(axis_label(name, reference.units[name]))
    panel.set_xlabel("time (min)")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def ignition(report: Report, plant: rsr.Flowsheet) -> None:
    report.section("Ignition")
    report.text("At 10 min `T_c` steps to 305 K, where no steady state is stable.")
    spike = np.arange(12.5, 12.56, 1e-4)
    times = np.union1d(np.linspace(0, END, 12_001), spike).round(9).tolist()
    run = rsr.simulate(plant, END, steps=IGNITION, times=times, tolerance=1e-11)
    report.figure("figure-4", run.plot("T", "c_A"), "Figure 4: ignition, then a limit cycle.")
    T, top = run["T"], int(np.argmax(run["T"]))
    report.check("Peak temperature", T[top], 476.37, abs=0.1, unit="K")
    report.check("Time of the peak", run.time[top], 12.529, abs=0.01, unit="min")
    late, cycle = run.time[run.time > 45], T[run.time > 45]
    crests = late[1:-1][(cycle[1:-1] > cycle[:-2]) & (cycle[1:-1] >= cycle[2:])]
    report.check("Limit cycle, lowest T", cycle.min(), 363.45, abs=0.1, unit="K")
    report.check("Limit cycle, highest T", cycle.max(), 403.71, abs=0.1, unit="K")
    report.check("Limit cycle, period", np.diff(crests).mean(), 2.125, abs=0.01, unit="min")

    outcomes = {}
    for scheme in ERRORS:
        try:
            rsr.simulate(plant, END, steps=IGNITION, scheme=scheme, dt=END / COUNTS[0])
            outcomes[scheme] = "finished"
        except rsr.SolveError as error:
            outcomes[scheme] = str(error)
    table = pd.Series(outcomes, name="outcome").rename_axis("scheme")
    report.table("ignition", table, "What each scheme reports with N = 120.")
    for scheme in ("euler", "heun", "rk4"):
        report.claim(f"{scheme} fails, and says when", " min" in outcomes[scheme])
