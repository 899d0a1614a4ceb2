"""Exothermic A <=> B in an adiabatic CSTR, with a sharp splitter and recycle (thesis appendix B).

alpha_A and alpha_B are recoveries to the product, so at 1 there is no recycle. A heater puts the
reactor's feed on the adiabat of the fresh feed, pure A at T_b. The thesis gives no T_b and no
adiabatic rise T_ad; their values here are assumed.
"""

import rsr_pyomo as rsr

HEAT_CAPACITY = 100.0  # kJ/(kmol K); only the ratio T_ad of heat to heat capacity matters


def build() -> rsr.Flowsheet:
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"], heat_capacity=HEAT_CAPACITY), time="min")
    T_b, T_ad = plant.parameter("T_b", 300.0, unit="K"), plant.parameter("T_ad", 200.0)
    tau = plant.parameter("tau", 0.1, unit="min", bounds=(0, None))
    F = plant.parameter("F", 1.0, unit="kmol/min")
    recoveries = {i: plant.parameter(f"alpha_{i}", 1.0, bounds=(0, 1)) for i in "AB"}
    forward, backward = rsr.Arrhenius(5e5, E_over_R=4000), rsr.Arrhenius(5e8, E_over_R=8000)
    plant.add(
        "r1", rsr.Reaction("A <=> B", k=forward, k_reverse=backward, heat=-T_ad * HEAT_CAPACITY)
    )
    feed = plant.add("feed", rsr.Feed({"A": F}, T=T_b))
    mixer = plant.add("mixer", rsr.Mixer())
    heater = plant.add("heater", rsr.Heater(T=lambda v: T_b + T_ad * v["mixer.outlet.x[B]"]))
    reactor = plant.add("reactor", rsr.CSTR(holdup=tau * F))
    splitter = plant.add("splitter", rsr.ComponentSplitter(recoveries))
    plant.connect(feed, mixer, heater, reactor, splitter)
    plant.connect(splitter.bottom, mixer, name="recycle")
    plant.output("x_p", "splitter.top.x[A]")
    plant.output("x_r", "reactor.x[A]")
    plant.output("x_m", "mixer.outlet.x[A]")
    plant.output("psi", lambda v: F / v["reactor.outlet.total"])
    plant.output("rate", lambda v: v["reactor.extent[r1]"] / (tau * F), unit="1/min")
    return plant
