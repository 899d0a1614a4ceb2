"""The Tennessee Eastman plant (Downs and Vogel, 1993), in the thesis's form with 30 states.

``case`` is "base", or Ricker's (1995) "mode1" or "mode2". The inputs that a specification frees
start in the middle of their ranges; nothing else is guessed. The reactor's liquid density and the
activity of F in the separator are calibrated: the thesis prints 7.28223 and 1.001383.
"""

from dataclasses import dataclass
from functools import partial
from math import exp, sqrt
from typing import Any

import pyomo.environ as pyo

import rsr_pyomo as rsr

COMPONENTS, GASES, LIQUIDS = "ABCDEFGH", "ABC", "DEFGH"
MOLAR_MASS = dict(zip(COMPONENTS, (2.0, 25.4, 28.0, 32.0, 46.0, 48.0, 62.0, 76.0), strict=True))
PRICE = dict(zip(COMPONENTS, (2.206, 0, 6.177, 22.06, 14.56, 17.89, 30.44, 22.94), strict=True))
WATER = 18.0  # kg/kmol
ZERO_CELSIUS = 273.15
KAPPA = 0.7166374645  # cv/cp

# The largest value of each input, and its unit
INPUTS = {
    "F1": (45.4, "kmol/h"),
    "F2": (181.6, "kmol/h"),
    "F3": (181.6, "kmol/h"),
    "F4": (681.0, "kmol/h"),
    "F8": (1441.021, "kmol/h"),
    "F9": (40.0, "kmol/h"),
    "F10": (681.0, "kmol/h"),
    "F11": (454.0, "kmol/h"),
    "mcw_r": (227.1, "m3/h"),
    "mcw_s": (272.6, "m3/h"),
    "mcw_str": (500.0, "kg/h"),
}
STREAMS = {
    **{j: f"feed{j}.outlet" for j in (1, 2, 3, 4)},
    5: "stripper.top",
    6: "mixer.outlet",
    7: "reactor.outlet",
    8: "compressor.outlet",
    9: "splitter.purge",
    10: "separator.liquid",
    11: "stripper.bottom",
}
STATES = [
    *(f"{name}{tag}" for tag in "mrs" for name in (*(f"N{i}_" for i in COMPONENTS), "T")),
    *("NG_str", "NH_str", "Tstr"),
]
SHUTDOWN = {
    "Pr": (None, 3101.325),
    "Tr": (None, 448.15),
    "Vl_r": (2, 24),
    "Vl_s": (1, 12),
    "Vl_str": (1, 8),
}
_SPECIFIED = ("F2", "F3", "F8", "Tr", "Ts", "Vl_r", "yB_9", "yC_9")
_TARGETS = {
    "base": (114.5, 98, 1201.5, 393.55, 353.25, 16.55, 0.13823, 0.23978),
    "mode1": (114.314, 96.471, 1441.021, 396.05, 364.85, 14.67, 0.2183, 0.1311),
    "mode2": (22.948, 174.679, 1419.501, 397.35, 363.45, 14.67, 0.1177, 0.1463),
}
_STRIPPER = {"base": {"Tstr": 338.85}, "mode1": {"mcw_str": 4.74}, "mode2": {"mcw_str": 4.90}}
CASES = {
    case: dict(zip(_SPECIFIED, values, strict=True), **_STRIPPER[case], Vl_s=4.88, Vl_str=4.43)
    for case, values in _TARGETS.items()
}
# The input that each specification frees
FREED = {
    "Tr": "mcw_r",
    "Ts": "mcw_s",
    "Tstr": "mcw_str",
    "Vl_r": "F4",
    "Vl_s": "F10",
    "Vl_str": "F11",
    "yB_9": "F9",
    "yC_9": "F1",
}

# The share of a component that is stripped: a cubic in degrees Celsius, constant first
STRIPPED = {
    "D": (0.548012, 0.011351, -0.00011, 3.51e-7),
    "E": (0.620794, 0.010197, -0.00010, 3.69e-7),
    "F": (0.628854, 0.010049, -0.00010, 3.69e-7),
    "G": (0.001393, 0.000217, 1.37e-5, 1.84e-9),
    "H": (-0.01568, 0.000976, -7.64e-6, 8.32e-8),
}


@dataclass(kw_only=True)
class Stripper(rsr.Unit):
    """Strips a liquid with a gas, by fitted split fractions. Only G and H are held up."""

    product: float | str
    steam: float | str
    density: float | str = 8.6496

    inlets = ("liquid", "gas")
    outlets = ("top", "bottom")

    def build(self, b: rsr.Builder) -> None:
        product = b.parameter("product", self.product, "kmol/h", bounds=(0, None))
        steam = b.parameter("steam", self.steam, "kg/h", bounds=(0, None))
        density = b.parameter("density", self.density, "kmol/m3", positive=True)
        n = b.state("n", "kmol", over="GH", guess=density, bounds=(0, None))
        T = b.state("T", "K", guess=b.inlets["liquid"].T, bounds=(0, None))
        held = sum(n.values())
        b.define("liquid_volume", held / density, "m3")

        fits = {
            i: sum(a * (T - ZERO_CELSIUS) ** power for power, a in enumerate(STRIPPED[i]))
            for i in LIQUIDS
        }
        stripped = dict.fromkeys(GASES, 1.0) | b.define("stripped", fits, "")
        entering, _ = b.inflow()
        top = b.outlet("top", flow={i: stripped[i] * entering[i] for i in entering}, T=T, vapour=1)
        left = {i: (1 - stripped[i]) * entering[i] for i in entering}
        passing = {i: left[i] for i in left if i not in n}
        drawn = {i: (product - sum(passing.values())) * n[i] / held for i in n}
        b.outlet("bottom", flow=passing | drawn, total=product, T=T)
        for i in n:
            b.balance(n[i], left[i] - drawn[i])

        chemistry = b.chemistry
        sensible = sum(
            chemistry.heat_capacity(inlet.flow, inlet.total, inlet.vapour) * (inlet.T - T)
            for inlet in b.inlets.values()
        )
        latent = chemistry.latent_heat(top.flow, top.total, 298.15)
        duty = b.define("duty", 2258.717 * steam, "kJ/h")
        b.balance(T, sensible - latent + duty, holdup=chemistry.heat_capacity(n, held))


def molar(names: str, per_kg: tuple[float, ...]) -> dict[str, float]:
    return {i: MOLAR_MASS[i] * value for i, value in zip(names, per_kg, strict=True)}


VAPOUR_HEAT_CAPACITY = molar(COMPONENTS, (14.6, 2.04, 1.05, 1.85, 1.87, 2.02, 0.712, 0.628))
# The factor, c1, c2 and heat of each reaction, whose k is factor * exp(c1 - c2 / (1.987 T))
KINETICS = {
    "r1": (1.0399157, 44.06, 42600, -136033.04),
    "r2": (1.0113731, 10.27, 19500, -93337.9616),
    "r3": (1.0, 59.50, 59500, 0.0),
}
EQUATIONS = {"r1": "A + C + D -> G", "r2": "A + C + E -> H", "r3": "1/3 A + D + 1/3 E -> F"}
ORDERS = {"r1": {"A": 1.08, "C": 0.311, "D": 0.874}, "r2": {"A": 1.15, "C": 0.370, "E": 1}}


def chemistry() -> rsr.Chemistry:
    reactions = {}
    for name, (factor, c1, c2, heat) in KINETICS.items():
        k0, E_over_R = factor * exp(c1), c2 / 1.987
        law: dict[str, Any] = {"rate": _third_rate(k0, E_over_R)}
        if name in ORDERS:
            law = {"k": rsr.Arrhenius(k0, E_over_R=E_over_R), "orders": ORDERS[name]}
        reactions[name] = rsr.Reaction(
            EQUATIONS[name], **law, basis="pressure", heat=heat, heat_at=ZERO_CELSIUS
        )
    antoine = {
        "D": (20.81, 1444, 259),
        "E": (21.24, 2114, 266),
        "F": (21.24, 2144, 266),
        "G": (21.32, 2748, 233),
        "H": (22.10, 3318, 250),
    }
    return rsr.Chemistry(
        list(COMPONENTS),
        reactions=reactions,
        non_condensable=list(GASES),
        vapour_pressure={i: rsr.Antoine(*antoine[i], P_unit="Pa", T_unit="degC") for i in LIQUIDS},
        heat_capacity=molar(LIQUIDS, (7.66, 4.17, 4.45, 2.55, 2.45)),
        vapour_heat_capacity=VAPOUR_HEAT_CAPACITY,
        latent_heat=molar(LIQUIDS, (202, 372, 372, 523, 486)),
    )


def _third_rate(k0: float, E_over_R: float) -> Any:
    return lambda s: k0 * pyo.exp(-E_over_R / s.T) * s.p["A"] * (0.77 * s.p["D"] + s.p["E"])


def _product_mass(component: str, v: Any) -> Any:
    return MOLAR_MASS[component] * v[f"stripper.bottom.flow[{component}]"]


def cooler(UA_kW: float, water: Any, T_in: Any) -> rsr.Jacket:
    coolant = 1000 / WATER * water
    return rsr.Jacket(3600 * UA_kW, coolant=coolant, T_coolant=T_in, heat_capacity=4.18 * WATER)


def build(case: str = "base") -> rsr.Flowsheet:
    if case not in CASES:
        raise rsr.InputError(f"case must be one of {', '.join(CASES)}, not {case!r}.")
    given = CASES[case]
    plant = rsr.Flowsheet(chemistry())
    u = {
        name: plant.parameter(name, given.get(name, largest / 2), unit=unit, bounds=(0, None))
        for name, (largest, unit) in INPUTS.items()
    }
    yA4 = plant.parameter("yA4", 0.485, bounds=(0, 1))
    yB4 = plant.parameter("yB4", 0.005, bounds=(0, 1))
    T2 = plant.parameter("T2", 318.15, unit="K")
    Tcw_r_in = plant.parameter("Tcw_r_in", 308, unit="K")
    Tcw_s_in = plant.parameter("Tcw_s_in", 313, unit="K")

    feeds: dict[int, tuple[dict[str, Any], Any]] = {
        1: ({"A": 0.9999, "B": 0.0001}, 318.15),
        2: ({"D": 0.9999, "B": 0.0001}, T2),
        3: ({"E": 0.9999, "F": 0.0001}, 318.15),
        4: ({"A": yA4, "B": yB4, "C": 1 - yA4 - yB4}, 318.15),
    }
    for j, (x, T) in feeds.items():
        plant.add(f"feed{j}", rsr.Feed(total=u[f"F{j}"], x=x, T=T, phase="vapour"))
    plant.add("mixer", rsr.GasVessel(volume=141.53))
    plant.add("line6", rsr.Valve(3600 * 0.8334 / sqrt(1000)))
    reactor = rsr.GasLiquidReactor(
        volume=36.8117791,
        density=9.337145754,
        activity={"D": 0.996011, "F": 1.078, "G": 0.999, "H": 0.999},
        jacket=cooler(127.6, u["mcw_r"], Tcw_r_in),
    )
    plant.add("reactor", reactor)
    plant.add("line7", rsr.Valve(3600 * 1.5355 / sqrt(1000)))
    separator = rsr.Separator(
        volume=99.1,
        density=10.29397546,
        activity={"D": 1.001383, "E": 1.001383, "F": 1.091383, "G": 1.001383, "H": 0.992188},
        jacket=cooler(152.7, u["mcw_s"], Tcw_s_in),
        liquid_flow=u["F10"],
        latent_heat_at=298.15,
    )
    plant.add("separator", separator)
    plant.add("splitter", rsr.Splitter(flow={"recycle": u["F8"], "purge": u["F9"]}, rest=None))
    exponent = (1 - KAPPA) / KAPPA  # the thesis's; an ideal gas would have 1 - KAPPA
    compressor = rsr.Compressor(heat_capacity_ratio=1 / (1 - exponent), P_in="separator.P")
    plant.add("compressor", compressor)
    plant.add("stripper", Stripper(product=u["F11"], steam=u["mcw_str"]))

    for j in (1, 2, 3):
        plant.connect(f"feed{j}", "mixer")
    plant.connect("mixer", "line6", "reactor", "line7", "separator.vapour", "splitter.recycle")
    plant.connect("splitter.recycle", "compressor", "mixer")
    plant.connect("separator.liquid", "stripper.liquid")
    plant.connect("feed4", "stripper.gas")
    plant.connect("stripper.top", "mixer")

    _name_outputs(plant)
    for name, target in given.items():
        if name in FREED:
            plant.specify(name, target, free=FREED[name])
    return plant


def _name_outputs(plant: rsr.Flowsheet) -> None:
    """The thesis's names."""
    vessels = {"m": "mixer", "r": "reactor", "s": "separator", "str": "stripper"}
    for tag, vessel in vessels.items():
        plant.output(f"T{tag}", f"{vessel}.T")
        if tag != "str":
            plant.output(f"P{tag}", f"{vessel}.P")
        if tag != "m":
            plant.output(f"Vl_{tag}", f"{vessel}.liquid_volume")
    for j in (5, 6, 7):
        plant.output(f"F{j}", f"{STREAMS[j]}.total")
    plant.output("T8", "compressor.outlet.T")
    plant.output("W", "compressor.work", unit="kW")
    plant.output("Qr", lambda v: -v["reactor.duty"], unit="kW")
    plant.output("Qs", lambda v: -v["separator.duty"], unit="kW")
    plant.output("Qstr", "stripper.duty", unit="kW")
    for i in "GH":
        plant.output(f"{i}_kg_h", partial(_product_mass, i), unit="kg/h")
    plant.output("S_GH", lambda v: v["G_kg_h"] / v["H_kg_h"])
    plant.output("g", lambda v: v["stripper.n[G]"] / (v["stripper.n[G]"] + v["stripper.n[H]"]))
    plant.output("cost", _cost, unit="$/h")
    for i in COMPONENTS:
        plant.output(f"y{i}_9", f"splitter.purge.x[{i}]")
    for i in LIQUIDS:
        plant.output(f"x{i}_11", f"stripper.bottom.x[{i}]")
    for tag, vessel in vessels.items():
        for i in "GH" if tag == "str" else COMPONENTS:
            plant.output(f"N{i}_{tag}", f"{vessel}.n[{i}]")


def _cost(v: Any) -> Any:
    purged = sum(PRICE[i] * v[f"splitter.purge.flow[{i}]"] for i in COMPONENTS)
    lost = sum(PRICE[i] * v[f"stripper.bottom.flow[{i}]"] for i in "DEF")
    return purged + lost + 0.0536 * v["compressor.work"] / 3600 + 0.0318 * v["mcw_str"]
