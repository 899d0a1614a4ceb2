"""The published tables and check values, and the thesis's closed forms as cross-checks."""

import numpy as np
import pytest
from pytest import approx

import rsr_pyomo as rsr
from models import consecutive, first_order, second_order
from studies import consecutive as case_1
from studies import first_order as chapter_3
from studies import second_order as case_2
from studies.harness import Report


@pytest.fixture(scope="module")
def plants():
    return {
        "first": first_order.build(),
        "consecutive": consecutive.build(),
        "held": second_order.build(stage=1),
        "fed": second_order.build(),
    }


@pytest.mark.parametrize(
    ("part", "plant"),
    [
        (chapter_3.responses, "first"),
        (chapter_3.tables, "first"),
        (case_1.stage_2, "consecutive"),
        (case_1.table, "consecutive"),
        (case_2.folds, "held"),
        (case_2.feed_ratio, "fed"),
        (case_2.table, "fed"),
    ],
)
def test_check_values(part, plant, plants, tmp_path, monkeypatch):
    report = Report("part", tmp_path)
    monkeypatch.setattr(report, "figure", lambda *_: None)  # drawing takes most of the time
    part(report, plants[plant])
    assert report.verdicts and report.failures == []


@pytest.mark.parametrize("Da", [1.01, 1.1, 2, 30, 1000])
def test_total_recycle_solves_without_a_guess(plants, Da):
    state = rsr.steady_state(plants["first"].copy({"Da": Da, "alpha": 1}))
    assert (state["x_A"], state["S"]) == approx((1 - 1 / Da, Da / (Da - 1)), rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_equations_3_8_and_4_6(plants, seed):
    alpha, beta, purge, kappa = np.random.default_rng(seed).uniform(0.05, 0.9, 4)
    values, sigma = {"alpha": alpha, "beta": beta, "purge": purge}, 1 / (1 - purge)
    one = rsr.trace(plants["first"].copy(values), "Da", (0.1, 20))
    x, X = one["x_A"], 1 - one["x_A"]
    assert one["Da"] == approx(
        sigma * x * (sigma - beta * X) / ((sigma - beta) * X * (sigma - alpha * X))
    )
    two = rsr.trace(plants["consecutive"].copy(values | {"kappa": kappa}), "Da", (0.1, 20))
    x, X = two["x_A"], 1 - two["x_A"]
    G = sigma - beta * (1 - two["reactor.extent[r2]"] / two["reactor.inlet.flow[B]"])
    assert two["Da"] == approx(sigma * x * (G + beta * x) / ((sigma - alpha * X) * X * G))


def test_fold_curve_is_equation_4_10(plants):
    curve = rsr.trace_bifurcations(plants["held"].copy({"y_D": 1}), {"Da": (8, 12), "m_B": (2, 3)})
    c = curve["m_B"] + 1
    assert curve["Da"] == approx(4 * c / (curve["m_B"] - 1)) and curve["x_A"] == approx(1 / (1 + c))
    assert sorted(curve["m_B"][[0, -1]]) == approx([2, 3])


def test_equation_4_14_with_solvent_and_purge(plants):
    alpha, beta, sigma, f_B, y_D = 0.9, 0.8, 1.25, 1.2, 2.0
    values = {"alpha": alpha, "beta": beta, "purge": 0.2, "f_B": f_B, "y_D": y_D}
    state = rsr.steady_state(plants["fed"].copy(values))
    Da, w = state["Da"], f_B + y_D * (sigma - beta)
    p, q = sigma - alpha * w, sigma * w - beta
    t, u = (sigma - beta) * (sigma - alpha * f_B), sigma * (sigma - beta) * (f_B - 1)
    cubic = [
        alpha * t * Da - sigma * p**2,
        (alpha * u - sigma * t) * Da + sigma * p * (p - 2 * q),
        sigma * (2 * p * q - q**2 - u * Da),
        sigma * q**2,
    ]
    assert np.polyval(cubic, 1 - state["x_A"]) == approx(0, abs=1e-9)


def test_second_order_case_without_b_and_at_total_recycle(plants):
    assert rsr.steady_state(plants["fed"].copy({"f_B": 0}))["x_A"] == approx(0, abs=1e-12)
    state = rsr.steady_state(plants["fed"].copy({"alpha": 1, "f_B": 1.1}))
    assert state.stable and state["y_B"] == approx(0.1 * 0.98 / 0.02)
    with pytest.raises(rsr.InputError, match="stage"):
        second_order.build(stage=3)
