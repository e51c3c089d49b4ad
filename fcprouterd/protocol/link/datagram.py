"""What crosses a link. docs/wire.md is the specification.

    initiation  | 0x11 | 0 (3)     | link tag (8) | Noise message 1 | MAC (16) |
    response    | 0x12 | index (3) | Noise message 2 |
    transport   | 0x13 | index (3) | counter (4) | sealed frame | AES-GCM tag (16) |

A frame is a piece of a packet, or a hello:

    piece       | number | pieces > 0 | sequence (8) | ack (8) | bytes of the packet
    hello       | flags  | 0          | sent (8)     | ack (8) | see Hello
"""

from __future__ import annotations

import struct
from itertools import pairwise
from typing import NamedTuple

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.wire.noise import TAG_SIZE

# The high four bits are the version.
INITIATION = 0x11
RESPONSE = 0x12
TRANSPORT = 0x13

OUTER = struct.Struct(">II")  # type and index, counter
FRAME = struct.Struct(">BBQQ")
INDEX_MASK = 0xFFFFFF
SEALING = OUTER.size + TAG_SIZE
OVERHEAD = SEALING + FRAME.size
MAX_PIECES = 255

# Flags of a hello.
HEARS = 0x01
ANSWER = 0x02  # reply at once
LEAVING = 0x04
SIZE_PROBE = 0x08  # padded to the size under test
HOLDING = 0x10  # the sender holds its packets, so acknowledge them promptly

MAX_GAPS = 80
MAX_REPORTED = 0xFFFF  # gaps go as two-byte offsets from `ack`
MAX_LABELS = 16
MAX_MAPS = 8

_HELLO = struct.Struct(">BxQQQQQQIIHBBB")
_MAP_NAMES = [struct.Struct("8s" * maps) for maps in range(MAX_MAPS + 1)]


class Hello(NamedTuple):
    """Liveness, acknowledgement and round-trip probe in one. Times are in microseconds."""

    flags: int
    sent: int  # the sender's next sequence number
    ack: int  # every sequence number below this is dealt with
    floor: int  # the sender holds nothing below this
    horizon: int  # below this, whatever is not in `gaps` is dealt with
    time: int
    echo: int  # the latest `time` heard, or 0
    echo_delay: int
    interval: int
    size_seen: int = 0
    maps: tuple[bytes, ...] = ()
    gaps: tuple[int, ...] = ()  # start, end, start, end...
    labels: tuple[int, ...] = ()

    def encode(self) -> bytes:
        fixed = _HELLO.pack(*self[:10], len(self.maps), len(self.gaps) // 2, len(self.labels))
        if self.gaps or self.labels:
            numbers = [edge - self.ack for edge in self.gaps] + list(self.labels)
            return fixed + b"".join(self.maps) + struct.pack(f">{len(numbers)}H", *numbers)
        return fixed + b"".join(self.maps)


def decode_hello(frame: bytes) -> Hello:
    """Bytes after the lists are padding, or belong to a later version."""
    if len(frame) < _HELLO.size:
        raise Drop("malformed_packet")
    fixed = _HELLO.unpack_from(frame)
    maps, gaps, labels = fixed[10:]
    numbers_at = _HELLO.size + 8 * maps
    if (
        maps > MAX_MAPS
        or gaps > MAX_GAPS
        or labels > MAX_LABELS
        or numbers_at + 4 * gaps + 2 * labels > len(frame)
    ):
        raise Drop("malformed_packet")
    names = _MAP_NAMES[maps].unpack_from(frame, _HELLO.size)
    if not gaps and not labels:
        return Hello._make((*fixed[:10], names, (), ()))
    numbers = struct.unpack_from(f">{2 * gaps + labels}H", frame, numbers_at)
    edges = tuple(fixed[2] + offset for offset in numbers[: 2 * gaps])
    if any(earlier >= later for earlier, later in pairwise(edges)):
        raise Drop("malformed_packet")
    return Hello._make((*fixed[:10], names, edges, numbers[2 * gaps :]))
