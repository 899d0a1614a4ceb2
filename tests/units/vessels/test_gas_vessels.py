import numpy as np
import pytest
from pyomo.environ import exp

import rsr_pyomo as rsr

R = 8.31451
NAMES = ["N", "A", "B"]
CP_GAS, CP_LIQUID = np.array([30.0, 60, 110]), np.array([30.0, 130, 220])
LATENT, HEAT = np.array([0, 2.8e4, 3.6e4]), -2e4
CHANGE = np.array([0, -2, 1])
BOILING = {"A": 330.0, "B": 390.0}


def saturated(name, T):
    return 101.325 * np.exp(10.6 * (1 - BOILING[name] / T))


def chemistry(k=1e-3):
    return rsr.Chemistry(
        NAMES,
        reactions=[rsr.Reaction("2 A -> B", k=k, orders={"A": 1}, basis="pressure", heat=HEAT)],
        non_condensable=["N"],
        density=10,
        vapour_pressure={
            i: rsr.Antoine(np.log(101.325) + 10.6, 10.6 * T, 0) for i, T in BOILING.items()
        },
        heat_capacity={"A": 130, "B": 220},
        vapour_heat_capacity=list(CP_GAS),
        latent_heat={"A": 2.8e4, "B": 3.6e4},
    )


def vented(vessel, feed, *, T=400.0, port="outlet", coefficient=5.0, k=1e-3, **measures):
    plant = rsr.Flowsheet(chemistry(k), **measures)
    plant.add("feed", rsr.Feed(dict(zip(NAMES, feed, strict=True)), T=T, phase="vapour"))
    plant.add("vessel", vessel)
    plant.add("vent", rsr.Valve(coefficient))
    plant.connect("feed", f"vessel.{port}", "vent")
    return plant


def vector(s, prefix):
    return np.array([s[f"{prefix}[{i}]"] for i in NAMES])


def enthalpy(s, stream):
    """With the heat of reaction as B's heat of formation in the gas."""
    flow, rise = vector(s, f"{stream}.flow"), s[f"{stream}.T"] - 298.15
    gas = s[f"{stream}.vapour"]
    return flow @ (CP_GAS * rise if gas else CP_LIQUID * rise - LATENT) + HEAT * flow[2]


def assert_conserved(s, outlets):
    formed = CHANGE * s.get("vessel.extent[r1]", 0)
    leaving = sum(vector(s, f"{stream}.flow") for stream in outlets)
    assert leaving == pytest.approx(vector(s, "feed.outlet.flow") + formed, rel=1e-9)
    gained = sum(enthalpy(s, stream) for stream in outlets) - enthalpy(s, "feed.outlet")
    assert gained == pytest.approx(s["vessel.duty"], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("P", [None, 600])
def test_gas_reactor_conserves(seed, P):
    random = np.random.default_rng(seed)
    feed = random.uniform(5, 50, 3)
    jacket = rsr.Jacket(random.uniform(1e3, 1e4), T_coolant=350)
    plant = vented(rsr.GasVessel(volume=20, jacket=jacket, reactions=["r1"]), feed)
    if P:
        plant = rsr.Flowsheet(chemistry())
        plant.add("feed", rsr.Feed(dict(zip(NAMES, feed, strict=True)), T=400, phase="vapour"))
        plant.add("vessel", rsr.GasVessel(volume=20, P=P, jacket=jacket, reactions=["r1"]))
        plant.connect("feed", "vessel")
    s = rsr.steady_state(plant)
    assert_conserved(s, ["vessel.outlet"])
    assert s["vessel.P"] * 20 == pytest.approx(vector(s, "vessel.n").sum() * R * s["vessel.T"])
    assert s["vessel.extent[r1]"] == pytest.approx(1e-3 * 20 * s["vessel.P"] * s["vessel.y[A]"])
    assert s["vessel.capacity[r1]"] == pytest.approx(1e-3 * 20 * s["vessel.P"])


@pytest.mark.parametrize("seed", range(4))
def test_boiling_reactor_conserves(seed):
    random = np.random.default_rng(seed)
    reactor = rsr.GasLiquidReactor(volume=20, jacket=rsr.Jacket(5e3), activity={"A": 1.3})
    plant = vented(reactor, random.uniform(10, 50, 3))
    level = random.uniform(4, 16)
    plant.specify("vessel.liquid_volume", level, free="vessel.T_coolant")
    s = rsr.steady_state(plant)
    assert_conserved(s, ["vent.outlet"])
    T, x, n = s["vessel.T"], vector(s, "vessel.x"), vector(s, "vessel.n")
    expected = [
        n[0] * R * T / (20 - level),
        1.3 * x[1] * saturated("A", T),
        x[2] * saturated("B", T),
    ]
    assert s["vessel.P"] * vector(s, "vent.outlet.x") == pytest.approx(expected)
    assert s["vessel.extent[r1]"] == pytest.approx(1e-3 * (20 - level) * expected[1])


@pytest.mark.parametrize("seed", range(4))
def test_separator_conserves_and_agrees_with_a_flash(seed):
    feed = np.random.default_rng(seed).uniform(10, 50, 3)
    separator = rsr.Separator(volume=10, liquid_flow=20, jacket=rsr.Jacket(8e4, T_coolant=310))
    plant = vented(separator, feed, port="vapour", coefficient=2)
    plant.specify("vessel.liquid_volume", 4, free="vessel.liquid_flow")
    s = rsr.steady_state(plant)
    assert_conserved(s, ["vessel.vapour", "vessel.liquid"])
    assert s.stable
    assert len(s.integrators) == 1
    other = rsr.Flowsheet(chemistry())
    other.add("feed", rsr.Feed(dict(zip(NAMES, feed, strict=True)), T=400, phase="vapour"))
    other.add("flash", rsr.Flash(T=s["vessel.T"], P=s["vessel.P"]))
    other.connect("feed", "flash")
    flashed = rsr.steady_state(other)
    liquid = vector(flashed, "flash.liquid.flow")
    assert liquid == pytest.approx(vector(s, "vessel.liquid.flow"), abs=1e-4)
    assert flashed["flash.duty"] == pytest.approx(s["vessel.duty"], rel=1e-5)


def test_activity_may_follow_the_composition():
    margules = {
        "A": lambda v: exp(0.8 * v["vessel.x[B]"] ** 2),
        "B": lambda v: exp(0.8 * v["vessel.x[A]"] ** 2),
    }
    separator = rsr.Separator(volume=10, liquid_flow=20, T=330, activity=margules)
    plant = vented(separator, [20, 20, 20], port="vapour")
    plant.specify("vessel.liquid_volume", 4, free="vessel.liquid_flow")
    s = rsr.steady_state(plant)
    x = s["vessel.x[A]"]
    assert s["vessel.p[A]"] == pytest.approx(np.exp(0.8 * (1 - x) ** 2) * x * saturated("A", 330))


@pytest.mark.parametrize(("amount", "per_kmol"), [("kmol", 1), ("mol", 1000)])
def test_blowdown_follows_the_closed_form(amount, per_kmol):
    vessel = rsr.GasVessel(volume=10, T=300)
    plant = vented(vessel, [40 * per_kmol, 0, 0], coefficient=2 * per_kmol, amount=amount)
    run = rsr.simulate(plant, 0.12, steps={"feed.flow[N]": 0})
    root = np.maximum(20 - R * 300 / 10 * 2 * run.time / 2, 0)  # of the pressure drop
    assert run["vessel.P"] == pytest.approx(101.325 + root**2, rel=1e-4)


def test_a_valve_never_flows_backwards():
    plant = vented(rsr.GasVessel(volume=10, T=300), [40, 0, 0])
    plant.add("header", rsr.GasVessel(volume=5, T=300, P=300))
    plant.connect("vent", "header")
    assert rsr.steady_state(plant)["vessel.P"] == pytest.approx(300 + 8**2)
    run = rsr.simulate(plant, 0.1, steps={"header.P": 900, "feed.flow[N]": 0})
    assert run["vent.outlet.total"][1:] == pytest.approx(0)
    assert run["vessel.P"] == pytest.approx(364)


def test_a_valve_drains_a_tank_as_torricelli_says():
    plant = rsr.Flowsheet(rsr.Chemistry(["water"], density=55.5))
    plant.add("feed", rsr.Feed({"water": 111}))
    plant.add("tank", rsr.Tank(volume=1, area=2, outflow="downstream"))
    plant.add("valve", rsr.Valve(50, opening=0.5, head=lambda v: 9.81 * v["tank.level"]))
    plant.connect("feed", "tank", "valve")
    level = (111 / 25) ** 2 / 9.81
    assert rsr.steady_state(plant)["tank.level"] == pytest.approx(level)
    run = rsr.simulate(plant, 2, steps={"feed.flow[water]": 0})
    root = np.sqrt(level) - 25 * np.sqrt(9.81) / (2 * 55.5 * 2) * run.time
    assert run["tank.level"] == pytest.approx(root**2, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_compressor_does_the_work_of_an_ideal_gas(seed):
    ratio, efficiency, flow = np.random.default_rng(seed).uniform([1.5, 0.6, 1], [6, 1, 100])
    plant = rsr.Flowsheet(chemistry())
    plant.add("feed", rsr.Feed(x={"N": 1}, T=300, phase="vapour"))
    options = {"heat_capacity_ratio": 30 / (30 - R), "efficiency": efficiency, "flow": flow}
    plant.add("blower", rsr.Compressor(P_in="1 bar", P_out=100 * ratio, **options))
    plant.connect("feed", "blower")
    s = rsr.steady_state(plant)
    assert s["blower.work"] == pytest.approx(flow * 30 * 300 * (ratio ** (R / 30) - 1) / efficiency)
    assert vector(s, "blower.outlet.flow") == pytest.approx([flow, 0, 0])


def test_a_neighbour_without_pressure_is_named():
    plant = rsr.Flowsheet(chemistry())
    plant.add("feed", rsr.Feed(x={"N": 1}, T=300))
    plant.add("valve", rsr.Valve(1))
    plant.connect("feed", "valve")
    with pytest.raises(rsr.InputError, match="valve: feed has no pressure, so give P_in"):
        rsr.steady_state(plant)


@pytest.mark.parametrize(
    ("options", "unit", "message"),
    [
        ({}, rsr.GasVessel(volume=1), "needs a heat_capacity"),
        ({"dilute": True}, rsr.GasVessel(volume=1, T=300), "cannot be dilute"),
        ({}, rsr.Separator(volume=1, T=300), "needs vapour pressures"),
        ({}, rsr.GasVessel(volume=-1, T=300), "volume must be above 0"),
        ({}, rsr.Valve(1, opening=2), "opening must be at most 1"),
        ({"non_condensable": ["Z"]}, rsr.Mixer(), "Unknown non-condensable"),
        (
            {"non_condensable": ["A"], "volatility": [2, 1]},
            rsr.Mixer(),
            "goes with vapour_pressure",
        ),
        (
            {"non_condensable": "A", "vapour_pressure": {"A": exp, "B": exp}},
            rsr.Mixer(),
            "takes no",
        ),
    ],
)
def test_bad_input_is_refused(options, unit, message):
    with pytest.raises(rsr.InputError, match=message):
        rsr.Flowsheet(rsr.Chemistry(["A", "B"], **options)).add("unit", unit)
