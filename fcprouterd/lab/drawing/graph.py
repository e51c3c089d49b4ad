"""A network as a picture (SVG) or as input for Graphviz (DOT)."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from html import escape

from fcprouterd.lab.drawing.layout import Point, lay_out
from fcprouterd.netmap.network import LinkSpec, Network

Cell = tuple[int, int]  # of a grid that records where there is text already

MARGIN = 90
LETTER_WIDTH = 0.6  # of the font's size: enough for common sans-serif faces
_STYLE = """
  .link { fill: none; stroke: #94a3b8; stroke-linecap: round }
  .router { fill: #2563eb; stroke: #fff }
  .drained { stroke-dasharray: 4 4; opacity: .5 }
  text { font-family: system-ui, sans-serif; fill: #0f172a }
  text { stroke: #fff; stroke-width: 3; paint-order: stroke }
  .cost { fill: #64748b; text-anchor: middle }
"""


def bends(network: Network) -> list[float]:
    """How far to each side a link bows out, in steps, so that parallel links can be told apart."""
    totals = Counter(frozenset(link.ends) for link in network.links)
    seen: Counter[frozenset[str]] = Counter()
    result = []
    for link in network.links:
        pair = frozenset(link.ends)
        bend = (seen[pair] - (totals[pair] - 1) / 2) * min(1.0, 4 / totals[pair])
        result.append(bend if link.ends[0] < link.ends[1] else -bend)
        seen[pair] += 1
    return result


def cost_text(link: LinkSpec) -> str:
    return str(link.cost) if isinstance(link.cost, int) else f"{link.cost[0]}/{link.cost[1]}"


def to_svg(network: Network, *, costs: bool = False) -> str:
    places = lay_out(network)
    small = len(places) <= 60
    radius, font = (7.0, 15) if small else (4.0, 9)
    stroke = 2.0 if small and len(network.links) <= 100 else 0.8
    width, height = (round(max(values)) + 2 * MARGIN for values in zip(*places.values(), strict=True))
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        f' viewBox="{-MARGIN} {-MARGIN} {width} {height}" stroke-width="{stroke}" font-size="{font}">',
        f"<title>{_xml(network.name)}</title>",
        f"<style>{_STYLE}</style>",
        f'<rect x="{-MARGIN}" y="{-MARGIN}" width="{width}" height="{height}" fill="#fff"/>',
    ]
    captions = []
    taken: set[Cell] = set()
    for link, bend in zip(network.links, bends(network), strict=True):
        (ax, ay), (bx, by) = (places[end] for end in link.ends)
        bow = 14 * bend / max(math.hypot(bx - ax, by - ay), 1)
        mx, my, dx, dy = (ax + bx) / 2, (ay + by) / 2, (ay - by) * bow, (bx - ax) * bow
        lines.append(
            f'<path class="link{" drained" * link.drained}"'
            f' d="M{ax} {ay}Q{mx + dx:.1f} {my + dy:.1f} {bx} {by}">'
            f"<title>{_xml(' - '.join(link.ends))}, cost {cost_text(link)}</title></path>"
        )
        if costs:
            span = len(cost_text(link)) * 0.8 * font * LETTER_WIDTH
            taken |= _cells(mx + dx / 2 - span / 2, my + dy / 2 - 0.3 * font, span, 0.6 * font)
            captions.append(
                f'<text class="cost" x="{mx + dx / 2:.1f}" y="{my + dy / 2 + font / 4:.1f}"'
                f' font-size="{0.8 * font:g}">{cost_text(link)}</text>'
            )
    for name, (x, y) in places.items():
        router = network.routers[name]
        lines.append(
            f'<circle class="router{" drained" * router.drained}" cx="{x}" cy="{y}" r="{radius}">'
            f"<title>{_xml(f'{name} ({router.label})' if router.label else name)}</title></circle>"
        )
    for name, x, y in _labels(network, places, radius, font, taken):
        captions.append(f'<text x="{x:.1f}" y="{y:.1f}">{_xml(name)}</text>')
    return "\n".join([*lines, *captions, "</svg>", ""])


def _labels(
    network: Network, places: Mapping[str, Point], radius: float, font: int, taken: set[Cell]
) -> Iterator[tuple[str, float, float]]:
    """The best connected routers first, each on a side where it covers nothing; the rest go without."""
    degree = Counter(end for link in network.links for end in link.ends)
    taken = taken | {
        cell for x, y in places.values() for cell in _cells(x - radius, y - radius, 2 * radius, 2 * radius)
    }
    right = max(x for x, _ in places.values()) + MARGIN
    for name in sorted(places, key=lambda name: -degree[name]):
        (x, y), width, gap = places[name], len(name) * font * LETTER_WIDTH, radius + 4
        sides = [
            (x - width / 2, y - gap - font),
            (x - width / 2, y + gap),
            (x + gap, y - font / 2),
            (x - gap - width, y - font / 2),
        ]
        for left, top in sides:
            cells = _cells(left, top, width, font)
            if left >= -MARGIN and left + width <= right and taken.isdisjoint(cells):
                taken |= cells
                yield name, left, top + 0.8 * font
                break


def _cells(left: float, top: float, width: float, height: float) -> set[Cell]:
    columns = range(math.floor(left / 3), math.floor((left + width) / 3) + 1)
    rows = range(math.floor(top / 3), math.floor((top + height) / 3) + 1)
    return {(column, row) for column in columns for row in rows}


def _xml(text: str) -> str:
    return escape(_printable(text))


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def to_dot(network: Network, *, costs: bool = False) -> str:
    """`neato -n` draws it as `to_svg` does; `dot` and `sfdp` make a layout of their own."""
    lines = [f"graph {_dot(network.name)} {{", '  node [shape=box, style=rounded, fontname="sans-serif"];']
    for name, (x, y) in lay_out(network).items():
        # Graphviz reads entities in what it shows, so `&` is written as one.
        shown = (name, network.routers[name].label or name)
        label, tooltip = (_dot(text.replace("&", "&amp;")) for text in shown)
        lines.append(f'  {_dot(name)} [pos="{x:g},{0 - y:g}", label={label}, tooltip={tooltip}];')
    for link in network.links:
        attributes = [f"cost={_dot(cost_text(link))}"]
        if link.delay is not None:
            attributes.append(f'delay="{link.delay:g}"')
        if costs:
            attributes.append(f"label={_dot(cost_text(link))}")
        if link.drained:
            attributes.append("style=dashed")
        lines.append(f"  {_dot(link.ends[0])} -- {_dot(link.ends[1])} [{', '.join(attributes)}];")
    return "\n".join([*lines, "}", ""])


def _dot(text: str) -> str:
    return '"' + _printable(text).replace("\\", "\\\\").replace('"', '\\"') + '"'
