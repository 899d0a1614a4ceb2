"""Flash, recovery column and distillation column against closed forms."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

import rsr_pyomo as rsr

BINARY = rsr.Chemistry(["A", "B"], volatility=[2.5, 1])
EVEN = rsr.Feed({"A": 5, "B": 5})
ANTOINE = np.array([[13.8, 2500, -50], [13.9, 3000, -55], [14.0, 3400, -60]])
TERNARY = rsr.Chemistry(
    ["A", "B", "C"], heat_capacity=150, vapour_pressure=[rsr.Antoine(*row) for row in ANTOINE]
)


def ratios(T, P):
    return np.exp(ANTOINE[:, 0] - ANTOINE[:, 1] / (T + ANTOINE[:, 2])) / P


def fractions(state, stream):
    return np.array([state[f"{stream}.x[{i}]"] for i in "ABC"])


def test_flash_solves_rachford_rice_and_knows_single_phases(alone):
    plant = alone(TERNARY, rsr.Flash(T=370), rsr.Feed(total=3, x={"A": 1}, T=300))
    random, seen = np.random.default_rng(0), set()
    for _ in range(30):
        z, T, P = random.dirichlet([1, 1, 1]), random.uniform(345, 410), random.uniform(70, 150)
        K = ratios(T, P)
        share = 0 if z @ K <= 1 else 1 if z @ (1 / K) <= 1 else None
        seen.add(share)
        if share is None:
            share = brentq(lambda v, z=z, K=K: z @ ((K - 1) / (1 + v * (K - 1))), 0, 1)
        values = {f"f1.x[{i}]": x for i, x in zip("ABC", z, strict=True)}
        state = rsr.steady_state(plant.copy(values | {"u.T": T, "u.P": P}))
        assert state["u.vapour.total"] == pytest.approx(3 * share, abs=1e-8)
        liquid = z / (1 + share * (K - 1))
        assert fractions(state, "u.liquid") == pytest.approx(liquid / liquid.sum(), abs=1e-8)
    assert seen == {0, 1, None}


@pytest.mark.parametrize("T", [330, 368, 420])
def test_the_specifications_of_a_flash_agree(alone, boiling, T):
    feed = rsr.Feed({"A": 5, "B": 5}, T=340)
    state = rsr.steady_state(alone(boiling, rsr.Flash(T=T), feed))
    others = [rsr.Flash(duty=state["u.duty"]), rsr.Flash(duty=state["u.duty"], holdup=1)]
    if T == 368:
        others.append(rsr.Flash(vapour_fraction=state["u.vapour_fraction"]))
    for flash in others:
        assert rsr.steady_state(alone(boiling, flash, feed))["u.T"] == pytest.approx(T)


def test_a_pure_liquid_boils_at_one_temperature(alone, boiling):
    T = 2727 / (13.78 - np.log(101.325)) + 55.6
    state = rsr.steady_state(alone(boiling, rsr.Flash(duty=33900), rsr.Feed({"A": 4}, T=T)))
    assert (state["u.T"], state["u.vapour.total"]) == pytest.approx((T, 1))


def test_flash_with_constant_volatility(alone):
    state = rsr.steady_state(alone(BINARY, rsr.Flash(vapour_fraction=0.5), EVEN))
    assert state["u.liquid.x[A]"] == pytest.approx(1 / (1 + 2.5**0.5))


def test_a_recovery_column_leaves_at_its_dew_and_bubble_points(alone):
    unit = rsr.ComponentSplitter({"A": 0.95, "B": 0.2}, P=130)
    state = rsr.steady_state(alone(TERNARY, unit, rsr.Feed({"A": 1, "B": 2, "C": 3}, T=300)))
    assert state["u.top.flow[B]"] == pytest.approx(0.4)
    assert fractions(state, "u.top") @ (1 / ratios(state["u.top.T"], 130)) == pytest.approx(1)
    assert fractions(state, "u.bottom") @ ratios(state["u.bottom.T"], 130) == pytest.approx(1)


def test_fenske_at_total_reflux(alone):
    column = rsr.Column(stages=8, feed_stage=4, reflux_ratio=1e6, distillate=4)
    state = rsr.steady_state(alone(BINARY, column, EVEN))
    top, bottom = (state[f"u.{p}.x[A]"] / state[f"u.{p}.x[B]"] for p in ("top", "bottom"))
    assert top / bottom == pytest.approx(2.5**7, rel=1e-4)  # the condenser is no stage


@pytest.mark.parametrize("phase", ["liquid", "vapour"])
def test_column_follows_mccabe_and_thiele(alone, phase):
    column = rsr.Column(stages=9, feed_stage=4, reflux=12, distillate=4)
    state = rsr.steady_state(alone(BINARY, column, rsr.Feed({"A": 5, "B": 5}, phase=phase)))
    boilup = 16 - 10 * (phase == "vapour")
    assert state["u.boilup"] == pytest.approx(boilup)
    top, bottom = state["u.top.x[A]"], state["u.bottom.x[A]"]
    y = top
    for stage in range(8, 0, -1):
        x = y / (2.5 - 1.5 * y)
        assert state[f"u.stage{stage}.x[A]"] == pytest.approx(x)
        y = (12 * x + 4 * top) / 16 if stage > 4 else ((boilup + 6) * x - 6 * bottom) / boilup


FLOWS = {"reflux": 12, "reflux_ratio": 3, "boilup": 16, "distillate": 4, "bottoms": 6}
PAIRS = [pair for pair in itertools.combinations(FLOWS, 2) if pair != ("distillate", "bottoms")]


@pytest.mark.parametrize("holdup", [None, 1])
@pytest.mark.parametrize("pair", PAIRS, ids=" and ".join)
def test_every_pair_of_specifications_gives_the_same_column(alone, pair, holdup):
    column = rsr.Column(stages=3, feed_stage=2, holdup=holdup, **{n: FLOWS[n] for n in pair})
    state = rsr.steady_state(alone(BINARY, column, EVEN))
    for name in ("reflux", "boilup", "distillate", "bottoms"):
        assert state[f"u.{name}"] == pytest.approx(FLOWS[name])
    top, bottom = state["u.top.x[A]"], state["u.bottom.x[A]"]
    assert 4 * top + 6 * bottom == pytest.approx(5)
    assert 22 * top / (2.5 - 1.5 * top) == pytest.approx(
        6 * bottom + 40 * bottom / (1 + 1.5 * bottom)
    )


def test_a_column_built_by_hand_is_the_same(alone, boiling):
    feed = rsr.Feed({"A": 5, "B": 5}, T=360)
    whole = alone(boiling, rsr.Column(stages=4, feed_stage=3, reflux=12, boilup=16, holdup=2), feed)
    parts = rsr.Flowsheet(boiling)
    parts.add("f1", feed)
    parts.add("reboiler", rsr.Reboiler(boilup=16, holdup=2))
    parts.add("lower", rsr.Tray(holdup=2))
    parts.add("upper", rsr.Tray(feed=True, holdup=2))
    parts.add("condenser", rsr.Condenser(reflux=12, holdup=2))
    parts.connect("f1", "upper.feed")
    parts.connect("reboiler.vapour", "lower.vapour_in")
    parts.connect("lower.vapour", "upper.vapour_in")
    parts.connect("upper.vapour", "condenser.liquid", "upper.liquid_in")
    parts.connect("upper.liquid", "lower.liquid_in")
    parts.connect("lower.liquid", "reboiler")
    one, other = (rsr.simulate(plant, 2, steps={"f1.flow[A]": 8}) for plant in (whole, parts))
    assert np.ptp(one["u.top.x[A]"]) > 0.02
    assert other["condenser.top.x[A]"] == pytest.approx(one["u.top.x[A]"], rel=1e-6)
    assert other["reboiler.bottom.T"] == pytest.approx(one["u.bottom.T"], rel=1e-6)
    assert other["reboiler.duty"] == pytest.approx(one["u.stage1.duty"], rel=1e-6)


def test_a_long_column_needs_no_guess(alone, boiling):
    column = rsr.Column(stages=36, feed_stage=18, reflux_ratio=3, distillate=5)
    state = rsr.steady_state(alone(boiling, column, rsr.Feed({"A": 5, "B": 5}, T=360)))
    assert state["u.top.x[A]"] > 0.999
    assert state["u.top.flow[A]"] + state["u.bottom.flow[A]"] == pytest.approx(5, abs=1e-8)


def test_flows_that_are_set_downstream_reach_the_feed(alone):
    splitter = rsr.Splitter(flow={"left": 2, "right": 3}, rest=None)
    state = rsr.steady_state(alone(BINARY, splitter, rsr.Feed(x={"A": 0.2, "B": 0.8})))
    assert (state["f1.outlet.total"], state["u.right.flow[A]"]) == pytest.approx((5, 0.6))


@pytest.mark.parametrize(
    "unit, name",
    [
        (rsr.Column(stages=4, feed_stage=2, reflux=5, distillate=11), "bottom"),
        (rsr.Column(stages=4, feed_stage=2, reflux=5, boilup=3), "distillate|top"),
        (rsr.Splitter(flow={"draw": 11}), "rest"),
    ],
)
def test_more_than_the_feed_cannot_be_drawn(alone, unit, name):
    with pytest.raises(rsr.RsrError, match=name):
        rsr.steady_state(alone(BINARY, unit, EVEN))
