"""A made-up plant of any size: sections in series, each a reactor, a column and a recycle.

Each component reacts to the next heavier one. A section has 9 (stages + 1) states.
"""

import rsr_pyomo as rsr

COMPONENTS = [f"C{number}" for number in range(1, 11)]


def build(sections: int = 1, stages: int = 21) -> rsr.Flowsheet:
    reactions = [
        rsr.Reaction(f"{light} -> {heavy}", k=0.8**number)
        for number, (light, heavy) in enumerate(zip(COMPONENTS, COMPONENTS[1:], strict=False))
    ]
    volatility = [1.35**number for number in range(len(COMPONENTS), 0, -1)]
    plant = rsr.Flowsheet(rsr.Chemistry(COMPONENTS, volatility=volatility, reactions=reactions))
    source: object = plant.add("feed", rsr.Feed({"C1": 100}))
    for k in range(1, sections + 1):
        reactor = plant.add(f"reactor{k}", rsr.CSTR(holdup=150))
        column = rsr.Column(stages=stages, feed_stage=stages // 2, reflux=150, boilup=200, holdup=2)
        placed = plant.add(f"column{k}", column)
        bleed = plant.add(f"bleed{k}", rsr.Splitter({"purge": 0.05}))
        plant.connect(source, reactor, placed.top, bleed)
        plant.connect(bleed.rest, reactor, name=f"recycle{k}")
        source = placed.bottom
    plant.output("heaviest", f"column{sections}.bottom.x[C10]")
    return plant
