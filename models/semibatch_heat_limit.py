"""A semi-batch reactor, A + B -> C -> D, whose feed and temperature are both inputs.

After Srinivasan, Palanki and Bonvin (2003); the data are recalled from the literature.
"""

import rsr_pyomo as rsr

R = 8.31  # J/(mol K), as rounded there


def build() -> rsr.Flowsheet:
    reactions = [
        rsr.Reaction("A + B -> C", k=rsr.Arrhenius("4 L/(mol h)", E_over_R=6000 / R)),
        rsr.Reaction("C -> D", k=rsr.Arrhenius(800, E_over_R=20_000 / R)),
    ]
    chemistry = rsr.Chemistry(["A", "B", "C", "D"], dilute=True, reactions=reactions)
    plant = rsr.Flowsheet(chemistry, amount="mol")
    F = plant.parameter("F", 0.2, unit="L/h")
    T = plant.parameter("T", 35, unit="degC")
    feed = plant.add("feed", rsr.Feed(c={"B": "20 mol/L"}, total=F))
    charge = {"A": 10, "B": 1.1685}
    reactor = plant.add("reactor", rsr.CSTR(batch=True, volume="1 L", charge=charge, T=T))
    plant.connect(feed, reactor)
    for i in "ABC":
        plant.output(f"n_{i}", f"reactor.n[{i}]")
    plant.output("V", "reactor.volume", unit="L")
    plant.output(
        "heat_release",
        lambda v: 30 * v["reactor.extent[r1]"] + 10 * v["reactor.extent[r2]"],  # kJ/mol
        unit="J/h",
    )
    return plant
