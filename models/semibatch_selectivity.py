"""An isothermal semi-batch reactor: A + B -> C, while dosed B also forms its dimer D.

After Srinivasan, Palanki and Bonvin (2003); the data are recalled from the literature.
"""

import rsr_pyomo as rsr


def build() -> rsr.Flowsheet:
    reactions = [
        rsr.Reaction("A + B -> C", k="0.053 L/(mol min)"),
        rsr.Reaction("2 B -> D", k="0.128 L/(mol min)"),
    ]
    chemistry = rsr.Chemistry(["A", "B", "C", "D"], dilute=True, reactions=reactions)
    plant = rsr.Flowsheet(chemistry, time="min", amount="mol")
    F = plant.parameter("F", 0.0005, unit="L/min")
    feed = plant.add("feed", rsr.Feed(c={"B": "5 mol/L"}, total=F))
    charge = {"A": 0.72, "B": 0.05}
    reactor = plant.add("reactor", rsr.CSTR(batch=True, volume="1 L", charge=charge))
    plant.connect(feed, reactor)
    for i in "ABCD":
        plant.output(f"n_{i}", f"reactor.n[{i}]")
    plant.output("V", "reactor.volume", unit="L")
    plant.output("c_B", "reactor.c[B]", unit="mol/L")
    plant.output("c_D", "reactor.c[D]", unit="mol/L")
    return plant
