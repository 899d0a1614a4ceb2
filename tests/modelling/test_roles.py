"""Guesses and sizes come from a quantity's role, and unrelated numbers have no say."""

import numpy as np
import pytest

import rsr_pyomo as rsr
from rsr_pyomo.flowsheet.flowsheet import model_of
from tests.numerics.steady.hard_flowsheets.problem import chain, recycled

REACTION = rsr.Reaction("A -> B", k=rsr.Arrhenius(1e6, E_over_R=4000), heat=-500)
LIQUID = rsr.Chemistry(["A", "B"], density=10, heat_capacity=100, reactions=[REACTION])


def sizes(plant):
    dae = model_of(plant).dae
    return dict(zip(dae.unknown_names, dae.typical.tolist(), strict=True))


def loop(flow=20.0, coolant=50.0):
    jacket = rsr.Jacket(UA=30, coolant=coolant, T_coolant=290, holdup=1)
    reactor = rsr.CSTR(volume=2, jacket=jacket)
    return recycled(LIQUID, rsr.Feed({"A": flow}, T=320), reactor, 3)


def test_sizes_come_from_the_feeds_and_the_vessel():
    found = sizes(loop())
    assert found["reactor.outlet.total"] == 20
    assert (found["reactor.T"], found["reactor.T_jacket"]) == (320, 290)
    tank = chain(LIQUID, feed=rsr.Feed({"A": 1}, T=300), tank=rsr.Tank(volume=7, outflow=0.1))
    assert sizes(tank)["tank.volume"] == 7


def test_unrelated_parameters_change_nothing():
    cluttered = loop(coolant=1e9)
    for number in range(6):
        cluttered.parameter(f"furnace{number}", 1500 + number, unit="K")
        cluttered.parameter(f"river{number}", 1e9, unit="kmol/h")
    cluttered.parameter("sea", 1e9, unit="m3")
    assert sizes(cluttered) == sizes(loop())
    assert np.array_equal(model_of(cluttered).dae.guess, model_of(loop()).dae.guess)


def test_the_other_side_of_an_exchanger_does_not_reach_a_stream():
    plant = rsr.Flowsheet(LIQUID)
    plant.add("exchanger", rsr.HeatExchanger(10))
    plant.connect(plant.add("oil", rsr.Feed({"B": 1e7}, T=900)), "exchanger.hot_in")
    plant.connect(plant.add("feed", rsr.Feed({"A": 2}, T=300)), "exchanger.cold_in")
    reactor, split = plant.add("reactor", rsr.CSTR(volume=1)), rsr.Splitter({"back": 0.5})
    plant.connect("exchanger.cold", reactor, plant.add("split", split))
    plant.connect("split.back", reactor)
    assert sizes(plant)["reactor.outlet.total"] == 2


class Orifice(rsr.Unit):
    def build(self, b):
        inlet = b.inlets["inlet"]
        b.parameter("rating", 1e9, "kPa")
        after, P = b.parameter("P_out", 200, "kPa"), b.variable("P", "kPa", bounds=(0, None))
        b.equation("law", P**2 - after**2 == 1e4 * inlet.total)
        b.outlet("outlet", total=inlet.total, x=inlet.x, T=inlet.T)


def test_a_custom_variable_is_as_large_as_the_parameters_in_its_equation():
    plant = chain(LIQUID, feed=rsr.Feed({"A": 5}, T=300), orifice=Orifice())
    assert sizes(plant) == {"orifice.P": 200}
    assert rsr.steady_state(plant)["orifice.P"] == pytest.approx(300)


@pytest.mark.parametrize(("flow", "size"), [(2e-8, 2e-8), (2e9, 2e9), (45, 20), (0, 20)])
def test_sizes_follow_a_feed_that_is_set_far_from_its_value_as_built(flow, size):
    model = model_of(loop().copy({"feed.flow[A]": flow}))
    dae = model.dae.sized_for(model.p)
    assert dae.typical[dae.unknown_index("reactor.outlet.total")] == pytest.approx(
        size, rel=1e-9, abs=0
    )
    assert dae is model.dae.sized_for(model.p)
