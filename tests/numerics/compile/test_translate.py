import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsr_pyomo.errors import InputError
from rsr_pyomo.numerics.compile.tearing import tear
from rsr_pyomo.numerics.compile.translate import translate

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b / (1 + a**2 + b**2),
    lambda a, b: pyo.exp(-(a**2)) - b,
    lambda a, b: pyo.log(1 + b**2) + pyo.tanh(a),
    lambda a, b: pyo.sqrt(2 + pyo.sin(a)) ** pyo.cos(b),
    lambda a, b: -abs(a) + np.float64(0.5) * b,
    lambda a, b: pyo.Expr_if(a >= b + 0.0123, a, 3 * b),
    lambda a, b: pyo.Expr_if(pyo.inequality(-0.517, a, 0.517), 1, b),
]


def evaluate(expression, model):
    symbols = ca.SX.sym("x", len(model.x))
    form = translate(expression, lambda item: symbols[item.index()], "test", enter_named=True)
    return float(ca.Function("f", [symbols], [form])([item.value for item in model.x.values()]))


@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99)), max_size=8))
def test_translation_equals_pyomos_own_evaluation(steps):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize={0: 0.3, 1: -1.7, 2: 0.9})
    pool = list(model.x.values())
    for operation, pick in steps:
        pool.append(operation(pool[-1], pool[pick % len(pool)]))
    assert evaluate(pool[-1], model) == pytest.approx(pyo.value(pool[-1]), abs=1e-12)


def test_a_deep_expression_needs_no_recursion():
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0], initialize=1.0)
    expression = model.x[0]
    for _ in range(3000):
        expression = pyo.cos(expression)
    assert evaluate(expression, model) == pytest.approx(0.7390851332151607)  # cos(x) = x


def test_what_cannot_be_translated_is_refused_by_name():
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0], initialize=1.0)
    model.table = pyo.ExternalFunction(lambda x: x)
    with pytest.raises(InputError, match="test uses 'floor'"):
        evaluate(pyo.floor(model.x[0]), model)
    with pytest.raises(InputError, match="external function 'table'"):
        evaluate(model.table(model.x[0]), model)


@given(st.dictionaries(st.integers(0, 11), st.lists(st.integers(0, 14), max_size=3, unique=True)))
def test_tearing_leaves_an_order_of_computation(needs):
    torn, order = tear(needs)
    assert sorted(torn + order) == sorted(needs)
    for position, node in enumerate(order):
        assert not set(needs[node]) & set(order[position:])


def test_one_tear_serves_loops_that_share_a_node_and_the_preferred_one_is_taken():
    needs = {0: [3, 4], 1: [0], 2: [1], 3: [2], 4: [2]}
    assert len(tear(needs)[0]) == 1
    assert [tear(needs, [node])[0] for node in (0, 1, 2)] == [[0], [1], [2]]
