"""Adjacency lists: a router on each row, and then its neighbours."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fcprouterd.topology.readers.typed import ARROW
from fcprouterd.topology.sketch import Edge, Node, Sketch
from fcprouterd.topology.table import Record


def without_marks(rows: Sequence[Record]) -> list[Record] | None:
    """The rows of `a: b c`, `a: b, c`, `a -- b` or `a -> [b, c]`, if all are written so and have no costs."""
    halves = []
    for line, cells in rows:
        text = ("," if " " in cells[0] else " ").join(cells)
        parts = re.split(rf":(?!\S)|{ARROW}", text.rstrip(";"), maxsplit=1)
        if len(parts) != 2 or not parts[0].strip() or re.search("[:=({]|->|--", parts[1]):
            return None
        halves.append((line, parts[0].strip(), parts[1].strip(" []")))
    spaced = any(" " in head for _, head, _ in halves)  # then a space parts no names
    found = []
    for line, head, rest in halves:
        others = re.split("," if spaced or "," in rest else r"\s", rest)
        found.append((line, [head, *filter(None, map(str.strip, others))]))
    heads = {cells[0] for _, cells in found}
    further = {cell for _, cells in found for cell in cells[2:]}
    if further and len(heads) < len(found):
        return None
    numbered = all(head.isdigit() for head in heads)
    return found if numbered or not any(cell[0].isdigit() for cell in further - heads) else None


def fits_both(rows: Sequence[Record]) -> bool:
    """Whether rows of numbers that are read as links could as well be an adjacency list."""
    heads = {cells[0] for _, cells in rows}
    return len(heads) == len(rows) and all(len(cells) == len({*cells} & heads) > 2 for _, cells in rows)


def is_adjacency_list(rows: Sequence[Record]) -> bool:
    """Each router heads one row, and the rows cannot be links with a cost."""
    heads = {cells[0] for _, cells in rows}
    widths = {len(cells) for _, cells in rows}
    if len(heads) < len(rows) or len(rows) < 2 or max(widths) < 2 or any("" in cells for _, cells in rows):
        return False
    others = {cell for _, cells in rows for cell in cells[1:]}
    if widths == {2} or (heads.isdisjoint(others) and len(widths) == 1):
        return False
    words = not any(re.match(r"[+-]?[.,]?\d", cell) for _, cells in rows for cell in cells[2:])
    if others <= heads:
        return words or len(widths) > 1 or max(widths) > 4
    # Only some routers have a row. A header would have words of its own, and nothing else would.
    below = {cell for _, cells in rows[1:] for cell in cells}
    return words and max(widths) > 2 and len(widths) > 1 and not below.isdisjoint(rows[0][1])


def read_adjacency_list(sketch: Sketch, rows: Sequence[Record]) -> None:
    edges: list[Edge] = []
    for line, (head, *others) in rows:
        if head not in sketch.nodes:
            sketch.add_node(head, Node(head, line=line))
        for other in filter(None, others):
            sketch.check_room(len(edges), line)
            edges.append(Edge(head, other, line, directed=True))
    add_listed(sketch, edges)
    sketch.notes.append("read as an adjacency list: a router on each row, and then its neighbours")


def add_listed(sketch: Sketch, edges: Sequence[Edge]) -> None:
    """A link may be listed at one of its ends, or at both."""
    listed = {(edge.a, edge.b) for edge in edges}
    for edge in edges:
        edge.directed = (edge.b, edge.a) in listed
        sketch.add_edge_and_ends(edge)
    if any(edge.directed and edge.a != edge.b for edge in edges):
        sketch.notes.append("a link that is listed at both of its ends is one link")
