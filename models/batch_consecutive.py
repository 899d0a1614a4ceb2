"""A -> B -> C in a batch whose temperature is the input (Ray; Logsdon and Biegler).

Time and concentrations are dimensionless. The data are recalled from the literature.
"""

from functools import partial

import rsr_pyomo as rsr


def build(jacket: bool = False) -> rsr.Flowsheet:
    """With a `jacket`, whose data and heat of reaction are assumed, the input is ``T_jsp``."""
    reactions = [
        rsr.Reaction("A -> B", k=rsr.Arrhenius(4000, E_over_R=2500), orders={"A": 2}, heat=-50),
        rsr.Reaction("B -> C", k=rsr.Arrhenius(620_000, E_over_R=5000)),
    ]
    chemistry = rsr.Chemistry(["A", "B", "C"], dilute=True, heat_capacity=1, reactions=reactions)
    plant = rsr.Flowsheet(chemistry)
    vessel = partial(rsr.CSTR, batch=True, volume=1, charge={"A": 1})
    if jacket:
        UA, T_jsp = plant.parameter("UA", 20), plant.parameter("T_jsp", 340, unit="K")
        plant.add("reactor", vessel(initial_T=298, jacket=rsr.Jacket(UA, T_coolant=T_jsp)))
        plant.output("T", "reactor.T")
    else:
        plant.add("reactor", vessel(T=plant.parameter("T", 340, unit="K")))
    plant.output("c_A", "reactor.c[A]")
    plant.output("c_B", "reactor.c[B]")
    return plant
