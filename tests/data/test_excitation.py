import numpy as np
import pytest

from rsr_pyomo.data.excitation import prbs, random_steps
from rsr_pyomo.errors import InputError


def test_a_full_prbs_has_the_two_valued_autocorrelation_of_a_maximum_length_sequence():
    signal = prbs({"u": (-1, 1)}, hold=2, until=126, seed=3)
    levels = signal["u"].to_numpy()
    assert list(signal.index[[0, 1, -1]]) == [0, 2, 124]
    assert [levels @ np.roll(levels, lag) for lag in range(63)] == [63] + [-1] * 62


def test_prbs_inputs_are_nearly_uncorrelated():
    assert abs(prbs({"a": (0, 1), "b": (5, 9)}, hold=1, until=500).corr().loc["a", "b"]) < 0.1


def test_random_steps_visit_every_band_of_the_range():
    levels = random_steps({"u": (10, 30)}, hold=0.1, until=2)["u"]
    assert sorted(np.floor(levels)) == list(range(10, 30))


@pytest.mark.parametrize("signal", [prbs, random_steps])
def test_the_seed_decides(signal):
    first, again, other = (signal({"u": (0, 1)}, hold=1, until=50, seed=s) for s in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


@pytest.mark.parametrize(
    ("ranges", "hold"), [({}, 1), ({"u": (2, 1)}, 1), ({"u": 3}, 1), ({"u": (0, 1)}, 0)]
)
def test_bad_arguments(ranges, hold):
    with pytest.raises(InputError):
        random_steps(ranges, hold=hold, until=10)


def test_the_levels_of_a_prbs_may_be_large_whole_numbers():
    assert set(prbs({"T": (297, 302)}, hold=1, until=20, seed=1)["T"]) == {297, 302}
