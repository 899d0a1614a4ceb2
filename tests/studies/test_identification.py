import pytest

from studies.harness import Report
from studies.identification import flash, reactions


@pytest.mark.parametrize("part", [reactions, flash])
def test_the_plants_and_grey_boxes_meet_the_check_values(part, tmp_path):
    report = Report("identification", tmp_path)
    outcomes = part.physical_models(report, part.new_case())
    assert len(report.verdicts) > 15 and report.failures == []
    assert outcomes["plant"].row["largest RMSE"] < 1e-5
