"""Windows, regions, curves of bifurcations, and margins."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx

import rsr_pyomo as rsr
from models import cstr_level, ethylbenzene, first_order, second_order
from tests.analysis.textbook import bratu, brusselator, cubic, kinds, ode


@pytest.fixture(scope="module")
def total_recycle():
    return first_order.build().copy({"alpha": 1})


@pytest.fixture(scope="module")
def stage_1():
    return second_order.build(stage=1)


def edges(window):
    return [(edge.value, edge.cause) for interval in window.intervals for edge in interval]


def test_limits_are_edges(total_recycle):
    limits = {"S": (None, 5), "x_A": (0, 0.8)}
    window = pickle.loads(
        pickle.dumps(rsr.operating_window(total_recycle, "Da", (1.1, 10), limits=limits))
    )
    assert edges(window) == [(approx(1.25), "S <= 5"), (approx(5), "x_A <= 0.8")]
    assert window.intervals[0].low.state["S"] == approx(5)
    assert 2 in window and 1.2 not in window
    assert window.to_pandas()["low_cause"].tolist() == ["S <= 5"]
    assert [text.get_text() for text in window.plot().axes[0].texts] == ["S <= 5", "x_A <= 0.8"]


def test_a_window_narrower_than_a_step(total_recycle):
    window = rsr.operating_window(total_recycle, "Da", (1.1, 10), limits={"x_A": (0.5, 0.5001)})
    assert [value for value, _ in edges(window)] == approx([2, 1 / 0.4999])


def test_unbounded_recycle_is_an_edge(total_recycle):
    low, high = edges(rsr.operating_window(total_recycle, "Da", (0.5, 10)))
    assert low == (approx(1, abs=1e-5), "recycle.total grows without bound")
    assert high == (10, "end of the range")


def test_a_component_that_runs_out_is_an_edge():
    plant = ethylbenzene.build(stage=1).copy({"beta": 0.5, "y_E": 0.5})
    value, cause = edges(rsr.operating_window(plant, "Da", (1, 50)))[1]
    assert value == approx(16.69582, abs=1e-5) and cause.endswith("flow[E] runs out")


def test_a_gap_between_a_fold_and_a_hopf_point():
    assert edges(rsr.operating_window(cstr_level.build(), "T_c", (290, 320)))[1:3] == [
        (approx(303.2468, abs=1e-4), "fold"),
        (approx(306.1279, abs=1e-4), "Hopf point"),
    ]


def test_branches_that_exchange_stability_make_one_window():
    plant = ode(lambda x, a: [x * (a - x)], {"x": 0.0}, a=-1.0)
    assert [value for value, _ in edges(rsr.operating_window(plant, "a", (-1, 1)))] == [-1, 1]


def test_without_states_stability_is_not_required():
    window = rsr.operating_window(bratu(1), "a", (1, 5))
    assert edges(window)[1] == (approx(8 / math.e), "fold") and "unknown" in repr(window)


def test_an_empty_window_says_why(total_recycle):
    window = rsr.operating_window(total_recycle, "Da", (1.5, 3), limits={"S": (10, None)})
    assert window.to_pandas().empty and "meets the limits" in repr(window)


def test_region_of_the_first_order_loop(total_recycle):
    spans = {"f": (0.5, 3), "Da": (3.2, 4.5)}
    region = rsr.operating_region(total_recycle, spans, limits={"S": (None, 12)}, slices=3)
    table = pickle.loads(pickle.dumps(region)).to_pandas()
    assert table["high"].to_numpy() == approx(np.minimum(12 * table["Da"] / (12 + table["Da"]), 3))
    corner = table.groupby("high_cause")["Da"]
    assert 3.9 < corner.max()["S <= 12"] < 4 < corner.min()["end of the range"] < 4.1
    assert "S <= 12" in [text.get_text() for text in region.plot().legends[0].texts]


@pytest.mark.parametrize("name", ["low", "high"])
def test_a_region_keeps_a_parameter_that_is_named_like_an_edge(name):
    plant = rsr.Flowsheet(rsr.Chemistry(["A"], density=10))
    flow = plant.parameter("flow", 1) * plant.parameter(name, 1)
    plant.connect(plant.add("feed", rsr.Feed({"A": flow})), plant.add("tank", rsr.CSTR(volume=1)))
    spans, limits = {"flow": (1, 9), name: (1, 2)}, {"tank.outlet.total": (None, 6)}
    table = rsr.operating_region(plant, spans, limits=limits, slices=2).to_pandas()
    assert table[f"{name} (parameter)"].tolist() == [1, 2]
    assert table[["low", "high"]].to_numpy() == approx(np.array([[1, 6], [1, 3]]))


def test_fold_curve_with_a_cusp():
    curves = rsr.trace_bifurcations(cubic(), {"a": (-1, 1.5), "b": (-1, 2)})
    assert 27 * curves["a"] ** 2 == approx(4 * curves["b"] ** 3, abs=1e-9)
    assert kinds(curves) == ["cusp"] and set(curves.branch) == {0}
    assert [curves.points[0][name] for name in "abx"] == approx([0, 0, 0], abs=1e-6)
    assert curves["a"].min() == -1 and curves["b"].max() == 2


def test_hopf_curve():
    curves = rsr.trace_bifurcations(brusselator(), {"b": (0.5, 6), "a": (0.3, 2)})
    assert curves["b"] == approx(1 + curves["a"] ** 2, abs=1e-8)
    assert set(curves.to_pandas()["kind"]) == {"hopf"}
    assert sorted(curves["a"][[0, -1]]) == [0.3, 2]


def test_hopf_curve_ends_on_the_fold_curve():
    plant = ode(lambda x, y, a, b: [y, a + b * x + x**2 - x * y], {"x": -1.0, "y": 0.0}, a=-1, b=-1)
    curves = pickle.loads(
        pickle.dumps(rsr.trace_bifurcations(plant, {"a": (-1, 1), "b": (-1.5, 1)}))
    )
    folds = curves.kind == "fold"
    assert 4 * curves["a"][folds] == approx(curves["b"][folds] ** 2, abs=1e-8)
    assert kinds(curves) == ["bogdanov-takens"]
    assert [curves.points[0][name] for name in "ab"] == approx([0, 0], abs=1e-6)
    assert len(curves.plot().axes[0].lines) == 3


def test_no_bifurcation_is_an_answer():
    curves = rsr.trace_bifurcations(cubic(b=-1.0), {"a": (-1, 1), "b": (-2, -1)})
    assert curves.to_pandas().empty and "no fold or Hopf point" in repr(curves)


def test_margin_is_to_the_nearest_fold(stage_1, total_recycle):
    margin = rsr.fold_margin(stage_1, "Da")
    assert float(margin) == approx(1 - 6.39521 / 15) and "fall by 57.37 %" in repr(margin)
    assert margin.fold["x_A"] == approx(0.27248, abs=1e-5)
    assert rsr.fold_margin(cubic(a=-1.6, b=3.0), "a", start={"x": 0.6}).value == approx(0.25)
    none = rsr.fold_margin(total_recycle, "Da")
    assert (none.value, none.fold) == (math.inf, None) and "without bound" in repr(none)


def test_smallest_reactor_with_a_margin(stage_1):
    best = rsr.optimize(stage_1, minimize="Da", free={"Da": (1, 30)}, margin={"Da": 0.2})
    assert best["Da"] == approx(7.99401, abs=1e-5) and best.stable


@pytest.mark.parametrize(
    ("free", "margin", "expected"),
    [
        ({"m_B": (1.01, 4)}, {"Da": 0.2}, {"m_B": 1.5, "Da": 15}),
        ({"Da": (1, 30), "m_B": (1.1, 4)}, {"Da": 0.2, "m_B": 0.5}, {"Da": 8, "m_B": 4}),
        ({"Da": (10, 30)}, {"Da": 0.2}, {"Da": 10}),
    ],
)
def test_the_fold_moves_with_the_design(stage_1, free, margin, expected):
    best = rsr.optimize(stage_1, minimize=next(iter(free)), free=free, margin=margin)
    assert {name: best[name] for name in expected} == approx(expected, rel=1e-6)


def test_a_margin_out_of_reach_fails(stage_1):
    with pytest.raises(rsr.SolveError, match="with this margin"):
        rsr.optimize(stage_1, minimize="Da", free={"Da": (1, 7)}, margin={"Da": 0.2})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: rsr.operating_window(p, "Da", (2, 3), limits={"S": (5, 1)}), "reversed"),
        (lambda p: rsr.operating_window(p, "Da", (2, 3), limits={"s": (1, 5)}), "Did you mean"),
        (lambda p: rsr.operating_window(p, "Da", (2, 3), limits=["S"]), "limits must"),
        (lambda p: rsr.operating_region(p, {"Da": (2, 3)}), "two parameters"),
        (lambda p: rsr.operating_region(p, {"Da": (2, 3), "f": (0, 1)}, slices=1), "at least 2"),
        (
            lambda p: rsr.trace_bifurcations(p, {"alpha": (0, 1), "separator.recovery[A]": (0, 1)}),
            "same parameter",
        ),
        (lambda p: rsr.fold_margin(p, "beta"), "no relative margin"),
        (
            lambda p: rsr.optimize(p, minimize="S", free={"Da": (2, 3)}, margin=0.2),
            "margin must be a dictionary",
        ),
        (lambda p: rsr.optimize(p, minimize="S", free={"Da": (2, 3)}, margin={"Da": 20}), "share"),
    ],
)
def test_bad_input(total_recycle, call, message):
    with pytest.raises(rsr.InputError, match=message):
        call(total_recycle)
