"""The `capture` request: copies of the packets that cross this router's links.

While anyone captures, the router has a tap, and so takes no shortcuts. A capture never makes a packet
wait: what its reader has no room for is counted and left out.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Callable
from itertools import islice
from typing import Annotated, Any, Literal

from msgspec import Meta

from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.neighbour import Neighbour
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.service.envelope import Arguments
from fcprouterd.service.streams import Stream

MAX_CAPTURES = 4
BACKLOG_BYTES = 4 << 20
MAX_NAMED_LINKS = 64  # in one packet; a neighbour decides how many it lists
MAX_DURATION = 366 * 86_400

_Name = Annotated[str, Meta(max_length=256)]


class Capture(Arguments, frozen=True):
    neighbours: Annotated[frozenset[_Name], Meta(max_length=256)] = frozenset()
    direction: Literal["in", "out", "inout"] = "inout"
    detoured: bool = False
    count: Annotated[int, Meta(ge=1)] | None = None
    duration_s: Annotated[float, Meta(gt=0, le=MAX_DURATION)] | None = None
    snap_length: Annotated[int, Meta(ge=1)] | None = None


class _Reader(Stream):
    def __init__(self, wanted: Capture, on_close: Callable[[Stream], None]) -> None:
        super().__init__(on_close, BACKLOG_BYTES)
        self.wanted = wanted
        self.captured = self.missed = 0
        self._timer = None
        if wanted.duration_s:
            self._timer = asyncio.get_running_loop().call_later(wanted.duration_s, self.close)

    @property
    def full(self) -> bool:
        return self._size >= self._limit

    def wants(self, direction: str, link: Neighbour, data: bytes) -> bool:
        wanted = self.wanted
        return (
            wanted.direction in (direction, "inout")
            and (not wanted.neighbours or link.name in wanted.neighbours)
            and (not wanted.detoured or any(data[6:8]))  # the lengths of the two lists
        )

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._limit = self._size + 1  # the totals always fit
        self.put({"kind": "ended", "captured": self.captured, "missed": self.missed})
        super().close()


class Captures:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._readers: tuple[_Reader, ...] = ()

    def start(self, wanted: Capture) -> Stream:
        if len(self._readers) >= MAX_CAPTURES:
            raise FcpError(f"{MAX_CAPTURES} captures are running already; end one")
        neighbours = {link.name for link in self._router.links.values()}
        if unknown := wanted.neighbours - neighbours:
            known = ", ".join(sorted(neighbours)) or "none"
            raise FcpError(f"this router has no neighbour {quote(min(unknown))}; it has {known}")
        reader = _Reader(wanted, self._end)
        reader.put({"kind": "started", "router": self._own_name()})
        self._readers += (reader,)
        self._router.tap = self._tap
        return reader

    def _end(self, ended: Stream) -> None:
        self._readers = tuple(reader for reader in self._readers if reader is not ended)
        if not self._readers:
            self._router.tap = None

    def _own_name(self) -> str | None:
        return next((tables.me.name for tables in self._router.maps.newest_first() if tables.me), None)

    def _tap(self, direction: str, link: Neighbour, data: bytes) -> None:
        record = None
        for reader in self._readers:
            if not reader.wants(direction, link, data):
                continue
            if reader.full:
                reader.missed += 1
                self._router.counters.count("capture_missed")
                continue
            record = record or {
                "kind": "packet",
                "time": round(time.time(), 6),
                "direction": direction,
                "router": self._own_name(),
                "neighbour": link.name,
                "ordinal": link.ordinal,
                "length": len(data),
                "names": names_in(data, self._router.maps),
            }
            reader.put(record | {"missed": reader.missed, "packet": data[: reader.wanted.snap_length]})
            reader.captured += 1
            if reader.captured == reader.wanted.count:
                reader.close()


def names_in(data: bytes, maps: Maps) -> dict[str, dict[str, Any]]:
    """What the held maps call the ids, tags and fingerprint in a header, by their bytes in hex."""
    nodes: dict[str, str] = {}
    links: dict[str, tuple[str, str]] = {}
    policies: dict[str, str] = {}
    with contextlib.suppress(Drop):  # or looking at a packet could be the end of it
        packet, _ = wire.decode(data)
        for tables in maps.by_name.values():
            index = tables.index
            if tags := packet.portable:
                ends = [(tag, index.node_ids.get(tag)) for tag in (tags.ingress, tags.egress)]
                listed = ((tag, index.link_ids.get(tag)) for tag in tags.failed + tags.suspect + tags.route)
            elif tables.name == packet.map:
                ends = [(id.to_bytes(2), id) for id in (packet.ingress, packet.egress)]
                listed = ((id.to_bytes(2), id) for id in packet.failed + packet.suspect + packet.route)
            else:
                continue
            for key, id in ends:
                if id is not None and id in index.node_tags:
                    nodes[key.hex()] = index.node_name(id)
            for key, id in islice(listed, MAX_NAMED_LINKS):
                if id is not None and id in index.link_tags:
                    links[key.hex()] = index.link_names(id)
            if policy := index.policies.get(packet.policy):
                policies[packet.policy.hex()] = policy.name
    return {"nodes": nodes, "links": links, "policies": policies}
