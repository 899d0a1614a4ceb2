"""The detailed plant at its design: the thesis's tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

import rsr_pyomo as rsr
from models import ethylbenzene
from studies.harness import INPUT, Report, Within

COMPONENTS = list(ethylbenzene.PROPERTIES)
STREAMS = {n: f"s{n}" for n in range(3, 15)} | {
    5: "purge1.purge",
    11: "column2.top",
    14: "purge2.purge",
}
NAMES = {  # the thesis's, where they differ from the model's
    "T1": "benzene.T",
    "T2": "ethylene.T",
    "V_r": "reactor.volume",
    "m_cw": "reactor.coolant",
    "T_cw_in": "reactor.T_coolant",
    "UA": "reactor.UA",
    "k1": "r1.k",
    "k_minus1": "r1.k_reverse",
    "k2": "r2.k",
    "k_minus2": "r2.k_reverse",
    "k3": "r3.k",
    "LK_BC": "column1.recovery[B]",
    "HK_BC": "column1.recovery[EB]",
    "LK_EBC": "column2.recovery[EB]",
    "HK_EBC": "column2.recovery[DEB]",
    "F11": "column2.top.total",
    "F14": "purge2.purge.total",
}
PRESSURES = {"P_F": "flash.P", "P_BC": "column1.P", "P_EBC": "column2.P"}
RECOVERIES = {"beta": "B", "alpha": "EB", "delta": "DEB", "tau": "TEB", "epsilon": "E"}
MMHG = 0.133322387415  # kPa
PRINTED_T3, PRINTED_T4 = 359.8394, 300.44796
CHECKS = {  # independently calculated, with every balance in force
    "s3.total": "71.90645",
    "s4.total": "64.07541",
    "s7.total": "23.87402",
    "s9.total": "24.19901",
    "column2.top.total": "5.76690",
    "purge2.purge.total": "0.344514",
    "reactor.extent[r1]": "6.995989",
    "reactor.extent[r2]": "0.774223",
    "reactor.extent[r3]": "0.060832",
    "s4.x[B]": "0.452583",
    "s4.x[EB]": "0.100261",
    "s4.x[DEB]": "0.061271",
    "s4.x[TEB]": "0.005246",
    "s4.x[E]": "0.380638",
    "s3.T": "356.6548",
    "s4.T": "300.3124",
    "s9.T": "353.6579",
    "s10.T": "419.5935",
    "column2.top.T": "408.4539",
    "s12.T": "458.7726",
    "reactor.T_jacket": "299.6883",
    "reactor.duty": "-1.230840e6",
}


def run(report: Report) -> None:
    report.section("Stage 2: the design")
    report.text(
        "Every balance is in force in our model. The printed temperature of stream 3 does not "
        "satisfy the mixer's energy balance, which moves the reactor by 0.14 K and the flows by "
        "up to 0.07 %; the last table of this section shows that nothing else differs."
    )
    plant = ethylbenzene.build()
    state = rsr.steady_state(plant)
    tables(report, plant, state)
    for name, value in CHECKS.items():
        report.check(name, state[name], value, unit=state.units.get(name, ""))
    set_ups(report, plant)


def tables(report: Report, plant: rsr.Flowsheet, state: rsr.SteadyState) -> None:
    lumped = rsr.lump(plant, start=state)
    ours = dict(state) | {theirs: state[name] for theirs, name in NAMES.items()}
    ours |= {theirs: state[name] / MMHG for theirs, name in PRESSURES.items()}
    ours |= {theirs: lumped.recoveries[i].item() for theirs, i in RECOVERIES.items()}
    ours["Da"] = lumped["Da[r1]"]

    # The computed quantities, by how far the print rounds them; all others are inputs.
    rounding = dict.fromkeys([*RECOVERIES, "Da", "y_E", "F11", "F14"], 5e-3)
    rounding |= {"f_E": 5e-4, "x_B": 5e-5, "p_EB": 5e-5, "x_E": 1e-4, "T4": 0.15}

    def tolerance(row: Any) -> Within | None:
        quantity = row["quantity"]
        if quantity in ("LK_BC", "beta"):  # misprinted
            return None
        return Within(abs=rounding[quantity]) if quantity in rounding else INPUT

    for number, given, about in (
        ("4.3", ["kind", "quantity", "unit"], "the design. LK_BC and beta are misprinted"),
        ("D.2", ["quantity", "unit"], "the parameters that the model is given"),
    ):
        quantities = report.published(f"thesis-table-{number}")["quantity"]
        report.compare(
            f"thesis-table-{number}",
            {"value": [ours[name] for name in quantities]},
            given=given,
            tolerance=tolerance,
            caption=f"Table {number}: {about}.",
        )
    columns = ["Cp_kJ_kmol_K", "Hf_kJ_kmol", "antoine_A", "antoine_B", "antoine_C"]
    properties = pd.DataFrame(list(ethylbenzene.PROPERTIES.values()), columns=columns)
    report.compare(
        "thesis-table-D.1",
        properties.assign(antoine_B=-properties["antoine_B"]),
        given=["component"],
        tolerance=INPUT,
        caption="Table D.1: the properties that the model is given.",
    )
    fraction = Within(abs=1e-3)
    report.compare(
        "thesis-table-D.3",
        stream_table(state),
        given=["stream"],
        tolerance={f"z_{i}": fraction for i in COMPONENTS}
        | {
            "F_kmol_h": Within(rel=1e-3),
            "T_K": lambda row: None if row["stream"] == 3 else Within(abs=0.15),
        },
        caption="Table D.3: the streams.",
    )


def stream_table(state: Mapping[str, float]) -> pd.DataFrame:
    members = {f"z_{i}": f"x[{i}]" for i in COMPONENTS} | {"F_kmol_h": "total", "T_K": "T"}
    return pd.DataFrame(
        {title: [state[f"{STREAMS[n]}.{m}"] for n in range(3, 15)] for title, m in members.items()}
    )


def set_ups(report: Report, plant: rsr.Flowsheet) -> None:
    """Freeing the coolant's or a feed's temperature takes one energy balance out of play."""

    def holding(name: str, value: float, free: str, formula: Any = None) -> rsr.Flowsheet:
        held = plant.copy()
        if formula:
            held.output(name, formula)
        held.specify(name, value, free=free)
        return held

    def printed_balance(v: Any) -> Any:
        capacity = sum(v[f"s4.flow[{i}]"] * v[f"chemistry.heat_capacity[{i}]"] for i in COMPONENTS)
        return v["T4"] - (v["reactor.heat_release"] + v["reactor.duty"]) / capacity

    fixed_T4 = holding("T4", PRINTED_T4, "reactor.T_coolant")
    cases = {
        "(a) T4 as printed": fixed_T4,
        "(b) T3 as printed": holding("s3.T", PRINTED_T3, "benzene.T"),
        "(b) with (4.30) as printed": holding("T3", PRINTED_T3, "benzene.T", printed_balance),
        "(c) every balance": plant,
        "(a) with LK_BC as printed": fixed_T4.copy({"column1.recovery[B]": 0.9926}),
    }
    published = report.published("thesis-table-D.3").drop(columns="stream")
    published.loc[11, "z_EB"] = 0.000088
    rows = {}
    for title, case in cases.items():
        gaps = stream_table(rsr.steady_state(case)) - published
        T = dict(zip(range(3, 15), gaps["T_K"], strict=True))
        rows[title] = {
            "mole fraction": gaps.filter(like="z_").abs().max(axis=None),
            "flow (relative)": (gaps["F_kmol_h"] / published["F_kmol_h"]).abs().max(),
            "T3 (K)": T[3] if "4.30" not in title else 0.0,
            "T4 (K)": T[4],
            "T9 to T12 (K)": max(abs(T[n]) for n in range(9, 13)),
        }
    table = pd.DataFrame(rows).T.rename_axis("set-up")
    report.table("deviations", table, "The largest deviations from Table D.3, by set-up.")
    first, second = rows["(a) T4 as printed"], rows["(b) T3 as printed"]
    report.limit("(a) mole fractions", first["mole fraction"], at_most=1e-6)
    report.limit("(a) flows, relative", first["flow (relative)"], at_most=2e-6)
    report.limit("(a) T9 to T12", first["T9 to T12 (K)"], at_most=0.005, unit="K")
    report.limit("(b) T4", abs(second["T4 (K)"]), at_most=0.01, unit="K")
