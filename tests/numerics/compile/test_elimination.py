"""Elimination and tearing keep a model's solution, and leave few unknowns."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsr_pyomo.numerics.compile.elimination import MOST_DEPENDENCIES, compile_instant
from rsr_pyomo.numerics.compile.structure import StructureError
from rsr_pyomo.numerics.compile.tearing import tear
from tests.numerics.small_models import instant_of

SEEDS = st.integers(0, 2**32 - 1)


def solved(dae):
    """Give every name's value, with the states at their guesses."""
    point = dae.consistent(dae.point(dae.guess, dae.defaults))
    return dict(zip(dae.names, dae.values(point), strict=True))


def ones(names):
    return dict.fromkeys(names, 1.0)


def test_a_chain_in_any_order_and_arrangement_leaves_only_the_state():
    instant = instant_of(
        {"x": 2.0, **ones("abc")},
        {"k": 3.0},
        rates=lambda m: {"x": -m.c},
        equations=lambda m: [(m.b - 4 * m.c, 1.0), (m.a, m.k * m.x), (m.a**2, m.b / 2)],
    )
    dae = compile_instant(instant)
    assert dae.unknown_names == ["x"]
    assert solved(dae) == pytest.approx({"x": 2, "k": 3, "a": 6, "b": 72, "c": 71 / 4})
    assert dae.state_matrix(dae.point(dae.guess, dae.defaults))[0, 0] == pytest.approx(-18)


def test_a_variable_stays_if_it_is_nonlinear_or_its_coefficient_could_vanish():
    instant = instant_of(
        ones("abc"),
        {"k": 2.0},
        equations=lambda m: [(m.a**3, 8.0), (m.k * m.b, m.a), (m.c, m.a + m.b)],
    )
    dae = compile_instant(instant)
    assert dae.algebraics == ["a", "b"]
    assert solved(dae) == pytest.approx({"k": 2, "a": 2, "b": 1, "c": 3})


@pytest.mark.parametrize("preferred", ["mixed", "out", "back"])
def test_a_recycle_is_torn_once_where_that_is_preferred(preferred):
    instant = instant_of(
        ones(["mixed", "out", "back"]),
        {"feed": 3.0},
        equations=lambda m: [(m.mixed, m.feed + m.back), (m.out, m.mixed / 2), (m.back, m.out / 2)],
    )
    instant.tears.add(id(instant.quantities[preferred]))
    dae = compile_instant(instant)
    assert (dae.algebraics, dae.torn.tolist()) == ([preferred], [True])
    assert solved(dae) == pytest.approx({"feed": 3, "mixed": 4, "out": 2, "back": 1})


@settings(max_examples=30)
@given(SEEDS)
def test_a_random_sparse_linear_model_keeps_its_solution(seed):
    random, names = np.random.default_rng(seed), [f"v{k}" for k in range(8)]
    coupling = random.uniform(-1, 1, (8, 8)) * (random.random((8, 8)) < 0.25)
    matrix, right = coupling + np.diag(random.uniform(9, 12, 8)), random.normal(size=8)

    def equations(m):
        for row in random.permutation(8):
            terms = zip(matrix[row].tolist(), map(m.component, names), strict=True)
            yield sum(c * variable for c, variable in terms if c), float(right[row])

    dae = compile_instant(instant_of(ones(names), equations=equations))
    assert len(dae.algebraics) < 8 and dae.torn.all()
    assert list(solved(dae).values()) == pytest.approx(np.linalg.solve(matrix, right), abs=1e-8)


@pytest.mark.parametrize("count", [MOST_DEPENDENCIES, MOST_DEPENDENCIES + 1])
def test_a_sum_of_many_states_stays_so_that_the_jacobian_is_sparse(count):
    names = [f"x{k}" for k in range(count)]
    instant = instant_of(
        ones([*names, "total"]),
        rates=lambda m: {name: m.total - m.component(name) for name in names},
        equations=lambda m: [(m.total, sum(map(m.component, names)))],
    )
    dae = compile_instant(instant)
    assert dae.algebraics == ["total"] * (count > MOST_DEPENDENCIES)
    point = dae.consistent(dae.point(dae.guess, dae.defaults))
    assert dae.state_matrix(point) == pytest.approx(1 - np.eye(count))


def test_the_bounds_of_eliminated_variables_are_kept_and_those_of_aliases_joined():
    instant = instant_of(
        ones(["x", "same", "twice"]),
        rates=lambda m: {"x": -m.x},
        equations=lambda m: [(m.same, m.x), (m.twice, 2 * m.x)],
    )
    m = instant.model
    m.x.bounds, m.same.bounds, m.twice.bounds = (0, 9), (-1, 5), (None, 6)
    instant.positive.add(id(m.same))
    dae = compile_instant(instant)
    assert (dae.lower.tolist(), dae.upper.tolist()) == ([0], [5])
    assert dae.aliases(dae["x"]) == ["x", "same"]
    assert dae.same_quantity("x", "same") and not dae.same_quantity("x", "twice")
    for x, broken in (1, []), (4, ["twice"]), (0, ["x"]):
        point = dae.point(np.array([x], dtype=float), dae.defaults)
        assert [violation.name for violation in dae.violations(point)] == broken


def test_an_equation_that_fixes_a_state_is_diagnosed_as_a_high_index():
    instant = instant_of(
        ones("xu"), rates=lambda m: {"x": m.u - m.x}, equations=lambda m: [(pyo.exp(m.x), 2.0)]
    )
    with pytest.raises(StructureError, match="index is above 1: equation 0 constrains the state x"):
        compile_instant(instant)


def test_a_missing_specification_is_named_at_the_start_of_a_long_chain():
    names = [f"v{k}" for k in range(3000)]

    def equations(m):
        chain = [m.component(name) for name in names]
        return [(after, 2 * before) for before, after in zip(chain, chain[1:], strict=False)]

    with pytest.raises(StructureError, match=r"1 specification.*nothing determines v0\."):
        compile_instant(instant_of(ones(names), equations=equations))


@settings(max_examples=30)
@given(SEEDS, st.lists(st.integers(1, 5), max_size=5))
def test_loops_in_series_take_one_tear_each(seed, lengths):
    nodes, needs, loops = iter(np.random.default_rng(seed).permutation(25).tolist()), {}, []
    for length in lengths:
        loop = [next(nodes) for _ in range(length)]
        upstream = loops[-1] if loops else []
        needs |= {node: [loop[k - 1], *upstream] for k, node in enumerate(loop)}
        loops.append(loop)
    torn, order = tear(needs)
    assert [len(set(loop) & set(torn)) for loop in loops] == [1] * len(loops)
    assert all(set(needs[node]) <= {*torn, *order[:k]} for k, node in enumerate(order))
