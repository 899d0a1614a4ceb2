"""Plants at a fixed temperature: fast equilibria, fractional orders, purges and large recycles."""

from math import expm1, log

import numpy as np

import rsr_pyomo as rsr
from tests.numerics.steady.hard_flowsheets.problem import (
    DENSITY,
    FRACTION,
    LUMPED,
    Problem,
    along_tube,
    chain,
    recycled,
)
from tests.numerics.steady.hard_flowsheets.references import flash_phases, tank_in_loop

# A Flash models a non-condensable by this vapour pressure in kPa, so a trace of it dissolves.
GAS_PRESSURE = 1e10


def liquid(names, reaction):
    return rsr.Chemistry(list(names), density=DENSITY, reactions=[reaction])


def power_law(Da, order):
    """Make A -> B, with an extent of Da x_A^order per fresh feed in a tank of one hour."""
    return rsr.Reaction("A -> B", k=Da * DENSITY ** (1 - order), orders={"A": order})


def purged(draw, chemistry, feed, reactor, separator, port, purge, **feed_options):
    """Build a loop in which the separator's `port` returns, less a purge."""
    fresh = rsr.Feed({name: draw.flow * share for name, share in feed.items()}, **feed_options)
    plant = chain(chemistry, feed=fresh, mixer=rsr.Mixer(), reactor=reactor, separator=separator)
    plant.connect(f"separator.{port}", plant.add("split", rsr.Splitter({"purge": purge})))
    plant.connect("split.rest", "mixer")
    return plant


def loop_problem(variant, draw, plant, feed, change, rate, circulating):
    """Judge the composition and the flow that leave the reactor."""

    def solve(effort):
        states = tank_in_loop(list(feed.values()), change, rate, circulating, effort)
        return [(*flow / flow.sum(), flow.sum() * draw.flow) for flow in states]

    judged = {f"reactor.outlet.x[{name}]": FRACTION for name in feed}
    return Problem(variant, plant, judged | {"reactor.outlet.total": LUMPED}, solve)


def liquid_loop(variant, draw, reaction, feed, change, rate, recovery, purge):
    separator = rsr.ComponentSplitter(dict(zip(feed, recovery, strict=True)))
    tank = rsr.CSTR(volume=draw.flow / DENSITY)
    plant = purged(draw, liquid(feed, reaction), feed, tank, separator, "top", purge)
    leaving = 1 - np.array(recovery) + purge * np.array(recovery)
    return loop_problem(variant, draw, plant, feed, change, rate, lambda net: net / leaving)


def gas_loop(draw, Da, purge, inert):
    """Make a synthesis loop for A + 3 B <=> 2 C, in whose flash C condenses."""
    P, K, saturated = draw.log(2e3, 2e4), draw.log(0.1, 30), draw.log(0.005, 0.05)
    feed = {"A": 0.25, "B": 0.75 * draw.even(0.98, 1.1), "C": 0.0, "I": inert}
    reaction = rsr.Reaction(
        "A + 3 B <=> 2 C",
        k=DENSITY * Da / P**4,
        k_reverse=DENSITY * Da / K / P**2,
        basis="pressure",
    )
    chemistry = rsr.Chemistry(
        list(feed),
        non_condensable=["A", "B", "I"],
        vapour_pressure={"C": rsr.Antoine(log(saturated * P) + 10, 2600, 0)},
        reactions=[reaction],
    )
    reactor = rsr.GasVessel(volume=draw.flow / DENSITY, P=P, T=700, reactions=["r1"])
    flash = rsr.Flash(T=260, P=P)
    plant = purged(draw, chemistry, feed, reactor, flash, "vapour", purge, phase="vapour")

    def circulating(net):
        """The purge and the product are in equilibrium, so they are a flash of all that leaves."""
        gas = GAS_PRESSURE / P
        vapour, condensed = flash_phases(net, [gas, gas, saturated, gas])
        return vapour / purge + condensed

    def rate(y):
        return Da * (y[0] * y[1] ** 3 - y[2] ** 2 / K)

    return loop_problem("gas loop", draw, plant, feed, [-1, -3, 2, 0], rate, circulating)


def near_equilibrium(draw):
    Da, purge = draw.log(1e3, 1e8), draw.log(0.005, 0.2)
    if draw.next_of(False, True):
        return gas_loop(draw, Da, purge, draw.log(1e-3, 0.03))
    K = draw.log(0.05, 100)
    reaction = rsr.Reaction("A + B <=> C", k=Da / DENSITY, k_reverse=Da / K)
    feed = {"A": 0.5, "B": draw.even(0.4, 0.7), "C": 0.0}
    recovery = [draw.even(0.9, 1), draw.even(0.8, 1), draw.log(1e-3, 0.2)]

    def rate(x):
        return Da * (x[0] * x[1] - x[2] / K)

    return liquid_loop("liquid loop", draw, reaction, feed, [-1, -1, 1], rate, recovery, purge)


def tiny_purge(draw):
    purge, inert = draw.log(1e-8, 1e-3), draw.log(1e-7, 1e-2)
    if draw.next_of(False, False, True):
        return gas_loop(draw, draw.log(30, 1e4), max(purge, 1e-6), inert)
    Da, order = draw.log(1.5, 100), draw.next_of(1, 2)
    feed, recovery = {"A": 1.0, "B": 0.0, "I": inert}, [1.0, draw.log(1e-4, 0.1), 1.0]

    def rate(x):
        return Da * x[0] ** order

    reaction = power_law(Da, order)
    return liquid_loop("liquid loop", draw, reaction, feed, [-1, 1, 0], rate, recovery, purge)


def fractional_order(draw):
    """In a tube the reactant is wholly used up once (1 - order) Da reaches 1."""
    variant, order = draw.next_of("tank", "tube", "loop"), draw.even(0.15, 0.85)
    fresh, volume = rsr.Feed({"A": draw.flow}), draw.flow / DENSITY
    if variant == "tube":
        reach = draw.log(0.7, 10)
        chemistry = liquid("AB", power_law(reach / (1 - order), order))
        plant = chain(chemistry, feed=fresh, reactor=rsr.PFR(volume=volume))
        left = max(1 - reach, 0) ** (1 / (1 - order))
        return Problem(variant, plant, {"reactor.outlet.x[A]": along_tube()}, lambda _: [(left,)])
    Da, feed = draw.log(3, 1e4), {"A": 1.0, "B": 0.0}
    reaction = power_law(Da, order)

    def rate(x):
        return Da * x[0] ** order

    if variant == "loop":
        recovery, purge = [draw.even(0.9, 1), draw.log(0.01, 0.5)], draw.log(1e-3, 0.1)
        return liquid_loop(variant, draw, reaction, feed, [-1, 1], rate, recovery, purge)
    plant = chain(liquid("AB", reaction), feed=fresh, reactor=rsr.CSTR(volume=volume))
    return loop_problem(variant, draw, plant, feed, [-1, 1], rate, lambda net: net)


def perfect_recycle(draw, Da, order):
    """Return all A and no B, so that the tank converts the whole feed: Da x_A^order = 1."""
    plant = chain(
        liquid("AB", power_law(Da, order)),
        feed=rsr.Feed({"A": draw.flow}),
        mixer=rsr.Mixer(),
        reactor=rsr.CSTR(volume=draw.flow / DENSITY),
        separator=rsr.ComponentSplitter({"A": 1, "B": 0}),
    )
    plant.connect("separator.top", "mixer")
    return plant


def snowball(draw):
    ratio, order = draw.log(100, 1e4), draw.next_of(1, 2)
    plant = perfect_recycle(draw, (1 + 1 / ratio) ** order, order)
    judged = {"separator.top.total": LUMPED, "reactor.x[B]": FRACTION}
    return Problem("snowball", plant, judged, lambda _: [(ratio * draw.flow, 1 / (1 + ratio))])


def tube_with_large_recycle(draw):
    Da, ratio = draw.log(0.1, 100), draw.log(100, 1e4)
    feed, tube = rsr.Feed({"A": draw.flow}), rsr.PFR(volume=draw.flow / DENSITY)
    plant = recycled(liquid("AB", power_law(Da, 1)), feed, tube, ratio)
    left = 1 / (1 + (1 + ratio) * expm1(Da / (1 + ratio)))
    judged = {"split.rest.x[A]": along_tube(), "split.rest.total": LUMPED}
    return Problem("tube", plant, judged, lambda _: [(left, draw.flow)])


def specified_recycle(draw):
    """As built, the tank may be too small for any steady state."""
    Da, ratio, order = draw.log(0.3, 10), draw.log(0.05, 1e3), draw.next_of(1, 2)
    plant = perfect_recycle(draw, Da, order)
    plant.specify("separator.top.total", ratio * draw.flow, free="reactor.volume")
    volume = draw.flow / DENSITY * (1 + 1 / ratio) ** order / Da
    judged = {"reactor.volume": LUMPED, "reactor.x[B]": FRACTION}
    return Problem("recycle flow", plant, judged, lambda _: [(volume, 1 / (1 + ratio))])
