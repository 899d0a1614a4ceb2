import pytest

import rsr_pyomo as rsr
from models import ethylbenzene
from studies.ethylbenzene import design, stage1
from studies.harness import Report


def test_stage_one_check_values(tmp_path):
    report, plant = Report("ethylbenzene", tmp_path), ethylbenzene.build(stage=1)
    stage1.check_states(report, plant)
    assert report.failures == []
    end = rsr.trace(plant.copy({"beta": 0.5, "y_E": 1}), "Da", (1, 100)).end
    assert end["Da"] == pytest.approx(50.16409, abs=1e-5)


def test_the_published_tables_and_the_design(tmp_path):
    report = Report("ethylbenzene", tmp_path)
    design.run(report)
    assert report.failures == []
    assert len(report.verdicts) == 126  # the inputs of Tables 4.3, D.1 and D.2 do not count
