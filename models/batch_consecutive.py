"""A -> B -> C in a batch whose temperature is the input (Ray; Logsdon and Biegler).

Time and concentrations are dimensionless. The data are recalled from the literature.
"""

import rsr_pyomo as rsr


def build() -> rsr.Flowsheet:
    reactions = [
        rsr.Reaction("A -> B", k=rsr.Arrhenius(4000, E_over_R=2500), orders={"A": 2}),
        rsr.Reaction("B -> C", k=rsr.Arrhenius(620_000, E_over_R=5000)),
    ]
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B", "C"], dilute=True, reactions=reactions))
    T = plant.parameter("T", 340, unit="K")
    plant.add("reactor", rsr.CSTR(batch=True, volume=1, charge={"A": 1}, T=T))
    plant.output("c_A", "reactor.c[A]")
    plant.output("c_B", "reactor.c[B]")
    return plant
