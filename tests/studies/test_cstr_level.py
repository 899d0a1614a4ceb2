import pytest

from models import cstr_level
from studies.cstr_level import offset_free, schemes, steady
from studies.harness import Report


@pytest.mark.parametrize(
    "part",
    [
        steady.states,
        steady.branch,
        steady.linear_model,
        schemes.compare,
        schemes.ignition,
        offset_free.compare,
    ],
)
def test_check_values(part, tmp_path):
    report = Report("cstr-level", tmp_path)
    part(report, cstr_level.build())
    assert report.verdicts
    assert report.failures == []
