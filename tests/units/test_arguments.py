"""Bad arguments are refused at once, by name, and the flowsheet stays as it was."""

import pytest

import rsr_pyomo as rsr
from rsr_pyomo import (
    PFR,
    Column,
    ComponentSplitter,
    Feed,
    Flash,
    Heater,
    HeatExchanger,
    Mixer,
    Reboiler,
    Splitter,
    Tank,
    Tray,
)

PLAIN = rsr.Chemistry(["A", "B"])
WARM = rsr.Chemistry(["A", "B"], heat_capacity=100, volatility=[2, 1])
DILUTE = rsr.Chemistry(["A", "B"], dilute=True)
RAOULT = rsr.Chemistry(["A", "B"], vapour_pressure=[rsr.Antoine(14, b, -55) for b in (2700, 3000)])
SIZE = {"stages": 5, "feed_stage": 3}

BAD = [
    (PLAIN, lambda: Feed({"a": 1}), "Did you mean 'A'"),
    (PLAIN, lambda: Feed({"A": -1}), r"u.flow\[A\] must be at least 0"),
    (PLAIN, lambda: Feed({"A": float("nan")}), "finite"),
    (PLAIN, lambda: Feed({"A": "3 kg"}), "cannot be converted"),
    (PLAIN, lambda: Feed(5), "a value per component"),
    (PLAIN, lambda: Feed({"A": 1}, total=2), "either component flows"),
    (PLAIN, lambda: Feed({"A": 1}, T=300), "needs a heat_capacity"),
    (PLAIN, lambda: Feed({"A": 1}, phase="gas"), "phase"),
    (PLAIN, lambda: Feed({"A": 1}, phase=["vapour"]), "phase"),
    (WARM, lambda: Feed({"A": 1}), "needs a temperature"),
    (DILUTE, lambda: Feed({"A": 1}), "give its c and total"),
    (DILUTE, lambda: Feed(c={"A": 1}, total=1, phase="vapour"), "dilute"),
    (DILUTE, lambda: Mixer(phase="vapour"), "dilute"),
    (PLAIN, lambda: Mixer(phase="solid"), "phase"),
    (PLAIN, lambda: Splitter(0.1), "by name"),
    (PLAIN, lambda: Splitter({"purge": 1.1}), "at most 1"),
    (PLAIN, lambda: Splitter({"rest": 0.1}), "distinct names"),
    (PLAIN, lambda: Splitter({"a.b": 0.1}), "without dots"),
    (PLAIN, lambda: Splitter({1: 0.1}), "without dots"),
    (PLAIN, lambda: Splitter({"a": 0.7, "b": 0.7}), "add up to 1.4"),
    (PLAIN, lambda: Splitter(), "needs a flow"),
    (PLAIN, lambda: ComponentSplitter({"A": 2}), "at most 1"),
    (PLAIN, lambda: ComponentSplitter({"A": 1}, solvent=0.5), "solvent"),
    (DILUTE, lambda: ComponentSplitter({"A": 1}), "solvent"),
    (WARM, lambda: ComponentSplitter({"A": 1}, P=100), "needs vapour pressures"),
    (PLAIN, lambda: Flash(vapour_fraction=0.5), "needs phase equilibrium"),
    (WARM, lambda: Flash(T=300), "only a vapour_fraction"),
    (RAOULT, lambda: Flash(), "needs T or vapour_fraction"),
    (RAOULT, lambda: Flash(duty=0), "needs a heat_capacity"),
    (RAOULT, lambda: Flash(T=300, duty=0), "only one of"),
    (RAOULT, lambda: Flash(T=300, P=0), "u.P must be above 0"),
    (RAOULT, lambda: Tray(T=300), "takes P"),
    (WARM, lambda: Tray(feed=2), "True or False"),
    (WARM, lambda: Reboiler(boilup=-1), "u.boilup must be at least 0"),
    (
        WARM,
        lambda: Column(stages=2, feed_stage=1, reflux=1, boilup=2),
        "stages must be a whole number, 3 to 500",
    ),
    (WARM, lambda: Column(stages=10**6, feed_stage=2, reflux=1, boilup=2), "3 to 500"),
    (WARM, lambda: Column(stages=5, feed_stage=5, reflux=1, boilup=2), "2 to 4"),
    (WARM, lambda: Column(**SIZE, reflux=1), "needs two of"),
    (WARM, lambda: Column(**SIZE, distillate=1, bottoms=1), "needs two of"),
    (WARM, lambda: Column(**SIZE, reflux=1, boilup=2, holdup=0), "u.holdup must be above 0"),
    (WARM, lambda: Column(**SIZE, reflux=1, boilup=2, P=100), "u has a pressure"),
    (PLAIN, lambda: Column(**SIZE, reflux=1, boilup=2), "u needs phase equilibrium"),
    (PLAIN, lambda: PFR(volume=-1), "u.volume must be above 0"),
    (PLAIN, lambda: PFR(volume=1, elements=0), "elements must be a whole number, 1 to 200"),
    (PLAIN, lambda: PFR(volume=1, points=2.5), "points must be a whole number, 1 to 5"),
    (PLAIN, lambda: PFR(volume=1, duty=5), "needs a heat_capacity"),
    (PLAIN, lambda: PFR(volume=1, reactions=["r9"]), "Unknown reaction 'r9'"),
    (WARM, lambda: PFR(volume=1, T=300, duty=5), "only one of"),
    (WARM, lambda: PFR(volume=1, jacket=500), "must be a Jacket"),
    (WARM, lambda: Heater(), "either T or duty"),
    (WARM, lambda: Heater(T=-3), "u.T must be above 0"),
    (PLAIN, lambda: Heater(T=300), "needs a heat_capacity"),
    (WARM, lambda: HeatExchanger(-1), "u.UA must be at least 0"),
    (WARM, lambda: HeatExchanger(1, cocurrent="no"), "True or False"),
    (PLAIN, lambda: HeatExchanger(1), "needs a heat_capacity"),
    (WARM, lambda: Tank(volume=1, T=300, duty=1), "A tank takes only one"),
    (PLAIN, lambda: Tank(), "u needs a holdup or a volume"),
]


@pytest.mark.parametrize("chemistry, make, message", BAD)
def test_refused(chemistry, make, message):
    plant = rsr.Flowsheet(chemistry)
    with pytest.raises(rsr.InputError, match=message):
        plant.add("u", make())
    plant.add("u", Mixer())


def test_true_counts_as_one_where_it_always_has():
    plant = rsr.Flowsheet(PLAIN)
    tube = plant.add("tube", PFR(volume=1, elements=True, points=True))
    plant.connect(plant.add("feed", Feed({"A": 1})), tube)
    assert len(plant.to_pyomo(horizon=1, elements=True).samples) == 1
    assert Mixer().to_pyomo(PLAIN, inlets=True).component("inlet2") is None
