"""The closed loops that every contestant has to run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import rsr_pyomo as rsr
from models import tennessee_eastman, two_reactors_column
from rsr_pyomo.flowsheet.flowsheet import model_of
from studies.tennessee_tuning import INPUTS, OUTPUT_SCALES

PERIOD = 0.05
REACTOR_TEMPERATURES = [f"reactor{k}.{name}" for k in (1, 2) for name in ("T", "T_jacket")]


@dataclass(frozen=True)
class Scenario:
    """`weights` and each step's `setpoints` name outputs, and may name inputs too."""

    name: str
    build: Callable[[], rsr.Flowsheet]
    start: dict[str, float]  # every name at the steady state
    states: list[str]
    inputs: dict[str, tuple[float, float]]
    weights: dict[str, float]
    move_weights: dict[str, float]
    setpoints: list[dict[str, float]]
    limits: dict[str, tuple[float, float]]
    limits_at: str
    horizon: int = 20
    generate_c: bool = False  # for our contestants

    @property
    def outputs(self) -> list[str]:
        return [name for name in self.weights if name not in self.inputs]


def two_reactors(name: str = "two-reactors", *, horizon: int = 20, stages: int = 5) -> Scenario:
    build = partial(two_reactors_column.build, stages)
    plant = build()
    start = dict(rsr.steady_state(plant))
    inputs = {"Qc1": (20.0, 150.0), "Qc2": (20.0, 150.0), "Fb": (10.0, 65.0)}
    nominal = {"T1": start["T1"], "T2": start["T2"]}
    return Scenario(
        name,
        build,
        start,
        model_of(plant).dae.states,
        inputs,
        weights={"xB": 1e3, "T1": 1e-2, "T2": 1e-2},
        move_weights=dict.fromkeys(inputs, 1e-2),
        setpoints=[{"xB": 0.6 if step < 30 else 0.5} | nominal for step in range(60)],
        limits=dict.fromkeys(REACTOR_TEMPERATURES, (280, 500)),
        limits_at="points",
        horizon=horizon,
    )


def tennessee() -> Scenario:
    plant = tennessee_eastman.build()
    target = rsr.steady_state(plant.copy({"F2": 126, "F3": 93}))
    scales = OUTPUT_SCALES | {name: row[2] for name, row in INPUTS.items()}
    return Scenario(
        "tennessee-eastman",
        tennessee_eastman.build,
        dict(rsr.steady_state(plant)),
        model_of(plant).dae.states,
        inputs={name: row[:2] for name, row in INPUTS.items()},
        weights={name: scale**-2 for name, scale in scales.items()},
        move_weights={name: row[3] ** -2 for name, row in INPUTS.items()},
        setpoints=[{name: target[name] for name in scales}] * 80,
        limits={"Pr": (2775, 2900), "Vl_r": (12, 21), "Vl_s": (2, 9), "Vl_str": (2, 7)},
        limits_at="ends",
    )
