"""Cutting a burst into plain packets for an older kernel, and joining UDP packets into one."""

from __future__ import annotations

import struct

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire.ip import PLAIN, VNET

OFFLOAD = struct.Struct(
    "<BBHHHH"
)  # flags, kind of burst, header bytes, segment size, checksum start and offset
TCP4, TCP6, UDP = 1, 4, 5
ECN = 0x80
MAX_SEGMENTS = 1024
MAX_JOINED = 64

_FIN, _PSH, _CWR = 0x01, 0x08, 0x80
_NEEDS_CHECKSUM, _CHECKED = 1, 2
# By the size of the IP header: what is alike in the frames of a burst, then the UDP checksum.
# IPv4's identification comes second, and counts up.
_ALIKE = {20: (struct.Struct(">14sH4s2x14sH"), True), 40: (struct.Struct(">56sH"), False)}


def split(frame: bytes) -> list[bytes]:
    """Frames with finished checksums; none if this is no burst, or a damaged one."""
    try:
        header = ip.parse(frame)
    except Drop:
        return []
    _, kind, _, size, _, _ = OFFLOAD.unpack_from(frame)
    tcp = kind & ~ECN in (TCP4, TCP6) and header.protocol == ip.TCP
    at = header.transport
    if not (tcp or (kind == UDP and header.protocol == ip.UDP)) or header.fragment or not size:
        return []
    if len(frame) < at + (20 if tcp else 8):
        return []
    data_at = at + (max(frame[at + 12] >> 4, 5) * 4 if tcp else 8)
    starts = range(data_at, len(frame), size)
    if len(starts) > MAX_SEGMENTS:
        return []

    frames = []
    for number, start in enumerate(starts):
        network = bytearray(frame[VNET:at])
        transport = bytearray(frame[at:data_at]) + frame[start : start + size]
        if len(header.source) == 4:
            identification = (int.from_bytes(network[4:6]) + number) & 0xFFFF
            struct.pack_into(">HH", network, 2, len(network) + len(transport), identification)
            network[10:12] = bytes(2)
            network[10:12] = ip.checksum(bytes(network)).to_bytes(2)
        else:
            struct.pack_into(">H", network, 4, len(network) - 40 + len(transport))
        if tcp:
            struct.pack_into(
                ">I", transport, 4, (int.from_bytes(transport[4:8]) + start - data_at) & 0xFFFFFFFF
            )
            transport[13] &= ~((_CWR if number else 0) | (0 if start == starts[-1] else _FIN | _PSH))
        else:
            struct.pack_into(">H", transport, 4, len(transport))
        field = slice(16, 18) if tcp else slice(6, 8)
        transport[field] = bytes(2)
        pseudo = header.source + header.destination + struct.pack(">HH", header.protocol, len(transport))
        total = ip.checksum(pseudo + transport)
        transport[field] = (total if tcp else total or 0xFFFF).to_bytes(2)
        frames.append(PLAIN + network + transport)
    return frames


def _leads(frame: bytes) -> int:
    """The size of the IP header if the frame may start a burst, or 0."""
    size = len(frame) - VNET
    if size <= 28 or frame[1] or frame[0] not in (_NEEDS_CHECKSUM, _CHECKED):
        return 0
    first, second, _, fourth = struct.unpack_from(">4H", frame, VNET)
    if first >> 8 == 0x45 and frame[VNET + 9] == ip.UDP and not fourth & 0x3FFF and second == size:
        header = 20
    elif first >> 12 == 6 and fourth >> 8 == ip.UDP and size > 48 and _word(frame, VNET + 4) == size - 40:
        header = 40
    else:
        return 0
    # An unfinished checksum further in belongs to a tunnel's inner packet.
    own = frame[0] == _CHECKED or OFFLOAD.unpack_from(frame)[4:] == (header, 6)
    return header if own and _word(frame, VNET + header + 4) == size - header else 0


def _word(frame: bytes, at: int) -> int:
    return frame[at] << 8 | frame[at + 1]


def join(frames: list[bytes]) -> bytes | None:
    """One burst that the kernel will cut into exactly these UDP packets, if there is one.

    The kernel writes new checksums, so it takes frames whose own the ingress's kernel vouched for.
    """
    count = len(frames)
    header = _leads(frames[0]) if 2 <= count <= MAX_JOINED else 0
    if not header:
        return None
    first, data_at = frames[0], VNET + header + 8
    size = len(first) - data_at
    length = 8 + count * size
    if header + length > 0xFFFF or set(map(len, frames)) != {len(first)}:
        return None
    alike, numbered = _ALIKE[header]
    rows = list(map(alike.unpack_from, frames))
    *columns, checksums = zip(*rows, strict=True)
    if numbered:
        numbers = columns.pop(1)
        if numbers != tuple([number & 0xFFFF for number in range(numbers[0], numbers[0] + count)]):
            return None
    if not all(checksums) or any(column.count(column[0]) != count for column in columns):
        return None

    head = bytearray(first[VNET:data_at])
    if header == 20:
        head[2:4], head[10:12] = (header + length).to_bytes(2), bytes(2)
        head[10:12] = ip.checksum(bytes(head[:20])).to_bytes(2)
    else:
        head[4:6] = length.to_bytes(2)
    pseudo = bytes(head[12 if header == 20 else 8 : header]) + struct.pack(">HH", ip.UDP, length)
    head[-4:] = struct.pack(">HH", length, 0xFFFF - ip.checksum(pseudo))
    offload = OFFLOAD.pack(_NEEDS_CHECKSUM, UDP, header + 8, size, header, 6)
    return b"".join([offload, head, *[frame[data_at:] for frame in frames]])
