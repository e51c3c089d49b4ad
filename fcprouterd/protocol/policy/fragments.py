"""IP fragments follow their datagram's policy, although only the first one shows its ports."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from fcprouterd.protocol.counters import Counters, Drop
from fcprouterd.protocol.wire.ip import Header

MAX_DATAGRAMS = 1024
MAX_WAITING_BYTES = 1 << 20
LIFETIME = 2.0

F = TypeVar("F")


@dataclass(slots=True)
class _Datagram(Generic[F]):
    seen_at: float
    flow: F | None = None
    waiting: list[bytes] = field(default_factory=list)


class Fragments(Generic[F]):
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._datagrams: dict[bytes, _Datagram[F]] = {}
        self._waiting_bytes = 0

    def lead(self, header: Header, flow: F, now: float) -> list[bytes]:
        """Note a first fragment's flow. Return the fragments that came before it."""
        datagram = self._find(header, now)
        datagram.flow = flow
        early, datagram.waiting = datagram.waiting, []
        self._waiting_bytes -= sum(map(len, early))
        return early

    def follow(self, header: Header, frame: bytes, now: float) -> F | None:
        """Return a later fragment's flow, or keep the fragment until the first one comes."""
        datagram = self._find(header, now)
        if datagram.flow is None:
            if self._waiting_bytes + len(frame) > MAX_WAITING_BYTES:
                raise Drop("orphan_fragment")
            datagram.waiting.append(frame)
            self._waiting_bytes += len(frame)
        return datagram.flow

    def _find(self, header: Header, now: float) -> _Datagram[F]:
        while self._datagrams:
            key, oldest = next(iter(self._datagrams.items()))
            if now - oldest.seen_at < LIFETIME and len(self._datagrams) < MAX_DATAGRAMS:
                break
            del self._datagrams[key]
            self._waiting_bytes -= sum(map(len, oldest.waiting))
            self._counters.drop("orphan_fragment", len(oldest.waiting))
        # IPv6 does not tell datagrams apart by protocol, and its later fragments may not show it.
        protocol = bytes([header.protocol]) if len(header.source) == 4 else b""
        key = header.source + header.destination + header.fragment + protocol
        return self._datagrams.setdefault(key, _Datagram(now))
