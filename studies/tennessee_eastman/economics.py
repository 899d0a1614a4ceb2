"""The cheapest steady states, beside Ricker's."""

import pandas as pd

import rsr_pyomo as rsr
from models import tennessee_eastman as model
from studies.harness import Report, Within
from studies.tennessee_eastman.common import check_all, solved, with_inputs_held

KMOL_PER_KSCM, ATMOSPHERE = 44.79, 101.325
RICKER = "ricker-1995-optimal-steady-states"
# G and H in kg/h, the case to start from, and the check values with F8 at Ricker's and free
MODES = {
    "mode1": (
        7038,
        7038,
        "mode1",
        "cost=123.46 Tr=395.14 F9=9.906",
        "cost=100.47 Tr=399.08 F8=873.6",
    ),
    "mode2": (
        1408,
        12669,
        "mode2",
        "cost=187.96 Tr=396.86 F9=16.659",
        "cost=166.43 Tr=399.26 F8=969.9",
    ),
    "mode3": (
        10000,
        1111,
        "mode1",
        "cost=36.20 Tr=394.66 F9=3.962",
        "cost=27.78 Tr=401.26 F8=508.8",
    ),
}
LEVELS = {"Vl_s": 4.88, "Vl_str": 4.43}
LIMITS = {
    "Pr": (None, 2901.325),
    "Vl_r": (14.67, 21.3),
    "Tr": (None, 423.15),
    "stripper.stripped[E]": (0, 1),
    "stripper.stripped[F]": (0, 1),
}


def optimum(mode: str, F8: float | None = None) -> rsr.SteadyState:
    G, H, case = MODES[mode][:3]
    plant, start = with_inputs_held(case), solved(case)[1]
    free: dict[str, tuple] = {name: (0, largest) for name, (largest, _) in model.INPUTS.items()}
    limits = LIMITS | {"G_kg_h": (G, G), "H_kg_h": (H, H)}
    for level, volume in LEVELS.items():
        plant.specify(level, volume, free=model.FREED[level])
        limits[model.FREED[level]] = free.pop(model.FREED[level])
    if F8 is not None:
        limits["F8"] = (F8, F8)
        free["F8"] = (0, None)
    return rsr.optimize(plant, minimize="cost", free=free, limits=limits, start=start)


def measurements(s: rsr.SteadyState) -> list[float]:
    """Downs and Vogel's 41, in their units; NaN for those that this model lacks."""
    nan, C = float("nan"), model.ZERO_CELSIUS

    def mass(stream: int) -> float:
        name = model.STREAMS[stream]
        return sum(weight * s[f"{name}.flow[{i}]"] for i, weight in model.MOLAR_MASS.items())

    def percent(stream: int, components: str) -> list[float]:
        return [100 * s[f"{model.STREAMS[stream]}.x[{i}]"] for i in components]

    F1, F4, F8, F6, F9 = (s[f"F{j}"] / KMOL_PER_KSCM for j in (1, 4, 8, 6, 9))
    return [
        *(F1, mass(2), mass(3), F4, F8, F6),
        *(s["Pr"] - ATMOSPHERE, 65 + 10 * (s["Vl_r"] - 14.67) / (16.55 - 14.67), s["Tr"] - C, F9),
        *(s["Ts"] - C, 50 * s["Vl_s"] / 4.88, s["Ps"] - ATMOSPHERE),
        s["F10"] / s["separator.density"],
        *(50 * s["Vl_str"] / 4.43, nan, s["F11"] / s["stripper.density"], s["Tstr"] - C),
        *(s["mcw_str"], s["W"], s["reactor.T_jacket"] - C, s["separator.T_jacket"] - C),
        *percent(6, "ABCDEF"),
        *percent(9, model.COMPONENTS),
        *percent(11, model.LIQUIDS),
    ]


def rickers_cost(column: pd.Series, G_kg_h: float) -> float:
    """The same cost formula, on his measurements by number."""
    purge = sum(model.PRICE[i] * column[k] / 100 for k, i in enumerate(model.COMPONENTS, 29))
    lost = sum(model.PRICE[i] * column[k] / 100 for k, i in enumerate("DEF", 37))
    product = G_kg_h / model.MOLAR_MASS["G"] / (column[40] / 100)
    utilities = 0.0536 * column[20] + 0.0318 * column[19]
    return KMOL_PER_KSCM * column[10] * purge + product * lost + utilities


def run(report: Report) -> None:
    report.section("The economic optimum")
    published = report.published(RICKER).set_index("xmeas")
    ours, rows = {"base": measurements(solved()[1])}, []
    for mode, (G, _, _, at_rickers, when_free) in MODES.items():
        fixed, free = optimum(mode, KMOL_PER_KSCM * published[mode][5]), optimum(mode)
        check_all(report, f"{mode}, Ricker's F8", fixed, at_rickers, 1e-3)
        check_all(report, f"{mode}, F8 free", free, when_free, 1e-3)
        ours[mode] = measurements(fixed)
        theirs = rickers_cost(published[mode], G)
        rows.append((mode, theirs, fixed["cost"], free["cost"], published[mode][20], fixed["W"]))
        at_limits = fixed["Pr"] > 2901.3 and fixed["Vl_r"] < 14.671 and fixed["mcw_str"] < 0.01
        report.claim(f"{mode}: highest pressure, lowest level, least steam, as Ricker", at_limits)
    columns = ["mode", "Ricker, $/h", "ours at his F8", "ours, F8 free", "his W, kW", "our W"]
    report.table(
        "optimal-costs",
        pd.DataFrame(rows, columns=columns),
        "The costs differ mainly through the compressor, which in Downs and Vogel's plant draws "
        "much the same power at any flow. So the savings with F8 free are an artefact.",
    )
    strict = {9: Within(abs=1), 10: Within(rel=0.05)}
    absent = dict.fromkeys(("mode4", "mode5", "mode6"), float("nan"))
    report.compare(
        RICKER,
        ours | absent,
        given=["xmeas", "name", "unit"],
        tolerance=dict.fromkeys([*ours, *absent])
        | dict.fromkeys(MODES, lambda row: strict.get(row["xmeas"])),
        caption="Ricker's optima, at his recycle flow. Modes 4 to 6 are limited by valves that "
        "this model lacks, and its stripper has no pressure.",
    )
