"""What a flowsheet is given counts as it was then, in whichever usual form it came."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pint
import pytest
from pyomo.environ import units

import rsr_pyomo as rsr

MISTAKES = {
    r"steady_state\(plant\)\['tank.T'\]": lambda p, h: p["tank.T"],
    r"plant.set\({'tank.volume': 3}\)": lambda p, h: p.__setitem__("tank.volume", 3),
    r"plant.set\({'tank.volume': \.\.\.": lambda p, h: setattr(h["tank"], "volume", 3),
    "would not change the plant": lambda p, h: p.parameters.update({"Da": 3}),
    "Did you mean 'tank.volume'": lambda p, h: p.parameters["Tank.Volume"],
    r"state\['tank.T'\]": lambda p, h: h["tank"].T,
    "<parameter 'Da'>.*'Da'": lambda p, h: p.set({h["Da"]: 3}),
    "'Da'": lambda p, h: p.specify("tank.x[A]", 0.5, free=h["Da"]),
    "parameter": lambda p, h: p.specify("tank.x[A]", 0.5, free=["Da"]),
    r"tank.x\[A\] must be at most 1, not 97": lambda p, h: p.specify("tank.x[A]", 97, free="Da"),
    "True or False": lambda p, h: p.specify("tank.x[A]", 0.5, free="Da", always="no"),
    "Da and r1.k are the same": lambda p, h: p.set({"Da": 1, "r1.k": 2}),
    "r1.k and Da are the same": lambda p, h: rsr.simulate(p, 1, steps={"r1.k": 1, "Da": {1: 2}}),
    "name comes first": lambda p, h: p.add(rsr.Mixer(), "mixer"),
    "tank is in a flowsheet already": lambda p, h: p.add("second", h["tank"]),
    "tank.inlet is an inlet": lambda p, h: p.connect("tank.inlet", "feed"),
    "this row has 2": lambda p, h: p.connect("feed", "tank", "tank", name="recycle"),
    "x.volume cannot follow feed.T": lambda p, h: (
        p.add("x", rsr.CSTR(volume="feed.T")) and rsr.check(connected(p))
    ),
    "tank.volume cannot follow feed.T": lambda p, h: p.link("tank.volume", "feed.T"),
    "a formula takes no units": lambda p, h: p.add("x", rsr.CSTR(volume=h["Da"] * units.L)),
    "kg cannot be converted to m3": lambda p, h: p.set({"tank.volume": 3 * units.kg}),
    "write degC": lambda p, h: p.set({"feed.T": "60 C"}),
    "Write a formula as": lambda p, h: p.add("x", rsr.CSTR(volume="2*Da")),
    r"not array\(\[1, 2": lambda p, h: p.set({"Da": pint.Quantity(np.array([1, 2]), "")}),
    "must be a finite number, not this int": lambda p, h: p.set({"Da": 10**400}),
    r"not 2\*Da": lambda p, h: p.parameter("V", 2 * h["Da"]),
    "limits of V must be a pair": lambda p, h: p.parameter("V", 3, bounds=5),
    "limits of V are reversed": lambda p, h: p.parameter("V", 3, bounds=(5, 1)),
    "unit of V must be text": lambda p, h: p.parameter("V", 3, unit=5),
    r'as v\["Da"\]': lambda p, h: p.output("y", lambda v: v.Da),
    "A formula takes one": lambda p, h: p.output("y", lambda: 1),
    "or NumPy": lambda p, h: p.output("y", lambda v: np.exp(v["tank.T"])),
    "Call it": lambda p, h: rsr.steady_state(build),
    "not this SteadyState": lambda p, h: rsr.simulate(rsr.steady_state(p), 1),
    "SteadyState.load": lambda p, h: rsr.steady_state(p, start="state.json"),
    "run.time": lambda p, h: rsr.simulate(p, 1)["time"],
    "The flowsheet's time: m cannot": lambda p, h: rsr.Flowsheet(time="m"),
    "needs a Chemistry": lambda p, h: rsr.Flowsheet().add("r", rsr.Reaction("A -> B", k=1)),
    "takes a Chemistry": lambda p, h: rsr.Mixer().to_pyomo(p),
}


def build():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"], heat_capacity=100))
    Da = plant.parameter("Da", 3)
    plant.add("r1", rsr.Reaction("A -> B", k=Da, heat=0))
    tank = plant.add("tank", rsr.CSTR(volume=1))
    plant.connect(plant.add("feed", rsr.Feed({"A": 1}, T=300)), tank)
    return plant, {"Da": Da, "tank": tank}


def connected(plant):
    plant.connect("tank", "x")
    return plant


@pytest.fixture(scope="module")
def original():
    plant, handles = build()
    return plant, handles, dict(rsr.steady_state(plant))


@pytest.fixture
def plant(original):
    return original[0].copy()


@pytest.mark.parametrize("message", MISTAKES)
def test_a_slip_is_answered_in_a_line(plant, original, message):
    with pytest.raises(rsr.InputError, match=message) as caught:
        MISTAKES[message](plant, original[1])
    text = str(caught.value)
    assert len(text) < 300 and "\n" not in text and "0x" not in text
    if "x.volume cannot" not in message:  # that one shows only once the plant is whole
        assert dict(rsr.steady_state(plant)) == original[2]


def test_a_lambda_in_a_loop_keeps_its_own_turn(plant):
    for i in "AB":
        plant.output(f"x{i}", lambda v: v[f"tank.x[{i}]"])  # noqa: B023
    plant.parameter("late", 1)  # everything is assembled again
    for twin in (plant, pickle.loads(pickle.dumps(plant))):
        state = rsr.steady_state(twin)
        assert (state["xA"], state["xB"]) == pytest.approx((0.25, 0.75))


def test_later_changes_to_a_scripts_variables_do_not_reach_the_plant(plant):
    script = """
flow, prices, scale = {"A": 1}, [2], 3
def value(amount, times=2):
    return amount * prices[0] if times == 0 else value(amount, times - 1)
plant.add("more", rsr.Feed(flow, T=lambda v: 100 * scale))
plant.output("profit", lambda v: scale * value(v["more.flow[A]"]))
flow["A"], prices[0], scale = 7, 7, 7
plant.parameter("late", 1)
"""
    exec(script, {"plant": plant, "rsr": rsr, "__name__": "__main__"})
    state = rsr.steady_state(plant)
    assert (state["more.flow[A]"], state["more.T"], state["profit"]) == (1, 300, 6)


def test_a_chemistry_keeps_the_rate_that_it_had():
    plants = []
    for k in (1, 3):
        reaction = rsr.Reaction("A -> B", rate=lambda s: k * s.c["A"])  # noqa: B023
        plants.append(plant := rsr.Flowsheet(rsr.Chemistry(["A", "B"], reactions=[reaction])))
        plant.connect(plant.add("feed", rsr.Feed({"A": 1})), plant.add("tank", rsr.CSTR(volume=1)))
    assert [rsr.steady_state(p)["tank.x[A]"] for p in plants] == pytest.approx([0.5, 0.25])


def test_flowsheets_can_be_built_in_threads():
    def solve(Da):
        return rsr.steady_state(build()[0].copy({"Da": Da}))["tank.x[A]"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(8))) == pytest.approx(1 / np.arange(1, 9))


def test_a_rate_may_read_what_is_defined_after_it():
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"]))
    plant.add("r1", rsr.Reaction("A -> B", rate=lambda s: k * s.c["A"]))
    k = plant.parameter("k", 3)
    plant.connect(plant.add("feed", rsr.Feed({"A": 1})), plant.add("tank", rsr.CSTR(volume=1)))
    assert rsr.steady_state(plant)["tank.x[A]"] == pytest.approx(0.25)


@pytest.mark.parametrize("volume", [np.array(3.0), np.float32(3), 3000 * units.L, "3 m³"])
def test_a_number_counts_alike_in_every_form(plant, volume):
    plant.add("x", rsr.CSTR(volume=volume))
    connected(plant).set(pd.Series({"tank.volume": volume}, dtype=object))
    assert rsr.steady_state(plant)["x.x[A]"] == pytest.approx(0.01)


def test_series_and_arrays_stand_for_dictionaries_and_pairs(plant, original):
    plant.add("more", rsr.Feed(pd.Series({"B": 2.0}), T=300))
    plant.parameter("V", "3000 L", bounds=np.array([0, np.inf]))
    plant.parameter("W", 3, unit=pint.Unit("m**3"), bounds=("1 L", None))
    plant.link("tank.volume", "V")
    start = pd.Series(original[2])[["tank.x[A]"]]
    state = rsr.steady_state(plant.copy(pd.Series({"Da": 1.0})), start=start)
    assert (state["more.flow[B]"], state["tank.x[A]"]) == pytest.approx((2, 0.25))
    assert state.to_pandas("V").loc["V"].tolist() == [3000, "L"]
    assert rsr.simulate(plant, 1, start=start)["tank.x[A]"][0] == pytest.approx(0.25)
    best = rsr.optimize(plant, maximize="tank.x[B]", free={"Da": np.array([1, 2])})
    assert best["Da"] == pytest.approx(2)
    assert len(plant.to_pyomo(horizon=1, elements=np.int64(2), inputs="Da").Da) > 1


def test_a_specification_is_neither_linked_over_nor_stepped(plant):
    plant.specify("tank.x[A]", 0.5, free="tank.volume")
    with pytest.raises(rsr.InputError, match="tank.volume is already freed"):
        plant.link("tank.volume", 2)
    with pytest.raises(rsr.InputError, match="cannot be stepped. Step tank.volume"):
        rsr.simulate(plant, 1, steps={"tank.x[A]": 0.4})
    assert rsr.steady_state(plant)["tank.volume"] == pytest.approx(1 / 3)


def test_python_and_notebooks_can_inspect_what_a_flowsheet_returns(plant, original):
    tank = original[1]["tank"]
    assert not hasattr(tank, "shape") and dir(tank) == ["inlet", "outlet"]
    assert copy.deepcopy(tank).outlet == tank.outlet
    assert pickle.loads(pickle.dumps(plant.parameters)) == plant.parameters
    assert "tank.volume" in repr(rsr.simulate(plant, 1).final)
