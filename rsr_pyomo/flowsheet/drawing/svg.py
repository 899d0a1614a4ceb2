"""A flowsheet as SVG, with no script, style sheet or id, so that a page can hold several."""

from __future__ import annotations

from html import escape

from rsr_pyomo.flowsheet.drawing.placement import LONGEST_LABEL, DrawnStream, DrawnUnit, place
from rsr_pyomo.flowsheet.topology import Layout

INK, SOFT, RECYCLE = "#1c2430", "#5b6675", "#C04F00"
FILLS = (  # by words in the name of a unit's class
    (("CSTR", "PFR", "Reactor"), "#d6e9f6"),
    (("Column", "Flash", "Component", "Separator", "Recoveries", "Stripper", "Tray"), "#d9f0e6"),
    (("Feed",), "#ffffff"),
)
MARGIN = 12
SMALLEST_SCALE = 0.7  # below this, a page scrolls the drawing rather than shrink its text


def draw(layout: Layout) -> str:
    """Draw a layout as SVG text, which is empty if there are no units."""
    nodes = place(layout)
    if not nodes:
        return ""
    lines = [line for node in nodes for line in node.outlets]
    corners = [point for line in lines for point in line.points]
    corners += [(n.x + k * n.width, n.y + (k - 0.5) * n.height) for n in nodes for k in (0, 1)]
    xs, ys = zip(*corners, strict=True)
    left, top = min(xs) - MARGIN, min(ys) - MARGIN
    width, height = max(xs) + MARGIN - left, max(ys) + MARGIN - top
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="Flowsheet" '
            f'viewBox="{left:.0f} {top:.0f} {width:.0f} {height:.0f}" width="{width:.0f}" '
            f'height="{height:.0f}" font-family="system-ui, sans-serif" style="max-width: 100%; '
            f'min-width: {SMALLEST_SCALE * width:.0f}px; height: auto; background: white">',
            *map(_stream, lines),
            *map(_node, nodes),
            "</svg>",
        ]
    )


def _text(text: str, x: float, y: float, size: int, colour: str, anchor: str = "start") -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    shown = escape(text)
    if len(text) > LONGEST_LABEL:
        shown = f"<title>{shown}</title>{escape(text[: LONGEST_LABEL - 1])}…"
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    return f'<text {place} font-size="{size}" fill="{colour}">{shown}</text>' if text else ""


def _node(node: DrawnUnit) -> str:
    if not node.kind:
        return _text(node.name, node.x + 4, node.y + 4, 11, SOFT)
    fill = next((c for words, c in FILLS if any(w in node.kind for w in words)), "#eef1f4")
    dashes = "" if node.inlets or node.outlets else ' stroke-dasharray="4 3"'
    middle = node.x + node.width / 2
    return (
        f'<rect x="{node.x:.1f}" y="{node.y - node.height / 2:.1f}" width="{node.width:.1f}" '
        f'height="{node.height:.1f}" rx="7" fill="{fill}" stroke="{SOFT}"{dashes}/>'
        + _text(node.name, middle, node.y - 1, 12, INK, "middle")
        + _text(node.kind, middle, node.y + 13, 10, SOFT, "middle")
    )


def _stream(line: DrawnStream) -> str:
    colour = RECYCLE if line.lane else INK
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in line.points)
    (x, y), (end_x, end_y) = line.points[0], line.points[-1]
    shaft = f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="1.3"/>'
    heads = [(end_x, end_y, 1)] if line.target.name else []
    if line.lane:  # a second arrow, in the middle of the lane
        _, _, (out, lane), (back, _), *_ = line.points
        heads.append(((out + back) / 2, lane, -1))
    arrows = (
        f'<path d="M{tip:.1f},{level:.1f} l{-8 * way},-3.5 v7 z" fill="{colour}"/>'
        for tip, level, way in heads
    )
    return "".join([shaft, *arrows, _text(line.label, x + 4, y - 4, 10, colour)])
