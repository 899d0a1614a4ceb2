"""Two seeds of each kind of hard flowsheet. Running that package as a module tries them all."""

import pytest

from tests.numerics.steady.hard_flowsheets import KINDS, SOLVED, case, judge, kind_of


@pytest.mark.parametrize("seed", range(2 * len(KINDS)), ids=lambda seed: f"{kind_of(seed)}-{seed}")
def test_a_hard_flowsheet_solves_from_cold(seed):
    outcome = judge(case(seed))
    assert outcome.verdict in SOLVED, f"{outcome.verdict}: {outcome.detail}"
