"""A CSTR with a free level: steady states, integration schemes and offset-free MPC"""

from models import cstr_level
from studies.cstr_level import offset_free, schemes, steady
from studies.harness import Report


def run(report: Report) -> None:
    plant = cstr_level.build()
    report.text(
        """Exercise 01 of the course CHEM-E7225 (2020-2021) compares integration schemes on the
        reactor of Pannocchia and Rawlings (AIChE Journal 49, 426-437, 2003). It prints a model and
        one steady state. All other values on this page are compared with independently calculated
        check values, which test the implementation and show no agreement with a publication."""
    )
    steady.states(report, plant)
    steady.branch(report, plant)
    steady.linear_model(report, plant)
    schemes.compare(report, plant)
    schemes.ignition(report, plant)
    offset_free.compare(report, plant)
    offset_free.wrong_rate_constant(report, plant)
    report.erratum(
        "Eq. 2, and the exercise's own errata",
        printed="heat release (-dH) k / (rho Cp)",
        correct="(-dH) k c_A / (rho Cp)",
        evidence="Only with c_A is the printed steady state a steady state.",
    )
    report.erratum(
        "Disturbance vector",
        printed="includes C_B,in",
        correct="not used",
        evidence="B is not a state.",
    )
    report.erratum(
        "Parameters",
        printed="deg K; U in kJ/min m2 K",
        correct="K; kJ/(min m2 K)",
        evidence="Dimensions.",
    )
