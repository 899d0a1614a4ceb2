"""The optimal recipes without a controller, beside their check values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import rsr_pyomo as rsr
from studies.batch.cases import B1, B2, A, C, Case
from studies.batch.figures import recipe_figure
from studies.harness import Report


def _optima(report: Report, case: Case, expected: Mapping[int, float], tolerance: float) -> Any:
    """The recipe for each number of samples."""
    plant, recipes = case.ideal(), {}
    for samples, value in expected.items():
        recipes[samples] = recipe = case.optimise(plant, case.ideal_inputs, samples)
        label = f"{case.name}: best {case.product} with {samples} sample{'s' * (samples > 1)}"
        report.check(label, recipe.scores[0], value, abs=tolerance)
    gap = max(abs(recipe.predicted[0] / recipe.scores[0] - 1) for recipe in recipes.values())
    report.limit(f"{case.name}: optimiser against integrator, relative", gap, at_most=1e-4)
    return recipes


def consecutive(report: Report) -> None:
    report.section("Case A: A -> B -> C, with the temperature as the input")
    expected = {1: 0.605947, 10: 0.610070, 20: 0.610454, 100: 0.610792, 400: 0.610802}
    recipes = _optima(report, A, expected, 2e-5)
    report.check("A: the published optimum", recipes[400].scores[0], "0.6108")
    report.check("A: the best constant T", recipes[1]["T"][0], "335.34", unit="K")
    profile = recipes[100].moves["T"]
    for row, where, value in ((0, "start", "398.0"), (50, "middle", "330.9"), (-1, "end", "326.3")):
        report.check(f"A: T at the {where}", profile.iloc[row], value, unit="K")
    figure = recipe_figure(recipes[100], A, ["T", "c_A", "c_B"])
    report.figure("figure-1", figure, "Figure 1: the best temperature profile, in 100 samples.")


def selectivity(report: Report) -> None:
    report.section("Case B1: dosing against a side reaction")
    recipe = _optima(report, B1, {1: 0.20209, 10: 0.43149, 50: 0.43172}, 1e-4)[50]
    report.check("B1: the published optimum", recipe.scores[0], "0.43", unit="mol")
    report.check("B1: final volume", recipe.final["V"], "1.1512", unit="L")
    for name, (_, limit) in B1.final.items():
        report.check(f"B1: final {name} is at its limit", recipe.final[name], limit, rel=1e-4)
    feed = recipe.moves["F"]
    report.claim("B1: the feed is at its maximum for 20 min", (feed.loc[:19] > 0.999e-3).all())
    report.claim("B1: the feed is off from 210 min", (feed.loc[209.9:] < 1e-6).all())
    figure = recipe_figure(recipe, B1, ["F", "n_C", "c_B", "c_D"])
    report.figure("figure-2", figure, "Figure 2: the best feed, and the two end conditions.")


def heat_limit(report: Report) -> None:
    report.section("Case B2: feed and temperature under a limit on the heat released")
    constant = rsr.simulate(B2.ideal(), B2.until).final["n_C"]
    report.check("B2: n_C with F = 0.2 and T = 35", constant, "1.7711", unit="mol")
    recipe = _optima(report, B2, {20: 2.04586, 50: 2.04989, 100: 2.05131}, 1e-3)[100]
    unlimited = B2.optimise(B2.ideal(), B2.ideal_inputs, 100, limits={"V": B2.limits["V"]})
    report.check("B2: without the heat limit", unlimited.scores[0], 2.17495, abs=1e-3)
    report.check("B2: the optimum as recalled", recipe.scores[0], "2.02", required=False)
    figure = recipe_figure(recipe, B2, ["F", "T", "heat_release", "V", "n_B", "n_C"])
    report.figure("figure-3", figure, "Figure 3: the best feed and temperature, and the limits.")


def ideal_temperature(report: Report) -> None:
    report.section("Case C: a jacketed batch reactor")
    end = rsr.simulate(C.open_loop().copy({"T_jsp": 60}), C.until).final
    report.check("C: M_C with T_jsp = 60", end["M_C"], 1.5996, abs=2e-4, unit="kmol")
    report.check("C: T_r with T_jsp = 60", end["T_r"], 64.0225, abs=0.05, unit="degC")
    recipes = _optima(report, C, {1: 6.51260, 3: 6.51708, 120: 6.53520}, 2e-4)
    for samples, values in ((1, [92.457]), (3, [92.83, 91.19, 93.39])):
        for k, value in enumerate(values):
            ours = recipes[samples].moves["T_sp"].iloc[k]
            report.check(f"C: ideal T_r {k + 1} of {samples}", ours, value, abs=0.05, unit="degC")
