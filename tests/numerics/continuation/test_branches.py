"""Folds, branch points and Hopf points of models for which they have closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsr_pyomo.numerics.compile.elimination import compile_instant
from rsr_pyomo.numerics.continuation.bifurcation_curves import KAPPA, SETTINGS, BifurcationCurves
from rsr_pyomo.numerics.continuation.branches import all_branches, branch_curve
from rsr_pyomo.numerics.steady.system import SteadySystem
from tests.numerics.small_models import instant_of


def system_of(states, parameters, rates):
    instant = instant_of(dict.fromkeys(states, 1.0), dict.fromkeys(parameters, 1.0), rates=rates)
    return SteadySystem.of(compile_instant(instant))


def branches_of(system, w, q, ends):
    """Follow all that connects to the steady state `w`, as the first parameter moves."""
    w, q = np.array(w, dtype=float), np.array(q, dtype=float)
    curve = branch_curve(system, w, q, 0, ends)
    return all_branches(curve, [curve.begin(np.append(w, q[0]))])


def special(branch):
    return [sample for sample in branch.samples if sample.kind]


def continued(system, sample, other, ranges):
    """Follow a special point in both parameters; `other` is the second one's value there."""
    q = np.array([sample.node.parameter, other])
    curves = BifurcationCurves(system, q, dict(enumerate(ranges)), sample.kind)
    curves.add(sample, q)
    ((_, branch),) = curves.branches
    return branch


@pytest.fixture(scope="module")
def cubic():
    return system_of("x", "pa", lambda m: {"x": m.p + m.a * m.x - m.x**3})


@pytest.fixture(scope="module")
def brusselator():
    def rates(m):
        return {"x": m.a - (m.b + 1) * m.x + m.x**2 * m.y, "y": m.b * m.x - m.x**2 * m.y}

    return system_of("xy", "ba", rates)


def test_an_s_curve_is_unstable_between_its_folds(cubic):
    (branch,) = branches_of(cubic, [-3], [-18, 3], (-18, 18))
    assert [fold.kind for fold in special(branch)] == ["fold", "fold"]
    assert np.array([fold.node.u for fold in special(branch)]) == pytest.approx(
        np.array([[-1, 2], [1, -2]]), abs=1e-8
    )
    for node, modes, kind in branch.samples:
        assert modes.eigenvalues == pytest.approx(3 - 3 * node.w**2, abs=1e-9)
        assert modes.stable == (None if kind else abs(node.w[0]) > 1)
    assert (branch.stop.kind, branch.nodes[-1].parameter) == ("range", 18)


def test_the_curve_of_folds_has_its_cusp(cubic):
    (branch,) = branches_of(cubic, [-3], [-18, 3], (-18, 18))
    folds = continued(cubic, special(branch)[0], 3, [(-5, 5), (-1, 4)])
    p, a = np.array([node.u[SETTINGS] for node in folds.nodes]).T
    assert 27 * p**2 == pytest.approx(4 * a**3, abs=1e-7)
    assert p.min() < -3 and p.max() > 3
    (cusp,) = special(folds)
    assert cusp.kind == "cusp" and cusp.node.u[SETTINGS] == pytest.approx([0, 0], abs=1e-8)


def test_a_pitchfork_gives_a_second_branch_and_no_fold():
    system = system_of("x", "p", lambda m: {"x": m.p * m.x - m.x**3})
    trivial, parabola = branches_of(system, [0], [-1], (-1, 1))
    for branch in trivial, parabola:
        (point,) = special(branch)
        assert point.kind == "branch" and point.node.u == pytest.approx([0, 0], abs=1e-5)
    x, p = np.array([node.u for node in parabola.nodes]).T
    assert p == pytest.approx(x**2, abs=1e-8) and (x.min(), x.max()) == pytest.approx((-1, 1))


def test_an_isola_is_followed_once():
    system = system_of("x", "p", lambda m: {"x": 1 - m.x**2 - m.p**2})
    (branch,) = branches_of(system, [1], [0], (-2, 2))
    assert branch.origin.kind == branch.stop.kind == "closed"
    assert [fold.node.parameter for fold in special(branch)] == pytest.approx([1, -1])


def test_a_branch_ends_at_a_bound_of_the_model():
    instant = instant_of({"x": 1.0}, {"p": 0.0}, rates=lambda m: {"x": 0.7 - m.p - m.x})
    instant.model.x.setlb(0)
    (branch,) = branches_of(SteadySystem.of(compile_instant(instant)), [0.7], [0], (0, 2))
    assert tuple(branch.stop) == ("bound", ["x"], 0)
    assert branch.nodes[-1].parameter == pytest.approx(0.7, abs=1e-8)


@settings(max_examples=10)
@given(a=st.floats(0.3, 2.5))
def test_the_brusselator_oscillates_from_b_equal_to_1_plus_a_squared(brusselator, a):
    (branch,) = branches_of(brusselator, [a, 0.5 / a], [0.5, a], (0.5, 9))
    (hopf,) = special(branch)
    assert hopf.kind == "hopf" and hopf.node.parameter == pytest.approx(1 + a**2, rel=1e-8)
    assert hopf.modes.eigenvalues == pytest.approx([1j * a, -1j * a], abs=1e-7)


def test_the_curve_of_hopf_points_carries_their_frequency(brusselator):
    (branch,) = branches_of(brusselator, [1, 0.5], [0.5, 1], (0.5, 9))
    hopfs = continued(brusselator, special(branch)[0], 1, [(0.5, 9), (0.5, 2)])
    b, a = np.array([node.u[SETTINGS] for node in hopfs.nodes]).T
    assert b == pytest.approx(1 + a**2) and (a.min(), a.max()) == pytest.approx((0.5, 2))
    assert [node.u[KAPPA] for node in hopfs.nodes] == pytest.approx(a**2)


def test_hopf_points_end_where_their_frequency_vanishes_and_a_neutral_saddle_is_none():
    system = system_of("xy", "ck", lambda m: {"x": m.y, "y": m.c * m.y - m.k * m.x})
    (saddles,) = branches_of(system, [0, 0], [-1, -1], (-1, 1))
    assert not special(saddles)
    (foci,) = branches_of(system, [0, 0], [-1, 1], (-1, 1))
    (end,) = special(continued(system, special(foci)[0], 1, [(-1, 1), (-1, 2)]))
    assert end.kind == "bogdanov-takens"
    assert end.node.u[SETTINGS] == pytest.approx([0, 0], abs=1e-6)
