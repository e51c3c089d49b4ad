"""Packet identifiers, and the egress's removal of copies.

An identifier is one AES block, under a key that only the ingress and the egress can derive:

    | epoch (8) | sequence (4) | zero (4) |

Without the key, even a router that has carried earlier packets cannot make the next identifier, so it
cannot have the egress drop the packet that will bear it. The ingress draws a new epoch whenever it
starts, so neither end needs to remember anything across a restart.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Container
from dataclasses import dataclass

from fcprouterd.protocol.context import Context
from fcprouterd.protocol.ranges import Ranges
from fcprouterd.protocol.wire.noise import KeyPair

MAX_EPOCHS = 8  # for each ingress
MAX_RANGES = 4096  # for each epoch
EPOCH_IN_USE = 10.0

_BLOCK = struct.Struct(">8sII")
_LAST_SEQUENCE = 0xFFFFFFFF


def _cipher(context: Context, own: KeyPair, peer: bytes, *, sending: bool) -> Callable[[bytes], bytes]:
    key = context.secrets.derive(b"fcp identifier 1", own, peer, sending=sending)
    return context.new_block(key, sending)


class Stamper:
    """Identifiers for the packets of one ingress to one egress."""

    __slots__ = ("__dict__", "_encrypt", "_epoch", "_sequence")  # for native/fields.h

    def __init__(self, context: Context, own: KeyPair, peer: bytes) -> None:
        self._encrypt = _cipher(context, own, peer, sending=True)
        self._random_bytes = context.random_bytes
        self._epoch = b""
        self._sequence = _LAST_SEQUENCE

    def stamp(self) -> bytes:
        if self._sequence == _LAST_SEQUENCE:
            self._epoch, self._sequence = self._random_bytes(8), 0
        self._sequence += 1
        return self._encrypt(_BLOCK.pack(self._epoch, self._sequence, 0))


@dataclass(slots=True)
class _Epoch:
    delivered: Ranges
    used_at: float


class Checker:
    """What one egress has delivered from one ingress."""

    __slots__ = ("__dict__", "_decrypt", "_epochs")  # for native/fields.h

    def __init__(self, context: Context, own: KeyPair, peer: bytes) -> None:
        self._decrypt = _cipher(context, own, peer, sending=False)
        self._epochs: dict[bytes, _Epoch] = {}

    def is_new(self, identifier: bytes, now: float) -> bool | None:
        """Record the identifier. None means that it is not from this ingress to this egress."""
        name, sequence, zero = _BLOCK.unpack(self._decrypt(identifier))
        if zero:
            return None
        epoch = self._epochs.get(name)
        if epoch is None:
            if len(self._epochs) >= MAX_EPOCHS:
                idle = min(self._epochs, key=lambda known: self._epochs[known].used_at)
                if now - self._epochs[idle].used_at < EPOCH_IN_USE:
                    return True  # replays from old epochs must not push out a live one
                del self._epochs[idle]
            epoch = self._epochs[name] = _Epoch(Ranges(MAX_RANGES), now)
        epoch.used_at = now
        return epoch.delivered.add(sequence)


class Identifiers:
    """Stampers and checkers by the two routers' keys, so that they outlast a change of map."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._stampers: dict[tuple[bytes, bytes], Stamper] = {}
        self._checkers: dict[tuple[bytes, bytes], Checker] = {}

    def stamper(self, own: KeyPair, peer: bytes) -> Stamper:
        if (own.public, peer) not in self._stampers:
            self._stampers[own.public, peer] = Stamper(self._context, own, peer)
        return self._stampers[own.public, peer]

    def checker(self, own: KeyPair, peer: bytes) -> Checker:
        if (own.public, peer) not in self._checkers:
            self._checkers[own.public, peer] = Checker(self._context, own, peer)
        return self._checkers[own.public, peer]

    def keep(self, keys: Container[bytes]) -> None:
        self._stampers = {k: v for k, v in self._stampers.items() if k[0] in keys and k[1] in keys}
        self._checkers = {k: v for k, v in self._checkers.items() if k[0] in keys and k[1] in keys}
