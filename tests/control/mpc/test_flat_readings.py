"""A phase vanishes through a disturbance that is not measured, and that moves no state."""

from math import log

import pytest
from scipy.optimize import brentq

import rsr_pyomo as rsr

ANTOINE = {"L": (14.0, 2900.0, -50.0), "H": (14.0, 3300.0, -50.0)}
VAPOUR = "drum.vapour.total"


def drum():
    laws = {name: rsr.Antoine(*numbers) for name, numbers in ANTOINE.items()}
    plant = rsr.Flowsheet(rsr.Chemistry(["L", "H"], vapour_pressure=laws))
    plant.add("feed", rsr.Feed({"L": 3, "H": 3}))
    plant.add("drum", rsr.Flash(holdup=1, T=380, P=100))
    plant.connect("feed", "drum")
    return plant


def half_boiled(P):
    """Half of an equimolar pair is vapour where the product of its K values is 1."""
    return brentq(
        lambda T: sum(A - B / (T + C) for A, B, C in ANTOINE.values()) - 2 * log(P), 300, 500
    )


def controller(kind=rsr.NMPC):
    inputs = {"drum.T": rsr.Input(340, 430, rate=6)}
    return kind(drum(), inputs, track={VAPOUR: 1}, setpoints={VAPOUR: 3}, horizon=5, period=0.1)


@pytest.mark.parametrize("kind", [rsr.NMPC, rsr.LinearMPC])
@pytest.mark.parametrize("pressures", [{0.5: 200}, {0.5: 50}, {0.5: 200, 2: 100}])
def test_the_controller_finds_its_way_back(kind, pressures):
    run = rsr.closed_loop(drum(), controller(kind), steps={"drum.P": pressures}, until=4)
    assert run.final[VAPOUR] == pytest.approx(3, abs=1e-3)
    assert run.final["drum.T"] == pytest.approx(half_boiled(run.final["drum.P"]), abs=0.01)
    assert run.events["message"].str.contains("drum.P is adjusted").sum() == 1


def test_an_output_of_the_users_is_followed_too():
    plant = drum()
    plant.output("steam", VAPOUR, unit="mol/h")
    inputs = {"drum.T": rsr.Input(340, 430)}
    control = rsr.NMPC(plant, inputs, track={"steam": 1e-6}, horizon=5, period=0.1)
    run = rsr.closed_loop(plant, control, setpoints={"steam": 3000}, steps={"drum.P": 200}, until=2)
    assert run.final["drum.T"] == pytest.approx(half_boiled(200), abs=0.01)


def test_a_mismatch_outside_a_flat_region_leaves_the_model_alone():
    run = rsr.closed_loop(drum(), controller(), steps={"drum.P": {0.5: 105}}, until=2)
    assert run.final["drum.T"] == pytest.approx(half_boiled(100), abs=1e-3)


def test_a_parameter_that_is_measured_is_not_adjusted():
    options = {"steps": {"drum.P": {0.5: 200}}, "sensors": {"drum.P": rsr.Sensor()}}
    run = rsr.closed_loop(drum(), controller(), until=3, **options)
    assert run.final["drum.T"] == pytest.approx(half_boiled(200), abs=0.01)
    assert not run.events["message"].str.contains("adjusted").any()


def test_a_restored_controller_goes_on_following_the_reading(tmp_path):
    first, second = controller(), controller()
    dry = {"drum.z[L]": 0.5, VAPOUR: 0.0}
    messages = [first.step(dry).message for _ in range(4)]
    assert any("adjusted" in text for text in messages) and "not used" not in messages[-1]
    first.save(tmp_path / "saved.json")
    second.restore(tmp_path / "saved.json")
    assert second.step(dry)["drum.T"] == pytest.approx(first.step(dry)["drum.T"], abs=1e-3)
