"""Which reader a file needs, told from its suffix and from what it holds."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from fcprouterd.netmap.errors import FileError, quote
from fcprouterd.netmap.netfile import network_of
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.yamlfile import Document, parse_document
from fcprouterd.netmap.yamltree import Fields, Items, Node, Scalar
from fcprouterd.topology import foreign
from fcprouterd.topology.readers.adjacency import read_adjacency_list
from fcprouterd.topology.readers.containerlab import read_containerlab
from fcprouterd.topology.readers.dot import read_dot
from fcprouterd.topology.readers.edgelist import read_records, read_table_of_links
from fcprouterd.topology.readers.gml import read_gml
from fcprouterd.topology.readers.graphml import read_graphml
from fcprouterd.topology.readers.headings import COLUMNS
from fcprouterd.topology.readers.nodelink import graph_in, read_neighbours, read_node_link
from fcprouterd.topology.readers.repetita import read_repetita
from fcprouterd.topology.readers.rocketfuel import read_cch, read_intra
from fcprouterd.topology.readers.sndlib import read_sndlib, read_sndlib_xml
from fcprouterd.topology.sketch import Sketch
from fcprouterd.topology.table import Record, Table, has_header
from fcprouterd.topology.xmltree import parse_xml

Reader = Callable[[str, str], Sketch | Network]
_MAX_FIELDS = 64  # of a list's records, taken together


def read_xml(text: str, source: str) -> Sketch:
    if re.match(r"\s*<(!doctype )?html", text[:1000], re.IGNORECASE):  # which is seldom good XML
        raise foreign.refusal(source, "a web page and not GraphML", 1)
    root = parse_xml(text, source)
    if root.tag == "graphml":
        return read_graphml(root, source)
    if root.tag == "network" and any(root.all("networkStructure")):
        return read_sndlib_xml(root, source)
    raise foreign.refusal(
        source, foreign.BY_XML_ROOT.get(root.tag, f"XML that starts with {quote(root.tag)}")
    )


def read_yaml(text: str, source: str) -> Sketch | Network:
    """JSON too."""
    try:
        document = parse_document(unicodedata.normalize("NFC", text), source)
    except FileError as error:
        if Path(source).suffix.lower() != ".json":
            raise
        raise FileError(source, error.line, error.cause.replace("valid YAML", "valid JSON")) from None
    root = document.root
    keys = set(root.values) if isinstance(root, Fields) else set()
    if {"topology", "duration"} <= keys:
        raise FileError(source, None, "this is a scenario, not a topology; play it with `fcplab run`")
    if "routers" in keys or _lists_ends(root):
        return network_of(document, text)
    known = foreign.of_document(root)
    if isinstance(root, Fields) and "lab" not in keys and (graph := graph_in(root)):
        return read_node_link(root, graph, source)
    if not known and ("topology" in keys or ".clab." in Path(source).name.lower()):
        return read_containerlab(document)
    if sketch := _read_lists(document):
        return sketch
    if known:
        raise foreign.refusal(source, known)
    if isinstance(root, Fields) and (sketch := read_neighbours(root, source)):
        return sketch
    if isinstance(root, Fields) and keys and not keys & {"name", "links", "version"}:
        raise foreign.refusal(source, f"YAML or JSON that starts with {quote(next(iter(root.values)))}")
    if isinstance(root, Items):
        raise foreign.refusal(source, "a list whose items are not plain rows or records of links")
    return network_of(document, text)


def _lists_ends(root: Node) -> bool:
    """A network file that lacks its `routers` is told so."""
    links = root.values.get("links") if isinstance(root, Fields) else None
    return isinstance(links, Items) and any(isinstance(i, Fields) and "ends" in i.values for i in links.items)


def _read_lists(document: Document) -> Sketch | None:
    """A table as a list of rows or of records, or an adjacency list as a mapping of lists."""

    def cells(row: Node) -> list[str] | None:
        items = row.items if isinstance(row, Items) else [row]
        plain = [item.text for item in items if isinstance(item, Scalar)]
        return plain if isinstance(row, Items) and len(plain) == len(items) else None

    root, sketch = document.root, Sketch(document.source, Path(document.source).stem)
    if isinstance(root, Items) and root.items and all(any(cells(row) or ()) for row in root.items):
        read_records(sketch, Table(sketch.source, ","), [(row.line, cells(row) or []) for row in root.items])
        return sketch
    if isinstance(root, Items) and (records := _records_of(root)):
        read_records(sketch, Table(sketch.source, ","), records)
        return sketch
    if isinstance(root, Fields) and all(cells(row) is not None for row in root.values.values()):
        rows = [(root.lines[key], [key, *(cells(row) or [])]) for key, row in root.values.items()]
        if any(other in root.values for _, row in rows for other in row[1:]):
            read_adjacency_list(sketch, rows)
            return sketch
    return None


def _records_of(root: Items) -> list[Record] | None:
    """A header and rows, from what pandas writes with `orient="records"`."""
    rows = []
    for item in root.items:
        if not isinstance(item, Fields):
            return None
        row = {key: value.text for key, value in item.values.items() if isinstance(value, Scalar)}
        if len(row) < len(item.values):
            return None
        rows.append((item.line, {key: text for key, text in row.items() if text != "null"}))
    header = list(dict.fromkeys(key for _, row in rows for key in row))
    if len(header) > _MAX_FIELDS or not has_header(header, COLUMNS):
        return None
    return [(0, header), *((line, [row.get(key, "") for key in header]) for line, row in rows)]


BY_SUFFIX: dict[str, Reader] = {
    **dict.fromkeys((".yaml", ".yml", ".json"), read_yaml),
    **dict.fromkeys((".graphml", ".xml"), read_xml),
    **dict.fromkeys((".dot", ".gv"), read_dot),
    **dict.fromkeys((".csv", ".tsv", ".edgelist", ".adjlist"), read_table_of_links),
    ".gml": read_gml,
    ".intra": read_intra,
    ".cch": read_cch,
}
_BY_CONTENT: list[tuple[re.Pattern[str], Reader]] = [
    (re.compile(pattern, re.MULTILINE), reader)
    for pattern, reader in (
        (r"\A\s*<[?!A-Za-z]", read_xml),
        (r"(?i)^[ \t]*(strict\s{1,9})?(di)?graph\b[^\n{\[]{0,200}\s{0,100}\{(?!['}])", read_dot),
        (r"^[ \t]*graph\s{0,100}\[", read_gml),
        (r"^\?SNDlib|^[ \t]*NODES[ \t]*\(", read_sndlib),
        (r"^[ \t]*NODES([ \t]+\d+)?[ \t]*$", read_repetita),
        (
            r"\A\s*(\{|\[\s*(\{|\[\s*\"|\[[^\]\n]{0,9999},))|^(name|routers|links|topology|nodes)[ \t]*:",
            read_yaml,
        ),
        (r"^\d+[ \t]+@\S+[ \t].{0,40}->", read_cch),
    )
]


def reader_for(path: Path, text: str) -> Reader:
    if reader := BY_SUFFIX.get(path.suffix.lower()):
        return reader
    start = text[:65536]
    if not re.match(r"\s*[<{]", start) and (known := foreign.of_text(start)):
        raise foreign.refusal(str(path), known)
    return next((reader for pattern, reader in _BY_CONTENT if pattern.search(start)), read_table_of_links)
