"""Errata and assumptions."""

from studies.harness import Report

ERRATA = [
    ("Eqs. 4.57-4.59", "Rg = 8.31451", "1.987 cal/(mol K)", "gamma1 of Table D.7."),
    ("Eq. 4.60i", "R1 + R2 + R3 moles vanish", "2 R1 + 2 R2 + 2/3 R3", "The stoichiometry."),
    ("Eqs. 4.61b, c", "Pr^2.52, Pr^2", "each over Pr^2.265", "K of Table D.7."),
    ("Eq. 4.62", "Vr", "the vapour volume", "Da = 1.049."),
    ("Eqs. 4.68, 4.76", "stream 3; no HoF", "stream 2; with HoF", "Eq. 4.87."),
    ("Eq. 4.69", "no stoichiometric coefficients", "with them", "Eq. 4.88."),
    ("Step 2.6", "the kinetics of Eq. 4.61", "Eqs. 4.57-4.59", "Eq. 4.61 is dimensionless."),
    ("Eq. 4.120", "Ts - 273", "Tstr - 273.15", "Downs and Vogel strip 7.5 % of G, not 10.8 %."),
    ("Eq. 4.121", "F5 = F4 + F10 - F11", "the sum of what is stripped", "y5 must sum to 1."),
    ("Eqs. 4.118, 4.124", "holdups of D to H", "G and H", "Only these are states."),
    ("Figure 4.37", "limit cycles", "diverging paths", "They end in a shutdown."),
    ("Table 4.5, stream 5", "A 0.457, C 0.435", "A/C = 0.485/0.51", "Both come from stream 4."),
    ("Table 4.4", "F11 211.885, F9 9.497, F8 1419.501", "unresolved", "Tables 4.5-4.7 differ."),
    ("Table D.7", "gamma2 = 27.37744", "27.31744", "Its definition."),
    ("Table D.8", "HoF2, HoF3 in kJ/mol", "kJ/kmol", "The reactor's duty."),
]
ASSUMPTIONS = [
    "Calibrated: the reactor's liquid density is 9.337 kmol/m3, as in other public versions of the "
    "model, not the printed 7.282; the activity coefficient of F in the separator is 1.091383, not "
    "1.001383, which we read as a slip of one digit.",
    "Stage 1's energy balance is the reactor's of Stage 2. Its lumped feed and gas volume are "
    "inferred from Da = 1.049 and fC = 0.99.",
    "The thesis prints no accumulation terms. The heat capacities that multiply dT/dt are our "
    "choice; they move eigenvalues, but no steady state.",
    "The compressor's work is the enthalpy that the recycle gains.",
    "The specifications are Downs and Vogel's for the base case, and Ricker's for the modes.",
    "The ranges, held quantities and steps in the figures are ours, as are all controller gains. "
    "Input limits are Downs and Vogel's valve ranges, except those of F8, F9 and the steam.",
]


def run(report: Report) -> None:
    for where, printed, correct, evidence in ERRATA:
        report.erratum(where, printed=printed, correct=correct, evidence=evidence)
    for text in ASSUMPTIONS:
        report.assumption(text)
