"""Graphviz's DOT: what its nodes, edges, clusters and labels mean for a network."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

from fcprouterd.netmap.yamltree import MAX_DEPTH
from fcprouterd.topology.attributes import Attributes, add_edge, add_node, describe_graph, edge_of
from fcprouterd.topology.decoding import unescape
from fcprouterd.topology.readers.dotsyntax import Dot
from fcprouterd.topology.sketch import Node, Sketch

_LOOKS = re.compile(r"font|color|arrow|pen|label|tooltip|port$|_lp$|^(lp|pos|minlen)$|^_")
_LABELS = ("label", "xlabel", "headlabel", "taillabel")


def read_dot(text: str, source: str) -> Sketch:
    dot = Dot(text, source)
    sketch = Sketch(source, Path(source).stem)
    dot.graph.attributes["graph"].values.pop("label", None)  # a caption
    describe_graph(sketch, dot.graph.attributes["graph"])
    if dot.graph.name not in ("", "G"):
        sketch.name = _shown(dot.graph.name, "")
    groups = _clusters(sketch, dot)
    for key, attributes in dot.nodes.items():
        name = _shown(key, "")
        label = _shown(attributes.text("label", "name") or key, name)
        attributes.set("label", label or name, attributes.line)
        node = add_node(sketch, key, attributes)
        node.groups = tuple(groups[key])
        # A label is often the name and then more: `r1 [frr]`, or an address on a second line.
        first = label.partition("\n")[0]
        repeats = re.split(r"[^\w.-]", first)[0] == name and not name.isdigit()
        node.wanted_name = name if repeats else first
    hidden = []
    for a, b, attributes in dot.edges:
        if "invis" in (attributes.text("style") or ""):
            hidden.append(f"line {attributes.line}")
        else:
            _add_link(sketch, a, b, attributes, dot.directed)
    sketch.note_each("invisible edge(s)", hidden, "dropped, as they only steer the layout")
    return sketch


def _clusters(sketch: Sketch, dot: Dot) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = defaultdict(list)
    for scope in dot.subgraphs:
        key = f"\0cluster {scope.name}"
        if scope.name.lower().startswith("cluster") and scope.members and key not in sketch.nodes:
            about = scope.attributes["graph"]
            label = _shown(about.text("label") or re.sub(r"(?i)^cluster_(?=\D)", "", scope.name), "")
            sketch.add_node(key, Node(label, line=about.line, is_group=True))
            for member in scope.members:
                groups[member].append(key)
                if len(groups[member]) > MAX_DEPTH:
                    raise sketch.error(about.line, f"a node is in more than {MAX_DEPTH} clusters")
    return groups


def _add_link(sketch: Sketch, a: str, b: str, attributes: Attributes, directed: bool) -> None:
    labels = [_shown(text, "") for name in _LABELS if (text := attributes.text(name))]
    two_way = attributes.text("dir") in ("none", "both") or attributes.text("arrowhead") == "none"
    if attributes.text("dir") == "back":
        a, b = b, a
    attributes.values = {name: value for name, value in attributes.values.items() if not _LOOKS.search(name)}
    forth, slash, back = (attributes.text("cost") or "").partition("/")  # as `fcplab graph` writes two costs
    if slash:
        attributes.set("cost", forth, attributes.values["cost"][1])
    edge = add_edge(sketch, a, b, attributes, directed=directed and not two_way)
    edge.labels = labels
    if slash:
        line = attributes.values["cost"][1]
        edge.weight_back = edge_of(sketch, b, a, Attributes(line, {"cost": (back, line)})).weight


def _shown(text: str, name: str) -> str:
    """The text that Graphviz draws for a label."""
    text = text[:500]
    if text.startswith("\0"):
        text = re.sub(r"<[^<>]*>?", "", re.sub(r"(?i)<(br|/td)\b[^<>]*>", "\n", text[2:].removesuffix(">")))
    else:
        escapes = {"N": name, "n": "\n", "l": "\n", "r": "\n", "G": "", "E": "", "T": "", "H": ""}
        text = re.sub(r"\\(.)", lambda escape: escapes.get(escape[1], escape[1]), text)
    return unescape(text).strip()
