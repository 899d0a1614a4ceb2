"""A jacketed batch reactor: A + B -> C (wanted), A + C -> D (Cott and Macchietto, 1989).

The data are recalled from the literature. The controllers' tunings are this project's choice.
"""

import math

from pyomo.environ import exp

import rsr_pyomo as rsr

NOMINAL_UA = 40.842 * 6.24  # kJ/(min K)
CONTROLS = ("jacket", "ideal", "P", "PI", "PID", "GMC")


def build(control: str = "jacket") -> rsr.Flowsheet:
    """The input is ``T_jsp`` for "jacket", and ``T_sp`` otherwise; "ideal" follows it exactly."""
    if control not in CONTROLS:
        raise rsr.InputError(f"control is one of {', '.join(CONTROLS)}, not {control!r}.")

    def reaction(partner: str, product: str, ln_k0: float, E: float, heat: float) -> rsr.Reaction:
        return rsr.Reaction(
            f"A + {partner} -> {product}",
            rate=lambda s: math.exp(ln_k0) * exp(-E / s.T) * s.n["A"] * s.n[partner] / s.volume,
            heat=heat,
            heat_at=None,
        )

    chemistry = rsr.Chemistry(
        ["A", "B", "C", "D"],
        heat_capacity=[75.31, 167.36, 217.57, 334.73],
        reactions=[
            reaction("B", "C", 20.9057, 10_000, -41_840),
            reaction("C", "D", 38.9057, 17_000, -25_105),
        ],
    )
    plant = rsr.Flowsheet(chemistry, time="min")
    charge = {"A": 12, "B": 12}
    T_sp = None if control == "jacket" else plant.parameter("T_sp", 92.46, unit="degC")
    if control == "ideal":
        plant.add("reactor", rsr.CSTR(batch=True, charge=charge, T=T_sp))
    else:
        UA = plant.parameter("UA", NOMINAL_UA, unit="kJ/(min K)")
        T_jsp = plant.parameter("T_jsp", 60, unit="degC")
        # The coolant is counted in kg: only products with its heat capacity enter the balance.
        jacket = rsr.Jacket(UA, coolant=348, holdup=692.1, heat_capacity=1.8828, T_coolant=T_jsp)
        plant.add(
            "reactor", rsr.CSTR(batch=True, charge=charge, initial_T="20 degC", jacket=jacket)
        )
        plant.output("T_j", "reactor.T_jacket", unit="degC")
    plant.output("T_r", "reactor.T", unit="degC")
    for i in "ABCD":
        plant.output(f"M_{i}", f"reactor.n[{i}]")
    if control not in ("jacket", "ideal"):
        plant.add("loop", _controller(control))
    return plant


def _controller(law: str) -> rsr.Unit:
    if law == "GMC":
        return rsr.GMC(
            "T_r",
            "T_jsp",
            setpoint="T_sp",
            K1=0.2,
            K2=1e-4,
            via="T_j",
            via_time=0.5,
            model={"UA": NOMINAL_UA},
            limits=(20, 120),
            smoothing=1,
        )
    return rsr.PID(
        "T_r",
        "T_jsp",
        setpoint="T_sp",
        bias="T_sp",
        gain=10,
        integral_time=10 if "I" in law else None,
        derivative_time=1 if "D" in law else None,
        limits=(20, 120),
        smoothing=1,
    )
