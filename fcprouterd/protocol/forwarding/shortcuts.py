"""Decisions kept, so that the next packet like the last is not decoded and routed again (thesis 2.5).

* A shortcut only repeats what `switch` did to an earlier packet with the same header, from the same
  link, or of the same flow from the TUN. Its packets are numbered, held and checked for copies as any other.
* Whoever changes what `forward` reads calls `forget`: maps, settings, exits, a link's condition, its
  neighbour's maps, its labels. What lapses by itself is in `until`.
* Whatever is unusual has no shortcut, and goes the long way each time.

native/shortcuts.c is the twin of `key_of`, `Shortcuts.follow` and `Shortcuts.launch`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from fcprouterd.protocol.counters import Counters
from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire.packet import (
    EXTENSION,
    FIXED,
    LABEL,
    MAX_PAYLOAD,
    PORTABLE,
    SPARE_IDENTIFIERS,
    Packet,
)

MAX_SHORTCUTS = 16_384
MAX_KEY = 512

_COUNT = 2
_IDENTIFIER = slice(20, 36)
_BYTES = [bytes([value]) for value in range(256)]


class Onward(NamedTuple):
    """Send it on a link."""

    until: float
    carry: Callable[[Packet, bytes, bytes, float], None]
    model: Packet  # as forwarding left it, with no payload
    header: bytes  # as it goes on the link, but for the spare identifiers at its end
    detoured: bool
    stamps: tuple[Callable[[], bytes], ...] = ()  # at the ingress
    largest: int = 0  # frame, at the ingress


class Homeward(NamedTuple):
    """Deliver it."""

    until: float
    is_new: Callable[[bytes, float], bool | None]
    ours: set[bytes]  # destinations that have passed the egress's check
    deliver: Callable[[list[bytes]], None]
    ttl: int
    congested: bool


def key_of(tag: bytes, data: bytes) -> tuple[bytes, int, int] | None:
    """All of a header that decides its way, and where its spare identifiers and its payload start."""
    if len(data) < FIXED.size or data[1] & PORTABLE:
        return None
    spare_at = FIXED.size + 2 * (data[6] + data[7]) + (2 if data[1] & LABEL else 0)
    payload_at = spare_at + (data[36] << 8 | data[37])
    size, count = len(data) - payload_at, data[_COUNT]
    if not (0 < size <= MAX_PAYLOAD and count and size % count == 0 and payload_at <= MAX_KEY):
        return None
    while spare_at < payload_at:
        if spare_at + EXTENSION.size > payload_at:
            return None
        kind, length = EXTENSION.unpack_from(data, spare_at)
        spare_at += EXTENSION.size
        if kind == SPARE_IDENTIFIERS:
            break
        spare_at += length
    if spare_at > payload_at:
        return None
    return tag + data[:_COUNT] + data[_COUNT + 1 : 20] + data[36:spare_at], spare_at, payload_at


def packet_like(model: Packet, header: bytes, payload: bytes, now: float) -> Packet:
    """The packet that the long way would have held."""
    packet = model.copy()
    packet.count, packet.identifier = header[_COUNT], header[_IDENTIFIER]
    packet.spare_identifiers = header[len(header) - len(model.spare_identifiers) :]
    packet.payload, packet.taken_at = payload, now
    return packet


class Shortcuts:
    def __init__(self, counters: Counters) -> None:
        self.counts = counters.counts
        self.drops = counters.drops
        self.by_flow: dict[bytes | None, Onward] = {}  # some of the ingress's flows
        self.by_header: dict[bytes, Onward | Homeward] = {}

    def forget(self) -> None:
        self.by_flow.clear()
        self.by_header.clear()

    def keep(self, tag: bytes, data: bytes, spare: int, shortcut: Onward | Homeward) -> None:
        """`spare` is how many bytes of spare identifiers were read from this header."""
        found = key_of(tag, data)
        if found and found[2] - found[1] == spare:
            if len(self.by_header) >= MAX_SHORTCUTS:
                self.by_header.clear()
            self.by_header[found[0]] = shortcut

    def launch(self, shortcut: Onward, frames: list[bytes], now: float) -> None:
        """Send a run of frames from the TUN."""
        _, carry, model, header, detoured, stamps, _ = shortcut
        header = header[:_COUNT] + _BYTES[len(frames)] + header[_COUNT + 1 : 20] + stamps[0]() + header[36:]
        for stamp in stamps[1:]:
            header += stamp()
        carry(model, header, b"".join(frames), now)
        if detoured:
            self.counts["detoured"] += len(frames)

    def follow(self, tag: bytes, data: bytes, now: float) -> int:
        """Pass on a packet from a link, and return its count. With no shortcut, do nothing and return 0."""
        found = key_of(tag, data)
        shortcut = found and self.by_header.get(found[0])
        if not found or not shortcut or now > shortcut.until:
            return 0
        _, spare_at, payload_at = found
        count, counts = data[_COUNT], self.counts
        if isinstance(shortcut, Onward):
            header = shortcut.header
            header = (
                header[:_COUNT] + _BYTES[count] + header[_COUNT + 1 : 20] + data[_IDENTIFIER] + header[36:]
            )
            shortcut.carry(shortcut.model, header + data[spare_at:payload_at], data[payload_at:], now)
            counts["transit_packets"] += count
            if shortcut.detoured:
                counts["detoured"] += count
            return count

        _, is_new, ours, deliver, ttl, congested = shortcut
        frames = ip.frames_of(data[payload_at:], count)
        if not ours.issuperset(map(ip.destination_of, frames)):
            return 0
        new = is_new(data[_IDENTIFIER], now)
        if new is None:
            return 0
        if new:
            deliver([ip.patched(frame, ttl, congested) for frame in frames])
            counts["egress_packets"] += count
            counts["egress_bytes"] += len(data) - payload_at - ip.VNET * count
        else:
            self.drops["duplicate"] += count
        return count
