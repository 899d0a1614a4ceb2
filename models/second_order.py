"""A + B -> C, second order, in an isothermal CSTR with a separator and a recycle (thesis case 2).

Flows named in lower case, and S, are per fresh feed of A. The rate constant follows Da.
In Stage 2 both feeds are given. In Stage 1, A and B return in full, and the make-up of B holds
its flow into the reactor, m_B, at all times. The solvent's flow y_D is held in both, so it is
written as a feed that passes once.
"""

import rsr_pyomo as rsr

VOLUME, DENSITY = 5.0, 9.0232  # m3, kmol/m3; all molar volumes are assumed equal


def build(stage: int = 2) -> rsr.Flowsheet:
    if stage not in (1, 2):
        raise rsr.InputError(f"stage must be 1 or 2, not {stage!r}.")
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B", "C", "D"], density=DENSITY))
    Da = plant.parameter("Da", 15.0, bounds=(0, None))
    F_A = plant.parameter("F_A", 100.0, unit="kmol/h", bounds=(1e-9, None))
    f_B = plant.parameter("f_B", 1.0, bounds=(0, None))
    y_D = plant.parameter("y_D", 0.0, bounds=(0, None))
    plant.add("r1", rsr.Reaction("A + B -> C", k=Da * F_A / (VOLUME * DENSITY**2)))
    recoveries, purge = {"A": 1.0, "B": 1.0}, 0.0
    if stage == 2:
        recoveries = {"A": plant.parameter("alpha", 0.99), "B": plant.parameter("beta", 0.98)}
        purge = plant.parameter("purge", 0.0)
    feed = plant.add("feed", rsr.Feed({"A": F_A, "B": f_B * F_A, "D": y_D * F_A / (1 - purge)}))
    mixer = plant.add("mixer", rsr.Mixer())
    reactor = plant.add("reactor", rsr.CSTR(volume=VOLUME))
    bleed = plant.add("bleed", rsr.Splitter({"purge": purge}))
    separator = plant.add("separator", rsr.ComponentSplitter(recoveries))
    plant.connect(feed, mixer, reactor, bleed.rest, separator)
    plant.connect(separator.top, mixer, name="recycle")
    plant.output("x_A", lambda v: 1 - v["reactor.outlet.flow[A]"] / v["reactor.inlet.flow[A]"])
    plant.output("y_B", lambda v: v["recycle.flow[B]"] / F_A)
    plant.output("S", lambda v: v["reactor.outlet.total"] / F_A)
    plant.output("m_B", lambda v: v["reactor.inlet.flow[B]"] / F_A)
    if stage == 1:
        plant.specify("m_B", 2.67, free="f_B", always=True)
    return plant
