"""Edge lists: one link a row, as `source target [cost [delay]]`, in CSV or parted by spaces."""

from __future__ import annotations

import re
from fractions import Fraction
from pathlib import Path

from fcprouterd.netmap.errors import FileError, quote
from fcprouterd.netmap.model import MAX_ID
from fcprouterd.topology.numbers import checked_delay, checked_weight
from fcprouterd.topology.sketch import Edge, Sketch, join_directions
from fcprouterd.topology.table import Row, Table, parse_table

_ENDS = ("node", "router", "end", "site", "city", "endpoint")
COLUMNS = {
    "source": ("src", "from", "origin", "a end", *(end + mark for end in _ENDS for mark in "1a")),
    "target": ("dst", "dest", "destination", "to", "b end", "z end", *(e + m for e in _ENDS for m in "2bz")),
    "cost": ("weight", "metric", "igp metric", "ospf cost"),
    "delay": ("latency", "delay ms", "latency ms"),
}
# `a,b,cost` is a header and `a,b` is a link, so these count only beside the heading of another column.
_SHORT_HEADER = re.compile(
    r"\A(\W*)[au](\W+)[bvz](?=[^\w\n{]+(cost|weight|metric|delay|latency))", re.IGNORECASE
)
_MS_PER_UNIT = {"ms": Fraction(1), "s": Fraction(1000), "us": Fraction(1, 1000), "µs": Fraction(1, 1000)}
_NETWORKX_DATA = re.compile(r"[ ,]\{([^{}\n]*)\}[ \t]*$", re.MULTILINE)
_NETWORKX_WEIGHT = re.compile(r"'(?:weight|cost)': ([^,]+)")


def read_edge_list(text: str, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)
    text = _NETWORKX_DATA.sub(_weight_column, _SHORT_HEADER.sub(r"\1source\2target", text))
    table = parse_table(text, source, COLUMNS, required=2, limit=4 * MAX_ID)
    sketch.notes += table.notes
    _skip_unknown_header(table, sketch)
    unit = table.units.get("delay", "ms").lower()
    if unit not in _MS_PER_UNIT:
        raise FileError(
            source, table.header_line, f"the delay's unit is {quote(unit)}; give it in s, ms or us"
        )
    costed = next((row for row in table.rows if row.cells["cost"]), None)
    for row in table.rows:
        if costed and not row.cells["cost"]:
            raise table.error(
                row, f"no cost, though line {costed.line} has one; give one to all links or none"
            )
        sketch.add_edge_and_ends(_edge(table, row, _MS_PER_UNIT[unit]))
    _guess_directions(sketch)
    return sketch


def _weight_column(data: re.Match[str]) -> str:
    """networkx writes `a b {'weight': 3}`."""
    weight = _NETWORKX_WEIGHT.search(data[1])
    return data[0][0] + weight[1] if weight else ""


def _skip_unknown_header(table: Table, sketch: Sketch) -> None:
    """Words above a column of numbers are headings, in whatever language."""
    if len(table.rows) > 1:
        first, second = (row.cells["cost"] for row in table.rows[:2])
        ends = {row.cells[end] for row in table.rows[1:] for end in ("source", "target")}
        strangers = not ends & {table.rows[0].cells["source"], table.rows[0].cells["target"]}
        if first[:1].isalpha() and second[:1].isdigit() and strangers:
            line = table.rows.pop(0).line
            sketch.notes.append(f"line {line} is taken as a header over {', '.join(COLUMNS)}, in that order")


def _edge(table: Table, row: Row, ms_per_unit: Fraction) -> Edge:
    weight, delay = table.number(row, "cost"), table.number(row, "delay")
    try:
        return Edge(
            row.cells["source"],
            row.cells["target"],
            row.line,
            weight=None if weight is None else checked_weight(weight),
            delay=None if delay is None else checked_delay(delay * ms_per_unit),
            directed=True,
        )
    except ValueError as error:
        raise table.error(row, str(error)) from None


def _guess_directions(sketch: Sketch) -> None:
    """Rows are directions if every one has its opposite, and otherwise links."""
    links = [link for link in join_directions(sketch.edges) if link.a != link.b]
    if links and not any(link.directed for link in links):
        sketch.notes.append("every link is listed in both directions: each such pair of rows is one link")
        return
    first_line: dict[frozenset[str], int | None] = {}
    repeats = []
    for edge in sketch.edges:
        edge.directed = False
        if first_line.setdefault(frozenset((edge.a, edge.b)), edge.line) != edge.line and edge.a != edge.b:
            repeats.append(f"line {edge.line}")
    sketch.note_each("row(s) with the ends of an earlier one", repeats, "kept as parallel links")
