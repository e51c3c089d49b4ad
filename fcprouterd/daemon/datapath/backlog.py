"""Keeps one of the kernel's queues short under overload, and counts what it drops.

A long queue is right after a stall, since the router soon catches up and nothing is lost. It is wrong
when more comes than the router can handle, since it then only adds delay. So a queue that has not been
empty through STANDING of this process's own CPU time is cut to what the router serves in DELAY. It gets
its length back after CALM with no drop.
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
    def __init__(
        self, limit: Callable[[int | None], None], drops: Callable[[], int], count: Callable[[int], None]
    ) -> None:
        """`limit` takes a length in the units of `served`, or None for the full one. `drops` is a total."""
        self.emptied = True  # the reader sets it
        self._limit, self._drops, self._count = limit, drops, count
        self._timer: asyncio.TimerHandle | None = None
        self._length = math.inf
        self._counted = 0
        self._served = self._served_before = 0
        self._since = self._cpu_since = self._dropped_at = 0.0

    def served(self, amount: int) -> bool:
        """A read has left more behind. Returns whether that starts the watch, which no lighter load needs."""
        self._served += amount
        if starts := self._timer is None:
            self._restart(time.monotonic())
            self._timer = asyncio.get_running_loop().call_later(PERIOD, self._review)
        return starts

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _restart(self, now: float) -> None:
        self.emptied, self._served = False, 0
        self._since, self._cpu_since = now, time.thread_time()

    def _review(self) -> None:
        now, drops = time.monotonic(), self._drops()
        if drops > self._counted:
            self._count(drops - self._counted)
            self._counted, self._dropped_at = drops, now
        busy = self._served != self._served_before
        if self.emptied or not busy:
            self._restart(now)
            if self._length < math.inf and now - self._dropped_at > CALM:
                self._length = math.inf
                self._limit(None)
        elif time.thread_time() - self._cpu_since > STANDING:
            length = int(self._served / (now - self._since) * DELAY)
            if not self._length / 2 < length < self._length * 2:
                self._length, self._dropped_at = length, now
                self._limit(length)
            self._restart(now)
        self._served_before = self._served
        watching = busy or self._length < math.inf
        self._timer = asyncio.get_running_loop().call_later(PERIOD, self._review) if watching else None
