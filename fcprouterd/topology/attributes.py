"""What the attributes of nodes and edges mean. GML, GraphML, DOT and networkx's formats share their names."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field

from fcprouterd.topology.geography import Position
from fcprouterd.topology.measures import Kind, measure_of, set_measure, split_unit
from fcprouterd.topology.numbers import parse_decimal
from fcprouterd.topology.sketch import Edge, Node, Sketch

LABEL = ("label", "name")
LONGITUDE = ("longitude", "lon", "lng", "long")
LATITUDE = ("latitude", "lat")
MAX_DEFAULTS = 64  # every node or edge gets a copy of them
_MAX_TEXT = 2000
_BOOKKEEPING = frozenset(("id", "key", "source", "target", "label"))
_NUMERIC = re.compile(r"\s*[+-]?\.?\d")
_ABOUT_ROUTING = re.compile("cost|weight|metric|delay|latency|rtt|length|distance")
_ABOUT_NAMES = re.compile("name|label|title|city")


@dataclass
class Attributes:
    """Of the graph, or of the node or edge that starts on `line`: text and line, by lower-case name."""

    line: int
    values: dict[str, tuple[str, int]] = field(default_factory=dict)

    def set(self, name: str, text: str, line: int) -> None:
        self.values[name[:100].lower()] = text.strip()[:_MAX_TEXT] if len(text) > _MAX_TEXT else text, line

    def first(self, *names: str) -> str | None:
        return next((name for name in names if name in self.values and self.values[name][0].strip()), None)

    def text(self, *names: str) -> str | None:
        found = self.first(*names)
        return None if found is None else self.values[found][0]


def describe_graph(sketch: Sketch, attributes: Attributes) -> None:
    """Call it before `add_edge`: FNSS gives the units of all links here."""
    sketch.name = attributes.text(*LABEL, "network") or sketch.name
    sketch.units = {
        "delay": attributes.text("delay_unit") or "",
        "length": attributes.text("distance_unit", "length_unit") or "",
    }


def add_node(sketch: Sketch, key: str, attributes: Attributes) -> Node:
    labelled = any(name in attributes.values for name in LABEL)
    node = Node(attributes.text(*LABEL) or ("" if labelled else key), line=attributes.line)
    if (east := attributes.first(*LONGITUDE)) and (north := attributes.first(*LATITUDE)):
        node.position = _degrees(sketch, attributes, east), _degrees(sketch, attributes, north)
        node.position_line = attributes.values[north if abs(node.position[1]) > 90 else east][1]
    node.drawn_at = _point(attributes.text("pos") or f"{attributes.text('x')},{attributes.text('y')}")
    if not attributes.text(*LABEL):
        for name, (text, _) in attributes.values.items():
            if text.strip() and _ABOUT_NAMES.search(name):
                sketch.unread.setdefault("router", {})[name] = None
    sketch.add_node(key, node)
    return node


def _degrees(sketch: Sketch, attributes: Attributes, name: str) -> float:
    text, line = attributes.values[name]
    try:
        return float(parse_decimal(text, name))
    except ValueError as error:
        raise sketch.error(line, str(error)) from None


def _point(text: str) -> Position | None:
    """As `1,2`, `1,2!` or `(1, 2)`. It is only for drawings, so one that cannot be read is no fault."""
    with suppress(ValueError):
        x, y = (float(parse_decimal(word, "")) for word in re.findall(r"[^\s,!()\[\]]+", text)[:2])
        return x, y
    return None


def edge_of(sketch: Sketch, a: str, b: str, attributes: Attributes, *, directed: bool = False) -> Edge:
    edge = Edge(a, b, attributes.line, directed=directed)
    if label := attributes.text("label"):
        edge.labels = [label]
    given = {name: text for name, (text, _) in attributes.values.items() if text.strip()}
    taken: set[Kind] = set()
    for measure, name in sorted((measure, name) for name in given if (measure := measure_of(name))):
        if measure.kind not in taken:
            number, unit = split_unit(measure.kind, given[name])
            unit = unit or measure.unit or sketch.units.get(measure.kind, "")
            try:
                set_measure(edge, measure.kind, parse_decimal(number, name), unit)
            except ValueError as error:
                if measure.kind == "length":  # a link can do without
                    continue
                raise sketch.error(attributes.values[name][1], str(error)) from None
            taken.add(measure.kind)
            del given[name]
    for name, text in given.items():
        if name not in _BOOKKEEPING and (_NUMERIC.match(text) or _ABOUT_ROUTING.search(name)):
            sketch.unread.setdefault("link", {})[name] = None
    return edge


def add_edge(sketch: Sketch, a: str, b: str, attributes: Attributes, *, directed: bool = False) -> Edge:
    edge = edge_of(sketch, a, b, attributes, directed=directed)
    sketch.add_edge(edge)
    return edge
