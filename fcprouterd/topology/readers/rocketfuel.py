"""Rocketfuel's maps: `weights.intra` with `latencies.intra` beside it, and `.cch`."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction
from pathlib import Path
from typing import TypeVar

from fcprouterd.netmap.errors import FileError, quote
from fcprouterd.topology.decoding import text_of
from fcprouterd.topology.numbers import checked_delay, checked_weight, parse_decimal
from fcprouterd.topology.sketch import Edge, Node, Sketch, join_directions

T = TypeVar("T")

# uid @location [+] [bb] (neighbours) [&externals] -> <uid>... {-external}... =name[!] rN
_ROUTER = re.compile(r"(\d+)\s+@(\S+)\s[^>]*->([^=]*)=\S*\s+r\d+")
_EXTERNAL = re.compile(r"-\d+\s+=\S*\s+r\d+")
_NEIGHBOUR = re.compile(r"<(\d+)>|\{-?\d+\}")


def read_intra(text: str, source: str) -> Sketch:
    path = Path(source)
    folder = path.resolve().parent.name
    number = next((part for part in (path.name.partition(".")[0], folder) if part.isdigit()), None)
    sketch = Sketch(source, f"as{number}" if number else path.stem)
    for line, a, b, weight in _triples(text, source, "weight", checked_weight):
        sketch.add_edge_and_ends(Edge(a, b, line, weight=weight, directed=True))
    name_by_city(sketch.nodes.values())
    _require_both_directions(sketch)
    _add_latencies(sketch, path)
    return sketch


def name_by_city(nodes: Collection[Node]) -> bool:
    """`San+Jose,+CA4062` becomes san-jose-4062: the number alone is unique, and the city says where."""
    cities = any("," in node.label for node in nodes)
    for node in nodes:
        place = node.label.rstrip("0123456789")
        if cities and place != node.label:
            node.wanted_name = f"{place.partition(',')[0].rstrip('0123456789')}-{node.label[len(place) :]}"
    return cities


def _require_both_directions(sketch: Sketch) -> None:
    """The format has no end mark: a link without its other direction is the one sign of a missing tail."""
    links = [link for link in join_directions(sketch.edges) if link.a != link.b]
    lonely = [link for link in links if link.directed]
    if lonely and len(lonely) < len(links):
        raise sketch.error(
            lonely[0].line,
            f"no line gives the way back from {quote(lonely[0].b)} to {quote(lonely[0].a)}, and Rocketfuel"
            " lists every link in both directions; was the file cut short?",
        )


def _add_latencies(sketch: Sketch, path: Path) -> None:
    beside = path.with_name(path.name.replace("weights", "latencies"))
    if beside == path or not beside.is_file():
        sketch.notes.append("no latencies.intra beside this file: links have no delay")
        return
    triples = _triples(text_of(beside)[0], str(beside), "latency", checked_delay)
    latencies = {(a, b): latency for _, a, b, latency in triples}
    missing = []
    for edge in sketch.edges:
        edge.delay = latencies.get((edge.a, edge.b), latencies.get((edge.b, edge.a)))
        if edge.delay is None:
            missing.append(f"line {edge.line}")
    sketch.note_each(f"line(s) with no match in {beside.name}", missing, "no delay")


def _triples(
    text: str, source: str, what: str, check: Callable[[Fraction], T]
) -> Iterator[tuple[int, str, str, T]]:
    for line, content in content_lines(text):
        fields = content.split()
        if len(fields) != 3:
            raise FileError(source, line, f"expected two routers and a {what}, found {quote(content)}")
        try:
            value = check(parse_decimal(fields[2], what))
        except ValueError as error:
            raise FileError(source, line, str(error)) from None
        yield line, fields[0], fields[1], value


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    for line, content in enumerate(text.split("\n"), 1):
        if content.strip() and not content.lstrip().startswith("#"):
            yield line, content.strip()


def read_cch(text: str, source: str) -> Sketch:
    stem = Path(source).name.partition(".")[0]
    sketch = Sketch(source, f"as{stem}" if stem.isdigit() else stem)
    externals = []
    seen = set()
    for line, content in content_lines(text):
        if _EXTERNAL.fullmatch(content):
            externals.append(content.split()[0])
            continue
        router = _ROUTER.fullmatch(content)
        neighbours = [_NEIGHBOUR.fullmatch(word) for word in router[3].split()] if router else []
        if not router or not all(neighbours):
            raise sketch.error(
                line,
                f"expected `ID @PLACE (N) -> <ID> ... =NAME rN`, found {quote(content)}; is it cut short?",
            )
        uid, place = router[1], router[2]
        city = "r" if place in ("T", "?") else place.partition(",")[0]  # those two mean "not known"
        sketch.add_node(uid, Node(f"{uid} @{place}", line=line, wanted_name=f"{city}-{uid}"))
        # The count in brackets includes neighbours that the file leaves out, so only the list is read.
        for other in (neighbour[1] for neighbour in neighbours if neighbour and neighbour[1]):
            if (other, uid) not in seen and (uid, other) not in seen:
                seen.add((uid, other))
                sketch.add_edge(Edge(uid, other, line))
    sketch.note_each("router(s) of other networks", externals, "dropped, with their links")
    return sketch
