"""Each mistake gets a short error in the user's names, and leaves the flowsheet as it was."""

import math

import pytest

import rsr_pyomo as rsr
from models import first_order

MISTAKES = {
    "Did you mean 'alpha'": lambda p: p.set({"alfa": 0.3}),
    "Did you mean 'recycle.total'": lambda p: p.output("y", "recycle.totl"),
    r"Did you mean 'reactor.x\[A\]'": lambda p: p.output("y", lambda v: v["reactor.x"]),
    "reactor.volume would be -1": lambda p: p.set({"alpha": 0.1, "reactor.volume": -1}),
    "Da must be a finite number": lambda p: p.set({"Da": math.nan}),
    r"recovery\[A\] would be 1.5": lambda p: p.set({"alpha": 1.5}),
    "r1.k is not a parameter: it follows Da": lambda p: p.set({"r1.k": 3}),
    "x_A is a result": lambda p: p.set({"x_A": 0.5}),
    "second.volume must be above 0, not -2": lambda p: p.add("second", rsr.CSTR(volume=-2)),
    r"more.flow\[A\] must be a finite": lambda p: p.add("more", rsr.Feed({"A": math.nan})),
    "more.flow: Unknown component 'a'": lambda p: p.add("more", rsr.Feed({"a": 1})),
    "Unknown component 'Z'": lambda p: p.add("r2", rsr.Reaction("A -> Z", k=1)),
    "'mixer' is already in use": lambda p: p.add("mixer", rsr.Mixer()),
    "must be a unit": lambda p: p.add("second", rsr.Mixer),
    "already goes to mixer": lambda p: p.connect("feed", "reactor"),
    "bleed.inlet is already fed": lambda p: p.connect("bleed.purge", "bleed"),
    "Name an outlet: separator.top or separator.bottom": lambda p: p.connect("separator", "mixer"),
    "Did you mean 'bottom'": lambda p: p.connect("separator.botom", "mixer"),
    "index is above 1: .*reactor.x": lambda p: p.specify(
        "reactor.x[A]", 0.3, free="Da", always=True
    ),
    "Da is a parameter already": lambda p: p.specify("Da", 3, free="alpha"),
    "S is not a parameter": lambda p: p.specify("x_A", 0.7, free="S"),
    "Pyomo's functions": lambda p: p.output("y", lambda v: math.exp(v["S"])),
    "nor `if`": lambda p: p.output("y", lambda v: max(v["S"], 1)),
    "Unknown specification": lambda p: p.release("x_A"),
}


@pytest.fixture(scope="module")
def original():
    plant = first_order.build()
    return plant, dict(rsr.steady_state(plant))


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_and_changes_nothing(original, message):
    plant = original[0].copy()
    with pytest.raises(rsr.InputError, match=message) as caught:
        MISTAKES[message](plant)
    assert len(str(caught.value)) < 400
    assert dict(rsr.steady_state(plant)) == pytest.approx(original[1])


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="volum"):
        rsr.CSTR(volum=1)


def test_an_unconnected_inlet_is_named_and_can_be_mended(original):
    plant = original[0].copy()
    plant.add("polisher", rsr.CSTR(volume=1))
    with pytest.raises(rsr.InputError, match="Nothing is connected to polisher.inlet"):
        rsr.steady_state(plant)
    plant.connect("separator.bottom", "polisher")
    assert rsr.steady_state(plant)["polisher.outlet.total"] == pytest.approx(1000)


def line(feed, splitter):
    plant = rsr.Flowsheet(rsr.Chemistry(["A", "B"]))
    plant.connect(plant.add("feed", feed), plant.add("split", splitter))
    return plant


def test_a_missing_specification_is_named():
    plant = line(rsr.Feed(x={"A": 1}), rsr.Splitter({"one": 0.5}))
    with pytest.raises(
        rsr.InputError, match=r"1 specification\(s\) missing: .* feed.outlet.total\."
    ):
        rsr.check(plant)


def test_a_surplus_specification_is_named():
    plant = line(rsr.Feed({"A": 3}), rsr.Splitter(flow={"one": 1, "two": 2}, rest=None))
    with pytest.raises(rsr.InputError, match=r"1 specification\(s\) too many: split.flow_sum"):
        rsr.check(plant)


def test_a_flow_may_be_set_downstream():
    plant = line(rsr.Feed(x={"A": 1}), rsr.Splitter(flow={"one": 1, "two": 2}, rest=None))
    state = rsr.steady_state(plant)
    assert (state["feed.outlet.flow[A]"], state.stable) == (pytest.approx(3), None)


def test_a_parameter_cannot_be_freed_twice(original):
    plant = original[0].copy()
    plant.specify("x_A", 0.7, free="Da")
    with pytest.raises(rsr.InputError, match="Da is already freed to hold x_A"):
        plant.specify("S", 1.2, free="Da")
    with pytest.raises(rsr.InputError, match="Da is freed to hold x_A"):
        plant.set({"Da": 3})


@pytest.mark.parametrize("Da", [0.5, 0.99, 1.0])
def test_total_recycle_with_too_small_a_reactor_has_no_steady_state(original, Da):
    with pytest.raises(rsr.SolveError, match="total grows without bound"):
        rsr.steady_state(original[0].copy({"alpha": 1, "Da": Da}))


def test_a_reference_ahead_that_never_appears_names_its_owner():
    plant = line(rsr.Feed({"A": "suply"}), rsr.Splitter({"one": 0.5}))
    plant.parameter("supply", 2)
    with pytest.raises(rsr.InputError, match=r"feed.flow\[A\]: Unknown name 'suply'.*'supply'"):
        rsr.check(plant)
