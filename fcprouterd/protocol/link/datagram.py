"""What crosses a link. docs/wire.md is the specification.

    initiation  | 0x11 | 0 (3)     | link tag (8) | Noise message 1 | MAC (16) |
    response    | 0x12 | index (3) | Noise message 2 |
    transport   | 0x13 | index (3) | counter (4) | sealed frame | AES-GCM tag (16) |

A frame is a piece of a packet, or a hello:

    piece       | number | pieces > 0 | sequence (8) | word (8) | bytes of the packet
    hello       | flags  | 0          | sent (8)     | ack (8)  | see Hello

The word's first byte is its form: 0 for an acknowledgement, or to an EXTENDED neighbour ORDERED or BUNDLE.
"""

from __future__ import annotations

import struct
from itertools import pairwise
from typing import Final, NamedTuple

from fcprouterd.protocol.counters import Drop

# The high four bits are the version.
INITIATION: Final = 0x11
RESPONSE: Final = 0x12
TRANSPORT: Final = 0x13

OUTER: Final = struct.Struct(">II")  # type and index, counter
FRAME: Final = struct.Struct(">BBQQ")
HELLO_START: Final = struct.Struct(">BxQQ")
OUTER_SIZE: Final = 8
SEALING: Final = 24  # and the AES-GCM tag
OVERHEAD: Final = 42  # and the frame's header
MAX_PIECES: Final = 255
MAX_SEQUENCE: Final = (1 << 62) - 1

FORM: Final = 0x3F << 56
ORDERED: Final = 1 << 56  # with the first sequence number of the packet before this one in its flow
BUNDLE: Final = 2 << 56  # with an acknowledgement; the bytes are packets, each after its length (2)

# Flags of a hello.
HEARS: Final = 0x01
ANSWER: Final = 0x02  # reply at once
LEAVING: Final = 0x04
SIZE_PROBE: Final = 0x08  # padded to the size under test
HOLDING: Final = 0x10  # the sender holds its packets, so acknowledge them promptly
EXTENDED: Final = 0x20  # three more fields follow, and the sender takes every form of word, and more gaps
RETURNING: Final = 0x40  # with LEAVING: the sender will be back in moments

MAX_GAPS: Final = 80
MAX_EXTENDED_GAPS: Final = 255
MAX_REPORTED: Final = 0xFFFF  # gaps go as two-byte offsets from `ack`
MAX_LABELS: Final = 16
MAX_MAPS: Final = 8

_HELLO: Final = struct.Struct(">BxQQQQQQIIHBBB")
_EXTENSION: Final = struct.Struct(">QIB")
_MAP_NAMES: Final = [struct.Struct("8s" * maps) for maps in range(MAX_MAPS + 1)]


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
    passed: int = 0  # below this, the next router has it too, or it has left the network
    lag: int = 0  # how far behind its timers the sender is
    backlog: int = 0  # it is draining one, for which so many further links are to make room

    def encode(self) -> bytes:
        frame = _HELLO.pack(*self[:10], len(self.maps), len(self.gaps) // 2, len(self.labels))
        frame += b"".join(self.maps)
        if self.gaps or self.labels:
            ack = self.ack
            numbers = [edge - ack for edge in self.gaps] + list(self.labels)
            frame += struct.pack(f">{len(numbers)}H", *numbers)
        return (
            frame + _EXTENSION.pack(self.passed, self.lag, self.backlog) if self.flags & EXTENDED else frame
        )


def gaps_within(size: int) -> int:
    """How many gaps a hello can list in a datagram of this size."""
    rest: int = SEALING + _HELLO.size + 8 * MAX_MAPS + 2 * MAX_LABELS + _EXTENSION.size
    return min((size - rest) // 4, MAX_EXTENDED_GAPS)


def decode_hello(frame: bytes) -> Hello:
    """Bytes after the known fields are padding, or belong to a later version."""
    if len(frame) < _HELLO.size:
        raise Drop("malformed_packet")
    fixed = _HELLO.unpack_from(frame)
    maps, gaps, labels = fixed[10:]
    extended = frame[0] & EXTENDED
    numbers_at = _HELLO.size + 8 * maps
    end = numbers_at + 4 * gaps + 2 * labels
    if (
        maps > MAX_MAPS
        or (gaps > MAX_GAPS and not extended)
        or labels > MAX_LABELS
        or end + (_EXTENSION.size if extended else 0) > len(frame)
    ):
        raise Drop("malformed_packet")
    names = _MAP_NAMES[maps].unpack_from(frame, _HELLO.size)
    more = _EXTENSION.unpack_from(frame, end) if extended else (0, 0, 0)
    if not gaps and not labels:
        return tuple.__new__(Hello, (*fixed[:10], names, (), (), *more))
    numbers = struct.unpack_from(f">{2 * gaps + labels}H", frame, numbers_at)
    edges = tuple([fixed[2] + offset for offset in numbers[: 2 * gaps]])
    if any(earlier >= later for earlier, later in pairwise(edges)):
        raise Drop("malformed_packet")
    return tuple.__new__(Hello, (*fixed[:10], names, edges, numbers[2 * gaps :], *more))
