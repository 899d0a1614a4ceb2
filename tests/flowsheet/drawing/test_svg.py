import xml.etree.ElementTree as ET
from itertools import combinations, pairwise

import numpy as np
import pytest

import rsr_pyomo as rsr
from rsr_pyomo.flowsheet.drawing.placement import place
from rsr_pyomo.flowsheet.drawing.svg import draw
from rsr_pyomo.flowsheet.topology import Layout


def random_layout(seed):
    random, layout = np.random.default_rng(seed), Layout()
    kinds = [
        rsr.Feed({}),
        rsr.Mixer(),
        rsr.Mixer(),
        rsr.Splitter({"a": 0.1, "b": 0.1}),
        rsr.Flash(),
    ]
    layout.units = {f"unit{k}": kinds[random.integers(5)] for k in range(random.integers(1, 12))}
    for port in layout.streams().values():
        target = random.choice(list(layout.units))
        if layout.units[target].many_inlets or target in dict(layout.unconnected_inlets()):
            layout.connect((port, target), None)
    return layout


@pytest.mark.parametrize("seed", range(60))
def test_no_unit_covers_another_or_a_stream(seed):
    layout = random_layout(seed)
    nodes = place(layout)
    units = [node for node in nodes if node.kind]
    boxes = [(n.x, n.y - n.height / 2, n.x + n.width, n.y + n.height / 2) for n in units]

    def overlap(a, b):
        return a[0] < b[2] - 0.1 and b[0] < a[2] - 0.1 and a[1] < b[3] and b[1] < a[3]

    assert sorted(node.name for node in units) == sorted(layout.units)
    assert sum(len(node.inlets) for node in units) == len(layout.connections)
    assert not any(overlap(*pair) for pair in combinations(boxes, 2))
    for link in (link for node in nodes for link in node.outlets):
        for (x0, y0), (x1, y1) in pairwise(link.points):
            assert x0 == x1 or y0 == y1
            piece = (min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1))
            assert not any(overlap(piece, box) for box in boxes)


def test_names_stay_text():
    names = ['<script>"x"</script>', "a & b\x00", "long" * 20]
    picture = ET.fromstring(draw(Layout(dict.fromkeys(names, rsr.Mixer()))))
    assert {element.tag.partition("}")[2] for element in picture.iter()} <= {
        "svg",
        "rect",
        "text",
        "title",
        "polyline",
        "path",
    }
    assert {names[0], "a & b ", names[2]} <= set(picture.itertext())
    assert draw(Layout()) == ""
