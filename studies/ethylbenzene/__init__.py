"""Ethylbenzene from benzene and ethylene (thesis section 4.2)."""

from studies.ethylbenzene import design, stage1, sweeps
from studies.harness import Report

ERRATA = (  # where, printed, correct, evidence
    ("Tables 4.3, D.2", "LK_BC = 0.9926", "0.99226", "Benzene in streams 8 and 9 of Table D.3."),
    ("Table D.3, stream 3", "359.8394 K", "356.66 K", "The mixer's balance on the printed inlets."),
    ("Table D.3, stream 14", "z_EB = 0.0000088", "0.000088", "It is stream 12, divided."),
    ("Table 4.3", "beta = 0.90", "0.894", "Its definition (C.52), applied to Table D.3."),
    ("Rate of DEB", "-k2 C_DEB", "-k2 C_EB", "The stoichiometry, and (C.27)."),
    ("(C.13)", "k_-2 C_EB", "k2 C_EB", "The stoichiometry; the two constants are equal."),
    (
        "(4.22) to (4.24), (C.45) to (C.47)",
        "one factor, -Omega*/(1 - beta)",
        "Omega*/(1 - beta) in the first, Omega* in the others",
        "They must be (4.16) to (4.18) at the point where ethylene runs out.",
    ),
    ("(C.41)", "s - sum(xi)", "s", "s is the outlet flow already. Da* does not change."),
    ("(4.29)", "R_k V", "V sum_k nu_ik r_k", "The component balance."),
    ("(4.30)", "sensible heat of stream 4", "of stream 3", "Only that conserves enthalpy."),
    ("Table D.1", "C + T(degC) + T_ref", "C + T(K) - 273.15", "The dew points of Table D.3."),
    ("(4.44), (4.48)", "sums up to the light key", "include the heavy key", "T9 and T11."),
)
ASSUMPTIONS = (
    "The molar density, 10.473 kmol/m3, is not printed; it is calibrated to the extents that "
    "Table D.3 implies, and gives the printed Da.",
    "Cooling water has 75.3 kJ/(kmol K), and heats of formation hold at 298.15 K.",
    "Components other than the keys split sharply; LK and HK are both shares sent to the top.",
    "Conversion in Stage 1 is overall, and p_EB there is the product flow. The values of beta and "
    "y_E for its curves are our choice, since the figures were not available to us.",
    "In each sweep, what is not named stays at the design.",
    "The thesis gives no dynamics. Stability and simulations count only the reactor's holdup; the "
    "flash and the columns respond at once.",
)


def run(report: Report) -> None:
    stage1.run(report)
    design.run(report)
    sweeps.run(report)
    for where, printed, correct, evidence in ERRATA:
        report.erratum(where, printed=printed, correct=correct, evidence=evidence)
    for text in ASSUMPTIONS:
        report.assumption(text)
