import pickle

import pytest

import rsr_pyomo as rsr
from models import cstr_level, two_reactors_column


@pytest.fixture(scope="module")
def plant():
    return cstr_level.build()


def test_each_kind_of_disturbance(plant):
    model = rsr.with_disturbances(plant, outputs=["c_A"], inputs=["T_c"], states=["reactor.volume"])
    model = pickle.loads(pickle.dumps(model))
    run = rsr.simulate(model, 5, steps={"bias[T_c]": -2, "bias[c_A]": 0.1}).final
    same = rsr.simulate(plant, 5, steps={"T_c": 298}).final
    assert (run["T_c"], run["T"]) == pytest.approx((300, same["T"]))
    assert (run["c_A"], run["reactor.c[A]"]) == pytest.approx((same["c_A"] + 0.1, same["c_A"]))
    filled = rsr.simulate(model, 5, steps={"load[reactor.volume]": 1e-3})["reactor.volume"]
    assert filled[-1] - filled[0] == pytest.approx(5e-3)
    assert "bias[c_A]" not in plant.names


def test_a_bias_on_a_states_own_name(plant):
    model = rsr.with_disturbances(plant, outputs=["reactor.T"])
    state = rsr.steady_state(model.copy({"bias[reactor.T]": 2}))
    assert state["reactor.T"] - 2 == pytest.approx(state["unbiased[reactor.T]"])
    assert state["T"] == pytest.approx(324.49661)
    estimator = rsr.EKF(model, {"reactor.T": 1, "h": 1}, period=1, start={"reactor.T": 330})
    assert estimator.step({})["T"] == 330


def test_the_linear_plant_has_the_gains_of_the_plant():
    plant = two_reactors_column.build()
    gain = rsr.linearize(plant, ["Qc1"], ["xB"]).gains().iloc[0, 0]
    linear = rsr.linear_plant(plant)
    nominal = rsr.steady_state(plant)["xB"]
    assert rsr.steady_state(linear.copy({"Qc1": 95}))["xB"] == pytest.approx(nominal + 20 * gain)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({}, "at least one"),
        ({"outputs": ["T_c"]}, "belongs in `inputs`"),
        ({"outputs": ["T", "T"]}, "twice"),
        ({"outputs": ["TT"]}, "Unknown"),
        ({"inputs": ["T"]}, "not a parameter"),
        ({"inputs": ["F_out", "reactor.outflow"]}, "twice"),
        ({"states": ["h"]}, "not a state"),
    ],
)
def test_bad_designs(plant, design, words):
    with pytest.raises(rsr.InputError, match=words):
        rsr.with_disturbances(plant, **design)


def test_it_is_not_exported_without_its_changes(plant):
    with pytest.raises(rsr.InputError, match="original"):
        rsr.linear_plant(plant).to_pyomo()
