"""The messages of a flood stream.

    +------+--------------------------------+
    | type | MessagePack array of the fields |
    +------+--------------------------------+

A reader ignores fields after those it knows. An unknown type of 128 or more is skipped; a lower
one ends the connection.
"""

from __future__ import annotations

from typing import Annotated

import msgspec
from msgspec import Meta, Struct, msgpack, structs

CHUNK_SIZE = 60_000
MAX_VOUCHERS = 32
SKIP_IF_UNKNOWN = 128

Key = Annotated[bytes, Meta(min_length=32, max_length=32)]
Signature = Annotated[bytes, Meta(min_length=64, max_length=64)]
Short = Annotated[bytes, Meta(max_length=2048)]
Run = Annotated[bytes, Meta(min_length=8, max_length=8)]  # random, chosen at each start
Count = Annotated[int, Meta(ge=0)]


class FloodError(Exception):
    """A peer broke the protocol. `reason` names the counter."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(detail or reason)
        self.reason = reason


class Voucher(Struct, frozen=True, array_like=True):
    """One coordinator key's word for another, for routers that missed the map that added it."""

    signer: Key
    subject: Key
    signature: Signature


Vouchers = Annotated[tuple[Voucher, ...], Meta(max_length=MAX_VOUCHERS)]


class Credential(Struct, frozen=True, array_like=True):
    """A coordinator key's signature over the static key that its stream uses."""

    signer: Key
    signature: Signature


class Hello(Struct, frozen=True, array_like=True):
    """The dialler's first message. It shows that the handshake was not a replay."""

    credential: Credential | None = None
    run: Run | None = None  # a router's


class Offer(Struct, frozen=True, array_like=True):
    statement: Short
    vouchers: Vouchers = ()


class Have(Struct, frozen=True, array_like=True):
    """In place of an offer, to a peer that is known not to need one."""

    revision: Count
    author: Count
    digest: Key


class Want(Struct, frozen=True, array_like=True):
    base: Key | None = None  # the digest that deltas may start from


class Transfer(Struct, frozen=True, array_like=True):
    """The map last offered on this stream follows, in chunks."""

    deltas: bool
    size: Annotated[int, Meta(ge=1)]


class Chunk(Struct, frozen=True, array_like=True):
    data: bytes


class Announce(Struct, frozen=True, array_like=True):
    announcement: Short
    signature: Signature
    age_ms: Count = 0  # how long the sender has had it


class Answer(Struct, frozen=True, array_like=True):
    """A router's report on its way to the replica that asked."""

    replica: Key
    report: bytes


class Withdrawn(Struct, frozen=True, array_like=True):
    """To a replica whose key the sender's map withdraws. It is all that such a replica is told."""


Message = Hello | Offer | Have | Want | Transfer | Chunk | Announce | Answer | Withdrawn

_TYPES: dict[int, type[Message]] = {
    1: Hello,
    2: Offer,
    3: Have,
    4: Want,
    5: Transfer,
    6: Chunk,
    7: Announce,
    8: Answer,
    129: Withdrawn,
}
_PREFIXES = {kind: bytes([number]) for number, kind in _TYPES.items()}
_DECODERS = {number: msgpack.Decoder(kind) for number, kind in _TYPES.items()}

MALFORMED = (msgspec.DecodeError, ValueError, OverflowError, RecursionError)


def encode_message(message: Message) -> bytes:
    short = isinstance(message, Hello) and message.run is None  # a replica's, whose bytes are frozen
    return _PREFIXES[type(message)] + msgpack.encode(structs.astuple(message)[:1] if short else message)


def decode_message(data: bytes) -> Message | None:
    """None for a message to skip. Raises nothing but FloodError, whatever the bytes."""
    if data and data[0] >= SKIP_IF_UNKNOWN and data[0] not in _DECODERS:
        return None
    if not data or data[0] not in _DECODERS:
        raise FloodError("flood_malformed", "a message of an unknown type")
    try:
        return _DECODERS[data[0]].decode(data[1:])
    except MALFORMED as error:
        raise FloodError("flood_malformed", str(error)[:200]) from None
