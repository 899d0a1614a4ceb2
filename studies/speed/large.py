"""Scenario 4: flowsheets of about 200 and about 2,000 states."""

from __future__ import annotations

import rsr_pyomo as rsr
from models import reactor_train
from rsr_pyomo.flowsheet.flowsheet import model_of
from rsr_pyomo.numerics.stability.eigenvalues import spectrum
from studies.harness import Report
from studies.speed.measure import Row, in_fresh_process, peak_mb, timed


def measure(sections: int) -> tuple[list[Row], float, bool | None]:
    """Also gives the relative gap in the overall balance, and the stability."""
    rsr.steady_state(reactor_train.build(1, stages=4))  # imports are no part of the set-up

    def set_up() -> rsr.Flowsheet:
        plant = reactor_train.build(sections)
        plant.set({})
        return plant

    plant, setup = timed(set_up)
    state, solving = timed(rsr.steady_state, plant)
    size = f"{200 * sections}-states"
    rows = [Row(f"{size}-steady", "ours", setup, 1e3 * solving, peak_mb=peak_mb())]
    model = model_of(plant)  # the eigenvalues come with the steady state; this times them alone
    seconds = timed(spectrum, model.dae, model.near(state))[1]
    rows.append(Row(f"{size}-eigenvalues", "ours", median_ms=1e3 * seconds, peak_mb=peak_mb()))
    seconds = timed(rsr.simulate, plant, 10, steps={"feed.flow[C1]": 110}, start=state)[1]
    rows.append(Row(f"{size}-simulation", "ours", median_ms=1e3 * seconds, peak_mb=peak_mb()))
    leaving = state[f"column{sections}.bottom.total"]
    leaving += sum(state[f"bleed{k}.purge.total"] for k in range(1, sections + 1))
    return rows, abs(leaving / state["feed.outlet.total"] - 1), state.stable


def run(report: Report) -> list[Row]:
    report.section("Large flowsheets")
    report.text(
        "One and ten sections of `models/reactor_train.py` (198 and 1,980 states), each in a "
        "fresh process: the steady state with no guess and its stability, the "
        "eigenvalues alone, and 10 h after a feed step."
    )
    small, large = (in_fresh_process(measure, sections) for sections in (1, 10))
    steady = large[0][0]
    report.limit("Gap in the overall balance", max(small[1], large[1]), at_most=1e-8)
    report.claim("Both are stable", bool(small[2] and large[2]))
    seconds = steady.setup_s + steady.median_ms / 1e3
    report.limit(
        "2,000 states: flowsheet to steady state", seconds, at_most=60, unit="s", required=False
    )
    report.limit("2,000 states: memory", steady.peak_mb, at_most=2048, unit="MB", required=False)
    return small[0] + large[0]
