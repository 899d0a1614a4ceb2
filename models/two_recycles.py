"""A + B -> C in two reactors, with two recycles, a purge, an inert and energy balances.

An invented plant; all its numbers are assumed. The inert I comes with the feed of A. A flash
returns the light components, less a purge, and a column returns more. With a small purge there
are three steady states: the column's fixed distillate is either crowded by A and I, so that B is
lost with the product, or it returns B.
"""

import rsr_pyomo as rsr


def build() -> rsr.Flowsheet:
    reaction = rsr.Reaction("A + B -> C", k=rsr.Arrhenius(4e5, E_over_R=4500), heat="-30 kJ/mol")
    chemistry = rsr.Chemistry(
        ["I", "A", "B", "C"],
        density=12,
        heat_capacity=[110, 120, 160, 280],
        latent_heat=2.5e4,
        volatility=[60, 30, 6, 1],
        reactions=[reaction],
    )
    plant = rsr.Flowsheet(chemistry)
    feed = plant.add("feed", rsr.Feed({"A": 50, "I": 1}, T="40 degC"))
    makeup = plant.add("makeup", rsr.Feed({"B": 50}, T="40 degC"))
    mixer = plant.add("mixer", rsr.Mixer())
    heater = plant.add("heater", rsr.Heater(T=340))
    first = plant.add("first", rsr.CSTR(volume=4, jacket=rsr.Jacket(UA="15 kW/K", T_coolant=330)))
    second = plant.add("second", rsr.CSTR(volume=4))
    flash = plant.add("flash", rsr.Flash(vapour_fraction=0.2, holdup=5))
    bleed = plant.add("bleed", rsr.Splitter({"vent": plant.parameter("purge", 0.1)}))
    cooler = plant.add("cooler", rsr.Heater(T=320, phase="liquid"))
    column = plant.add(
        "column", rsr.Column(stages=6, feed_stage=3, holdup=2, reflux=60, distillate=30)
    )
    plant.connect(feed, mixer, heater, first, second, flash.liquid, column)
    plant.connect(makeup, mixer)
    plant.connect(flash.vapour, bleed.rest, cooler)
    plant.connect(cooler, mixer, name="light_recycle")
    plant.connect(column.top, mixer, name="heavy_recycle")
    plant.output("purity", "column.bottom.x[C]")
    plant.output("inert", "first.x[I]")
    plant.output("T1", "first.T", unit="degC")
    return plant
