"""Adjacency matrices, with or without the routers' names above and beside them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.measures import set_measure
from fcprouterd.topology.sketch import Edge, Node, Sketch
from fcprouterd.topology.table import Record, Row, Table

_NO_LINK = re.compile(
    r"[+-]?0*[.,]?0*(e[+-]?\d+)?|-1([.,]0*)?|[–—∞x]|\+?inf(inity)?|nan?|n/a|null|none|false", re.I
)
_NUMBER = re.compile(r"(?!(\d+\.){3}\d+$)[+-]?[\d.,][\d.,\s'’]*(e[+-]?\d+)?|true", re.I)


@lru_cache(maxsize=1024)
def _no_link(cell: str) -> bool:
    return len(cell) < 100 and bool(_NO_LINK.fullmatch(cell))


def _is_entry(cell: str) -> bool:
    return _no_link(cell) or bool(_NUMBER.fullmatch(cell))


def read_matrix(sketch: Sketch, table: Table, rows: Sequence[Record]) -> bool:
    """Whether the rows are a matrix. An edge list never is: its third row would have a cost of zero."""
    above: list[str] = []
    while len(rows) > 2 and len(above) < 3 and len(list(filter(None, rows[0][1]))) == 1 < len(rows[1][1]):
        if _shape(rows):
            break
        above.append(f"line {rows[0][0]}")
        rows = rows[1:]
    if not (shape := _shape(rows)):
        _refuse_ragged(sketch, rows)
        return False
    names, body = shape
    sketch.note_each("line(s) above the matrix", above, "skipped")
    for number, (name, (line, _)) in enumerate(zip(names, body, strict=True)):
        sketch.add_node(str(number), Node(name, line=line))
    ends: list[tuple[str, str]] = []
    for a, (line, cells) in enumerate(body):
        for b, cell in enumerate(cells):
            if not _no_link(cell):
                sketch.check_room(len(ends), line)
                ends.append((str(a), str(b)))
                table.rows.append(Row(line, {"cost": "1" if cell.lower() == "true" else cell}))
    for (tail, head), row in zip(ends, table.rows, strict=True):
        edge = Edge(tail, head, row.line, directed=True)
        try:
            set_measure(edge, "cost", table.number(row, "cost") or Fraction(0))
        except ValueError as error:
            raise table.error(row, str(error)) from None
        sketch.add_edge(edge)
    size = len(names)
    sketch.notes.append(
        f"read as a {size} by {size} adjacency matrix: an entry is the cost from its row to its column"
    )
    return True


def _shape(rows: Sequence[Record]) -> tuple[list[str], list[Record]] | None:
    """The routers' names, and the rows of entries."""
    if len(rows) < 2:
        return None
    margin = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows)
    rows = [(line, cells[margin:]) for line, cells in rows] if margin else rows
    top, below = rows[0][1], rows[1:]
    beside = [cells[0] for _, cells in below]
    if named := _named(top, beside, [(line, cells[1:]) for line, cells in below]):
        return beside, named
    if _fits(rows):
        return [str(number) for number in range(len(rows))], list(rows)
    if (
        len(set(top)) == len(top) == len(below) > 2
        and _fits(below)
        and (not _is_entry(top[0]) or (_hollow(below) and _rising(top)))
    ):
        return top, list(below)
    body = [(line, cells[1:]) for line, cells in rows]
    if len(rows) > 2 and not any(map(_is_entry, (top[0], *beside))) and _fits(body):
        return [top[0], *beside], body
    return None


def _named(top: list[str], beside: list[str], body: list[Record]) -> list[Record] | None:
    """The entries under and beside names, with the columns in the order of the rows."""
    size = len(body)
    beside = [name.casefold() for name in beside]
    column = {name.casefold(): at for at, name in enumerate(top[-size:])}
    if not 1 < size == len(column) >= len(top) - 1 or set(column) != set(beside) or "" in column:
        return None
    entries = [_is_entry(cell) for _, cells in body for cell in cells]
    if 2 * sum(entries) <= len(entries) or any(len(cells) > size for _, cells in body):
        return None
    bare = len(top) == size and any(len(cells) < size for _, cells in body)  # no corner, and short rows
    if all(map(_is_entry, beside)) and (bare or not _hollow(body)):
        return None
    # In any symmetric matrix the first row is the first column, so numbers there need another sign.
    if len(top) > size and all(map(_is_entry, beside)):
        if not _rising(beside) or (top[0] and _is_entry(top[0])):
            return None
        counting = int(beside[0]) <= 1 and int(beside[-1]) - int(beside[0]) < size
        if not (top[0] or any(body[0][1][:1]) or counting):
            return None
    if list(column) == beside:
        return body
    if size * size > 2 * len(entries):
        return None
    return [
        (line, ["".join(cells[column[name] : column[name] + 1]) for name in beside]) for line, cells in body
    ]


def _rising(names: list[str]) -> bool:
    return all(re.fullmatch("[0-9]{1,18}", name) for name in names) and names == sorted(names, key=int)


def _hollow(body: Sequence[Record]) -> bool:
    return all(_no_link(cell) for at, (_, cells) in enumerate(body) for cell in cells[at : at + 1])


def _fits(body: Sequence[Record]) -> bool:
    """Rows lose their empty cells at the end."""
    size, rows = len(body), [cells for _, cells in body]
    if any(len(cells) > size for cells in rows):
        return False
    if not all(_is_entry(cell) for cells in rows for cell in set(cells)):
        return False
    square = all(len(cells) == size for cells in rows)
    hollow = _hollow(body)
    if size == 2:
        return square and hollow and rows[0][1] == rows[1][0]
    if square:
        return hollow or size > 4 or any(_no_link(cells[2]) for cells in rows)
    lower = all(len(cells) == at + 1 for at, cells in enumerate(rows))
    return hollow and (lower or any("" in cells for cells in rows)) and max(map(len, rows)) >= size - 1


def _refuse_ragged(sketch: Sketch, rows: Sequence[Record]) -> None:
    """What starts as a matrix, and is no edge list, has lost a row or has a wrong cell."""
    top, beside = rows[0][1], [cells[0] for _, cells in rows[1:]]
    worded = len(top) > 2 and bool(beside) and not any(map(_is_entry, top[1:]))
    hollow = worded and _hollow([(line, cells[1:]) for line, cells in rows[1:]])
    named = worded and (
        top[1] in beside[: 1 if top[0] else 2] or (hollow and not top[0] and "0" in rows[1][1])
    )
    body = [(line, cells[1:]) for line, cells in rows[1:]] if named else rows
    first, width = body[0][1], len(top) - bool(named)
    starts_right = first and _no_link(first[0]) and all(map(_is_entry, first))
    if not (starts_right or (named and not top[0])):
        return
    if not named:  # a row of an adjacency list repeats nothing, and a link's cost is not zero
        free = width == 4 and len(body) > 1 and any(_no_link(cells[2]) for _, cells in body if cells[2:])
        if len(set(first)) == width or not (width > 4 or free):
            return
    for (line, _), name, above in zip(body, beside, top[1:] if named else (), strict=False):
        if name.casefold() != above.casefold():
            raise sketch.error(
                line, f"in this matrix, row {quote(name)} has the place of column {quote(above)}"
            )
    for line, cells in body:
        if len(cells) > width or (len(cells) < width and not named):
            raise sketch.error(line, f"{len(cells)} entries in a row of an adjacency matrix of {width}")
        if word := next((cell for cell in cells if not _is_entry(cell)), None):
            raise sketch.error(line, f"{quote(word)} in an adjacency matrix is not a number")
    cure = "; was it cut short?" * (len(body) < width)
    raise sketch.error(body[-1][0], f"an adjacency matrix of {width} columns has {len(body)} rows{cure}")
