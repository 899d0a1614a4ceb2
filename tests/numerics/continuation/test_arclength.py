"""Continuation along plane curves whose shape is known."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rsr_pyomo.numerics.continuation.arclength import Bordered, Curve
from rsr_pyomo.numerics.continuation.branches import fold_in


def plane_curve(function, gradient, low=-np.inf, high=np.inf):
    """Make the curve function(x, p) = 0, for p between `low` and `high`."""
    return Curve(
        lambda u, _: (np.array([function(*u)]), np.array([gradient(*u)], dtype=float)),
        floor=np.ones(2),
        ceiling=np.ones(2),
        lower=np.array([-np.inf, low]),
        upper=np.array([np.inf, high]),
    )


def steps_from(curve, *start):
    return list(islice(curve.follow(curve.begin(np.array(start, dtype=float))), 500))


def test_a_circle_is_followed_round_both_its_folds():
    curve = plane_curve(lambda x, p: x**2 + p**2 - 1, lambda x, p: (2 * x, 2 * p))
    steps = steps_from(curve, 1, 0)[:100]
    x, p = np.array([step.end.u for step in steps]).T
    assert np.hypot(x, p) == pytest.approx(1, abs=1e-12)
    assert (np.diff(np.unwrap(np.arctan2(p, x))) > 0).all()
    tangents = np.array([step.end.tangent for step in steps])
    assert tangents == pytest.approx(np.column_stack([-p, x]), abs=1e-8)
    folds = [fold.u for step in steps if (fold := fold_in(curve, step))]
    assert np.array(folds[:2]) == pytest.approx(np.array([[0, 1], [0, -1]]), abs=1e-8)
    nodes = [step.end for step in steps]
    assert curve.passes(nodes, np.array([0.6, -0.8]))
    assert not curve.passes(nodes, np.array([0.6, -0.802]))


@settings(max_examples=20)
@given(st.floats(-4, 0.3))
def test_both_folds_of_a_cubic_are_found_however_close_they_lie(exponent):
    a = 10.0**exponent
    curve = plane_curve(lambda x, p: x**3 - a * x - p, lambda x, p: (3 * x**2 - a, -1), -9, 3)
    steps = steps_from(curve, -2, 2 * a - 8)
    x = np.sqrt(a / 3)
    folds = np.array([fold.u for step in steps if (fold := fold_in(curve, step))])
    assert folds == pytest.approx(np.array([[-x, 2 * x**3], [x, -2 * x**3]]), abs=1e-8)
    assert steps[-1].end.parameter == 3


def test_a_crossing_is_located_and_the_other_curve_can_be_taken():
    curve = plane_curve(lambda x, p: x * (2 * p - x), lambda x, p: (2 * (p - x), 2 * x), -1, 1)
    (crossing,) = (step.crossing for step in steps_from(curve, 0, -1) if step.crossing)
    assert crossing.u == pytest.approx([0, 0], abs=1e-8)
    x, p = np.array([node.u for node in curve.departures(crossing)]).T
    assert x == pytest.approx(2 * p) and p[0] * p[1] < 0


@pytest.mark.parametrize("gap", [1e-3, 1e-5])
def test_a_step_does_not_jump_to_a_curve_that_only_comes_close(gap):
    curve = plane_curve(lambda x, p: x * p + gap, lambda x, p: (p, x), -1, 1)
    steps = steps_from(curve, gap, -1)[:150]
    assert all(step.end.parameter < 0 and step.crossing is None for step in steps)
    assert steps[-1].end.w[0] > 1


def test_a_kink_is_passed():
    curve = plane_curve(lambda x, p: x - 3 * abs(p), lambda x, p: (1, -3 if p > 0 else 3), -1, 1)
    assert steps_from(curve, 3, -1)[-1].end.u == pytest.approx([3, 1])


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.sampled_from([np.asarray, sparse.csc_array]))
def test_the_bordered_determinant_is_that_of_the_whole_matrix(seed, storage):
    random = np.random.default_rng(seed)
    whole = random.normal(size=(6, 6))
    factor = Bordered(storage(whole[:-1]), whole[-1], random.uniform(0.1, 10, 6))
    assert factor.determinant() == pytest.approx(tuple(np.linalg.slogdet(whole)))
