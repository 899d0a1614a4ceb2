"""A semi-batch reactor, A + B -> C -> D, whose feed and temperature are both inputs.

After Srinivasan, Palanki and Bonvin (2003); the data are recalled from the literature.
"""

from functools import partial

import rsr_pyomo as rsr

R = 8.31  # J/(mol K), as rounded there


def build(jacket: bool = False) -> rsr.Flowsheet:
    """With a `jacket` the input is ``T_jsp``, not ``T``. All thermal data for that are assumed."""
    reactions = [
        rsr.Reaction("A + B -> C", k=rsr.Arrhenius("4 L/(mol h)", E_over_R=6000 / R), heat=-30),
        rsr.Reaction("C -> D", k=rsr.Arrhenius(800, E_over_R=20_000 / R), heat=-10),
    ]
    chemistry = rsr.Chemistry(
        ["A", "B", "C", "D"], dilute=True, heat_capacity="4.2 kJ/(L K)", reactions=reactions
    )
    plant = rsr.Flowsheet(chemistry, amount="mol")
    F = plant.parameter("F", 0.2, unit="L/h")
    feed = plant.add("feed", rsr.Feed(c={"B": "20 mol/L"}, total=F, T="20 degC"))
    vessel = partial(rsr.CSTR, batch=True, volume="1 L", charge={"A": 10, "B": 1.1685})
    if jacket:
        UA = plant.parameter("UA", 100, unit="kJ/(h K)")
        cooling = rsr.Jacket(UA, T_coolant=plant.parameter("T_jsp", 20, unit="degC"))
        plant.add("reactor", vessel(initial_T="20 degC", jacket=cooling))
        plant.output("T", "reactor.T", unit="degC")
    else:
        plant.add("reactor", vessel(T=plant.parameter("T", 35, unit="degC")))
    plant.connect(feed, "reactor")
    for i in "ABC":
        plant.output(f"n_{i}", f"reactor.n[{i}]")
    plant.output("V", "reactor.volume", unit="L")
    plant.output("heat_release", "reactor.heat_release", unit="J/h")
    return plant
