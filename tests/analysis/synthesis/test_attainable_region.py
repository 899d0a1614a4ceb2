import pickle

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import rsr_pyomo as rsr
from models import reversible

R = rsr.Reaction


def dilute(*reactions):
    return rsr.Chemistry(["A", "B", "C"], dilute=True, reactions=reactions)


def peak(region, reactor):
    return region.curves.query("from_feed and reactor == @reactor")["B"].max()


@pytest.fixture(scope="module")
def van_de_vusse():
    chemistry = dilute(R("A -> B", k=1), R("B -> C", k=1), R("2 A ->", k=10))
    return pickle.loads(pickle.dumps(rsr.attainable_region(chemistry, {"A": 1}, ("A", "B"))))


def test_van_de_vusse_check_values(van_de_vusse):
    best = van_de_vusse.maximum("B")
    assert (peak(van_de_vusse, "CSTR"), peak(van_de_vusse, "PFR"), best["B"]) == pytest.approx(
        (0.089564, 0.077727, 0.097642), abs=1e-6
    )
    route = best.to_pandas()
    assert route["kind"].tolist() == ["feed", "CSTR", "PFR"]
    assert route["residence_time"].tolist() == pytest.approx([0, 0.63451, 0.21168], abs=1e-5)
    assert van_de_vusse.complete and not van_de_vusse.projected
    assert "feed -> CSTR (tau = 0.63451) -> PFR" in repr(van_de_vusse)


def test_no_random_train_leaves_the_region(van_de_vusse):
    random = np.random.default_rng(0)
    made = [np.array([1.0, 0.0])]
    for _ in range(60):
        first, second = (made[k] for k in random.integers(len(made), size=2))
        share, tau = random.choice([1, random.uniform()]), 10 ** random.uniform(-2, 0.3)
        a, b = share * first + (1 - share) * second
        if random.uniform() < 0.5:
            a = brentq(lambda c, a=a, tau=tau: a - c - tau * (c + 20 * c**2), 0, 1)
            made.append(np.array([a, (b + tau * a) / (1 + tau)]))
        else:
            slope = lambda _, c: [-c[0] - 20 * c[0] ** 2, c[0] - c[1]]  # noqa: E731
            made.append(solve_ivp(slope, (0, tau), [a, b], rtol=1e-8, atol=1e-10).y[:, -1])
    assert all(van_de_vusse.contains({"A": a, "B": b}) for a, b in made)
    assert not van_de_vusse.contains({"A": 0.1, "B": 0.0978})
    assert not van_de_vusse.contains({"A": 0.6, "B": 0.05})


@pytest.mark.parametrize("point, last", [((0.6, 0.05), "mixer"), ((0.15, 0.1), "PFR")])
def test_a_route_built_as_a_plant_makes_its_point(van_de_vusse, point, last):
    route = van_de_vusse.route(dict(zip("AB", point, strict=True)))
    assert route.to_pandas()["kind"].iloc[-1] == last
    assert route["A"] == pytest.approx(point[0], abs=0.07)
    state = rsr.steady_state(route.to_flowsheet("2 L/s"))
    made = [state[f"product.{name}"] for name in ("c[A]", "c[B]", "total")]
    assert made == pytest.approx([route["A"], route["B"], 7.2], rel=1e-4)


def test_a_plant_lends_its_parameter_values():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B", "C"], reactions=[R("A -> B", k=1)]))
    plant.add("r2", R("B -> C", k=plant.parameter("kappa", 5)))
    plant.set({"kappa": 0.1})
    region = rsr.attainable_region(plant, {"A": 3}, ("A", "B"))
    best = region.maximum("B")
    assert (best["B"], best["tau"]) == pytest.approx((0.1 ** (1 / 9), np.log(10) / 0.9), abs=1e-5)
    assert peak(region, "CSTR") == pytest.approx((1 + 0.1**0.5) ** -2, abs=1e-8)


def test_an_isola_is_found_where_the_feed_does_not_react():
    region = rsr.attainable_region(
        dilute(R("A + 2 B -> 3 B", k=1), R("B -> C", k=0.05)), {"A": 1}, ("A", "B")
    )
    isola = region.curves.query("reactor == 'CSTR' and B > 0")
    folds = np.sort(np.roots([0.01, 0.4 - 1, 4]))  # where tau = 4 (1 + k2 tau)^2
    assert [isola["tau"].min(), isola["tau"].max()] == pytest.approx(folds, rel=1e-4)
    assert set(isola["stable"]) == {True, False}
    assert region.maximum("B")["B"] > 1.3 * isola["B"].max()


def test_a_liquid_that_shrinks_and_a_third_concentration_that_matters():
    reactions = [R("A -> B", k=1), R("B <=> C", k=1, k_reverse=0.1), R("2 A -> D", k=1)]
    chemistry = rsr.Chemistry(list("ABCD"), molar_volume=[0.1, 0.1, 0.1, 0.12], reactions=reactions)
    region = rsr.attainable_region(chemistry, {"A": 1}, ("A", "B"))
    best = region.maximum("B")
    plant = best.to_flowsheet(2)
    state = rsr.steady_state(plant)
    assert region.projected
    assert state["product.flow[B]"] == pytest.approx(2 * best["B"], rel=1e-5)
    assert state["cstr1.volume"] + state["pfr1.volume"] == pytest.approx(2 * best["tau"])
    assert state["feed1.outlet.total"] > 2.2 * 10


def test_a_reactant_that_runs_out():
    reactions = R("A -> B", k=1, orders={"A": 0.5}), R("A -> C", k=0.3, orders={"A": 0.2})
    best = rsr.attainable_region(dilute(*reactions), {"A": 1}, ("A", "B")).maximum("B")
    assert best["B"] == pytest.approx(quad(lambda a: 1 / (1 + 0.3 * a**-0.3), 0, 1)[0], rel=1e-4)


def test_least_volume_of_adiabatic_reactors():
    region = rsr.attainable_region(
        reversible.build(), {"A": 1}, ("B", "tau"), T=300, adiabatic=True, longest="12 s"
    )
    route = region.route({"B": 0.3, "tau": 0.3 / 13.27918})
    table = route.to_pandas()
    assert (route["B"], route["tau"], route["T"]) == pytest.approx((0.3, 0.3 / 13.27918, 360))
    assert table["A"]["cstr1"] == pytest.approx(0.360385, abs=1e-5)  # the rest goes round it
    assert region.contains({"B": 0.5, "tau": 9}) and not region.contains({"B": 0.5, "tau": 0.037})
    assert len(region.plot().axes) == 1


@pytest.mark.parametrize(
    "chemistry, feed, axes, options, message",
    [
        (dilute(R("A -> B", k=1)), {"A": 1}, ("A", "B"), {}, "only a line"),
        (dilute(R("A -> B", k=1)), {"A": 1}, ("A", "b"), {}, "Did you mean 'B'"),
        (dilute(R("A -> B", k=1)), {"A": 1}, "AB", {}, "two different names"),
        (dilute(R("A -> B", k=1)), {"A": 1}, ("A", "tau"), {}, "longest"),
        (dilute(R("A -> B", k=1)), {"A": -1}, ("A", "B"), {}, "at least 0"),
        (dilute(R("A -> B", k=1)), {}, ("A", "B"), {}, "Nothing reacts"),
        (dilute(R("A -> B", k=1)), {"A": 1}, ("A", "B"), {"adiabatic": True}, "heat_capacity"),
        (dilute(R("A -> B", k=rsr.Arrhenius(1, E_over_R=9))), {"A": 1}, ("A", "B"), {}, "T="),
        (dilute(), {"A": 1}, ("A", "B"), {}, "no reactions"),
        ("A -> B", {"A": 1}, ("A", "B"), {}, "Expected a Chemistry"),
    ],
)
def test_bad_input(chemistry, feed, axes, options, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.attainable_region(chemistry, feed, axes, **options)


@pytest.mark.parametrize("alphas", [(1, 1), (0.2, 1), (1, 0.5), (0.4, 0.7)])
def test_the_recycle_form_meets_its_balances(alphas):
    plant = reversible.build().copy(dict(zip(("alpha_A", "alpha_B"), alphas, strict=True)))
    plant.specify("x_r", 0.3, free="tau")
    state, T = rsr.steady_state(plant), 300 + 200 * 0.7
    psi = 0.3 * alphas[0] + 0.7 * alphas[1]
    x_p, rate = 0.3 * alphas[0] / psi, 1.5e5 * np.exp(-4000 / T) - 3.5e8 * np.exp(-8000 / T)
    expected = [psi, x_p, psi + 0.3 * (1 - alphas[0]), (1 - x_p) / rate]
    assert [state[name] for name in ("psi", "x_p", "x_m", "tau")] == pytest.approx(expected)


@pytest.mark.parametrize("volatility", [1.1, 2.5, 400])
def test_driving_force_with_constant_volatility(volatility):
    force = rsr.driving_force(rsr.Chemistry(list("ABC"), volatility=[volatility, 7, 1]), "A", "C")
    root = volatility**0.5
    assert (force.x, force.maximum) == pytest.approx(
        (1 / (1 + root), (root - 1) / (root + 1)), 1e-5
    )


def test_driving_force_of_benzene_and_ethylbenzene():
    constants = [(15.84, 2755.64, 219.16), (16.04, 3291.66, 213.77)]
    laws = [rsr.Antoine(*row, P_unit="mmHg", T_unit="degC") for row in constants]
    chemistry = rsr.Chemistry(["B", "EB"], vapour_pressure=laws, heat_capacity=150)
    force = rsr.driving_force(chemistry, "B", "EB", P="760 mmHg")
    assert (force.x, force.maximum) == pytest.approx((0.33179, 0.38145), abs=1e-5)
    assert force.feed_stage(30) == 11  # the 20th from the top
    with pytest.raises(rsr.InputError, match="not more volatile"):
        rsr.driving_force(chemistry, "EB", "B")


def test_a_component_named_T_does_not_make_a_region_adiabatic():
    reactions = [R("A -> B", k=1), R("B -> T", k=1)]
    chemistry = rsr.Chemistry(["A", "B", "T"], dilute=True, reactions=reactions)
    route = rsr.attainable_region(chemistry, {"A": 1}, ("A", "B")).route({"A": 0.4, "B": 0})
    assert [route[name] for name in "ABT"] == pytest.approx([0.4, 0, 0.6], abs=1e-4)
