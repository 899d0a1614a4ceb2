import pytest

from studies.drto import findings, schemes


@pytest.mark.parametrize("name", [schemes.QUALITY_ONLY, "N_drto = 20"])
def test_a_scheme_meets_its_check_values_with_no_failed_solve(name):
    run = schemes.run_case((name, 0))
    profit, rmse = schemes.performance(run)
    assert profit == pytest.approx(findings.CHECK[name][0], abs=1)
    assert rmse == pytest.approx(findings.CHECK[name][1], rel=0.1)
    assert run.events.empty
