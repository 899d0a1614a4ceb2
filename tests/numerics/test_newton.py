"""Newton's method on equations whose roots are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rsr_pyomo.numerics.newton import newton

SEEDS = st.integers(0, 2**32 - 1)


def solve(residual, jacobian, start, typical=1.0, **options):
    start = np.array(start, dtype=float)
    typical = np.broadcast_to(typical, start.shape)
    return newton(residual, lambda w: (residual(w), jacobian(w)), start, typical=typical, **options)


def test_a_square_root_is_exact_after_few_iterations():
    result = solve(lambda w: w**2 - 2, lambda w: np.diag(2 * w), [1])
    assert result.converged and result.iterations <= 5
    assert result.point[0] == pytest.approx(np.sqrt(2), rel=1e-15, abs=0)


@settings(max_examples=25)
@given(SEEDS, st.sampled_from([np.asarray, sparse.csc_array]))
def test_a_linear_system_takes_one_step_and_one_to_confirm_it(seed, storage):
    random = np.random.default_rng(seed)
    matrix, root = random.uniform(-1, 1, (5, 5)) + 6 * np.eye(5), random.normal(size=5)
    result = solve(lambda w: matrix @ (w - root), lambda w: storage(matrix), np.zeros(5))
    assert (result.converged, result.iterations) == (True, 2)
    assert result.point == pytest.approx(root, abs=1e-12)


@pytest.mark.parametrize("start", [1.5, -10, 100])
def test_damping_finds_the_root_of_arctan_where_full_steps_diverge(start):
    result = solve(np.arctan, lambda w: np.diag(1 / (1 + w**2)), [start])
    assert result.converged and abs(result.point[0]) < 1e-12


@settings(max_examples=25)
@given(SEEDS)
def test_the_units_of_unknowns_and_equations_make_no_difference(seed):
    random = np.random.default_rng(seed)
    matrix, root = random.uniform(-1, 1, (3, 3)) + 4 * np.eye(3), random.uniform(-3, 3, 3)

    def in_units(rows, columns):
        return solve(
            lambda w: rows * (matrix @ np.arctan(w / columns - root)),
            lambda w: rows[:, None] * matrix / (1 + (w / columns - root) ** 2) / columns,
            np.zeros(3),
            typical=columns,
        )

    rows, columns = 2.0 ** random.integers(-60, 60, (2, 3))  # powers of two add no rounding
    plain, scaled = in_units(np.ones(3), np.ones(3)), in_units(rows, columns)
    assert scaled.converged and scaled.iterations == plain.iterations
    assert scaled.point / columns == pytest.approx(root, abs=1e-12)


def test_a_logarithm_is_never_evaluated_at_or_beyond_its_bound():
    visited = []

    def residual(w):
        visited.append(w[0])
        return np.log(w / 1e-4)

    bounds = np.zeros(1), np.full(1, np.inf)
    result = solve(residual, lambda w: np.diag(1 / w), [5], typical=1e-4, bounds=bounds)
    assert result.converged and result.point[0] == pytest.approx(1e-4, rel=1e-12)
    assert min(visited) > 0


def test_a_residual_that_only_fades_is_not_a_root():
    result = solve(lambda w: np.exp(-w), lambda w: np.diag(-np.exp(-w)), [0])
    assert (result.converged, result.iterations) == (False, 40)
    assert result.miss < 1e-15


def test_a_failure_names_the_equation_that_is_worst_for_its_size():
    result = solve(
        lambda w: np.array([1e9 * (w[0] - 1), w[1] ** 2 + 3]),
        lambda w: np.diag([1e9, 2 * w[1]]),
        [1.001, 0],  # the Jacobian is singular here
    )
    assert (result.converged, result.worst, result.miss) == (False, 1, 3.0)
