"""Stage 1 of the Tennessee Eastman plant: mixer, gas-phase reactor, component splitter and purge.

By default the reactor is at 393.55 K. With ``energy=True`` it is cooled by water and fed at
359.25 K, and Da refers to that temperature; there are then up to three steady states.
"""

from math import exp
from typing import Any

import rsr_pyomo as rsr
from models.tennessee_eastman import (
    COMPONENTS,
    KINETICS,
    MOLAR_MASS,
    ORDERS,
    VAPOUR_HEAT_CAPACITY,
    chemistry,
)

PRESSURE, GAS_VOLUME = 2806.0, 20.26
REACTOR_T, INLET_T, WATER_T = 393.55, 359.25, 308.0
# Downs and Vogel's four feeds together, in kmol/h
FRESH = {"A": 213.68638, "B": 2.10007, "C": 212.925, "D": 114.48855, "E": 97.9902, "F": 0.0098}
FEED_CAPACITY = FRESH["A"] * VAPOUR_HEAT_CAPACITY["A"]  # kJ/(h K)


def capacity(reaction: str, T: float) -> float:
    """k P^n, in kmol/(m3 h)."""
    factor, c1, c2, _ = KINETICS[reaction]
    order = sum(ORDERS[reaction].values()) if reaction in ORDERS else 2
    return factor * exp(c1 - c2 / (1.987 * T)) * PRESSURE**order


def build(energy: bool = False) -> rsr.Flowsheet:
    plant = rsr.Flowsheet(chemistry())
    volume_per_Da = FRESH["A"] / capacity("r1", INLET_T if energy else REACTOR_T)
    Da = plant.parameter("Da", GAS_VOLUME / volume_per_Da, bounds=(0, None))
    fC = plant.parameter("fC", FRESH["C"] / FRESH["A"], bounds=(0, None))
    alpha = {i: plant.parameter(f"alpha_{i}", 0.98, bounds=(0, 1)) for i in "ABCDE"}
    sigma = plant.parameter("sigma", 1, bounds=(1, None))
    cooling: dict[str, Any] = {"T": REACTOR_T}
    if energy:
        UA = FEED_CAPACITY * plant.parameter("delta_c", 74.45931)
        water = FEED_CAPACITY * plant.parameter("mcp_cw", 62.62184) / 75.3
        cooling = {"jacket": rsr.Jacket(UA, coolant=water, T_coolant=WATER_T, heat_capacity=75.3)}

    plant.add("feed", rsr.Feed(FRESH | {"C": fC * FRESH["A"]}, T=318.15, phase="vapour"))
    plant.add("mixer", rsr.Mixer(phase="vapour"))
    plant.add("preheater", rsr.Heater(T=INLET_T))
    reactor = rsr.GasVessel(volume=Da * volume_per_Da, P=PRESSURE, reactions=None, **cooling)
    plant.add("reactor", reactor)
    plant.add("separator", rsr.ComponentSplitter(alpha))
    plant.add("splitter", rsr.Splitter({"kept": 1 / sigma}, rest="purge"))
    plant.connect("feed", "mixer", "preheater", "reactor", "separator.top", "splitter")
    plant.connect("splitter.kept", "mixer", name="recycle")

    def used(v: Any) -> Any:
        return v["reactor.inlet.flow[A]"] - v["reactor.outlet.flow[A]"]

    def mass(v: Any, i: str) -> Any:
        return MOLAR_MASS[i] * v[f"reactor.y[{i}]"]

    plant.output("T3", "reactor.T")
    plant.output("y_A", "reactor.y[A]")
    plant.output("xA", lambda v: used(v) / v["reactor.inlet.flow[A]"])
    plant.output("S", lambda v: v["reactor.y[G]"] / v["reactor.y[H]"])
    plant.output("S_mass", lambda v: mass(v, "G") / mass(v, "H"))
    plant.output("mass_fraction_A", lambda v: mass(v, "A") / sum(mass(v, i) for i in COMPONENTS))
    plant.output("f7", lambda v: v["recycle.total"] / FRESH["A"])
    plant.output("YG", lambda v: v["reactor.outlet.flow[G]"] / used(v))
    plant.output("YH", lambda v: v["reactor.outlet.flow[H]"] / used(v))
    plant.output("Qr", lambda v: -v["reactor.duty"], unit="kW")
    if energy:
        plant.output("theta3", lambda v: v["T3"] / INLET_T - 1)
        plant.output("theta_cw_out", lambda v: v["reactor.T_jacket"] / INLET_T - 1)
    return plant
