"""A starter flowsheet: a cooled reactor, a separator, and a recycle that is free to grow.

A -> B is wanted and B -> C is not; both release heat. The numbers are made up. Plain numbers are
in kmol, m3, kJ, K and h. Edit this file, then try:

    rsr-pyomo solve plant.py --set feed.flow[A]=60
    rsr-pyomo trace plant.py --vary feed.flow[A]=20:200
    rsr-pyomo report plant.py --out report
"""

import rsr_pyomo as rsr


def build() -> rsr.Flowsheet:
    reactions = [
        rsr.Reaction("A -> B", k=rsr.Arrhenius(2.5e5, E_over_R=4000), heat=-2e4),
        rsr.Reaction("B -> C", k=rsr.Arrhenius(1e10, E_over_R=9000), heat=-2e4),
    ]
    plant = rsr.Flowsheet(
        rsr.Chemistry(["A", "B", "C"], density=10, heat_capacity=250, reactions=reactions)
    )
    jacket = rsr.Jacket(UA=8e4, coolant=500, T_coolant=330, holdup=50)
    feed = plant.add("feed", rsr.Feed({"A": 50}, T=330))
    mixer = plant.add("mixer", rsr.Mixer())
    reactor = plant.add("reactor", rsr.CSTR(volume=4, jacket=jacket))
    separator = plant.add("separator", rsr.ComponentSplitter({"A": 0.995, "B": 0.05}))
    plant.connect(feed, mixer, reactor, separator)
    plant.connect(separator.top, mixer, name="recycle")

    plant.output("purity", "separator.bottom.x[B]")
    plant.output("T", "reactor.T")
    plant.output("recycle_flow", "recycle.total")
    plant.output(
        "profit",
        lambda v: (
            12 * v["separator.bottom.flow[B]"]
            - 7 * v["feed.flow[A]"]
            - 1.0 * v["recycle.total"]
            - 0.05 * v["reactor.coolant"]
        ),
        unit="$/h",
    )
    return plant
