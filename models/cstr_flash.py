"""A CSTR and a flash drum with a cooled recycle (appendix of Kumar's note on identification).

The reactions are A -> B and 3 B -> C, in mol and minutes. The form of the cost is assumed.
"""

from dataclasses import dataclass
from typing import Any

from pyomo.environ import sqrt

import rsr_pyomo as rsr

AREA = 3.0  # m2, of both vessels
HEAT_CAPACITY = 6.0 * 3.0  # kJ/(m3 K)
FEED_A, RECYCLE_T = 6.0, 310.0  # mol/m3, K
VOLATILITY = {"A": 8.0, "B": 1.0, "C": 1.0}


@dataclass
class Drum(rsr.Unit):
    """The note's drum. It drains by gravity, and its `overhead` concentrations sum to 1 mol/m3."""

    overhead: Any
    duty: Any

    outlets = ("top", "bottom")

    def build(self, b: rsr.Builder) -> None:
        inlet = b.inlets["inlet"]
        overhead = b.parameter("overhead", self.overhead, "m3/h", bounds=(0, None))
        level = b.state("level", "m", guess=10.0, bounds=(0, None))
        c = b.state("c", "kmol/m3", over=b.components, guess=inlet.x, bounds=(0, None))
        T = b.state("T", "K", guess=inlet.T)
        mean = sum(VOLATILITY[i] * c[i] for i in c)
        top = b.outlet("top", total=overhead, x={i: VOLATILITY[i] * c[i] / mean for i in c}, T=T)
        bottom = b.outlet("bottom", total=2.0 * sqrt(level), x=c, T=T)
        b.balance(level, inlet.total - top.total - bottom.total, holdup=AREA)
        for i in c:
            gain = inlet.flow[i] - top.flow[i] - c[i] * (inlet.total - top.total)
            b.balance(c[i], gain, holdup=AREA * level)
        heating = b.parameter("duty", self.duty, "kJ/h") / HEAT_CAPACITY
        b.balance(T, inlet.total * (inlet.T - T) + heating, holdup=AREA * level)


def build() -> rsr.Flowsheet:
    reactions = [
        rsr.Reaction("A -> B", k=rsr.Arrhenius(0.3, E_over_R=200), heat=-100),
        rsr.Reaction("3 B -> C", k=rsr.Arrhenius(0.5, E_over_R=300), heat=-120),
    ]
    chemistry = rsr.Chemistry(
        list(VOLATILITY), dilute=True, heat_capacity=HEAT_CAPACITY, reactions=reactions
    )
    plant = rsr.Flowsheet(chemistry, time="min", amount="mol")
    F, D = plant.parameter("F", 10.0, unit="m3/min"), plant.parameter("D", 5.0, unit="m3/min")
    feed = plant.add("feed", rsr.Feed(c={"A": FEED_A}, total=F, T=320))
    reactor = plant.add(
        "reactor",
        rsr.CSTR(volume=40, area=AREA, outflow=lambda v: 4.0 * sqrt(v["reactor.level"]), duty=-200),
    )
    drum = plant.add("drum", Drum(overhead=D, duty=200))
    plant.connect(feed, reactor, drum.top, plant.add("cooler", rsr.Heater(T=RECYCLE_T)), reactor)
    for vessel, suffix in (("reactor", "r"), ("drum", "b")):
        plant.output(f"H_{suffix}", f"{vessel}.level")
        for i in VOLATILITY:
            plant.output(f"c_{i}{suffix}", f"{vessel}.c[{i}]")
        plant.output(f"T_{suffix}", f"{vessel}.T")
    return priced(plant)


def priced(plant: rsr.Flowsheet) -> rsr.Flowsheet:
    """Add `cost` (feed and cooling, less product) to any model of this plant."""
    plant.output(
        "cost",
        lambda v: (
            2000 * v["F"] * FEED_A
            + 10 * v["D"] * HEAT_CAPACITY * (v["T_b"] - RECYCLE_T)
            - 14000 * 2.0 * sqrt(v["H_b"]) * v["c_Bb"]
        ),
    )
    return plant
