"""The heater, the heat exchanger, the mixer and the tank against closed forms."""

import math

import numpy as np
import pytest

import rsr_pyomo as rsr

WATER = rsr.Chemistry(["W"], heat_capacity=75, density=50)


@pytest.mark.parametrize("cocurrent", [False, True])
def test_exchanger_has_the_textbook_effectiveness(alone, cocurrent):
    feeds = rsr.Feed({"W": 10}, T=380), rsr.Feed({"W": 10}, T=300)
    plant = alone(WATER, rsr.HeatExchanger(900, cocurrent=cocurrent), *feeds)
    for cold in (0.01, 4, 10, 10.00001, 25, 1e6):
        least, most = sorted([750, 75 * cold])
        units, ratio = 900 / least, least / most
        if cocurrent:
            share = -math.expm1(-units * (1 + ratio)) / (1 + ratio)
        elif ratio == 1:
            share = units / (1 + units)
        else:
            decay = math.exp(-units * (1 - ratio))
            share = (1 - decay) / (1 - ratio * decay)
        state = rsr.steady_state(plant.copy({"f2.flow[W]": cold}))
        assert state["u.duty"] == pytest.approx(share * least * 80, rel=1e-8)


def test_feed_effluent_exchange_in_time():
    plant = rsr.Flowsheet(WATER)
    plant.add("feed", rsr.Feed({"W": 10}, T=300))
    plant.add("exchanger", rsr.HeatExchanger(750))  # recovers half of the heat
    plant.add("tank", rsr.Tank(holdup=5, duty=0))
    plant.connect("feed", "exchanger.cold_in")
    plant.connect("exchanger.cold", "tank", "exchanger.hot_in")
    run = rsr.simulate(plant, 3, steps={"tank.duty": 7500})
    assert run["tank.T"] == pytest.approx(320 - 20 * np.exp(-run.time), abs=1e-5)


def test_heater_vaporises(alone, boiling):
    feed = rsr.Feed({"A": 2}, T=300)
    state = rsr.steady_state(alone(boiling, rsr.Heater(T=400, phase="vapour"), feed))
    assert state["u.duty"] == pytest.approx(2 * (136 * 100 + 33900))
    back = rsr.steady_state(alone(boiling, rsr.Heater(duty=state["u.duty"], phase="vapour"), feed))
    assert (back["u.T"], back["u.outlet.vapour"]) == pytest.approx((400, 1))


def test_mixed_vapours_stay_vapour(alone, boiling):
    feeds = (rsr.Feed({"A": 1}, T=T, phase="vapour") for T in (400, 420))
    state = rsr.steady_state(alone(boiling, rsr.Mixer(), *feeds))
    assert (state["u.outlet.T"], state["u.outlet.vapour"]) == pytest.approx((410, 1))


def test_nothing_reacts_in_a_tank_and_it_lags(alone):
    chemistry = rsr.Chemistry(["A", "B"], dilute=True, reactions=[rsr.Reaction("A -> B", k=9)])
    plant = alone(chemistry, rsr.Tank(volume=2), rsr.Feed(c={"A": 1}, total=4))
    run = rsr.simulate(plant, 2, steps={"f1.c[A]": 3})
    assert run["u.c[A]"] == pytest.approx(3 - 2 * np.exp(-2 * run.time), rel=1e-7)


def test_a_tank_drains_by_torricellis_law(alone):
    tank = rsr.Tank(volume=1, area=2, outflow=lambda v: v["u.level"] ** 0.5)
    plant = alone(rsr.Chemistry(["W"], density=50), tank, rsr.Feed({"W": 100}))
    run = rsr.simulate(plant, 6, steps={"f1.flow[W]": 0})
    assert run["u.level"] == pytest.approx((2 - run.time / 4) ** 2, rel=1e-6)
