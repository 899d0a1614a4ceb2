import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import rsr_pyomo as rsr
from models import cstr_level, ethylbenzene, first_order, second_order
from tests.analysis.textbook import bratu, ode


@pytest.fixture(scope="module")
def threefold():
    return second_order.build().copy({"Da": 10, "f_B": 1.1, "alpha": 0.999, "beta": 0.9})


def conversions(Da, f_B, alpha, beta):
    """The physical roots of the cubic in the extent, e S² = Da s_A s_B."""
    e = np.polynomial.Polynomial([0, 1])
    s_A, s_B = (1 - e) / (1 - alpha), (f_B - e) / (1 - beta)
    roots = (e * (s_A + s_B + e) ** 2 - Da * s_A * s_B).roots()
    extents = [root.real for root in roots if not root.imag and 0 < root.real < min(1, f_B)]
    return sorted(extent / (extent + s_A(extent)) for extent in extents)


def test_three_states_sorted_with_stability(threefold):
    states = pickle.loads(pickle.dumps(rsr.steady_states(threefold)))
    assert [state["x_A"] for state in states] == approx([0.000122, 0.146024, 0.568572], abs=1e-6)
    assert states.to_pandas("x_A")["stable"].tolist() == [True, False, True]
    assert "no proof" in repr(states) and "no proof" in states._repr_html_()


@pytest.mark.parametrize("seed", range(6))
def test_every_root_of_the_cubic_is_found(threefold, seed):
    random = np.random.default_rng(seed)
    values = {
        "Da": random.uniform(6, 16),
        "f_B": random.uniform(1.02, 1.3),
        "alpha": 1 - 10 ** random.uniform(-5, -2.5),
        "beta": random.uniform(0.7, 0.95),
    }
    states = rsr.steady_states(threefold.copy(values))
    assert [state["x_A"] for state in states] == approx(conversions(**values), rel=1e-5)


def test_two_states_just_beside_a_fold():
    plant = second_order.build(stage=1).copy({"m_B": 2, "Da": 8 + 1e-6})
    assert [state["x_A"] for state in rsr.steady_states(plant)] == approx([1 / 3] * 2, abs=1e-3)


def test_both_states_of_the_ethylbenzene_plant():
    states = rsr.steady_states(ethylbenzene.build().copy({"sigma2": 0.01, "F2": 10.8864}))
    assert [state["y_E"] for state in states] == approx([1.30047, 0.50411], abs=1e-5)


def test_an_integrator_does_not_count_against_stability():
    states = rsr.steady_states(cstr_level.build())
    assert [(state["c_A"], state.stable) for state in states] == [
        (approx(c_A, abs=1e-6), stable)
        for c_A, stable in [(0.206553, False), (0.501894, False), (0.877825, True)]
    ]


def test_nine_states_of_two_independent_switches():
    plant = ode(lambda x, y: [x - x**3, 4 * y - y**3], {"x": 0.5, "y": 0.5})
    found = [(round(state["x"]), round(state["y"])) for state in rsr.steady_states(plant)]
    assert found == [(x, y) for x in (-1, 0, 1) for y in (-2, 0, 2)]


def test_a_model_without_states():
    assert [state.stable for state in rsr.steady_states(bratu(4))] == [None, None]


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("rsr_pyomo.numerics.continuation.multiplicity.MOST_STATES", 4)
    states = rsr.steady_states(ode(lambda x: [pyo.sin(x)], {"x": 1.0}))
    assert len(states) == 4 and "stopped at 4" in states.method


def test_none_is_an_error_with_the_reason():
    with pytest.raises(rsr.SolveError, match="grows without bound"):
        rsr.steady_states(first_order.build().copy({"alpha": 1, "Da": 0.5}))


def test_another_state_is_chosen_by_any_output(threefold):
    assert rsr.steady_state(threefold).stable
    middle = rsr.steady_state(threefold, start={"x_A": 0.2})
    assert (middle["x_A"], middle.stable) == (approx(0.146024, abs=1e-6), False)
    assert rsr.steady_state(threefold, start=middle)["x_A"] == approx(middle["x_A"])
    with pytest.raises(rsr.InputError, match="only parameters"):
        rsr.steady_state(threefold, start={"Da": 3})
