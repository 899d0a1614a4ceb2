"""Antoine's equation, Kirchhoff's law and the description of a chemistry."""

import math

import pytest

import rsr_pyomo as rsr


def solved(chemistry, feed, unit):
    plant = rsr.Flowsheet(chemistry)
    plant.connect(plant.add("feed", feed), plant.add("u", unit))
    return rsr.steady_state(plant)


# One law, log10(P/bar) = 4 - 1200/(T/K - 53), as handbooks would print it.
MMHG = math.log10(1e5 / 133.322387415)
LAWS = [
    rsr.Antoine(4, 1200, -53, base=10, P_unit="bar"),
    rsr.Antoine(4 + MMHG, 1200, 220.15, base=10, P_unit="mmHg", T_unit="degC"),
    rsr.Antoine(6, 2160, 364.27, base=10, T_unit="degF"),
    rsr.Antoine(6 * math.log(10), 1200 * math.log(10), -53),
    lambda T: 100 * 10 ** (4 - 1200 / (T - 53)),
]


@pytest.mark.parametrize("law", LAWS)
def test_antoine_in_any_units(law):
    chemistry = rsr.Chemistry(["A"], vapour_pressure=[law])
    state = solved(chemistry, rsr.Feed({"A": 1}), rsr.Flash(vapour_fraction=0.5, P="10 bar"))
    assert state["u.T"] == pytest.approx(453)


@pytest.mark.parametrize(
    "heat, formation, at_400",
    [
        ({"heat": -5000}, None, -5000 + 30 * 101.85),
        ({"heat": -5000, "heat_at": 350}, None, -5000 + 30 * 50),
        ({"heat": -5000, "heat_at": None}, None, -5000),
        ({}, [1000, -2000], -4000 + 30 * 101.85),
        ({"heat": -5000}, [1000, -2000], -5000 + 30 * 101.85),
    ],
)
def test_kirchhoffs_law(heat, formation, at_400):
    chemistry = rsr.Chemistry(
        ["A", "B"],
        heat_capacity=[100, 230],
        formation_heat=formation,
        reactions=[rsr.Reaction("2 A -> B", rate=0.1, **heat)],
    )
    state = solved(chemistry, rsr.Feed({"A": 1}, T=400), rsr.CSTR(volume=1, T=400))
    assert state["u.duty"] == pytest.approx(0.1 * at_400)


def test_latent_heat_follows_the_two_heat_capacities():
    chemistry = rsr.Chemistry(["A"], heat_capacity=75, vapour_heat_capacity=34, latent_heat=44000)
    state = solved(chemistry, rsr.Feed({"A": 1}, T=373.15), rsr.Heater(T=373.15, phase="vapour"))
    assert state["u.duty"] == pytest.approx(44000 - 41 * 75)


def test_molar_volumes_add():
    chemistry = rsr.Chemistry(["A", "B"], molar_volume={"A": "20 mL/mol", "B": 0.1})
    state = solved(chemistry, rsr.Feed({"A": 3, "B": 1}), rsr.Tank(volume=2))
    assert state["u.holdup"] == pytest.approx(50)


@pytest.mark.parametrize(
    "components, options, message",
    [
        ("AB", {}, "list of names"),
        (["A", "A"], {}, "twice"),
        (["A", "B"], {"density": 1, "dilute": True}, "only one of"),
        (["A", "B"], {"density": -1}, "above 0"),
        (["A", "B"], {"heat_capacity": [1, 2, 3]}, "3 values for 2"),
        (["A", "B"], {"heat_capacity": {"A": 1}}, "no value for B"),
        (["A", "B"], {"latent_heat": 1}, "need a heat_capacity"),
        (["A", "B"], {"vapour_pressure": [1, 2]}, "Antoine or a function"),
        (["A", "B"], {"reactions": ["A -> B"]}, "must be a Reaction"),
    ],
)
def test_bad_chemistry(components, options, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.Flowsheet(rsr.Chemistry(components, **options)).add("u", rsr.Mixer())
