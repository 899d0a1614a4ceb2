"""One D-RTO decision: 18 horizons, with two ranked objectives each."""

from __future__ import annotations

import statistics

import rsr_pyomo as rsr
from models import two_reactors_column
from studies.speed.measure import Row, peak_mb, timed
from studies.speed.scenarios import PERIOD

INPUTS = {
    "Qc1": rsr.Input(50, 100, rate=10),
    "Qc2": rsr.Input(50, 100, rate=10),
    "Fb": rsr.Input(10, 60, rate=20),
}
LATER_DECISIONS = 7


def decisions() -> tuple[Row, int]:
    """The row, and the first decision's horizon.

    Each later decision starts where the last plan ends, with another set point, so that none
    repeats the one before it.
    """
    objectives = [rsr.Terminal("xB", 0.5), rsr.Maximize("profit")]
    plant = two_reactors_column.build()
    planner, built = timed(
        rsr.DRTO, plant, INPUTS, objectives, horizons=range(3, 21), period=PERIOD
    )
    first, seconds = timed(planner.plan)
    plan, times = first, []
    for k in range(LATER_DECISIONS):
        plan, later = timed(planner.plan, plan.final, setpoints={"xB": 0.5 if k % 2 else 0.6})
        times.append(1e3 * later)
    row = Row("drto", "ours", built + seconds, statistics.median(times), max(times))
    return row._replace(peak_mb=peak_mb()), first.horizon
