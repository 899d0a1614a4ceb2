"""Where the units and streams of a drawing go: left to right, with recycles in lanes outside."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

from rsr_pyomo.flowsheet.topology import Layout

PITCH = 18  # between ports, and between lanes
TRACK = 9  # between the upright parts of streams
LETTER = 7.2
LONGEST_LABEL = 26
GAP = 16


@dataclass(eq=False)
class DrawnUnit:
    """A unit's box. Without a `kind` it is a product's label, or a gap for a stream to pass."""

    name: str = ""
    kind: str = ""
    column: int = 0
    x: float = 0.0
    y: float = 0.0  # of the middle
    inlets: list[DrawnStream] = field(default_factory=list)
    outlets: list[DrawnStream] = field(default_factory=list)

    @property
    def width(self) -> float:
        return max(text_width(self.name), 0.85 * text_width(self.kind)) + 16 * bool(self.kind)

    @property
    def height(self) -> float:
        return max(44, PITCH * max(len(self.inlets), len(self.outlets)) + 8) if self.kind else 12

    def offset(self, line: DrawnStream, ports: list[DrawnStream]) -> float:
        """Give how far below the middle of the box a stream meets it."""
        return PITCH * (ports.index(line) - (len(ports) - 1) / 2)


@dataclass(eq=False)
class DrawnStream:
    """A stream's line. `lane` is 0 if it goes forward; a recycle runs above (negative) or below."""

    source: DrawnUnit
    target: DrawnUnit
    label: str
    lane: int = 0
    points: list[tuple[float, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.source.outlets.append(self)
        self.target.inlets.append(self)

    @property
    def start(self) -> float:
        return self.source.y + self.source.offset(self, self.source.outlets)

    @property
    def end(self) -> float:
        return self.target.y + self.target.offset(self, self.target.inlets)


def text_width(text: str) -> float:
    return LETTER * min(len(text), LONGEST_LABEL)


def place(layout: Layout) -> list[DrawnUnit]:
    """Give the units with their positions, and their outlets with their paths."""
    nodes = _graph(layout)
    apart = [node for node in nodes if not node.inlets and not node.outlets]
    nodes = [node for node in nodes if node not in apart]
    _assign_columns(nodes)
    nodes += _bridge_long_lines(nodes)
    columns: dict[int, list[DrawnUnit]] = defaultdict(list)
    for node in sorted(nodes, key=lambda node: node.column):
        columns[node.column].append(node)
    for _ in range(2):  # where the units lie decides the lanes, and those the order of the inlets
        _assign_lanes(nodes)
        for column in columns.values():
            _stack(column)
    if nodes:
        _route(nodes, columns)
    x = 0.0
    below = max((y for n in nodes for line in n.outlets for _, y in line.points), default=0.0)
    below = max([below, *(node.y + node.height / 2 for node in nodes)])
    for node in apart:  # such as controllers
        node.x, node.y, x = x, below + 2.5 * GAP, x + node.width + GAP
    return nodes + apart


def _graph(layout: Layout) -> list[DrawnUnit]:
    units = {name: DrawnUnit(name, type(unit).__name__) for name, unit in layout.units.items()}
    targets, products = {c.source: c for c in layout.connections}, []
    for name, port in layout.streams().items():
        several = len(layout.units[port.unit].outlets) > 1
        if port in targets:
            label = targets[port].name or (port.name if several else "")
            DrawnStream(units[port.unit], units[targets[port].target.unit], label)
        else:
            products.append(DrawnUnit(port.name if name == str(port) else name))
            DrawnStream(units[port.unit], products[-1], "")
    return [*units.values(), *products]


def _assign_columns(nodes: list[DrawnUnit]) -> None:
    """Mark the lines that close a loop, then put each node after all that supply it."""
    order: list[DrawnUnit] = []
    seen: set[DrawnUnit] = set()

    def visit(node: DrawnUnit) -> None:
        seen.add(node)
        for line in node.outlets:
            if line.target not in seen:
                visit(line.target)
            elif line.target not in order:
                line.lane = 1
        order.append(node)

    for node in sorted(nodes, key=lambda node: bool(node.inlets)):
        if node not in seen:
            visit(node)
    for node in reversed(order):
        node.column = max((k.source.column + 1 for k in node.inlets if not k.lane), default=0)
    for node in order:  # a feed, and what only passes it on, moves up to where it is needed
        onward = [line.target.column for line in node.outlets if not line.lane]
        if onward and _is_supply(node):
            node.column = min(onward) - 1


def _is_supply(node: DrawnUnit) -> bool:
    """Tell whether a node is a feed, or only passes one on."""
    return all(not line.lane and _is_supply(line.source) for line in node.inlets[:1]) and (
        len(node.inlets) <= 1
    )


def _bridge_long_lines(nodes: list[DrawnUnit]) -> list[DrawnUnit]:
    """Put a blank node in each column that a stream passes, to keep its way clear."""
    blanks = []
    for line in [line for node in nodes for line in node.outlets if not line.lane]:
        target = line.target
        if passed := [DrawnUnit(column=k) for k in range(line.source.column + 1, target.column)]:
            target.inlets.remove(line)
            line.target, passed[0].inlets = passed[0], [line]
            for before, after in pairwise([*passed, target]):
                DrawnStream(before, after, "")
            blanks += passed
    return blanks


def _assign_lanes(nodes: list[DrawnUnit]) -> None:
    """Put short recycles inside long ones, each on the side where it crosses fewer streams."""
    recycles = [line for node in nodes for line in node.outlets if line.lane]
    counts = {-1: 0, 1: 0}
    for line in sorted(recycles, key=lambda line: line.source.column - line.target.column):
        beside = (node for node in nodes if node.column == line.source.column)
        onward = [k for node in beside for k in node.outlets if not k.lane]
        above = sum(other.start < line.start for other in onward)
        side = -1 if above <= len(onward) - above else 1
        counts[side] += 1
        line.lane = side * counts[side]


def _stack(column: list[DrawnUnit]) -> None:
    """Put each node of a column in line with its first supply, as far as those above allow."""
    wishes = {}
    for node in column:
        node.inlets.sort(key=lambda line: 1e9 / line.lane if line.lane else line.start)
        forward = [line for line in node.inlets if not line.lane]
        wishes[node] = forward[0].start - node.offset(forward[0], node.inlets) if forward else None
    supplied = sorted((n for n in column if wishes[n] is not None), key=_supply_at)
    floor = None
    for node in supplied + [node for node in column if node not in supplied]:
        lowest = None if floor is None else floor + GAP + node.height / 2
        node.y = max((y for y in (wishes[node], lowest) if y is not None), default=0.0)
        floor = node.y + node.height / 2


def _supply_at(node: DrawnUnit) -> float:
    return next(line.start for line in node.inlets if not line.lane)


def _ordered(jogs: list[DrawnStream]) -> list[DrawnStream]:
    """Order the upright parts of the streams that change level in one channel.

    Nested steps must not cross, and a stream leaves a level before another one turns onto it.
    """
    jogs.sort(key=lambda line: line.start if line.end < line.start else 1e9 - line.start)
    ordered = []
    while jogs:
        clear = (k for k in jogs if all(abs(o.start - k.end) > 3 for o in jogs if o is not k))
        ordered.append(next(clear, jogs[0]))
        jogs.remove(ordered[-1])
    return ordered


def _route(nodes: list[DrawnUnit], columns: dict[int, list[DrawnUnit]]) -> None:
    """Give each upright part a track of its own in the channel after a column."""
    lines = [line for node in nodes for line in node.outlets]
    tracks: dict[tuple[DrawnStream, bool], float] = {}  # the flag marks a recycle's way back in
    x = 0.0
    for number in range(min(columns) - 1, max(columns) + 1):
        width = max((node.width for node in columns[number]), default=0.0)
        for node in columns[number]:
            node.x = x + (width - node.width) / 2 * bool(node.kind)
        leaving = [line for line in lines if line.source.column == number]
        x += width + max((0.85 * text_width(line.label) + 6 for line in leaving), default=0.0)
        outward = sorted((line for line in leaving if line.lane), key=lambda k: abs(k.lane))
        jogs = _ordered([line for line in leaving if not line.lane and line.start != line.end])
        inward = [line for line in lines if line.lane and line.target.column == number + 1]
        inward.sort(key=lambda line: -abs(line.lane))
        for key in [*((line, False) for line in outward + jogs), *((k, True) for k in inward)]:
            x += TRACK
            tracks[key] = x
        x += 18
    top = min(node.y - node.height / 2 for node in nodes)
    bottom = max(node.y + node.height / 2 for node in nodes)
    for line in lines:
        line.points = [(line.source.x + line.source.width, line.start)]
        if line.lane:
            out, back = tracks[line, False], tracks[line, True]
            y = (top if line.lane < 0 else bottom) + PITCH * line.lane
            line.points += [(out, line.start), (out, y), (back, y), (back, line.end)]
        elif (line, False) in tracks:
            line.points += [(tracks[line, False], y) for y in (line.start, line.end)]
        line.points.append((line.target.x, line.end))
