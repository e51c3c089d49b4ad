"""Watches one of the kernel's queues while reads leave more behind, and counts what it drops.

A long queue is right after a stall, since the router soon catches up and nothing is lost. It is wrong
when more comes than the router can handle, since it then only adds delay.
"""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable

PERIOD = 0.05
STANDING = 0.15
DELAY = 0.02
CALM = 2.0


class Backlog:
    def __init__(self, drops: Callable[[], int], count: Callable[[int], None]) -> None:
        """`drops` gives a total."""
        self.emptied = True  # the reader sets it
        self._drops, self._count = drops, count
        self._timer: asyncio.TimerHandle | None = None
        self._counted, self._served = drops(), 0

    def served(self, amount: int) -> None:
        """A read has left more behind. That starts the watch, which no lighter load needs."""
        self._served += amount
        if self._timer is None:
            self.emptied = False
            self._timer = asyncio.get_running_loop().call_later(PERIOD, self._tick)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def review(self, served: int, dropped: int, now: float) -> bool:
        """Take what befell the queue in a period. Return whether to go on watching even if it is calm."""
        raise NotImplementedError

    def _tick(self) -> None:
        served, dropped = self._served, max(self._drops() - self._counted, 0)
        self._count(dropped)
        self._counted += dropped
        watching = self.review(served, dropped, time.monotonic()) or served
        self.emptied, self._served = False, 0
        self._timer = asyncio.get_running_loop().call_later(PERIOD, self._tick) if watching else None


class SocketBacklog(Backlog):
    """Cuts a buffer that has not been empty through STANDING of this process's own CPU time to what the
    router serves in DELAY. It gets its size back after CALM with no drop.
    """

    def __init__(
        self, limit: Callable[[int | None], None], drops: Callable[[], int], count: Callable[[int], None]
    ) -> None:
        """`limit` takes a size in the units of `served`, or None for the full one."""
        super().__init__(drops, count)
        self._limit = limit
        self._size = math.inf
        self._standing: tuple[float, float] | None = None  # since when, on the clock and in CPU time
        self._total = 0
        self._dropped_at = 0.0

    def review(self, served: int, dropped: int, now: float) -> bool:
        self._dropped_at = now if dropped else self._dropped_at
        self._total += served
        if self.emptied or not served:
            self._standing = None
            if self._size < math.inf and now - self._dropped_at > CALM:
                self._size = math.inf
                self._limit(None)
        elif self._standing is None:
            self._standing, self._total = (now, time.thread_time()), 0
        elif time.thread_time() - self._standing[1] > STANDING:
            size, self._standing = int(self._total / (now - self._standing[0]) * DELAY), None
            if not self._size / 2 < size < self._size * 2:
                self._size, self._dropped_at = size, now
                self._limit(size)
        return self._size < math.inf
