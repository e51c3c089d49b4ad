"""The FCP packet: what travels from ingress to egress. docs/wire.md is the specification.

 0        1        2        3
+--------+--------+--------+--------+
| kind   | flags  | count  | ttl    |
| tos    | flow   | failed | suspect|   the last two are numbers of entries
| map revision                      |
| map digest, first four bytes      |
| ingress         | egress          |
| identifier, 16 bytes              |
| extension bytes | label, if LABEL |
| failed links, then suspect links: 2 bytes each, or 8 if PORTABLE
| extensions: type (1), length (2), value
| payload
"""

from __future__ import annotations

import copy
import struct
from dataclasses import dataclass

from fcprouterd.netmap.model import TAG_SIZE
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.paths import FLOWS

# Kinds of payload.
IP = 1
TRACE = 2
TRACE_REPLY = 3
PROBE = 4
PROBE_REPLY = 5
NOTICE = 6
ANSWER = 7  # to a scout

# Flags.
RETRY = 0x01  # the suspects were cleared, and suspect links are now tried
PORTABLE = 0x02  # links and routers are named by tag, so the header needs no map
LABEL = 0x04
UNHELD = 0x08  # never hold or resend
LAST_RESORT = 0x10  # they were cleared again, and silent links are tried too
NOTICES = 0x20  # the ingress wants to hear of the failures that the packet meets
GUESS = 0x40  # a router with several dead links may be taken for dead
SAME_EXIT = 0x80  # the packet may have a copy, so it keeps to the exit that ends its route

# Extensions.
CRITICAL = 0x80  # drop the packet if the type is unknown; otherwise carry it on unread
ROUTE = CRITICAL | 1
ENDS = CRITICAL | 2
POLICY = CRITICAL | 3
SPARE_IDENTIFIERS = 4
SCOUT = 5
WAYPOINTS = 6
WAITED = 7
MORE_FAILURES = CRITICAL | 8

FIXED = struct.Struct(">8B8sHH16sH")
EXTENSION = struct.Struct(">BH")
IDENTIFIER_SIZE = 16
MAX_FAILURES = 255  # in each of the two lists
MAX_MORE_FAILURES = 2048  # in each, with the extension
MAX_WAITED = 0xFFFF
NO_MORE_WAYPOINTS = 255  # as a stage
MAX_ROUTE = 1024
MAX_SPARE_IDENTIFIERS = 7
MAX_PAYLOAD = 66_000
MAX_EXTENSIONS = 16_384


@dataclass(frozen=True, slots=True)
class Portable:
    """The parts of a header that name things, in tags."""

    ingress: bytes
    egress: bytes
    failed: tuple[bytes, ...] = ()
    suspect: tuple[bytes, ...] = ()
    route: tuple[bytes, ...] = ()


@dataclass(slots=True)
class Packet:
    """When `portable` is set, it stands in for `map`, `ingress`, `egress` and the three lists."""

    map: bytes
    ingress: int
    egress: int
    payload: bytes = b""
    kind: int = IP
    flags: int = 0
    count: int = 1  # the payload is this many frames of one flow and one size
    ttl: int = 255
    tos: int = 0
    flow: int = 0
    identifier: bytes = bytes(IDENTIFIER_SIZE)
    failed: tuple[int, ...] = ()
    suspect: tuple[int, ...] = ()
    route: tuple[int, ...] = ()  # the links still to cross
    portable: Portable | None = None
    policy: bytes = b""  # the fingerprint of its constraints
    stage: int = 0  # waypoints of the policy already visited
    spare_identifiers: bytes = b""  # for the other exits of a shared prefix
    unknown: bytes = b""  # extensions to carry on unread
    scout: bool = False
    waypoints: int | None = None  # leave the policy after this many; a scout has left it after this many
    waited: int = 0  # milliseconds spent on silent links that did not come back

    def is_spared(self) -> bool:
        """Whether it may search further than its TTL and two lists allow. In FCP as published it may not."""
        return bool(self.flags & (NOTICES | GUESS)) or self.scout

    def copy(self) -> Packet:
        return copy.copy(self)


def map_name(revision: int, digest: bytes) -> bytes:
    return (revision & 0xFFFFFFFF).to_bytes(4) + digest[:4]


def revision_of(name: bytes) -> int:
    return int.from_bytes(name[:4])


def _ids(ids: tuple[int, ...]) -> bytes:
    return struct.pack(f">{len(ids)}H", *ids)


def _extension(kind: int, value: bytes) -> bytes:
    return EXTENSION.pack(kind, len(value)) + value


def encode_header(packet: Packet, label: int | None = None, define: bool = False) -> bytes:
    """A label stands in for the failure lists; with `define` it goes beside them."""
    flags, lists, extensions = packet.flags, b"", b""
    failed = suspect = 0
    if names := packet.portable:
        flags |= PORTABLE
        failed, suspect, hops = len(names.failed), len(names.suspect), len(names.route)
        lists = b"".join(names.failed + names.suspect)
        extensions = _extension(ENDS, names.ingress + names.egress)
    else:
        hops = len(packet.route)
        if label is not None:
            flags |= LABEL
            lists = label.to_bytes(2)
        if (packet.failed or packet.suspect) and (label is None or define):
            failed, suspect = len(packet.failed), len(packet.suspect)
            lists += _ids(packet.failed + packet.suspect)
    most = MAX_MORE_FAILURES if packet.is_spared() and label is None else MAX_FAILURES
    if failed > most or suspect > most or hops > MAX_ROUTE:
        raise Drop("too_many_failures")
    if failed > MAX_FAILURES or suspect > MAX_FAILURES:
        extensions += _extension(MORE_FAILURES, failed.to_bytes(2) + lists)
        lists, failed, suspect = b"", 0, 0
    if hops:
        extensions += _extension(ROUTE, b"".join(names.route) if names else _ids(packet.route))
    if packet.policy:
        extensions += _extension(POLICY, packet.policy + bytes([packet.stage]))
    if packet.scout:
        extensions += _extension(SCOUT, b"")
    if packet.waypoints is not None:
        extensions += _extension(WAYPOINTS, bytes([packet.waypoints]))
    if packet.waited:
        extensions += _extension(WAITED, packet.waited.to_bytes(2))
    if packet.spare_identifiers:
        extensions += _extension(SPARE_IDENTIFIERS, packet.spare_identifiers)
    extensions += packet.unknown
    if len(extensions) > MAX_EXTENSIONS:
        raise Drop("too_many_failures")
    fixed = FIXED.pack(
        *(packet.kind, flags, packet.count, packet.ttl, packet.tos, packet.flow, failed, suspect),
        *(packet.map, packet.ingress, packet.egress, packet.identifier, len(extensions)),
    )
    return fixed + lists + extensions


def _split(data: bytes, size: int, most: int) -> tuple[bytes, ...]:
    if len(data) % size or len(data) > size * most:
        raise Drop("malformed_packet")
    return tuple(data[at : at + size] for at in range(0, len(data), size))


def _read_extensions(packet: Packet, data: bytes) -> tuple[bytes, bytes, bytes]:
    """Fill in what belongs to the packet; return the values of ROUTE, ENDS and MORE_FAILURES."""
    route = ends = more = b""
    at = 0
    while at < len(data):
        start = at + EXTENSION.size
        if start > len(data):
            raise Drop("malformed_packet")
        kind, length = EXTENSION.unpack_from(data, at)
        value = data[start : start + length]
        if len(value) != length:
            raise Drop("malformed_packet")
        if kind == ROUTE:
            route = value
        elif kind == ENDS:
            ends = value
        elif kind == POLICY:
            if length != TAG_SIZE + 1:
                raise Drop("malformed_packet")
            packet.policy, packet.stage = value[:-1], value[-1]
        elif kind == SPARE_IDENTIFIERS:
            _split(value, IDENTIFIER_SIZE, MAX_SPARE_IDENTIFIERS)
            packet.spare_identifiers = value
        elif kind == SCOUT and not value:
            packet.scout = True
        elif kind == WAYPOINTS and length == 1:
            packet.waypoints = value[0]
        elif kind == WAITED and length == 2:
            packet.waited = int.from_bytes(value)
        elif kind == MORE_FAILURES and length > 2:
            more = value
        elif kind & CRITICAL:
            raise Drop("unknown_extension")
        else:
            packet.unknown += data[at : start + length]
        at = start + length
    return route, ends, more


def decode(data: bytes) -> tuple[Packet, int | None]:
    """Return the packet and its label, or raise Drop."""
    if len(data) < FIXED.size:
        raise Drop("malformed_packet")
    (
        kind,
        flags,
        count,
        ttl,
        tos,
        flow,
        failed,
        suspect,
        name,
        ingress,
        egress,
        identifier,
        extension_bytes,
    ) = FIXED.unpack_from(data)
    lists_at = FIXED.size + (2 if flags & LABEL else 0)
    extensions_at = lists_at + (failed + suspect) * (TAG_SIZE if flags & PORTABLE else 2)
    payload_at = extensions_at + extension_bytes
    size = len(data) - payload_at
    if not (0 <= size <= MAX_PAYLOAD and count and size % count == 0 and extension_bytes <= MAX_EXTENSIONS):
        raise Drop("malformed_packet")
    packet = Packet(
        *(name, ingress, egress, data[payload_at:], kind, flags & ~(PORTABLE | LABEL)),
        *(count, ttl, tos, flow % FLOWS, identifier),
    )
    if payload_at == FIXED.size and not flags & PORTABLE:
        return packet, None

    route, ends, more = _read_extensions(packet, data[extensions_at:payload_at])
    lists = data[lists_at:extensions_at]
    if more:
        total, odd = divmod(len(more) - 2, TAG_SIZE if flags & PORTABLE else 2)
        failed = int.from_bytes(more[:2])
        suspect = total - failed
        if odd or lists or flags & LABEL or suspect < 0 or max(failed, suspect) > MAX_MORE_FAILURES:
            raise Drop("malformed_packet")
        if not packet.is_spared():
            raise Drop("too_many_failures")
        lists = more[2:]
    if flags & PORTABLE:
        if len(ends) != 2 * TAG_SIZE or flags & LABEL:
            raise Drop("malformed_packet")
        tags = _split(lists, TAG_SIZE, failed + suspect)
        hops = _split(route, TAG_SIZE, MAX_ROUTE)
        packet.portable = Portable(ends[:TAG_SIZE], ends[TAG_SIZE:], tags[:failed], tags[failed:], hops)
        return packet, None
    if len(route) % 2 or len(route) > 2 * MAX_ROUTE:
        raise Drop("malformed_packet")
    ids = struct.unpack(f">{failed + suspect}H", lists)
    packet.failed, packet.suspect = ids[:failed], ids[failed:]
    packet.route = struct.unpack(f">{len(route) // 2}H", route)
    return packet, int.from_bytes(data[FIXED.size : lists_at]) if flags & LABEL else None
