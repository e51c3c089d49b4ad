"""Tables of links: one a row, as `source target [cost [delay]]`, or an adjacency list or matrix."""

from __future__ import annotations

import re
from pathlib import Path

from fcprouterd.netmap.model import MAX_ID
from fcprouterd.topology.measures import NAMES, Kind, measure_of, scale_of, set_measure, split_unit
from fcprouterd.topology.readers import adjacency, networkx, typed
from fcprouterd.topology.readers.headings import (
    COLUMNS,
    columns_of,
    name_numbered_columns,
    name_the_columns,
    take_counts,
)
from fcprouterd.topology.readers.matrix import read_matrix
from fcprouterd.topology.sketch import Edge, Node, Sketch, join_directions
from fcprouterd.topology.table import Record, Table, fill_table, has_header, split_table

_NETWORKX_BANNER = re.compile(r"#[^\n]*\n# GMT [^\n]*\n#")  # above its adjacency lists
# `a,b,cost` is a header and `a,b` is a link, so these count only beside the heading of another column.
_SHORT_HEADER = re.compile(
    r"\A(\W*)[au](\W+)[bvz](?=[^\w\n{]+(cost|weight|metric|delay|latency|length|dist))", re.IGNORECASE
)
_NUMPY_FLOAT = re.compile(r"(?<![\w.])\d\.\d{18}e\+0\d\b", re.ASCII)  # as `savetxt` writes a name
_AS_RELATION = re.compile(r"\d+\|\d+\|(-1|0)(\|[\w,]*)?")


def read_table_of_links(text: str, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)
    if networkx.DATA.search(text[:65536]):
        if networkx.read_rows_with_data(sketch, text):
            _guess_directions(sketch)
        return sketch
    suffix = Path(source).suffix.lower()
    if text.lstrip().startswith("[["):  # as numpy or Python prints a matrix
        text = re.sub(r"\][ ,]*(?=\[)", "\n", text).replace("[", " ").replace("]", " ")
    text = _NUMPY_FLOAT.sub(lambda found: f"{float(found[0]):.15g}", typed.without_tuples(text))
    table, records = split_table(_SHORT_HEADER.sub(r"\1source\2target", text), source, limit=4 * MAX_ID)
    if suffix == ".adjlist" or _NETWORKX_BANNER.match(text):
        rows = _uncommented(records)
        adjacency.read_adjacency_list(sketch, adjacency.without_marks(rows) or rows)
    else:
        read_records(sketch, table, records, only_links=suffix in (".edgelist", ".edges"))
    return sketch


def read_records(sketch: Sketch, table: Table, records: list[Record], *, only_links: bool = False) -> None:
    rows = _uncommented(records)
    if not rows:
        return
    headed = any(has_header(cells, COLUMNS) for _, cells in records[:30])
    if all(_AS_RELATION.fullmatch(table.delimiter.join(cells)) for _, cells in rows):
        for line, cells in rows:
            sketch.add_edge_and_ends(Edge(f"AS{cells[0]}", f"AS{cells[1]}", line))
        sketch.notes.append("read as CAIDA's AS relationships: who pays whom is not read")
    elif costed := typed.arrows_with_costs(rows, table.delimiter):
        sketch.notes.append(
            "the number that ends each row is its cost; for an adjacency list, name it .adjlist"
        )
        _read_links(sketch, table, costed, costed, headed=False)
    elif headed or only_links:
        _read_links(sketch, table, records, rows, headed)
    elif read_matrix(sketch, table, rows):
        return
    elif listed := adjacency.without_marks(rows) or (adjacency.is_adjacency_list(rows) and rows):
        adjacency.read_adjacency_list(sketch, listed)
    else:
        if adjacency.fits_both(rows):
            sketch.notes.append("rows are taken as links with costs; for an adjacency list, name it .adjlist")
        _read_links(sketch, table, records, rows, headed)


def _uncommented(records: list[Record]) -> list[Record]:
    return [record for record in records if not record[1][0].startswith(("#", "%"))]


def _read_links(
    sketch: Sketch, table: Table, records: list[Record], rows: list[Record], headed: bool
) -> None:
    remarks = [record for record in records if record[1][0].startswith("#")]  # a header may be one
    headed = headed or name_numbered_columns(sketch, rows)
    routers = take_counts(sketch, rows)
    if rows and not headed:
        name_the_columns(sketch, rows)
    fill_table(table, sorted(rows + remarks), columns_of(rows), required=2, unheaded=4)
    sketch.notes += table.notes
    costed = next((row for row in table.rows if row.cells["cost"]), None)
    for row in table.rows:
        if costed and not row.cells["cost"]:
            raise table.error(
                row, f"no cost, though line {costed.line} has one; give one to all links or none"
            )
        sketch.add_edge_and_ends(Edge(row.cells["source"], row.cells["target"], row.line, directed=True))
    _read_measures(sketch, table)
    _guess_directions(sketch)
    if routers and routers > len(sketch.nodes):
        _add_unlinked(sketch, routers)


def _read_measures(sketch: Sketch, table: Table) -> None:
    units = {kind: _unit_of(sketch, table, kind) for kind in NAMES}
    own_units = {}
    for row in table.rows:
        for kind in NAMES:
            row.cells[kind], own_units[row.line, kind] = split_unit(kind, row.cells[kind])
    wordy = [row for row in table.rows if row.cells["length"][:1].isalpha()]
    sketch.note_each("length(s) in words", [f"line {row.line}" for row in wordy], "not read")
    for row in wordy:
        row.cells["length"] = ""
    for row, edge in zip(table.rows, sketch.edges, strict=True):
        for kind, unit in units.items():
            if (value := table.number(row, kind)) is not None:
                try:
                    set_measure(edge, kind, value, own_units[row.line, kind] or unit)
                except ValueError as error:
                    raise table.error(row, str(error)) from None


def _unit_of(sketch: Sketch, table: Table, kind: Kind) -> str:
    measure = measure_of(table.headings.get(kind, ""))
    unit = measure.unit if measure else table.units.get(kind, "") * (kind != "cost")
    try:
        scale_of(kind, unit)
    except ValueError as error:
        if kind == "delay":
            raise sketch.error(table.header_line, str(error)) from None
        return ""
    return unit


def _add_unlinked(sketch: Sketch, routers: int) -> None:
    """The first line counted more routers than the links name."""
    first = 0 if "0" in sketch.nodes else 1
    numbers = [str(first + number) for number in range(min(routers, MAX_ID + 1))]
    if set(sketch.nodes) <= set(numbers):
        for number in numbers:
            if number not in sketch.nodes:
                sketch.add_node(number, Node(number, line=1))
    else:
        sketch.notes.append(f"of the {routers} routers that are counted, only {len(sketch.nodes)} are named")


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
