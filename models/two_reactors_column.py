"""Two cooled CSTRs and a column, for A -> B -> C (Ravi and Kaisare, 2020).

The paper does not give UA: 4500 kJ/(h K) is calibrated.
"""

from pyomo.environ import log

import rsr_pyomo as rsr


def build(stages: int = 5) -> rsr.Flowsheet:
    reactions = [
        rsr.Reaction("A -> B", k=rsr.Arrhenius(8e10, E_over_R=9300), heat=-4e4),
        rsr.Reaction("B -> C", k=rsr.Arrhenius(2e9, E_over_R=9000), heat=-4e4),
    ]
    plant = rsr.Flowsheet(
        rsr.Chemistry(
            ["A", "B", "C"], heat_capacity=700, volatility=[18, 9, 1], reactions=reactions
        )
    )
    Qc1 = plant.parameter("Qc1", 75, unit="kmol/h")
    Qc2 = plant.parameter("Qc2", 75, unit="kmol/h")
    Fb = plant.parameter("Fb", 60, unit="kmol/h")
    UA = plant.parameter("UA", 4500, unit="kJ/(h K)")

    feed1 = plant.add("feed1", rsr.Feed({"A": 35}, T=360))
    feed2 = plant.add("feed2", rsr.Feed({"A": 35}, T=360))
    jacket1 = rsr.Jacket(UA, coolant=Qc1, holdup=10, heat_capacity=76)
    jacket2 = rsr.Jacket(UA, coolant=Qc2, holdup=50, heat_capacity=76)
    reactor1 = plant.add("reactor1", rsr.CSTR(holdup=10, jacket=jacket1))
    mixer = plant.add("mixer", rsr.Mixer())
    reactor2 = plant.add("reactor2", rsr.CSTR(holdup=25, jacket=jacket2))
    middle = (stages + 1) // 2
    column = plant.add(
        "column", rsr.Column(stages=stages, feed_stage=middle, holdup=10, reflux=50, bottoms=Fb)
    )
    plant.connect(feed1, reactor1, mixer, reactor2, column)
    plant.connect(feed2, mixer)

    kappa = f"column.stage{middle}.mean_volatility"
    plant.output("T1", "reactor1.T")
    plant.output("T2", "reactor2.T")
    plant.output("Tf", lambda v: 3860 / (12.8 - log(18 / v[kappa])), unit="K")
    plant.output("xB", "column.bottom.x[B]")
    plant.output("profit", lambda v: 3 * v["xB"] * Fb - 0.5 * (Qc1 + Qc2))
    return plant
