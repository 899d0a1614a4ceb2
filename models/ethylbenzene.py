"""Ethylbenzene from benzene and ethylene (thesis case 3).

Stage 2 is a cooled CSTR, a flash and two recovery columns, with three recycles and two purges;
sigma1 and sigma2 are the shares that the purges keep. Named streams are numbered as in the
thesis. Stage 1 is a mixer, an isothermal CSTR and a splitter that returns only benzene.

The density is not printed: it is recovered from Table D.3, as is the misprinted LK_BC. The heat
capacity of the cooling water is assumed.
"""

from operator import itemgetter

import rsr_pyomo as rsr

VOLUME, DENSITY, K1 = 4.74, 10.473, 0.4  # m3, kmol/m3, 1/h

# Table D.1: heat capacity (kJ/(kmol K)), heat of formation (kJ/kmol), Antoine's A, -B and C.
PROPERTIES = {
    "B": (137.000, 82966.520, 15.84, 2755.64, 219.16),
    "EB": (182.312, 29804.320, 16.04, 3291.66, 213.77),
    "DEB": (239.061, -21855.001, 16.80, 4170.18, 226.41),
    "TEB": (310.687, -70613.998, 16.39, 4214.88, 213.92),
    "E": (43.170, 52308.256, 15.80, 1420.40, 258.69),
}
REACTIONS = [  # ethylene is absent from the rates
    rsr.Reaction("B + E <=> EB", k=K1, k_reverse=0.4, orders={"B": 1}),
    rsr.Reaction("EB + E <=> DEB", k=0.4, k_reverse=0.4, orders={"EB": 1}),
    rsr.Reaction("DEB + E -> TEB", k=0.02, orders={"DEB": 1}),
]


def build(stage: int = 2) -> rsr.Flowsheet:
    if stage not in (1, 2):
        raise rsr.InputError(f"stage must be 1 or 2, not {stage!r}.")
    return _stage1() if stage == 1 else _stage2()


def _stage1() -> rsr.Flowsheet:
    """Flows are per benzene feed; ethylene enters the reactor at 1 + y_E and is not recycled."""
    plant = rsr.Flowsheet(rsr.Chemistry(list(PROPERTIES), density=DENSITY, reactions=REACTIONS))
    Da = plant.parameter("Da", 1.97, bounds=(0, None))
    beta = plant.parameter("beta", 0.9, bounds=(0, 1))
    y_E = plant.parameter("y_E", 2.0, bounds=(-1, None))
    feed = plant.add("feed", rsr.Feed({"B": 1, "E": 1 + y_E}))
    mixer = plant.add("mixer", rsr.Mixer())
    reactor = plant.add("reactor", rsr.CSTR(volume=Da / (K1 * DENSITY)))
    separator = plant.add("separator", rsr.ComponentSplitter({"B": beta}))
    plant.connect(feed, mixer, reactor, separator)
    plant.connect(separator.top, mixer, name="recycle")
    for number in (1, 2, 3):
        plant.output(f"xi{number}", itemgetter(f"reactor.extent[r{number}]"))
    plant.output("p_EB", lambda v: v["separator.bottom.flow[EB]"])
    plant.output("z_EB", "reactor.x[EB]")
    plant.output("z_E", "reactor.x[E]")
    return plant


def _stage2() -> rsr.Flowsheet:
    rows = PROPERTIES.values()
    plant = rsr.Flowsheet(
        rsr.Chemistry(
            list(PROPERTIES),
            reactions=REACTIONS,
            density=DENSITY,
            heat_capacity=[row[0] for row in rows],
            formation_heat=[row[1] for row in rows],
            vapour_pressure=[rsr.Antoine(*row[2:], P_unit="mmHg", T_unit="degC") for row in rows],
        )
    )
    F1 = plant.parameter("F1", 10.08, unit="kmol/h", bounds=(0, None))
    F2 = plant.parameter("F2", 10.27, unit="kmol/h", bounds=(0, None))
    sigma1 = plant.parameter("sigma1", 0.90, bounds=(0, 1))
    sigma2 = plant.parameter("sigma2", 0.91, bounds=(0, 1))

    benzene = plant.add("benzene", rsr.Feed({"B": F1}, T=353.15))
    ethylene = plant.add("ethylene", rsr.Feed({"E": F2}, T=353.15))
    mixer = plant.add("mixer", rsr.Mixer())
    jacket = rsr.Jacket(4.594e5, coolant=2500, T_coolant=293.15, heat_capacity=75.3)
    reactor = plant.add("reactor", rsr.CSTR(volume=VOLUME, jacket=jacket))
    purge1 = plant.add("purge1", rsr.Splitter({"kept": sigma1}, rest="purge"))
    flash = plant.add("flash", rsr.Flash(P="760 mmHg"))
    to_top = {"E": 1, "B": 0.99226, "EB": 0.025303}
    column1 = plant.add("column1", rsr.ComponentSplitter(to_top, P="760 mmHg"))
    to_top = {"E": 1, "B": 1, "EB": 0.99994, "DEB": 0.001}
    column2 = plant.add("column2", rsr.ComponentSplitter(to_top, P="760 mmHg"))
    purge2 = plant.add("purge2", rsr.Splitter({"kept": sigma2}, rest="purge"))

    plant.connect(benzene, mixer, name="s1")
    plant.connect(ethylene, mixer, name="s2")
    plant.connect(mixer, reactor, name="s3")
    plant.connect(reactor, purge1, name="s4")
    plant.connect(purge1.kept, flash, name="s6")
    plant.connect(flash.vapour, mixer, name="s7")
    plant.connect(flash.liquid, column1, name="s8")
    plant.connect(column1.top, mixer, name="s9")
    plant.connect(column1.bottom, column2, name="s10")
    plant.connect(column2.bottom, purge2, name="s12")
    plant.connect(purge2.kept, mixer, name="s13")

    plant.output("x_B", lambda v: 1 - v["s4.flow[B]"] / v["s3.flow[B]"])
    plant.output("x_E", lambda v: 1 - v["s4.flow[E]"] / v["s3.flow[E]"])
    plant.output("y_E", lambda v: (v["s7.flow[E]"] + v["s9.flow[E]"]) / F1)
    plant.output("T4", "reactor.T")
    plant.output("p_EB", lambda v: v["s4.x[EB]"] / v["s4.x[B]"])
    plant.output("f_E", F2 / F1)
    return plant
