"""ICMP errors about dropped packets (RFC 792, 1191, 1812, 4443)."""

from __future__ import annotations

import struct

from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire.ip import PLAIN, VNET, checksum

TTL = 64

# The reason for a drop -> (type, code) in ICMP, and in ICMPv6.
ERRORS = {
    "no_route": ((3, 0), (1, 0)),
    "no_path": ((3, 1), (1, 3)),
    "own_destination": ((3, 1), (1, 3)),
    "too_many_failures": ((3, 1), (1, 3)),
    "policy_no_path": ((3, 1), (1, 3)),
    "policy_drop": ((3, 13), (1, 1)),
    "ttl_exceeded": ((11, 0), (3, 0)),
    "too_big": ((3, 4), (2, 0)),
}
_ERRORS4 = frozenset((3, 4, 5, 11, 12))
_QUOTED4, _QUOTED6 = 576 - 28, 1280 - 48


def deserves_error(frame: bytes, header: ip.Header) -> bool:
    """No error answers another error, a later fragment, or a packet that is not from one host to one."""
    if not (header.transport and ip.is_unicast(header.source) and ip.is_unicast(header.destination)):
        return False
    kind = frame[header.transport : header.transport + 1]
    if header.protocol == ip.ICMP:
        return bool(kind) and kind[0] not in _ERRORS4
    return header.protocol != ip.ICMP6 or (bool(kind) and kind[0] >= 128)


def error(reason: str, frame: bytes, source: bytes, destination: bytes, mtu: int) -> bytes:
    """A frame that reports `frame` as dropped."""
    kind, code = ERRORS[reason][len(source) == 16]
    detail = mtu if reason == "too_big" else 0
    quoted = frame[VNET : VNET + (_QUOTED4 if len(source) == 4 else _QUOTED6)]
    message = bytearray(struct.pack(">BBHI", kind, code, 0, detail) + quoted)
    return _frame(message, source, destination)


def quoted_destination(frame: bytes, header: ip.Header) -> bytes | None:
    """If the frame is a sound ICMP error about a packet of its receiver's: where that packet was going."""
    message, size = frame[header.transport :], len(header.source)
    if header.fragment or len(message) < 8 + (20 if size == 4 else 40):
        return None
    if size == 4:
        is_error, summed, at = header.protocol == ip.ICMP and message[0] in (3, 11, 12), message, 8 + 12
    else:
        is_error, at = header.protocol == ip.ICMP6 and 1 <= message[0] <= 4, 8 + 8
        summed = _pseudo_header(header.source, header.destination, message) + message
    if not is_error or checksum(summed) or message[at : at + size] != header.destination:
        return None
    return message[at + size : at + 2 * size]


def from_source(frame: bytes, header: ip.Header, source: bytes) -> bytes:
    """The same ICMP message, as if `source` had sent it."""
    message = bytearray(frame[header.transport :])
    message[2:4] = bytes(2)
    return _frame(message, source, header.destination)


def _pseudo_header(source: bytes, destination: bytes, message: bytes | bytearray) -> bytes:
    return source + destination + struct.pack(">II", len(message), ip.ICMP6)


def _frame(message: bytearray, source: bytes, destination: bytes) -> bytes:
    if len(source) == 4:
        message[2:4] = checksum(bytes(message)).to_bytes(2)
        header = bytearray(struct.pack(">BBH4xBB2x", 0x45, 0xC0, 20 + len(message), TTL, ip.ICMP))
        header += source + destination
        header[10:12] = checksum(bytes(header)).to_bytes(2)
    else:
        message[2:4] = checksum(_pseudo_header(source, destination, message) + message).to_bytes(2)
        header = bytearray(struct.pack(">IHBB", 6 << 28, len(message), ip.ICMP6, TTL) + source + destination)
    return PLAIN + header + message
