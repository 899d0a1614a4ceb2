"""Neither the size of a plant nor that of a trace changes an answer, and errors name the cause."""

import warnings

import pytest

import rsr_pyomo as rsr
from tests.numerics.steady.hard_flowsheets.problem import chain, recycled

SIZES = [1e-18, 1e-9, 1, 1e9, 1e15]


def exactly(value, rel=1e-8):
    return pytest.approx(value, rel=rel, abs=0)


def liquid(*reactions, **properties):
    return rsr.Chemistry(["A", "B", "I"], density=10, reactions=reactions, **properties)


@pytest.mark.parametrize("size", SIZES)
def test_an_adiabatic_loop_of_any_size_follows_the_closed_form(size):
    chemistry = liquid(rsr.Reaction("A -> B", k=3, heat=-4000), heat_capacity=100)
    plant = recycled(chemistry, rsr.Feed({"A": size}, T=300), rsr.CSTR(volume=size / 10), 4)
    state = rsr.steady_state(plant)
    found = [state[f"split.rest.{name}"] for name in ("total", "x[A]", "T")]
    assert found == exactly([size, 0.25, 330])
    assert state["mixer.outlet.x[A]"] == exactly(0.4)


@pytest.mark.parametrize("size", SIZES)
def test_a_tiny_purge_carries_all_of_the_inert(size):
    plant = chain(
        liquid(rsr.Reaction("A -> B", k=50)),
        feed=rsr.Feed({"A": size, "I": 1e-9 * size}),
        mixer=rsr.Mixer(),
        reactor=rsr.CSTR(volume=size / 10),
        separator=rsr.ComponentSplitter({"A": 1, "I": 1}),
    )
    plant.connect("separator.top", plant.add("split", rsr.Splitter({"purge": 1e-8})))
    plant.connect("split.rest", "mixer")
    assert rsr.steady_state(plant)["split.purge.flow[I]"] == exactly(1e-9 * size, 1e-12)


@pytest.mark.parametrize("size", SIZES)
def test_an_exchanger_of_any_size_has_the_same_effectiveness(size):
    plant = rsr.Flowsheet(liquid(heat_capacity=100))
    plant.add("exchanger", rsr.HeatExchanger(100 * size))
    for side, T in (("hot", 400), ("cold", 300)):
        plant.connect(plant.add(side, rsr.Feed({"A": size}, T=T)), f"exchanger.{side}_in")
    assert rsr.steady_state(plant)["exchanger.cold.T"] == exactly(350)


@pytest.mark.parametrize("size", SIZES)
def test_a_negative_flow_is_refused_at_any_size_but_rounding_is_not(size):
    def drawn(share):
        split = rsr.Splitter(flow={"drawn": share * size})
        tank = rsr.CSTR(volume=size)
        chemistry = liquid(rsr.Reaction("A -> 2 B", k=0.1))
        plant = chain(chemistry, feed=rsr.Feed({"A": size}), tank=tank, split=split)
        return rsr.steady_state(plant)

    whole = drawn(0)["split.rest.total"] / size
    assert abs(drawn(whole * (1 + 1e-13))["split.rest.total"]) < 1e-9 * size
    with pytest.raises(rsr.SolveError):
        drawn(1.01 * whole)


@pytest.mark.parametrize("size", [1e-9, 1e12])
def test_bounds_are_judged_by_the_size_that_a_plant_is_set_to(size):
    chemistry = liquid(rsr.Reaction("A -> 2 B", k=0.1))
    split = rsr.Splitter(flow={"drawn": 0})
    plant = chain(chemistry, feed=rsr.Feed({"A": 1}), tank=rsr.CSTR(volume=1), split=split)
    whole = size * rsr.steady_state(plant)["split.rest.total"]
    plant.set({"feed.flow[A]": size, "tank.volume": size, "split.flow[drawn]": whole * (1 + 1e-13)})
    assert abs(rsr.steady_state(plant)["split.rest.total"]) < 1e-9 * size
    with pytest.raises(rsr.SolveError):
        rsr.steady_state(plant.copy({"split.flow[drawn]": 1.01 * whole}))


@pytest.mark.filterwarnings("ignore:feed is set so low")
def test_a_feed_that_is_all_but_zero_gives_no_sizes():
    plant = recycled(liquid(), rsr.Feed({"A": 10}), rsr.CSTR(volume=1), 4)
    run = rsr.simulate(plant.copy({"feed.flow[A]": 5e-324}), 3, steps={"feed.flow[A]": 100})
    assert run["reactor.x[A]"][-1] == exactly(1, 1e-5)


@pytest.mark.parametrize("start", [1e-6, 1e-10])
def test_an_optimum_far_above_a_tiny_start(start):
    chemistry = rsr.Chemistry(["A", "B"], dilute=True, reactions=[rsr.Reaction("A -> B", k=1)])
    plant = recycled(chemistry, rsr.Feed(c={"A": 1}, total=10), rsr.CSTR(volume=1), 4)
    plant.set({"feed.c[A]": start})
    best = rsr.optimize(plant, maximize="reactor.c[A]", free={"feed.c[A]": (0, 10)})
    assert best["reactor.c[A]"] == exactly(10 / 1.1, 1e-6)


def test_a_feed_that_is_set_down_to_the_trickle_is_warned_of():
    plant = chain(liquid(), feed=rsr.Feed({"A": 100}), tank=rsr.Tank(volume=1))
    assert rsr.steady_state(plant.copy({"feed.flow[A]": 1e-12}))["tank.x[A]"] == exactly(1)
    with pytest.warns(UserWarning, match="feed is set so low"):
        rsr.steady_state(plant.copy({"feed.flow[A]": 1e-14}))


def half_order(fed, Da):
    """The share of A that is left is s², where 1 - s² = Da s."""
    reaction = rsr.Reaction("A -> B", k=Da * fed**0.5, orders={"A": 0.5})
    chemistry = rsr.Chemistry(["A", "B"], dilute=True, reactions=[reaction])
    return chain(chemistry, feed=rsr.Feed(c={"A": fed}, total=1), tank=rsr.CSTR(volume=1))


@pytest.mark.parametrize("fed", [1e-15, 1e-12, 1])
def test_a_fractional_order_holds_at_any_concentration(fed):
    state = rsr.steady_state(half_order(fed, 1.5))
    assert state["tank.c[A]"] == exactly(0.25 * fed)
    assert not state.warnings


def test_a_trace_below_the_cut_of_a_fractional_order_is_warned_of():
    reaction = rsr.Reaction("A -> B", k=1e4, orders={"A": 0.25})  # c would be 1e-16
    chemistry = rsr.Chemistry(["A", "B"], density=1, reactions=[reaction])
    with pytest.warns(UserWarning) as caught:
        rsr.steady_state(chain(chemistry, feed=rsr.Feed({"A": 1}), tank=rsr.CSTR(volume=1)))
    assert any("tank holds so little A that r1" in str(item.message) for item in caught)


def test_a_reactant_that_is_absent_or_used_up_raises_no_warning():
    assert not rsr.steady_state(half_order(1, 1.5).copy({"feed.c[A]": 0})).warnings
    chemistry = liquid(rsr.Reaction("A -> B", k=10, orders={"A": 0.5}))
    plant = rsr.Flowsheet(chemistry)
    plant.add("pot", rsr.CSTR(batch=True, charge={"A": 1}))
    assert not rsr.simulate(plant, 2).warnings


def linked():
    plant = rsr.Flowsheet(liquid())
    share, boost = plant.parameter("share", 0.4), plant.parameter("boost", 2.0)
    plant.add("feed", rsr.Feed({"A": plant.parameter("rate", 1.0, unit="kmol/s")}))
    plant.connect("feed", plant.add("split", rsr.Splitter({"purge": share * boost})))
    plant.connect("split.rest", plant.add("tank", rsr.Tank(volume=1)))
    plant.output("spare", lambda v: 3 - v["boost"])
    plant.link("tank.volume", "spare")
    plant.output("throughput", "rate")
    return plant


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"share": 0.6}, r"fraction\[purge\] would be 1.2.* from share = 0.6\.$"),
        ({"share": 0.5, "boost": 2.5}, "share = 0.5.*boost = 2.5"),
        ({"share": 0.1, "boost": 4}, r"tank.volume would be -1.* from boost = 4\.$"),
        ({"throughput": -1}, "throughput = -1 kmol/s"),
    ],
)
def test_an_error_names_what_was_set(values, message):
    with pytest.raises(rsr.InputError, match=message):
        linked().set(values)


@pytest.mark.parametrize("Da", [30, 100, 300, 1000])
def test_a_trace_above_the_cut_is_right_or_warned_of(Da):
    reaction = rsr.Reaction("A -> B", k=Da, orders={"A": 0.3})
    chemistry = rsr.Chemistry(["A", "B"], density=1, reactions=[reaction])
    with warnings.catch_warnings(action="ignore"):
        state = rsr.steady_state(chain(chemistry, f=rsr.Feed({"A": 1}), tank=rsr.CSTR(volume=1)))
    left = state["tank.x[A]"]
    warned = any("so little A" in text for text in state.warnings)
    assert warned or Da * left**0.3 == exactly(1 - left, 1e-4)
    assert not (warned and left > 1e-7)
