"""A -> B -> C in an isothermal CSTR, with a purge, a separator and a recycle (thesis case 1).

Flows named in lower case, and S, are per fresh feed of A. The rate constants follow Da and kappa.
"""

import rsr_pyomo as rsr

VOLUME, DENSITY = 5.0, 40.62  # m3, kmol/m3; the density is assumed, and cancels at a given Da


def build() -> rsr.Flowsheet:
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B", "C"], density=DENSITY))
    Da = plant.parameter("Da", 3.61, bounds=(0, None))
    F_A = plant.parameter("F_A", 125.0, unit="kmol/h", bounds=(1e-9, None))
    k1 = Da * F_A / (VOLUME * DENSITY)
    plant.add("r1", rsr.Reaction("A -> B", k=k1))
    plant.add("r2", rsr.Reaction("B -> C", k=plant.parameter("kappa", 0.1) * k1))
    recoveries = {"A": plant.parameter("alpha", 0.5), "B": plant.parameter("beta", 0.01)}
    feed = plant.add("feed", rsr.Feed({"A": F_A}))
    mixer = plant.add("mixer", rsr.Mixer())
    reactor = plant.add("reactor", rsr.CSTR(volume=VOLUME))
    bleed = plant.add("bleed", rsr.Splitter({"purge": plant.parameter("purge", 0.0)}))
    separator = plant.add("separator", rsr.ComponentSplitter(recoveries))
    plant.connect(feed, mixer, reactor, bleed.rest, separator)
    plant.connect(separator.top, mixer, name="recycle")
    plant.output("x_A", lambda v: 1 - v["reactor.outlet.flow[A]"] / v["reactor.inlet.flow[A]"])
    plant.output("S", lambda v: v["reactor.outlet.total"] / F_A)
    plant.output("p_B", lambda v: v["separator.bottom.flow[B]"] / F_A)
    plant.output("z_B", "reactor.x[B]")
    return plant
