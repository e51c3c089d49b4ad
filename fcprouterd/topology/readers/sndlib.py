"""SNDlib's networks, in its native format and in XML. Demands and capacities are not read."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.attributes import Attributes, add_node
from fcprouterd.topology.numbers import parse_decimal
from fcprouterd.topology.sketch import Edge, Sketch
from fcprouterd.topology.xmltree import Element

_TOKEN = re.compile(r"\n|#[^\n]*|\?SNDlib[^\n]*|[()]|[^\s(),#]+")
_MAX_WORDS = 1000  # of one link, with its modules


def read_sndlib_xml(root: Element, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)

    def text(element: Element, *path: str) -> str:
        return next((inner.text.strip() for inner in element.all(*path)), "")

    for nodes in root.all("networkStructure", "nodes"):
        sketch.plane = nodes.fields.get("coordinatesType") == "pixel"
        for node in nodes.all("node"):
            if "id" not in node.fields:
                raise sketch.error(node.line, "this <node> has no `id`")
            _add_node(sketch, node.line, node.fields["id"], *(text(node, "coordinates", a) for a in "xy"))
    for link in root.all("networkStructure", "links", "link"):
        a, b = text(link, "source"), text(link, "target")
        if not (a and b):
            raise sketch.error(link.line, "this <link> needs a <source> and a <target>")
        _add_link(sketch, link.line, a, b, text(link, "routingCost") or "0")
    return _finished(sketch)


def read_sndlib(text: str, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)
    seen = set()
    for section, line, words in _entries(text, sketch):
        seen.add(section)
        shape = "".join(word if word in "()" else "w" for word in words)
        if section == "NODES" and words:
            if shape not in ("w", "w(ww)"):
                raise sketch.error(line, f"expected `NAME ( X Y )`, found {quote(' '.join(words))}")
            _add_node(sketch, line, words[0], *words[2:4])
        elif section == "LINKS" and words:
            if not re.fullmatch(r"w\(ww\)(wwww(\(w*\))?)?", shape):
                form = "NAME ( SOURCE TARGET ) CAPACITY CAPACITY_COST ROUTING_COST SETUP_COST ( MODULES )"
                raise sketch.error(line, f"expected `{form}`, found {quote(' '.join(words))}")
            _add_link(sketch, line, words[2], words[3], words[7] if words[5:] else "0")
    if lacking := [name for name in ("NODES", "LINKS") if name not in seen]:
        raise sketch.error(text.rstrip().count("\n") + 1, f"no {lacking[0]} section; was the file cut short?")
    return _finished(sketch)


def _entries(text: str, sketch: Sketch) -> Iterator[tuple[str, int, list[str]]]:
    """Each section as it opens, with no words, and then the words of each node and link."""
    section, opened, depth, line, last = "", 1, 0, 1, 1
    words: list[str] = []
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] == "#" or token.startswith("?SNDlib"):
            continue
        if token == "\n":
            line += 1
        else:
            last = line
        if depth == 1 and token in "\n)" and words:
            yield section, last, words
            words = []
        depth += (token == "(") - (token == ")")
        if depth < 0:
            raise sketch.error(line, "this `)` closes nothing")
        if token == "\n" or (token, depth) == (")", 0):
            continue
        if depth == 0:
            section, opened = token.upper(), line
        elif (token, depth) == ("(", 1):
            yield section, line, []
        elif section in ("NODES", "LINKS"):
            words.append(token)
            if len(words) > _MAX_WORDS:
                raise sketch.error(line, f"an entry of more than {_MAX_WORDS} words; is a `)` missing?")
    if depth:
        raise sketch.error(last, f"the file ends inside {quote(section)} of line {opened}; was it cut short?")


def _add_node(sketch: Sketch, line: int, name: str, x: str = "", y: str = "") -> None:
    add_node(sketch, name, Attributes(line, {"longitude": (x, line), "latitude": (y, line)}))


def _add_link(sketch: Sketch, line: int, a: str, b: str, routing_cost: str) -> None:
    try:
        cost = parse_decimal(routing_cost, "the routing cost")
    except ValueError as error:
        raise sketch.error(line, str(error)) from None
    sketch.add_edge(Edge(a, b, line, weight=cost if cost > 0 else None))


def _finished(sketch: Sketch) -> Sketch:
    free = [f"line {edge.line}" for edge in sketch.edges if edge.weight is None]
    if len(free) < len(sketch.edges):
        sketch.note_each("link(s) with a routing cost of 0", free, "no routing cost is used")
        for edge in sketch.edges if free else ():
            edge.weight = None
    sketch.notes.append("capacities, the costs of building them, and demands are not read")
    return sketch
