"""The payloads of `fcpctl trace`: a probe that each router signs its name to, and the report on it."""

from __future__ import annotations

from typing import Annotated

import msgspec

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.translate import in_tags
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.wire.packet import Packet

MAX_TRACE_BYTES = 60_000

_Name = Annotated[str, msgspec.Meta(max_length=255)]


class Trace(msgspec.Struct, array_like=True):
    token: Annotated[int, msgspec.Meta(ge=0)]
    path: list[_Name]
    failed: list[tuple[_Name, _Name]] = []
    reason: _Name | None = None  # why it was dropped


def encode(trace: Trace) -> bytes:
    payload = msgspec.msgpack.encode(trace)
    if len(payload) > MAX_TRACE_BYTES:
        raise Drop("too_big")
    return payload


def decode(payload: bytes) -> Trace:
    try:
        return msgspec.msgpack.decode(payload, type=Trace)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise Drop("malformed_packet") from None


def carried_failures(packet: Packet, maps: Maps) -> list[tuple[str, str]]:
    """The failed and suspect links in a header, by the names of their ends."""
    names = packet.portable or in_tags(packet, maps.by_name[packet.map].index)
    pairs = []
    for tag in names.failed + names.suspect:
        for tables in maps.newest_first():
            if tag in tables.index.link_ids:
                pairs.append(tables.index.link_names(tables.index.link_ids[tag]))
                break
    return pairs
