"""containerlab's topology files. Only nodes and links are read: no image is pulled, and no command is run."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

from msgspec import Struct

from fcprouterd.netmap.errors import quote, suggest
from fcprouterd.netmap.yamlfile import Document
from fcprouterd.topology.attributes import Attributes, add_edge, add_node
from fcprouterd.topology.sketch import Edge, Sketch

_BRIDGES = ("bridge", "ovs-bridge")
_OUTSIDE = ("host", "mgmt-net", "macvlan")  # ends that containerlab knows without a node
_ROUTING = re.compile("frr|bird|quagga|bgp|holo|vyos|rout|openwrt|sonic", re.IGNORECASE)
_ROUTER = re.compile(r"router|leaf|spine|^(r|rr|p|pe|ce)[\d_-]", re.IGNORECASE)
_CLIENT = re.compile(r"client|host|server|^(pc|h)[\d_-]", re.IGNORECASE)


class _Lenient(Struct):
    ignore_unknown_fields: ClassVar[bool] = True


class _Node(_Lenient):
    kind: str | None = None
    group: str | None = None
    image: str | None = None
    labels: dict[str, str | None] = {}


class _End(_Lenient):
    node: str


class _Link(_Lenient):
    endpoints: tuple[str | _End, ...] = ()
    endpoint: str | _End | None = None
    vars: Any = None
    labels: Any = None


class _Topology(_Lenient):
    nodes: dict[str, _Node]
    links: tuple[_Link, ...] = ()
    groups: dict[str, _Node] = {}
    kinds: dict[str, _Node] = {}
    defaults: _Node | None = None

    def kind_of(self, node: _Node) -> str | None:
        levels = node, self.groups.get(node.group or ""), self.defaults
        return next((level.kind for level in levels if level and level.kind), None)

    def is_client(self, name: str, links: int) -> bool:
        """A plain Linux container, at the end of one link or named like a client."""
        node = self.nodes[name]
        levels = node, self.groups.get(node.group or ""), self.kinds.get("linux"), self.defaults
        image = next((level.image for level in levels if level and level.image), "")
        if self.kind_of(node) != "linux" or _ROUTING.search(image):
            return False
        return bool(_CLIENT.search(name)) or (links == 1 and not _ROUTER.search(name))


class _File(_Lenient):
    topology: _Topology
    name: str | None = None


def read_containerlab(document: Document) -> Sketch:
    source = document.source
    file = document.convert(_File)
    topology = file.topology
    sketch = Sketch(source, file.name or Path(source).name.partition(".")[0])
    lans: dict[str, list[tuple[str, int]]] = {}  # what is plugged into each bridge, and on which line
    for name, node in topology.nodes.items():
        line = document.line("topology", "nodes", name)
        if topology.kind_of(node) in _BRIDGES:
            lans[name] = []
        else:
            place = {
                "lon": node.labels.get("graph-geoCoordinateLng"),
                "lat": node.labels.get("graph-geoCoordinateLat"),
            }
            add_node(
                sketch, name, Attributes(line, {key: (value or "", line) for key, value in place.items()})
            )

    leaving = []
    plugs: Counter[str] = Counter()
    for index, link in enumerate(topology.links):
        line = document.line("topology", "links", index)
        given = [end for end in (*link.endpoints, link.endpoint) if end is not None]
        ends = [end.node if isinstance(end, _End) else end.partition(":")[0].strip() for end in given]
        if len(ends) != (1 if link.endpoint else 2):
            raise sketch.error(
                line, f"a link needs two `endpoints` or one `endpoint`, and this has {len(ends)}"
            )
        for end in ends:
            if end not in topology.nodes and end not in _OUTSIDE:
                raise sketch.error(line, f"no node is called {quote(end)}{suggest(end, topology.nodes)}")
        if len(ends) == 1 or not all(end in topology.nodes for end in ends):
            leaving.append(f"line {line}")
            continue
        plugs.update(ends)
        if not any(end in lans for end in ends):
            attributes = Attributes(line)
            for own in (link.labels, link.vars):
                for name, value in own.items() if isinstance(own, dict) else ():
                    if isinstance(value, str | int | float):
                        attributes.set(name, str(value), line)
            add_edge(sketch, ends[0], ends[1], attributes)
        else:
            for here, there in (ends, ends[::-1]):
                lans.get(here, []).append((there, line))

    for name, found in sketch.nodes.items():
        found.client = topology.is_client(name, plugs[name])
    sketch.note_each("link(s) with one end in the lab", leaving, "dropped")
    sketch.note_each(
        "bridge(s)", [quote(name) for name in lans], "replaced by a link between each pair on the LAN"
    )
    for members in _segments(lans):
        for a, b in itertools.combinations(members, 2):
            sketch.add_edge(Edge(a, b, members[b]))
    return sketch


def _segments(lans: dict[str, list[tuple[str, int]]]) -> Iterator[dict[str, int]]:
    """The routers on each LAN. Bridges that are joined make one."""
    seen = set()
    for first in lans:
        members: dict[str, int] = {}
        bridges = [first]
        while bridges:
            if (bridge := bridges.pop()) not in seen:
                seen.add(bridge)
                bridges += [other for other, _ in lans[bridge] if other in lans]
                members |= {other: line for other, line in lans[bridge] if other not in lans}
        yield members
