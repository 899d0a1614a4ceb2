"""The least-distance solver, against its conditions of optimality."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsr_pyomo.numerics.linalg import least_distance


@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1), st.integers(1, 8))
def test_the_shortest_vector_meets_every_row_and_only_tight_rows_push(seed, count):
    random = np.random.default_rng(seed)
    normals = random.normal(size=(count, 3))
    excess = normals @ random.normal(size=3) - random.uniform(0, 1, count)
    multipliers = least_distance(normals, excess)
    room = normals @ (multipliers @ normals) - excess
    assert multipliers.min() >= 0 and room.min() > -1e-9
    assert multipliers * room == pytest.approx(0, abs=1e-9)


def test_rows_that_contradict_each_other_are_refused():
    with pytest.raises(np.linalg.LinAlgError, match="cannot all be met"):
        least_distance(np.array([[1.0], [-1.0]]), np.ones(2))
