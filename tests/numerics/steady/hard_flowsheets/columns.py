"""Plants with a binary column that makes a sharp split."""

from dataclasses import replace

import rsr_pyomo as rsr
from tests.numerics.steady.hard_flowsheets.problem import (
    DENSITY,
    FRACTION,
    IMPURITY,
    LUMPED,
    Problem,
    Tolerance,
    chain,
    recycled,
)
from tests.numerics.steady.hard_flowsheets.references import BinaryColumn

PRODUCTS = {"column.bottom.x[A]": IMPURITY, "column.top.x[B]": IMPURITY}


def design(draw, light, most=150):
    """Draw a column whose reflux is above Underwood's least for a feed with this share of A."""
    stages, volatility = int(draw.even(20, most + 1)), draw.log(1.3, 5)
    reflux_ratio = draw.log(1.1, 4) / ((volatility - 1) * light)
    return BinaryColumn(stages, int(stages * draw.even(0.3, 0.7)), volatility, reflux_ratio)


def unit(draw, column, top, bottom, given=("reflux_ratio", "distillate")):
    """Make the column, with its flows set by the two that are `given`."""
    flows = {
        "reflux_ratio": column.reflux_ratio,
        "distillate": top * draw.flow,
        "bottoms": bottom * draw.flow,
        "reflux": column.reflux_ratio * top * draw.flow,
        "boilup": (column.reflux_ratio + 1) * top * draw.flow,
    }
    holdup = draw.flow * draw.log(1e-3, 0.1) if draw.even(0, 1) < 0.7 else None
    chosen = {name: flows[name] for name in given}
    return rsr.Column(stages=column.stages, feed_stage=column.feed_stage, holdup=holdup, **chosen)


def mixture(column, Da=None):
    reactions = [rsr.Reaction("A -> B", k=Da)] if Da else []
    volatility = [column.volatility, 1]
    return rsr.Chemistry(["A", "B"], density=DENSITY, volatility=volatility, reactions=reactions)


def fed(draw, column, light, top, **options):
    feed = rsr.Feed({"A": light * draw.flow, "B": (1 - light) * draw.flow})
    return chain(mixture(column), feed=feed, column=unit(draw, column, top, 1 - top, **options))


def column_alone(draw):
    given = draw.next_of(
        ("reflux_ratio", "distillate"),
        ("reflux", "boilup"),
        ("reflux_ratio", "bottoms"),
        ("boilup", "distillate"),
        ("reflux_ratio", "boilup"),
    )
    light = draw.even(0.2, 0.8)
    top = light * (1 + draw.log(1e-4, 0.1) * float(draw.random.choice([-1, 0, 1])))
    column = design(draw, light)
    plant = fed(draw, column, light, top, given=given)
    return Problem(
        " and ".join(given), plant, PRODUCTS, lambda _: [column.impurities(light, 1 - light, top)]
    )


def column_in_recycle(draw):
    """The distillate is near the flow of A that a perfect column would return."""
    given = draw.next_of(("reflux_ratio", "distillate"), ("reflux", "boilup"))
    Da = draw.even(1.3, 5)
    column, top = design(draw, 1 / Da), draw.log(0.7, 2) / (Da - 1)
    plant = chain(
        mixture(column, Da),
        feed=rsr.Feed({"A": draw.flow}),
        mixer=rsr.Mixer(),
        reactor=rsr.CSTR(volume=draw.flow / DENSITY),
        column=unit(draw, column, top, 1, given),
    )
    plant.connect("column.top", "mixer")
    judged = {"reactor.x[A]": FRACTION} | PRODUCTS
    return Problem("in a recycle", plant, judged, lambda _: [column.in_recycle(Da, top)])


def column_after_loop(draw):
    Da = draw.log(0.3, 3)
    light = 1 / (1 + Da)
    column, top = design(draw, light), light * draw.even(0.95, 1.05)
    feed, tank = rsr.Feed({"A": draw.flow}), rsr.CSTR(volume=draw.flow / DENSITY)
    plant = recycled(mixture(column, Da), feed, tank, draw.log(0.5, 100))
    plant.connect("split.rest", plant.add("column", unit(draw, column, top, 1 - top)))
    judged = {"reactor.x[A]": FRACTION} | PRODUCTS
    return Problem(
        "column", plant, judged, lambda _: [(light, *column.impurities(light, 1 - light, top))]
    )


def specified_column(draw):
    """The impurity falls with the reflux, so only the reflux that gave the target meets it."""
    light = draw.even(0.2, 0.8)
    column, top = design(draw, light, most=100), light * draw.even(1, 1.05)
    while (impurities := column.impurities(light, 1 - light, top))[0] < 1e-7:
        column = replace(column, stages=column.stages - 2, feed_stage=(column.stages - 2) // 2)
    built = replace(column, reflux_ratio=column.reflux_ratio * draw.log(0.4, 2.5))
    plant = fed(draw, built, light, top)
    plant.specify("column.bottom.x[A]", impurities[0], free="column.reflux_ratio")
    judged = {"column.reflux_ratio": Tolerance(1e-5), "column.top.x[B]": LUMPED}
    return Problem("reflux", plant, judged, lambda _: [(column.reflux_ratio, impurities[1])])
