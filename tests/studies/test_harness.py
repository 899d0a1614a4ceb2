import math
import sys
import types

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from rsr_pyomo.errors import InputError
from rsr_pyomo.plotting.style import new_figure
from studies.harness import INPUT, Report, Within
from studies.harness.runner import STUDIES, main

TABLE = "drto-table-3"
PROFIT = {"given": ["controller_scheme", "rmse"], "tolerance": Within(abs=1)}


@pytest.fixture
def report(tmp_path):
    return Report("trial", tmp_path)


@pytest.fixture
def run_studies(monkeypatch, tmp_path):
    def run(arguments, **studies):
        for name, function in studies.items():
            module = types.ModuleType(name, "A <trial> study.")
            module.run = function
            monkeypatch.setitem(sys.modules, f"studies.{name}", module)
        return CliRunner().invoke(main, [*arguments, "--out", str(tmp_path)])

    return run


def test_our_file_has_our_values_in_the_published_layout(report):
    published = report.published(TABLE)
    ours = {"rmse": published.rmse * 1.05, "average_profit": published.average_profit + 0.5}
    tolerance = {"rmse": Within(rel=0.06), "average_profit": Within(abs=0.6)}
    report.compare(TABLE, ours, given=["controller_scheme"], tolerance=tolerance)
    assert report.failures == []
    pd.testing.assert_frame_equal(
        pd.read_csv(report.folder / f"{TABLE}.csv"), published.assign(**ours)
    )


@pytest.mark.parametrize("wrong", [17.6, math.nan, math.inf, None])
def test_a_cell_outside_its_tolerance_fails(report, wrong):
    profit = list(report.published(TABLE).average_profit)
    profit[1] = wrong
    report.compare(TABLE, {"average_profit": profit}, **PROFIT)
    (failure,) = report.failures
    assert "row 2, average_profit" in failure and "16.489" in failure


def test_an_input_is_marked_and_not_counted_unless_it_was_copied_wrongly(tmp_path):
    right, wrong = Report("right", tmp_path / "right"), Report("wrong", tmp_path / "wrong")
    table = right.published(TABLE)
    right.compare(TABLE, table, tolerance=INPUT)
    assert right.verdicts == []
    assert right.write_page().read_text(encoding="utf-8").count(">input</td>") == table.size
    table.loc[1, "rmse"] *= 1.000001
    wrong.compare(TABLE, table, tolerance=INPUT)
    assert len(wrong.verdicts) == len(wrong.failures) == 1


def test_cells_can_be_shown_without_being_reproduced(report):
    ours = report.published(TABLE)
    ours.loc[1, ["average_profit", "rmse"]] = 0.0
    tolerance = {
        "controller_scheme": Within(),
        "average_profit": lambda row: None if "Proposed" in row.controller_scheme else Within(),
        "rmse": [Within(), None, *[Within()] * (len(ours) - 2)],
    }
    report.compare(TABLE, ours, tolerance=tolerance)
    assert report.failures == []
    assert "not reproduced (*): 2 more" in report.write_page().read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda table: table[1:], "rows"),
        (lambda table: table[::-1], "row order"),
        (lambda table: table.drop(columns="average_profit"), "give values"),
        (lambda table: table.assign(RMSE=1), "Did you mean 'rmse'"),
    ],
)
def test_a_table_of_another_shape_is_refused(report, spoil, message):
    with pytest.raises(InputError, match=message):
        report.compare(TABLE, spoil(report.published(TABLE)), **PROFIT)


def test_checks_limits_and_claims(report):
    report.check("digit", 0.6189, "0.618")
    report.check("digit missed", 0.6189, "0.6180")
    report.check("numpy", np.float64(1), np.float64(2), abs=np.float64(0.1))
    report.check("relative", 101, 100, rel=0.02)
    report.check("nan", math.nan, 1, abs=math.inf)
    report.check("shown", 5, 1, required=False)
    report.limit("limit", 1, at_most=2)
    report.limit("limit missed", 1, at_least=2)
    report.limit("nan limit", math.nan, at_most=2)
    report.claim("claim", np.True_)
    report.claim("nan claim", math.nan)
    failed = [line.split(":")[0] for line in report.failures]
    assert failed == ["digit missed", "numpy", "nan", "limit missed", "nan limit", "nan claim"]


def full_study(report):
    figure, (axes,) = new_figure()
    axes.plot([0, 1])
    report.section("Results")
    report.text("<script>document.title = 'ran'</script> and `x < 1`")
    report.figure("line", figure, "A line.")
    report.table("ours", pd.DataFrame({"x": [0.1]}, index=["first"]), "A table.")
    report.compare(TABLE, report.published(TABLE), **PROFIT)
    report.erratum("Eq. 1", printed="a", correct="b", evidence="units")
    report.assumption("UA is calibrated.")


def test_a_study_writes_its_files(run_studies, tmp_path):
    result = run_studies(["first-order"], first_order=full_study)
    assert result.exit_code == 0, result.output
    folder = tmp_path / "first-order"
    files = {path.name for path in folder.iterdir()}
    assert files == {"index.html", "line.png", "ours.csv", f"{TABLE}.csv"}
    assert (folder / "ours.csv").read_text() == "index,x\nfirst,0.1\n"


def test_a_failing_study_gives_status_1_and_the_others_still_run(run_studies, tmp_path):
    studies = {name.replace("-", "_"): lambda r: r.claim("fine", True) for name in STUDIES}
    assert run_studies(["all"], **studies).exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} == set(STUDIES)
    result = run_studies(["drto", "batch"], drto=lambda report: 1 / 0)
    assert result.exit_code == 1 and "batch: passed" in result.stdout
    assert "did not finish" in (tmp_path / "drto" / "index.html").read_text(encoding="utf-8")
    assert run_studies(["drto"], drto=lambda report: report.check("x", 1, 2)).exit_code == 1
    assert run_studies(["unheard-of"]).exit_code == 2


@pytest.mark.needs("chromium")
def test_text_stays_text_in_a_browser(run_studies, tmp_path, chromium):
    run_studies(["drto"], drto=full_study)
    page = chromium(tmp_path / "drto" / "index.html")
    assert "<title>A &lt;trial&gt; study</title>" in page
    assert "<code>x &lt; 1</code>" in page and "UA is calibrated." in page
