"""A -> B in an isothermal CSTR, with a purge, a separator and a recycle (thesis chapter 3).

Flows named in lower case, and S, are per fresh feed of A. The rate constant follows Da.
To upset the feed at a constant k, change f (its flow over the nominal F_A) or z_F (its share of A).
"""

import rsr_pyomo as rsr

VOLUME, DENSITY = 10.0, 40.62  # m3, kmol/m3


def build() -> rsr.Flowsheet:
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"], density=DENSITY))
    Da = plant.parameter("Da", 2.0, bounds=(0, None))
    F_A = plant.parameter("F_A", 1000.0, unit="kmol/h", bounds=(1e-9, None))
    plant.add("r1", rsr.Reaction("A -> B", k=Da * F_A / (VOLUME * DENSITY)))
    recoveries = {"A": plant.parameter("alpha", 0.5), "B": plant.parameter("beta", 0.0)}
    f = plant.parameter("f", 1.0, bounds=(0, None))
    z_F = plant.parameter("z_F", 1.0, bounds=(0, 1))
    feed = plant.add("feed", rsr.Feed({"A": f * z_F * F_A, "B": f * (1 - z_F) * F_A}))
    mixer = plant.add("mixer", rsr.Mixer())
    reactor = plant.add("reactor", rsr.CSTR(volume=VOLUME))
    bleed = plant.add("bleed", rsr.Splitter({"purge": plant.parameter("purge", 0.0)}))
    separator = plant.add("separator", rsr.ComponentSplitter(recoveries))
    plant.connect(feed, mixer, reactor, bleed.rest, separator)
    plant.connect(separator.top, mixer, name="recycle")
    plant.output("x_A", lambda v: 1 - v["reactor.outlet.flow[A]"] / v["reactor.inlet.flow[A]"])
    plant.output("S", lambda v: v["reactor.outlet.total"] / F_A)
    plant.output("p_B", lambda v: v["separator.bottom.flow[B]"] / F_A)
    plant.output("y_B", lambda v: v["recycle.flow[B]"] / F_A)
    return plant
