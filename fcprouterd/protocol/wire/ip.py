"""Reading and patching IP packets.

A *frame* is what a TUN with IFF_VNET_HDR reads and writes: ten bytes of virtio header, then the IP
packet. The header is all zeros for a plain packet; otherwise it says that a checksum is still to be
finished, or that the packet is a burst of segments. A burst crosses the network whole.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from fcprouterd.protocol.counters import Drop

VNET = 10
PLAIN = bytes(VNET)

ICMP, TCP, UDP, ICMP6 = 1, 6, 17, 58
ECN_MASK = CE = 3
WITH_PORTS = frozenset((TCP, UDP, 33, 132, 136))  # and DCCP, SCTP, UDP-Lite
_FRAGMENT, _AUTHENTICATION = 44, 51
_OPTIONS6 = frozenset((0, 43, 60))
_MAX_OPTIONS6 = 8


class Header(NamedTuple):
    source: bytes
    destination: bytes
    protocol: int
    tos: int
    ttl: int
    transport: int  # where the transport header starts in the frame; 0 in a later fragment
    ports: bytes  # source and destination, or empty
    fragment: bytes  # the datagram's identification if this is a fragment of one
    may_fragment: bool


def parse(frame: bytes) -> Header:
    size = len(frame) - VNET
    version = frame[VNET] >> 4 if size >= 20 else 0
    fragment, first = b"", True
    if version == 4:
        tos, length, offset, ttl, protocol = struct.unpack_from(">xBH2xHBB", frame, VNET)
        transport = VNET + (frame[VNET] & 15) * 4
        source, destination = frame[VNET + 12 : VNET + 16], frame[VNET + 16 : VNET + 20]
        if offset & 0x3FFF:
            fragment, first = frame[VNET + 4 : VNET + 6], not offset & 0x1FFF
        may_fragment = not offset & 0x4000
    elif version == 6 and size >= 40:
        word, length, protocol, ttl = struct.unpack_from(">H2xHBB", frame, VNET)
        tos, length, transport, may_fragment = word >> 4 & 0xFF, length + 40, VNET + 40, False
        source, destination = frame[VNET + 8 : VNET + 24], frame[VNET + 24 : VNET + 40]
        for _ in range(_MAX_OPTIONS6):
            if not first or transport + 8 > len(frame):
                break
            if protocol == _FRAGMENT:
                fragment = frame[transport + 4 : transport + 8]
                first, step = not int.from_bytes(frame[transport + 2 : transport + 4]) >> 3, 8
            elif protocol in _OPTIONS6:
                step = (frame[transport + 1] + 1) * 8
            elif protocol == _AUTHENTICATION:
                step = (frame[transport + 1] + 2) * 4
            else:
                break
            protocol, transport = frame[transport], transport + step
    else:
        raise Drop("malformed_ip")
    if length != size or not VNET + 20 <= transport <= len(frame):
        raise Drop("malformed_ip")
    has_ports = first and protocol in WITH_PORTS and transport + 4 <= len(frame)
    ports = frame[transport : transport + 4] if has_ports else b""
    return Header(source, destination, protocol, tos, ttl, transport * first, ports, fragment, may_fragment)


def destination_of(frame: bytes) -> bytes:
    """Empty if the frame is too short to have one."""
    if len(frame) < VNET + 20:
        return b""
    if frame[VNET] >> 4 != 6:
        return frame[VNET + 16 : VNET + 20]
    return frame[VNET + 24 : VNET + 40] if len(frame) >= VNET + 40 else b""


def is_unicast(address: bytes) -> bool:
    """Whether a router may forward to or from it."""
    if len(address) == 4:
        return 0 < address[0] < 224 and address[0] != 127 and address[:2] != b"\xa9\xfe"
    link_local = address[0] == 0xFE and address[1] & 0xC0 == 0x80
    return address[0] != 0xFF and not link_local and int.from_bytes(address) > 1


def checksum(data: bytes) -> int:
    """The Internet checksum: 65536 is 1 modulo 65535, so one division adds up all the words."""
    total = int.from_bytes(data + b"\0" * (len(data) % 2))
    return 0xFFFF - (total % 0xFFFF or (0xFFFF if total else 0))


def patched(frame: bytes, ttl: int, congested: bool) -> bytes:
    """The frame with the TTL that it has after its hops, and marked if the underlay marked it."""
    if frame[VNET] >> 4 == 6:
        if frame[VNET + 7] == ttl and not congested:
            return frame
        head = bytearray(frame[: VNET + 8])
        head[VNET + 1] |= CE << 4 if congested else 0
        head[VNET + 7] = ttl
    else:
        change = (frame[VNET + 8] - ttl) << 8
        if not change and not congested:
            return frame
        head = bytearray(frame[: VNET + 12])
        head[VNET + 8] = ttl
        if congested:
            change -= ~head[VNET + 1] & CE
            head[VNET + 1] |= CE
        head[VNET + 10 :] = ((int.from_bytes(head[VNET + 10 :]) + change) % 0xFFFF).to_bytes(2)
    return bytes(head) + frame[len(head) :]


def frames_of(payload: bytes, count: int) -> list[bytes]:
    if count == 1:
        return [payload]
    size = len(payload) // count
    return [payload[start : start + size] for start in range(0, len(payload), size or 1)]
