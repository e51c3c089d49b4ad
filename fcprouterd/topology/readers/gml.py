"""GML, as the Topology Zoo, networkx, igraph and yEd write it.

networkx's reader refuses most of the Zoo (repeated labels and edges) and forgets line numbers.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.attributes import Attributes, add_edge, add_node, describe_graph
from fcprouterd.topology.decoding import unescape
from fcprouterd.topology.sketch import Sketch

MAX_DEPTH = 32
_TOKEN = re.compile(r'\s+|#[^\n]*|(?P<token>"[^"]*"?|[\[\]]|[^\s\[\]"]+)')
_KEY = re.compile(r"[A-Za-z_][\w.]*")
_BARE_VALUE = re.compile(r"[+-]?([\d.]|(inf|nan)$)", re.IGNORECASE)


def read_gml(text: str, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)
    graph = None
    edges: list[tuple[Attributes, list[str]]] = []
    labels: list[str] = []  # that yEd drew for the node or edge that is open
    parents: dict[str, str] = {}
    for path, attributes in _lists(text, sketch):
        if path[2:] == ("labelgraphics",):
            labels += filter(None, [attributes.text("text")])
        elif path == ("graph", "node"):
            key = _required(sketch, attributes, "node", "id")
            if labels and not attributes.text("label"):
                attributes.set("label", labels[0], attributes.line)
            add_node(sketch, key, attributes).is_group = attributes.text("isgroup") == "1"
            parents[key] = attributes.text("gid") or ""
        elif path == ("graph", "edge"):
            sketch.check_room(len(edges), attributes.line)
            edges.append((attributes, labels))
        elif path == ("graph",):
            if graph is not None:
                raise sketch.error(attributes.line, "a second graph; put each in a file of its own")
            graph = attributes
        elif not path:
            sketch.drawn = (attributes.text("creator") or "").startswith("yFiles")
        if len(path) == 2:
            labels = []
    if graph is None:
        raise sketch.error(1, "no `graph [ ... ]`, so this is not a GML file")
    describe_graph(sketch, graph)
    for attributes, labels in edges:
        a, b = (_required(sketch, attributes, "edge", end) for end in ("source", "target"))
        edge = add_edge(sketch, a, b, attributes, directed=graph.text("directed") == "1")
        edge.labels = labels or edge.labels
    for key, node in sketch.nodes.items():
        while (key := parents[key]) in parents and sketch.nodes[key].is_group:
            if len(node.groups) == MAX_DEPTH:
                raise sketch.error(node.line, f"groups are nested more than {MAX_DEPTH} deep")
            node.groups = (key, *node.groups)
    return sketch


def _required(sketch: Sketch, attributes: Attributes, kind: str, name: str) -> str:
    value = attributes.text(name)
    if value is None:
        raise sketch.error(attributes.line, f"this {kind} has no `{name}`")
    return value


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        if match["token"]:
            yield match["token"], line
        line += match[0].count("\n")


def _lists(text: str, sketch: Sketch) -> Iterator[tuple[tuple[str, ...], Attributes]]:
    """Each `key [ ... ]` as it closes, then the file: the keys that lead to it, and its plain values."""
    path: list[str] = []
    stack = [Attributes(1)]
    tokens = _tokens(text)
    line = 1
    for key, line in tokens:
        if key == "]":
            if not path:
                raise sketch.error(line, "this `]` closes nothing")
            yield tuple(path), stack.pop()
            path.pop()
            continue
        if not _KEY.fullmatch(key):
            raise sketch.error(line, f"expected a GML key such as `node` or `label`, found {quote(key)}")
        value, value_line = next(tokens, ("", line))
        if value == "[":
            if len(path) == MAX_DEPTH:
                raise sketch.error(line, f"lists are nested more than {MAX_DEPTH} deep")
            path.append(key.lower())
            stack.append(Attributes(line))
        else:
            value = _scalar(sketch, key, value, line)
            if key == "pos" and (before := stack[-1].text(key)):  # networkx repeats a key for a list
                value = f"{before},{value}"
            stack[-1].set(key, value, value_line)
    if path:
        raise sketch.error(
            line, f"the file ends inside the `{path[-1]} [` of line {stack[-1].line}; was it cut short?"
        )
    yield (), stack[0]


def _scalar(sketch: Sketch, key: str, value: str, line: int) -> str:
    if not value:
        raise sketch.error(line, f"the file ends after {quote(key)}; was it cut short?")
    if value.startswith('"'):
        if len(value) == 1 or not value.endswith('"'):
            raise sketch.error(line, "the file ends inside a quoted string; was it cut short?")
        return unescape(value[1:-1])
    if not _BARE_VALUE.match(value):
        raise sketch.error(line, f"{quote(key)} needs a number or a quoted string, not {quote(value)}")
    return value
