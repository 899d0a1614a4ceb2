"""A case under each controller, left out of the optimisation or inside it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import rsr_pyomo as rsr
from studies.batch.cases import LAWS, Case

CONTROLLERS = (*LAWS, "NMPC")
RECORDS = 1200  # per batch, to catch the peaks


@dataclass
class Strategies:
    """Recipes are optimised on the nominal plant, and each run is made once."""

    case: Case

    def __post_init__(self) -> None:
        self._recipes: dict[str, Any] = {}
        self._loops: dict[str, rsr.Flowsheet] = {}
        self._runs: dict[tuple[str, bool, bool], Any] = {}

    @cached_property
    def ideal(self) -> Any:
        case = self.case
        return case.optimise(case.ideal(), case.ideal_inputs, case.ideal_samples)

    @cached_property
    def handed_over(self) -> pd.DataFrame:
        """The ideal recipe as set points: its measurement in the middle of each sample."""
        case, moves = self.case, self.ideal.moves
        middles = moves.index + case.until / case.ideal_samples / 2
        setpoints = [self.ideal.at(time)[case.measured] for time in middles]
        return moves[list(case.dosing)].assign(**{case.measured: setpoints})

    @cached_property
    def open_loop(self) -> rsr.Flowsheet:
        return self.case.open_loop()

    @property
    def actuators(self) -> dict[str, rsr.Input]:
        return {self.case.actuator: self.case.actuator_range, **self.case.dosing}

    def loop(self, law: str) -> rsr.Flowsheet:
        if law not in self._loops:
            self._loops[law] = self.case.closed(law)
        return self._loops[law]

    def recipe(self, controller: str) -> Any:
        """Set points with the loop closed; for NMPC, the actuator's own moves."""
        case = self.case
        if controller not in self._recipes:
            if controller == "NMPC":
                guess = self.run("GMC", inside=False, disturbed=False)
                found = case.optimise(self.open_loop, self.actuators, case.moves, guess=guess)
            else:
                inputs = {case.setpoint: case.setpoint_range, **case.dosing}
                found = case.optimise(self.loop(controller), inputs, case.setpoints)
            self._recipes[controller] = found
        return self._recipes[controller]

    def run(self, controller: str, *, inside: bool, disturbed: bool) -> Any:
        key = (controller, inside, disturbed)
        if key not in self._runs:
            self._runs[key] = self._run(*key)
        return self._runs[key]

    def _run(self, controller: str, inside: bool, disturbed: bool) -> Any:
        case = self.case
        plant = self.open_loop if controller == "NMPC" else self.loop(controller)
        plant = case.disturbed(plant) if disturbed else plant
        if controller == "NMPC":
            return self._predictive(plant, inside)
        ideal = self.handed_over.rename(columns={case.measured: case.setpoint})
        steps: Any = self.recipe(controller).moves if inside else ideal
        times = np.linspace(0, case.until, RECORDS + 1).tolist()
        return rsr.simulate(plant, case.until, steps=steps, times=times)

    def _predictive(self, plant: rsr.Flowsheet, inside: bool) -> Any:
        case = self.case
        control = rsr.NMPC(
            self.open_loop,
            self.actuators,
            track=case.track,
            horizon=case.horizon,
            period=case.until / case.moves,
            move_weight=case.move_weight,
            until=case.until,
        )
        aim: dict[str, Any] = {"setpoints": self.handed_over}
        if inside:
            aim = {"planner": self.recipe("NMPC").planner(every=case.until / case.plans)}
        return rsr.closed_loop(plant, control, until=case.until, period=case.until / RECORDS, **aim)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            self._row(controller, inside, disturbed)
            for controller in CONTROLLERS
            for inside in (False, True)
            for disturbed in (False, True)
        )

    def _row(self, controller: str, inside: bool, disturbed: bool) -> dict[str, Any]:
        case, run = self.case, self.run(controller, inside=inside, disturbed=disturbed)
        name, amount = _worst_violation(case, run)
        enough = run.time[run[case.product] >= 0.95 * self.ideal.scores[0]]
        return {
            "case": case.name,
            "controller": controller,
            "optimised": "with the loop" if inside else "without",
            "plant": "disturbed" if disturbed else "nominal",
            "yield": run[case.product][-1],
            "batch_time": run.time[-1],
            "time_to_95_percent": enough[0] if len(enough) else np.nan,
            "worst_violation": amount,
            "of": f"{name} ({run.units[name]})" if amount else "",
            "failed_steps": getattr(run, "failures", 0),
        }


def _worst_violation(case: Case, run: Any) -> tuple[str, float]:
    """Constraints compare relative to their upper limits; under 0.01 % of that counts as met."""
    found = []
    for part, ranges in ((np.s_[:], case.limits), (np.s_[-1:], case.final)):
        for name, (low, high) in ranges.items():
            values = run[name][part]
            amount = float(np.abs(values - np.clip(values, low, high)).max())
            found.append((amount / high, name, amount))
    share, name, amount = max(found)
    return name, amount if share > 1e-4 else 0.0
