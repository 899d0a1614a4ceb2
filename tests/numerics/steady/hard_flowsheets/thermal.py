"""Plants with an exothermic reaction. The residence time of the fresh feed is one hour."""

from dataclasses import replace
from math import exp, log

import rsr_pyomo as rsr
from tests.numerics.steady.hard_flowsheets.problem import (
    DENSITY,
    FRACTION,
    HEAT_CAPACITY,
    LUMPED,
    Problem,
    Tolerance,
    along_tube,
    chain,
    recycled,
)
from tests.numerics.steady.hard_flowsheets.references import Exothermic

TANK = {"reactor.x[A]": FRACTION, "reactor.T": LUMPED}


def parts(draw, law, vessel):
    """Give the chemistry, the feed and the reactor that `law` describes."""
    k = rsr.Arrhenius(law.Da * exp(law.E_over_R / law.T0), E_over_R=law.E_over_R)
    reactions = [rsr.Reaction("A -> B", k=k, heat=-HEAT_CAPACITY * law.rise)]
    chemistry = rsr.Chemistry(
        ["A", "B"], density=DENSITY, heat_capacity=HEAT_CAPACITY, reactions=reactions
    )
    UA = law.cooling * draw.flow * HEAT_CAPACITY
    jacket = rsr.Jacket(UA=UA, T_coolant=law.T0) if UA else None
    feed = rsr.Feed({"A": draw.flow}, T=law.T0)
    return chemistry, feed, vessel(volume=draw.flow / DENSITY, jacket=jacket)


def alone(draw, law, vessel):
    chemistry, feed, reactor = parts(draw, law, vessel)
    return chain(chemistry, feed=feed, reactor=reactor)


def tube_outlet(name, law):
    return {f"{name}.outlet.x[A]": along_tube(), f"{name}.outlet.T": along_tube(law.rise)}


def tank_law(draw, highest=600):
    cooling = draw.next_of(0.0, draw.log(0.1, 5))
    T0, Da = draw.even(290, 350), draw.log(1e-3, 0.5)
    return Exothermic(T0, Da, draw.even(6000, 16000), draw.even(80, highest), cooling)


def tube_law(draw, low, high, highest=300):
    """Make the tube between `low` and `high` times as long as adiabatic ignition needs."""
    T0, E_over_R, rise = draw.even(290, 350), draw.even(6000, 13000), draw.even(60, highest)
    return Exothermic(T0, draw.log(low, high) * T0**2 / (E_over_R * rise), E_over_R, rise)


def igniting_tank(draw):
    law = tank_law(draw)
    return Problem(
        "cooled" if law.cooling else "adiabatic", alone(draw, law, rsr.CSTR), TANK, law.tank
    )


def igniting_tube(draw):
    """Semenov's criterion puts runaway where the cooling is e times the initial heating."""
    variant = draw.next_of("adiabatic", "runaway", "hot spot")
    law = tube_law(draw, 0.8, 12)
    heating = law.Da * law.rise * law.E_over_R / law.T0**2
    share = {"adiabatic": 0.0, "runaway": draw.even(0.3, 1.4), "hot spot": draw.even(1.4, 2.6)}
    law = replace(law, cooling=share[variant] * heating)
    plant = alone(draw, law, rsr.PFR)
    return Problem(variant, plant, tube_outlet("reactor", law), lambda effort: [law.tube(effort)])


def energy_recycle(draw):
    law = tube_law(draw, 0.1, 2, highest=200)
    chemistry, feed, tube = parts(draw, law, rsr.PFR)
    variant = draw.next_of("exchanger", "hot recycle")
    if variant == "exchanger":
        loop = {"transfer_units": draw.log(0.2, 3)}
        plant = rsr.Flowsheet(chemistry)
        UA = loop["transfer_units"] * draw.flow * HEAT_CAPACITY
        exchanger = plant.add("exchanger", rsr.HeatExchanger(UA=UA))
        plant.connect(plant.add("feed", feed), exchanger.cold_in)
        plant.connect(exchanger.cold, plant.add("reactor", tube), exchanger.hot_in)
    else:
        loop = {"ratio": draw.log(0.1, 20)}
        plant = recycled(chemistry, feed, tube, loop["ratio"])
    judged = tube_outlet("reactor", law)
    return Problem(variant, plant, judged, lambda effort: law.tube_in_loop(effort, **loop))


def tank_with_large_recycle(draw):
    """A recycle without holdup changes neither the states of a tank nor their stability."""
    law = tank_law(draw, highest=400)
    plant = recycled(*parts(draw, law, rsr.CSTR), draw.log(100, 1e4))
    return Problem("hot tank", plant, TANK, law.tank)


def tube_after_loop(draw):
    law = tank_law(draw, highest=250)
    plant = recycled(*parts(draw, law, rsr.CSTR), draw.log(0.5, 100))
    longer, cooling = draw.log(0.3, 10), draw.log(0.3, 10)
    jacket = rsr.Jacket(UA=cooling * draw.flow * HEAT_CAPACITY, T_coolant=law.T0)
    plant.add("tube", rsr.PFR(volume=longer * draw.flow / DENSITY, jacket=jacket))
    plant.connect("split.rest", "tube")
    after = replace(law, Da=longer * law.Da, cooling=cooling)

    def solve(effort):
        return [(x, T, *after.tube(effort, x, T), stable) for x, T, stable in law.tank(effort)]

    return Problem("tube", plant, TANK | tube_outlet("tube", law), solve)


def specified_tank(draw):
    """The conversion fixes the temperature and so the volume, often on the middle branch."""
    law, left = tank_law(draw, highest=300), draw.log(1e-3, 0.9)
    plant = alone(draw, law, rsr.CSTR)
    plant.specify("reactor.outlet.x[A]", left, free="reactor.volume")
    T = law.tank_T(1 - left)
    volume = draw.flow / DENSITY * (1 - left) / (left * law.speed(T))
    judged = {"reactor.volume": LUMPED, "reactor.T": LUMPED}
    return Problem("tank's volume", plant, judged, lambda effort: [(volume, T)])


def specified_coolant(draw):
    """The temperature fixes the conversion, and the heat balance then gives the coolant's."""
    law = tank_law(draw, highest=300)
    law = replace(law, cooling=law.rise / draw.even(20, 120))
    T = law.T0 + draw.even(10, 120)
    plant = alone(draw, law, rsr.CSTR)
    plant.specify("reactor.outlet.T", T, free="reactor.T_coolant")
    left = 1 / (1 + law.speed(T))
    coolant = T + (T - law.T0 - law.rise * (1 - left)) / law.cooling
    judged = {"reactor.T_coolant": LUMPED, "reactor.x[A]": FRACTION}
    return Problem("coolant", plant, judged, lambda effort: [(coolant, left)])


def specified_tube(draw):
    law, left = tube_law(draw, 0.3, 3, highest=150), draw.log(0.01, 0.7)
    plant = alone(draw, law, rsr.PFR)
    plant.specify("reactor.outlet.x[A]", left, free="reactor.volume")

    def solve(effort):
        share = law.length(0, -log(left), 0, effort)
        return [(share * draw.flow / DENSITY, law.tank_T(1 - left))]

    judged = {"reactor.volume": Tolerance(1e-3), "reactor.outlet.T": along_tube(law.rise)}
    return Problem("tube's volume", plant, judged, solve)
