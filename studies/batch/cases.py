"""The four cases: what is optimised, and the loop that follows the recipe."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import rsr_pyomo as rsr
from models import batch_consecutive, batch_jacketed, semibatch_heat_limit, semibatch_selectivity

LAWS = ("P", "PI", "PID", "GMC")


@dataclass(frozen=True, kw_only=True)
class Case:
    """`ideal` has no loop; in `open_loop` the `actuator` is an input; `closed` adds a law."""

    name: str
    product: str
    until: float
    time_unit: str = "h"
    ideal: Callable[[], rsr.Flowsheet]
    ideal_inputs: Mapping[str, rsr.Input]
    open_loop: Callable[[], rsr.Flowsheet]
    closed: Callable[[str], rsr.Flowsheet]
    measured: str
    setpoint: str = "loop.setpoint"
    setpoint_range: rsr.Input
    actuator: str
    actuator_range: rsr.Input
    dosing: Mapping[str, rsr.Input] = field(default_factory=dict)  # inputs that have no loop
    limits: Mapping[str, tuple[float | None, float]] = field(default_factory=dict)
    final: Mapping[str, tuple[float | None, float]] = field(default_factory=dict)
    disturbance: tuple[str, float] = ("UA", 0.75)  # a parameter, and its factor
    ideal_samples: int = 10
    setpoints: int = 10
    moves: int = 50  # of NMPC, over the batch
    horizon: int = 10
    plans: int = 5
    track: Mapping[str, float]
    move_weight: float | None = None

    def optimise(
        self, plant: rsr.Flowsheet, inputs: Mapping[str, rsr.Input], samples: int, **options: Any
    ) -> Any:
        options = {"limits": self.limits, "final": self.final} | options
        return rsr.optimize_trajectory(
            plant,
            inputs,
            until=self.until,
            maximize=self.product,
            samples=samples,
            **options,
        )

    def disturbed(self, plant: rsr.Flowsheet) -> rsr.Flowsheet:
        name, factor = self.disturbance
        return plant.copy({name: factor * plant.parameters[name]})


def _tuned(
    build: Callable[[], rsr.Flowsheet],
    names: tuple[str, str, str],
    limits: tuple[float, float],
    *,
    setpoint: float,
    bias: Any,
    slope: float,
    lag: float,
) -> Callable[[str], rsr.Flowsheet]:
    """One rule for all laws: respond with the time constant `lag`.

    `names` are the measurement, the actuator and the disturbed parameter; `slope` is the
    measurement's rate of change per unit of the actuator.
    """
    measured, actuator, uncertain = names
    smoothing = (limits[1] - limits[0]) / 100
    common: dict[str, Any] = {"setpoint": setpoint, "limits": limits, "smoothing": smoothing}

    def closed(law: str) -> rsr.Flowsheet:
        plant = build()
        loop: rsr.Unit
        if law == "GMC":
            nominal = {uncertain: plant.parameters[uncertain]}
            loop = rsr.GMC(
                measured, actuator, K1=1 / lag, K2=0.0025 / lag**2, model=nominal, **common
            )
        else:
            loop = rsr.PID(
                measured,
                actuator,
                gain=1 / (slope * lag),
                bias=bias,
                integral_time=4 * lag if "I" in law else None,
                derivative_time=lag / 4 if "D" in law else None,
                filter_time=lag / 4 if "D" in law else None,
                **common,
            )
        plant.add("loop", loop)
        return plant

    return closed


def _jacketed_a() -> rsr.Flowsheet:
    return batch_consecutive.build(jacket=True)


def _jacketed_b2() -> rsr.Flowsheet:
    return semibatch_heat_limit.build(jacket=True)


_THERMAL = ("T", "T_jsp", "UA")

A = Case(
    name="A",
    product="c_B",
    until=1,
    ideal=batch_consecutive.build,
    ideal_inputs={"T": rsr.Input(298, 398)},
    open_loop=_jacketed_a,
    closed=_tuned(
        _jacketed_a, _THERMAL, (278, 418), setpoint=340, bias="loop.setpoint", slope=20, lag=0.02
    ),
    measured="T",
    setpoint_range=rsr.Input(298, 398),
    actuator="T_jsp",
    actuator_range=rsr.Input(278, 418),
    limits={"T": (298, 398)},
    track={"T": 1},
)
B1 = Case(
    name="B1",
    product="n_C",
    until=250,
    time_unit="min",
    ideal=semibatch_selectivity.build,
    ideal_inputs={"F": rsr.Input(0, 0.001)},
    open_loop=semibatch_selectivity.build,
    closed=_tuned(
        semibatch_selectivity.build,
        ("c_B", "F", "r1.k"),
        (0, 0.001),
        setpoint=0.05,
        bias=0.0005,
        slope=5,
        lag=5,
    ),
    measured="c_B",
    setpoint_range=rsr.Input(0, 0.1),
    actuator="F",
    actuator_range=rsr.Input(0, 0.001),
    final={"c_B": (None, 0.025), "c_D": (None, 0.15)},
    disturbance=("r1.k", 0.75),
    track={"c_B": 1e6},
)
B2 = Case(
    name="B2",
    product="n_C",
    until=0.5,
    ideal=semibatch_heat_limit.build,
    ideal_inputs={"F": rsr.Input(0, 1), "T": rsr.Input(20, 50)},
    open_loop=_jacketed_b2,
    closed=_tuned(
        _jacketed_b2, _THERMAL, (0, 90), setpoint=35, bias="loop.setpoint", slope=24, lag=0.01
    ),
    measured="T",
    setpoint_range=rsr.Input(20, 50),
    actuator="T_jsp",
    actuator_range=rsr.Input(0, 90),
    dosing={"F": rsr.Input(0, 1)},
    limits={"heat_release": (None, 1.5e5), "V": (None, 1.1), "T": (20, 50)},
    track={"T": 1, "F": 1e4},
)
C = Case(
    name="C",
    product="M_C",
    until=120,
    time_unit="min",
    ideal=lambda: batch_jacketed.build("ideal"),
    ideal_inputs={"T_sp": rsr.Input(20, 100)},
    open_loop=lambda: batch_jacketed.build().copy({"T_jsp": 20}),
    closed=batch_jacketed.build,
    measured="T_r",
    setpoint="T_sp",
    setpoint_range=rsr.Input(20, 100),
    actuator="T_jsp",
    actuator_range=rsr.Input(20, 120),
    limits={"T_r": (None, 100)},
    ideal_samples=1,
    setpoints=6,
    moves=120,
    horizon=15,
    plans=6,
    track={"T_r": 1},
    move_weight=1e-3,
)
