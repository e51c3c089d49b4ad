"""What is read from every packet, without decoding it. native/glance.c is its twin."""

from __future__ import annotations

from fcprouterd.protocol.wire.ip import ICMP6, TCP, VNET, WITH_PORTS, destination_of, frames_of, patched
from fcprouterd.protocol.wire.packet import EXTENSION, FIXED, LABEL, PORTABLE, SPARE_IDENTIFIERS

MAX_KEY = 512
_PRIME = (1 << 53) - 111
_FIN = 0x01


def flow_key(frame: bytes) -> bytes | None:
    """Bytes that are equal only for frames that `parse` reads alike; None where it takes `parse` to tell."""
    if len(frame) < VNET + 24:
        return None
    first = frame[10]
    if first == 0x45:
        if frame[16] & 0x3F or frame[17]:
            return None
        return frame[11:12] + frame[16:20] + (frame[22:34] if frame[19] in WITH_PORTS else frame[22:30])
    if first >> 4 == 6 and len(frame) >= VNET + 44:
        if frame[16] in WITH_PORTS:
            return frame[10:14] + frame[16:54]
        if frame[16] == ICMP6:
            return frame[10:14] + frame[16:50]
    return None


def lane_of(frame: bytes) -> int:
    """Twice a hash of the frame's flow, plus 1 for TCP data, which must stay in order."""
    if len(frame) < VNET + 24:
        return 0
    if frame[10] >> 4 == 6:
        protocol, addresses, transport, plain = frame[16], 18, 50, True
        end = transport + (frame[14] << 8 | frame[15])
    else:
        protocol, addresses, transport = frame[19], 22, 30
        plain = frame[10] == 0x45 and not (frame[16] & 0x3F or frame[17])
        end = VNET + (frame[12] << 8 | frame[13])
    flow = frame[addresses : transport + (4 if plain and protocol in WITH_PORTS else 0)]
    lane = (int.from_bytes(flow) << 8 | protocol) % _PRIME << 1
    if plain and protocol == TCP and len(frame) >= transport + 20:
        return lane | (end > transport + (frame[transport + 12] >> 4) * 4 or frame[transport + 13] & _FIN)
    return lane


def header_key(prefix: bytes, data: bytes) -> tuple[bytes, int, int] | None:
    """All of a header that decides its way, and where its spare identifiers and its payload start."""
    if len(data) < FIXED.size or data[1] & PORTABLE:
        return None
    spare_at = FIXED.size + 2 * (data[6] + data[7]) + (2 if data[1] & LABEL else 0)
    payload_at = spare_at + (data[36] << 8 | data[37])
    if payload_at > len(data) or payload_at > MAX_KEY:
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
    return prefix + data[:2] + data[3:20] + data[36:spare_at], spare_at, payload_at


def header_like(model: bytes, count: int, identifier: bytes, spare: bytes) -> bytes:
    return b"".join((model[:2], count.to_bytes(), model[3:20], identifier, model[36:], spare))


def frames_for(
    ours: set[bytes], data: bytes, at: int, count: int, ttl: int, marked: bool
) -> list[bytes] | None:
    """The frames from `at` on as they are to be delivered, or None unless all are for these addresses."""
    frames = frames_of(data[at:], count)
    if not ours.issuperset(map(destination_of, frames)):
        return None
    return [patched(frame, ttl, marked) for frame in frames]
