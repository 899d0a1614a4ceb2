"""What a study is written with.

The study ``first-order`` is the module or package ``studies/first_order``. The first line of its
docstring is the page's title, and its ``run(report)`` fills the page from top to bottom::

    from studies.harness import Report, Within

    def run(report: Report) -> None:
        report.section("Conversion")
        report.text("Paragraphs are parted by blank lines; `backticks` make code.")

        # Our table beside studies/reference/thesis-table-3.1.csv, and written under that name
        published = report.published("thesis-table-3.1")            # a DataFrame
        states = [solve(row.Da, row.alpha) for row in published.itertuples()]
        report.compare(
            "thesis-table-3.1",
            {"x_A": [s["x_A"] for s in states], "S_kmol_h": ...},   # or a DataFrame
            given=["F_A_kmol_h", "Da", "alpha"],                    # inputs and labels, copied
            tolerance={"x_A": Within(abs=2.5e-3), "S_kmol_h": Within(rel=0.006)},
            caption="Table 3.1: conversion and recycle flow.",
        )

        report.figure("figure-3.2", figure, "A caption.")           # figure-3.2.png
        report.table("folds", frame, "A table of our own.")         # folds.csv
        report.check("Da at the fold", 3.99998, 4, rel=1e-4)        # within a tolerance
        report.check("x_A", 0.61803, "0.618")                       # text: to its last digit
        report.limit("Largest offset", 2e-7, at_most=1e-5, unit="K")
        report.claim("The upper branch is stable", state.stable)
        report.claim("The paper's ranking holds", False, required=False)  # shown; does not fail
        report.erratum("Eq. 3.8", printed="alpha", correct="x_A", evidence="The balances.")
        report.assumption("UA is not printed; 4500 kJ/(K h) is calibrated to Figure 3.")

A column's tolerance is a `Within`; or ``None`` for "shown, but not reproduced"; or, where rows
differ, a list of these or a function of the published row, such as
``lambda row: None if row["stream"] >= 10 else Within(abs=0.03)``. One tolerance may stand for all
columns. Blank published cells are not compared, text cells must be equal, and a NaN never passes.
A published value that the model is given has the tolerance `INPUT`: the page marks it as an input
and does not count it, unless ours differs, which fails the study.

Figures start from ``rsr_pyomo.plotting.style.new_figure`` or a result's ``plot()``. A test can
run part of a study on ``Report("name", tmp_path)`` and assert that ``report.failures == []``.
"""

from studies.harness.comparison import INPUT, Within
from studies.harness.report import Report

__all__ = ["INPUT", "Report", "Within"]
