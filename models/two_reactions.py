"""A -> B and 3 B <=> C in a dilute CSTR, in mol and minutes (Kumar's note on identification).

The note prints tau = 5 min, but its optimum of 1.63 mol/m3 needs 10. The prices are those of the
author's public code.
"""

import rsr_pyomo as rsr

VOLUME = 1.0  # m3; only the residence time matters


def build(kinetics: str = "full") -> rsr.Flowsheet:
    """`kinetics` is "full"; "first", the grey box without C; or "unknown", with the rates of
    formation R_A, R_B and R_C as parameters for a hybrid model to learn.
    """
    if kinetics not in ("full", "first", "unknown"):
        raise rsr.InputError(f"kinetics is 'full', 'first' or 'unknown', not {kinetics!r}.")
    components = ["A", "B"] if kinetics == "first" else ["A", "B", "C"]
    plant = rsr.Flowsheet(rsr.Chemistry(components, dilute=True), time="min", amount="mol")
    if kinetics == "unknown":
        for i in components:
            plant.add(f"sink_{i}", rsr.Reaction(f"{i} ->", rate=-plant.parameter(f"R_{i}", 0.0)))
    else:
        plant.add("r1", rsr.Reaction("A -> B", k=plant.parameter("k1", 1.0, unit="1/min")))
    if kinetics == "full":
        k2 = plant.parameter("k2", 0.01, unit="m6/(mol2 min)")
        k3 = plant.parameter("k3", 0.05, unit="1/min")
        plant.add("r2", rsr.Reaction("3 B <=> C", k=k2, k_reverse=k3))
    c_Af = plant.parameter("c_Af", 1.5, unit="mol/m3")
    tau = plant.parameter("tau", 10.0, unit="min", bounds=(1e-6, None))
    feed = plant.add("feed", rsr.Feed(c={"A": c_Af}, total=VOLUME / tau))
    plant.connect(feed, plant.add("reactor", rsr.CSTR(volume=VOLUME)))
    for i in components:
        plant.output(f"c_{i}", f"reactor.c[{i}]")
    return priced(plant)


def priced(plant: rsr.Flowsheet) -> rsr.Flowsheet:
    """Add `cost` to any model of this plant."""
    p_A, p_B = plant.parameter("p_A", 100.0), plant.parameter("p_B", 200.0)
    plant.output("cost", lambda v: p_A * v["c_Af"] - p_B * v["c_B"])
    return plant
