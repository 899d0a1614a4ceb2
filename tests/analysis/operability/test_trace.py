import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import rsr_pyomo as rsr
from models import cstr_level, ethylbenzene, first_order, second_order
from tests.analysis.textbook import bratu, brusselator, cubic, kinds, ode


@pytest.fixture(scope="module")
def total_recycle():
    return first_order.build().copy({"alpha": 1})


@pytest.fixture(scope="module")
def cooled():
    return rsr.trace(cstr_level.build(), "T_c", (290, 320))


@pytest.fixture(scope="module")
def alkylation():
    return ethylbenzene.build()


@pytest.mark.parametrize("b", [3.0, 0.1, 1e-2, 1e-3])
@pytest.mark.parametrize("span", [(-5, 5), (40, -3)])
def test_both_folds_are_found_however_narrow_the_hysteresis(b, span):
    result = rsr.trace(cubic(b=b), "a", span)
    assert kinds(result) == ["fold", "fold"]
    edge = 2 * (b / 3) ** 1.5
    assert sorted(point["a"] for point in result.points) == approx([-edge, edge], abs=1e-9)
    assert [abs(point["x"]) for point in result.points] == approx([(b / 3) ** 0.5] * 2, abs=1e-6)
    clear = np.abs(3 * result["x"] ** 2 - b) > 1e-6 * b
    assert (result.stable == (3 * result["x"] ** 2 > b))[clear].all()


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_folds_do_not_depend_on_units(size):
    plant = ode(lambda x, a: [a / size + 3 * x / size - (x / size) ** 3], {"x": -size}, a=0.0)
    result = rsr.trace(plant, "a", (-5 * size, 5 * size))
    assert [point["a"] / size for point in result.points] == approx([2, -2])


def test_hopf_point_of_the_brusselator():
    (point,) = rsr.trace(brusselator(), "b", (0.5, 6)).points
    assert (point.kind, point["b"]) == ("hopf", approx(3.25, abs=1e-8))
    assert point.eigenvalues == approx([1.5j, -1.5j], abs=1e-7)


def test_two_hopf_points_within_one_usual_step():
    def rates(x, y, a):
        growth = 1e-4 - (a - 3) ** 2
        return [growth * x - 20 * y, 20 * x + growth * y]

    result = rsr.trace(ode(rates, {"x": 0.0, "y": 0.0}, a=0.0), "a", (-4, 10))
    assert kinds(result) == ["hopf", "hopf"]
    assert [point["a"] for point in result.points] == approx([2.99, 3.01], abs=1e-6)


@pytest.mark.parametrize(
    "rates",
    [lambda x, y, a: [y, x + a * y], lambda x, y, a: [(2 + a) * y, -x]],
    ids=["neutral saddle", "centre"],
)
def test_a_zero_trace_alone_is_no_hopf_point(rates):
    assert rsr.trace(ode(rates, {"x": 0.0, "y": 0.0}, a=0.0), "a", (-1, 1)).points == []


def test_pitchfork_and_its_branches():
    plant = ode(lambda x, a: [(a - 0.3) * x - x**3], {"x": 0.0}, a=-1.0)
    trivial = rsr.trace(plant, "a", (-1, 1))
    assert kinds(trivial) == ["branch"] and not trivial["x"].any()
    whole = rsr.trace(plant, "a", (-1, 1), all_branches=True)
    assert kinds(whole) == ["branch"]
    assert whole.points[0]["a"] == approx(0.3, abs=1e-7)
    states = sorted((state["x"], state.stable) for state in whole.at(0.55))
    assert states == [(approx(-0.5), True), (approx(0), False), (approx(0.5), True)]


def test_switching_reaches_a_loop_that_no_search_meets():
    plant = ode(lambda x, a: [x * (0.01 - (a - 0.7) ** 2 - (x - 0.06) ** 2)], {"x": 0.0}, a=0.0)
    result = rsr.trace(plant, "a", (0, 2), all_branches=True)
    found = sorted((point.kind, point["a"]) for point in result.points)
    expected = [("branch", 0.62), ("branch", 0.78), ("fold", 0.6), ("fold", 0.8)]
    assert found == [(kind, approx(a, abs=1e-6)) for kind, a in expected]
    assert "closes on itself" in result.stopped


def test_lorenz_system():
    plant = ode(
        lambda x, y, z, r: [10 * (y - x), x * (r - z) - y, x * y - 8 / 3 * z],
        dict.fromkeys("xyz", 0.0),
        r=0.5,
    )
    result = rsr.trace(plant, "r", (0.5, 30), all_branches=True)
    assert kinds(result) == ["branch", "hopf", "hopf"]
    assert [point["r"] for point in result.points] == approx([1, 470 / 19, 470 / 19], abs=1e-6)


@pytest.mark.parametrize("flaw", [1e-3, 1e-5, 1e-7])
def test_no_jump_across_an_imperfect_pitchfork(flaw):
    result = rsr.trace(ode(lambda x, a: [flaw + a * x - x**3], {"x": 0.0}, a=-1.0), "a", (-1, 1))
    assert result.points == [] and result.stable.all()
    assert result.end["x"] == approx(1, abs=1e-3)


def test_fold_at_a_kink():
    plant = ode(lambda x, a: [a - abs(x)], {"x": 1.0}, a=1.0)
    result = rsr.trace(plant, "a", (1, -1))
    assert kinds(result) == ["fold"] and result.points[0]["a"] == approx(0, abs=1e-6)
    assert result.end["x"] == approx(-1)


def test_sparse_model_without_states():
    result = rsr.trace(bratu(300), "a", (0.5, 4))
    assert kinds(result) == ["fold"] and result.points[0]["a"] == approx(3.51383, abs=1e-4)
    assert set(result.stable) == {None}
    assert "turned back" in result.stopped


def test_cooled_reactor_has_two_folds_and_one_hopf_point(cooled):
    assert kinds(cooled) == ["fold", "fold", "hopf"]
    found = [(point["T_c"], point["T"]) for point in cooled.points]
    expected = [(303.2468, 335.6859), (298.0097, 360.6800), (306.1279, 379.7291)]
    assert np.array(found) == approx(np.array(expected), abs=1e-4)
    assert cooled.points[2].eigenvalues.imag.max() == approx(3.72124, abs=1e-5)
    assert [state.stable for state in cooled.at(305)] == [False]
    assert [state["T"] for state in cooled.at(300)] == approx([324.49661, 349.99405, 370.02551])
    assert [state["c_A"] for state in cooled.at("36.85 degC")] == approx([0.098633], abs=1e-6)


def test_tracing_a_target_unfolds_the_curve():
    plant = cstr_level.build()
    plant.specify("T", 320, free="T_c")
    result = rsr.trace(plant, "T", (315, 390))
    assert kinds(result) == ["hopf"] and result.points[0]["T_c"] == approx(306.1279, abs=1e-4)
    assert result["T"][~result.stable].min() == approx(335.6859, abs=1e-4)


def test_total_recycle_follows_its_closed_form(total_recycle):
    result = rsr.trace(total_recycle, "Da", (1.01, 1000))
    assert result["x_A"] == approx(1 - 1 / result["Da"], abs=1e-9)
    assert result["Da"][[0, -1]].tolist() == [1.01, 1000] and result.stable.all()


@pytest.mark.parametrize(("name", "span"), [("Da", (4, 0.5)), ("f", (1, 3))])
def test_unbounded_recycle_ends_the_trace_with_its_points(total_recycle, name, span):
    result = rsr.trace(total_recycle, name, span)
    assert "recycle.total grows without bound" in result.stopped
    assert result.end["Da"] / result.end["f"] == approx(1, abs=1e-5)
    assert result.points == [] and result[name][0] == span[0]


def test_large_growth_with_the_parameter_is_no_runaway():
    result = rsr.trace(ode(lambda x, a: [a**2 - x], {"x": 1.0}, a=1.0), "a", (1, 1e5))
    assert result.end["x"] == approx(1e10)


def test_ethylbenzene_fold_then_a_vanishing_phase(alkylation):
    plant = alkylation.copy({"sigma2": 0.01})
    result = rsr.trace(plant, "F2", (15, 10))
    assert kinds(result) == ["fold"] and result.points[0]["F2"] == approx(10.8509, abs=1e-4)
    assert "flash.vapour.total vanishes" in result.stopped
    assert result.end["flash.liquid_sum"] == approx(result.end["flash.vapour_sum"], abs=1e-6)
    beyond = rsr.trace(plant, "F2", (15, 10), stop_at_zero_flow=False)
    assert "flow[E] runs out" in beyond.stopped
    assert beyond.end["f_E"] == approx(1.09945, abs=1e-5)


def test_a_phase_that_appears_does_not_end_the_trace(alkylation):
    result = rsr.trace(alkylation, "F2", (9.17, 10.27))
    assert result["flash.vapour.total"][0] == approx(0, abs=1e-12)
    assert result.end["flash.vapour.total"] == approx(23.87402, abs=1e-5)


def test_a_bound_ends_the_trace():
    plant = ode(lambda x, a: [a**3 - x], {"x": 0.5}, {"x": (None, 8)}, a=1.0)
    result = rsr.trace(plant, "a", (1, 5))
    assert result.stopped == "x reaches its bound of 8 at a = 2"


def test_a_trace_that_stalls_says_so_and_keeps_its_points():
    result = rsr.trace(ode(lambda x, a: [pyo.sqrt(a) - x], {"x": 1.0}, a=1.0), "a", (1, -1))
    assert "undefined" in result.stopped and result.end["a"] == approx(0, abs=1e-4)
    assert result["x"] ** 2 == approx(result["a"], abs=1e-8)


def test_a_start_without_a_steady_state_says_where_they_end():
    with pytest.raises(rsr.SolveError, match=r"as far as Da = 6.39521 \(fold\)"):
        rsr.trace(second_order.build(stage=1), "Da", (1, 30))


def test_start_chooses_the_branch():
    result = rsr.trace(cubic(b=3.0), "a", (0, 5), start={"x": 0.1})
    assert not result.stable[0] and result.points[0]["a"] == approx(2)


def test_a_trace_can_start_at_a_fold():
    fold = rsr.trace(cubic(b=3.0), "a", (0, 5), start={"x": -2}).points[0]
    result = rsr.trace(cubic(b=3.0), "a", (fold["a"], 0), start=fold)
    assert result["x"][0] == approx(-1) and result.end["a"] == 0


def test_a_model_that_is_explicit():
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var()
    m.rule = pyo.Constraint(expr=m.x == 2 * m.a)
    result = rsr.trace(m, "a", (0, 1))
    assert result["x"] == approx(2 * result["a"]) and "no effect" not in result.stopped
    assert result.plot().axes[0].get_ylabel() == "x"


def test_a_parameter_without_effect(total_recycle):
    plant = total_recycle.copy()
    plant.parameter("colour", 1)
    result = rsr.trace(plant, "colour", (0, 1))
    assert "colour has no effect" in result.stopped and result["S"] == approx(2)


@pytest.mark.parametrize(
    ("name", "span", "message"),
    [
        ("Da", (2, 2), "empty"),
        ("Da", 2, "pair"),
        ("Da", (2, None), "pair"),
        ("Da", (2, np.inf), "finite"),
        ("Da", (2, np.nan), "finite"),
        ("alpha", (0, 2), "at most 1"),
        ("da", (2, 3), "Did you mean 'Da'"),
        ("x_A", (0.2, 0.3), "result, not a parameter"),
    ],
)
def test_bad_input(total_recycle, name, span, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.trace(total_recycle, name, span)


def test_result_travels_tabulates_and_plots(cooled):
    twin = pickle.loads(pickle.dumps(cooled))
    assert len(twin.at(300)) == 3 and "hopf" in repr(twin) and "hopf" in twin._repr_html_()
    assert list(twin.to_pandas("T")) == ["T_c", "T", "stable", "branch"]
    (panel,) = twin.plot("T").axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("T_c (K)", "T (K)")
    cold, between, hot = panel.lines[:3]
    assert [line.get_linestyle() for line in (cold, between, hot)] == ["-", "--", "-"]
    assert between.get_xdata()[[0, -1]] == approx([303.2468, 306.1279], abs=1e-4)
    with pytest.raises(rsr.InputError, match="outside"):
        twin.at(400)
