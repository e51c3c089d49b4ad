"""Topology files of every format: one is refused with a message, or gives a network that makes a map.

The first byte chooses the file's suffix.
"""

import re
from pathlib import Path

from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.text import plain_lines
from fcprouterd.topology import shapes
from fcprouterd.topology.convert import to_network
from fcprouterd.topology.detection import BY_SUFFIX, reader_for
from fuzz.samples import V1

SUFFIXES = [".txt", ".graph", *BY_SUFFIX]
SHAPE = len(SUFFIXES)
WORDS = [
    *("", " ", "\n", ",", ";", '"', "{", "}", "[", "]", "(", ")", "<", ">", "#", ":", "--", "->", "²", "٣"),
    *("0", "1", "-1", "0.5", "1e99", "1e-99", "9" * 29, "200", "nan", "inf", "5ms", "3 km", "1/2", "null"),
    *("weight", "delay", "length", "dist_m", "label", "pos", "lon", "lat", "x", "y", "id", "source", "links"),
]
MORE = [
    (".txt", "3 2\n1 2 5\n2 3 6\n"),
    (".txt", "0 1 2\n1 0 1\n2 1 0\n"),
    (".txt", "a 1\nb {'weight': 2}\nb 0\n"),
    (".txt", "a: b, c\nb: c\n"),
    (".csv", "Von;Nach;Length (m)\na;b;1,5\n"),
    (".json", '{"nodes": [{"id": 1, "pos": [1, 2]}, {"id": 2}], "adjacency": [[{"id": 2, "dist": 3}], []]}'),
    (".json", '{"a": {"b": 3, "c": {"weight": 4}}, "b": {"a": 5}}'),
    (".json", "[[0, 1], [1, 0]]"),
    (".dot", 'strict digraph { subgraph cluster_a { a [pos="1,2!"] } -> {b c} [cost="1/2", label="3 km"] }'),
    (".intra", "A,+B1 C2 2.5\nC2 A,+B1 3\n"),
    (".cch", "1 @A,+B + bb (1) -> <2> {-3} =a r0\n2 @T (1) -> <1> =b! r1\n-3 =c r2\n"),
]


def seeds():
    samples = [(path.suffix, path.read_text("utf-8")) for path in sorted(V1.parent.glob("topology/*"))]
    files = [bytes([SUFFIXES.index(suffix)]) + text.encode() for suffix, text in samples + MORE]
    return files + [bytes([SHAPE]) + shape.example.encode() for shape in shapes.SHAPES.values()]


def mutate(data, rng):
    """Whole words and lines, since few changes of a byte get past a parser."""
    parts = re.split(rng.choice([rb"([\w.]+)", rb"([\w.]+)", rb"(?<=\n)"]), data[1:])
    for _ in range(rng.randint(1, 3)):
        parts[rng.randrange(len(parts))] = rng.choice([rng.choice(WORDS).encode(), rng.choice(parts)])
    return data[:1] + b"".join(parts)


def check(data):
    kind, text = sum(data[:1]) % (SHAPE + 1), plain_lines(data[1:].decode(errors="replace")).replace("\0", "")
    try:
        if kind == SHAPE:
            found = None if re.search(r"\d{3}|tree\D*(\d\d|[5-9])", text) else shapes.build(text)  # slow
        else:
            path = Path(f"x{SUFFIXES[kind]}")
            found = reader_for(path, text)(text, str(path))
        if found is None or (isinstance(found, Network) and kind != SHAPE):
            return
        network = found if kind == SHAPE else to_network(found, clients_as_hosts=len(data) % 2)
    except FcpError:
        return
    assert len(draft_map(network).links) == len(network.links)
