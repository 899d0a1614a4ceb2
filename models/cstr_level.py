"""Exothermic A -> B in a cooled tank with a free level (Pannocchia and Rawlings, 2003).

Time is in minutes. The level is an integrator, so the steady state is found at a given `h`, with
`F_out` freed; in time `F_out` is an input.
"""

from math import pi

import rsr_pyomo as rsr


def build() -> rsr.Flowsheet:
    # The heat capacity of a dilute solution is per volume; it is linked to rho and Cp below.
    plant = rsr.Flowsheet(rsr.Chemistry(["A"], dilute=True, heat_capacity=239), time="min")
    F_out = plant.parameter("F_out", 0.1, unit="m3/min")
    T_c = plant.parameter("T_c", 300, unit="K")
    F_in = plant.parameter("F_in", 0.1, unit="m3/min")
    c_A_in = plant.parameter("c_A_in", 1, unit="kmol/m3")
    T_in = plant.parameter("T_in", 350, unit="K")
    r = plant.parameter("r", 0.219, unit="m")
    k0 = plant.parameter("k0", 7.2e10, unit="1/min")
    E_R = plant.parameter("E_R", 8750, unit="K")
    U = plant.parameter("U", 54.94, unit="kJ/(min m2 K)")
    rho = plant.parameter("rho", 1000, unit="kg/m3")
    Cp = plant.parameter("Cp", 0.239, unit="kJ/(kg K)")
    dH = plant.parameter("dH", -5e4, unit="kJ/kmol")

    plant.add("r1", rsr.Reaction("A ->", k=rsr.Arrhenius(k0, E_over_R=E_R), heat=dH))
    feed = plant.add("feed", rsr.Feed(c={"A": c_A_in}, total=F_in, T=T_in))
    wetted_wall = rsr.Jacket(lambda v: U * 2 * pi * r * v["reactor.level"], T_coolant=T_c)
    reactor = plant.add(
        "reactor", rsr.CSTR(volume=0.1, area=pi * r**2, outflow=F_out, jacket=wetted_wall)
    )
    plant.connect(feed, reactor)
    plant.link("chemistry.heat_capacity", rho * Cp)

    plant.output("c_A", "reactor.c[A]")
    plant.output("T", "reactor.T")
    plant.output("h", "reactor.level")
    plant.specify("h", 0.659, free="F_out")
    return plant
