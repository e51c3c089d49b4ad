"""Repetita's `.graph` files: a table of nodes, and one of directed edges between their numbers."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.attributes import Attributes, add_edge, add_node
from fcprouterd.topology.readers.rocketfuel import content_lines, name_by_city
from fcprouterd.topology.sketch import Sketch

_COLUMNS = {"NODES": ("label", "x", "y"), "EDGES": ("label", "src", "dest", "weight", "bw", "delay")}


def read_repetita(text: str, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)
    for section, line, cells in _rows(text, sketch):
        if section == "NODES":
            key, label = str(len(sketch.nodes)), cells["label"]
            values = {"label": label, "longitude": cells["x"], "latitude": cells["y"]}
            add_node(sketch, key, Attributes(line, {name: (text, line) for name, text in values.items()}))
            continue
        if not sketch.edges:
            _nodes_are_read(sketch)
        values = {name: cells[name] for name in ("weight", "bw", "delay")}
        attributes = Attributes(line, {name: (text, line) for name, text in values.items()})
        add_edge(sketch, cells["src"], cells["dest"], attributes, directed=True)
    return sketch


def _nodes_are_read(sketch: Sketch) -> None:
    nodes = sketch.nodes.values()
    if all(re.match(r"\d+_", node.label) for node in nodes):  # the Zoo's ids and labels: `0_New_York`
        for node in nodes:
            node.label = node.label.partition("_")[2].replace("_", " ")
    unplaced = all(node.position == (0, 0) for node in nodes)
    for node in nodes if unplaced else ():
        node.position = None
    if unplaced and name_by_city(nodes):
        sketch.units["delay"] = "ms"
        sketch.notes.append("these are Rocketfuel's routers, so delays are taken as its milliseconds")
    else:
        sketch.units["delay"] = "us"
        sketch.notes.append("delays are taken as microseconds")


def _rows(text: str, sketch: Sketch) -> Iterator[tuple[str, int, dict[str, str]]]:
    sections = list(_COLUMNS)
    section, promised, found, line = "", None, 0, 1
    columns: Sequence[str] = ()

    def check_count() -> None:
        if promised is not None and found != promised:
            cure = "; was the file cut short?" * (found < promised)
            raise sketch.error(line, f"the file says `{section} {promised}`, and lists {found}{cure}")

    for line, content in content_lines(text):
        words = re.split(r"\s#", content, maxsplit=1)[0].split()
        if sections and (start := re.fullmatch(rf"{sections[0]}(?: (\d{{1,9}}))?", " ".join(words).upper())):
            check_count()
            section, promised, found = sections.pop(0), int(start[1]) if start[1] else None, 0
            columns = _COLUMNS[section]
        elif section and not found and sorted(map(str.lower, words)) == sorted(columns):
            columns = [word.lower() for word in words]
        elif len(words) != len(columns):
            raise sketch.error(line, f"expected `{' '.join(columns) or 'NODES n'}`, found {quote(content)}")
        else:
            found += 1
            yield section, line, dict(zip(columns, words, strict=True))
    check_count()
    if sections:
        raise sketch.error(line, f"no {sections[0]} section; was the file cut short?")
