"""The check values of the batch study; the comparison of all strategies is left to the study."""

import pytest

from studies.batch import jacketed, optima
from studies.batch.cases import C
from studies.batch.strategies import Strategies
from studies.harness import Report


class Unillustrated(Report):
    def figure(self, name, figure, caption):
        assert figure.axes


@pytest.mark.parametrize(
    "part", [optima.consecutive, optima.selectivity, optima.heat_limit, optima.ideal_temperature]
)
def test_optima(part, tmp_path):
    report = Unillustrated("batch", tmp_path)
    part(report)
    assert len(report.verdicts) > 5
    assert report.failures == []


def test_the_jacketed_reactor_under_its_controllers(tmp_path):
    report, strategies = Unillustrated("batch", tmp_path), Strategies(C)
    for part in (jacketed.handed_over, jacketed.optimised, jacketed.claims):
        part(report, strategies)
    assert len(report.verdicts) > 40
    assert report.failures == []
