"""Packet identifiers, and the egress's removal of copies.

An identifier is one AES block, under a key that only the ingress and the egress can derive:

    | epoch (8) | sequence (4) | zero (4) |

Without the key, even a router that has carried earlier packets cannot make the next identifier, so it
cannot have the egress drop the packet that will bear it. The ingress draws a new epoch whenever it
starts, so neither end needs to remember anything across a restart.
"""

from __future__ import annotations

import struct
from collections.abc import Container
from typing import Final

from fcprouterd.protocol.link.station import Station
from fcprouterd.protocol.ranges import Ranges
from fcprouterd.protocol.wire.block import Block
from fcprouterd.protocol.wire.noise import KeyPair

MAX_EPOCHS: Final = 8  # for each ingress
MAX_RANGES: Final = 4096  # for each epoch
EPOCH_IN_USE: Final = 10.0

_BLOCK: Final = struct.Struct(">8sII")
_LAST_SEQUENCE: Final = 0xFFFFFFFF


def _cipher(station: Station, own: KeyPair, peer: bytes, *, sending: bool) -> Block:
    key = station.secrets.derive(b"fcp identifier 1", own, peer, sending=sending)
    return Block(key, sending)


class Stamper:
    """Identifiers for the packets of one ingress to one egress."""

    def __init__(self, station: Station, own: KeyPair, peer: bytes) -> None:
        self._encrypt = _cipher(station, own, peer, sending=True)
        self._random_bytes = station.random_bytes
        self._epoch = b""
        self._sequence = _LAST_SEQUENCE

    def stamp(self) -> bytes:
        if self._sequence == _LAST_SEQUENCE:
            self._epoch, self._sequence = self._random_bytes(8), 0
        self._sequence += 1
        return self._encrypt.transform(_BLOCK.pack(self._epoch, self._sequence, 0))


class _Epoch:
    def __init__(self, now: float) -> None:
        self.delivered = Ranges(MAX_RANGES)
        self.used_at = now


class Checker:
    """What one egress has delivered from one ingress."""

    def __init__(self, station: Station, own: KeyPair, peer: bytes) -> None:
        self._decrypt = _cipher(station, own, peer, sending=False)
        self._epochs: dict[bytes, _Epoch] = {}

    def is_new(self, identifier: bytes, now: float) -> bool | None:
        """Record the identifier. None means that it is not from this ingress to this egress."""
        name, sequence, zero = _BLOCK.unpack(self._decrypt.transform(identifier))
        if zero:
            return None
        epoch = self._epochs.get(name)
        if epoch is None:
            if len(self._epochs) >= MAX_EPOCHS:
                used_at, idle = min([(known.used_at, key) for key, known in self._epochs.items()])
                if now - used_at < EPOCH_IN_USE:
                    return True  # replays from old epochs must not push out a live one
                del self._epochs[idle]
            epoch = self._epochs[name] = _Epoch(now)
        epoch.used_at = now
        return epoch.delivered.add(sequence)


class Identifiers:
    """Stampers and checkers by the two routers' keys, so that they outlast a change of map."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._stampers: dict[tuple[bytes, bytes], Stamper] = {}
        self._checkers: dict[tuple[bytes, bytes], Checker] = {}

    def stamper(self, own: KeyPair, peer: bytes) -> Stamper:
        if (own.public, peer) not in self._stampers:
            self._stampers[own.public, peer] = Stamper(self._station, own, peer)
        return self._stampers[own.public, peer]

    def checker(self, own: KeyPair, peer: bytes) -> Checker:
        if (own.public, peer) not in self._checkers:
            self._checkers[own.public, peer] = Checker(self._station, own, peer)
        return self._checkers[own.public, peer]

    def keep(self, keys: Container[bytes]) -> None:
        self._stampers = {k: v for k, v in self._stampers.items() if k[0] in keys and k[1] in keys}
        self._checkers = {k: v for k, v in self._checkers.items() if k[0] in keys and k[1] in keys}
