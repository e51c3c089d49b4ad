"""Keeps a flow's later packets behind a gap while it is filled, since TCP would take the overtaking for loss.

Each such packet names the one before it in its flow, so no other flow waits (RFC 3366, 3.1).
"""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.parcel import PARCEL_OVERHEAD, Receipt

MAX_WAITING_BYTES: Final = 16 << 20


class Waiter:
    __slots__ = ("after", "first", "marked", "packet", "receipt", "since")

    def __init__(
        self, first: int, after: int, packet: bytes, marked: bool, receipt: Receipt, now: float
    ) -> None:
        self.first = first
        self.after = after
        self.packet = packet
        self.marked = marked
        self.receipt = receipt
        self.since = now


class Order:
    def __init__(self) -> None:
        self.waiting: dict[int, Waiter] = {}  # by first sequence number, oldest first
        self._behind: dict[int, Waiter] = {}  # by the one that each waits for
        self._bytes = 0

    def keep(self, waiter: Waiter) -> bool:
        if waiter.after >= waiter.first or waiter.after in self._behind or waiter.first in self.waiting:
            return False
        self.waiting[waiter.first] = self._behind[waiter.after] = waiter
        self._bytes += len(waiter.packet) + PARCEL_OVERHEAD
        return True

    def follower(self, first: int) -> Waiter | None:
        """Take out the packet that waited for this one."""
        waiter = self._behind.pop(first, None)
        if waiter is not None:
            del self.waiting[waiter.first]
            self._bytes -= len(waiter.packet) + PARCEL_OVERHEAD
        return waiter

    def oldest(self) -> Waiter | None:
        for waiter in self.waiting.values():
            return waiter
        return None

    def overdue(self, came_before: float) -> int:
        """The missing packet that is to be waited for no longer, or -1."""
        waiter = self.oldest()
        if waiter is None or (waiter.since > came_before and self._bytes <= MAX_WAITING_BYTES):
            return -1
        while waiter.after in self.waiting:
            waiter = self.waiting[waiter.after]
        return waiter.after

    def awaited_below(self, floor: int) -> list[int]:
        return sorted([after for after in self._behind if after < floor and after not in self.waiting])
