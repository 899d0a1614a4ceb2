"""Models from plant data: good predictions, and the profit that their optima lose

Kumar's note on nonlinear identification for real-time optimisation, on both of its plants.
"""

import warnings

from studies.harness import Report
from studies.identification import convex, flash, reactions

SEEDS = (0, 1, 2)


def run(report: Report) -> None:
    report.text(
        "Each model is trained on simulated plant data, optimised, and judged by what its optimum "
        "earns on the plant. The note prints only four optimal feed concentrations, so the other "
        "expected values are independently calculated check values, and limits for trained models."
        f"\n\nThe limits apply to seed {SEEDS[0]}; the tables show all of the seeds {SEEDS}."
    )
    with warnings.catch_warnings():
        # The study sends models beyond their data on purpose, and reports what that costs.
        warnings.filterwarnings("ignore", ".* is outside ")
        reactions.run(report, SEEDS)
        flash.run(report, SEEDS)
        convex.run(report, SEEDS)
    report.erratum(
        "Two-reaction plant",
        printed="tau = 5 min",
        correct="10 min",
        evidence="With 5 the optimum is 1.99588, not the printed 1.63; the author's code has 10.",
    )
    report.erratum(
        "Rate constants",
        printed="m3/min; the flash plant's k2 in 1/min",
        correct="1/min for first order, m6/(mol2 min) for third",
        evidence="The units of the balances.",
    )
    report.erratum(
        "Hybrid training problem",
        printed="adds f_z(z, u) to the state",
        correct="adds the network",
        evidence="The note's own definition of the model.",
    )
    report.erratum("Flash plant", printed="12 states", correct="10", evidence="Its equations.")
    report.assumption(
        "Prices, the range of c_Af and its starting value come from the author's public code. The "
        "form of the flash plant's cost, and its starting point, are assumed."
    )
    report.assumption(
        "The note says only that its test signal is a PRBS. Here each input takes a new level "
        "every 10 min, from a fixed sequence, with no noise. Samples 0-719 train, 720-1079 choose "
        "the weights to keep, and 1080-1439 give the errors shown."
    )
    report.assumption("Network sizes, histories, windows and the 60-move horizon are chosen here.")
    report.assumption(
        "The flash plant's recycle concentrations sum to 1 mol/m3, as the note prints them."
    )
