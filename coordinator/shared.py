"""One order of edits for all replicas, kept in etcd.

    PREFIX/v1/head                        the key of the latest revision
    PREFIX/v1/revisions/REVISION-DIGEST   MessagePack [offer, zlib(map), time, note]

One transaction writes both, if the head has not moved. etcd only orders the revisions: each is
signed, and is verified like one that came by flooding.
"""

from __future__ import annotations

import zlib
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

from msgspec import Struct, msgpack

from coordinator.history import Record, inflate
from fcprouterd.protocol.flood.edition import check_seal, open_edition
from fcprouterd.protocol.flood.messages import MALFORMED, FloodError, Offer
from fcprouterd.protocol.flood.trust import Trust, vouchers_of
from fcprouterd.service.threads import in_thread

if TYPE_CHECKING:  # aiohttp is slow to import, and most replicas do without it
    from coordinator.etcd import Etcd, Value


class _Stored(Struct, array_like=True):
    offer: Offer
    body: bytes
    time: float
    note: str


def encode_record(record: Record) -> bytes:
    edition = record.edition
    offer = Offer(edition.seal.encoded, vouchers_of(edition.netmap))
    return msgpack.encode(_Stored(offer, zlib.compress(edition.body), record.time, record.note))


def decode_record(data: bytes, trust: Trust) -> Record:
    try:
        stored = msgpack.decode(data, type=_Stored)
    except MALFORMED as error:
        raise FloodError("map_altered", str(error)[:200]) from None
    seal = check_seal(stored.offer, trust)
    return Record(open_edition(seal, inflate(stored.body)), stored.time, "etcd", stored.note)


class SharedLog:
    def __init__(self, etcd: Etcd, prefix: str) -> None:
        self.etcd = etcd
        self._head = f"{prefix}/v1/head".encode()
        self._folder = f"{prefix}/v1/revisions/".encode()

    def key(self, revision: int, digest: bytes) -> bytes:
        return self._folder + f"{revision:010}-{digest.hex()}".encode()

    async def head(self) -> Value:
        return await self.etcd.get(self._head)

    def keys_after(self, key: bytes) -> AsyncIterator[bytes]:
        return self.etcd.keys(key or self._folder, self._folder + b"\xff")

    def changes(self) -> AsyncIterator[None]:
        return self.etcd.changes(self._head)

    async def read(self, key: bytes, trust: Trust) -> Record:
        return await in_thread(decode_record, (await self.etcd.get(key)).data, trust)

    async def append(self, record: Record, head_version: int, keep: int | None) -> bool:
        """False if another replica came first. All but the last `keep` revisions are deleted."""
        key = self.key(record.edition.seal.revision, record.edition.seal.digest)
        values = {self._head: key, key: await in_thread(encode_record, record)}
        oldest = record.edition.seal.revision - keep + 1 if keep else 0
        stale = (self._folder, self.key(oldest, b"")) if oldest > 1 else None
        # A member may commit and die before it answers; the next then finds the head moved, by us.
        return await self.etcd.swap(self._head, head_version, values, stale) or bool(
            (await self.etcd.get(key)).version
        )
