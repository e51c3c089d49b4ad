"""An asyncio loop that serves the data path from inside its wait for events.

A round of asyncio costs more than forwarding a packet, most of all on an idle router, whose caches are
cold. So the data path's descriptors and its one timer are handled in the selector, which returns to
asyncio only when that has something to do. It is asked after every turn, so nothing of asyncio's starves.
"""

from __future__ import annotations

import asyncio
import math
import select
import selectors
from collections.abc import Callable
from time import monotonic
from typing import Any

Reader = Callable[[float], None]  # given the time

REST = 0.0005
_MOST_EVENTS = 64


class Poller(selectors.EpollSelector):
    def __init__(self) -> None:
        super().__init__()
        self.wake_at = math.inf
        self.on_wake: Reader = lambda now: None
        # Given a deadline, waits in place of `epoll`, and may take turns of its own meanwhile.
        self.serve: Callable[[float], list[tuple[int, int]]] | None = None
        self.on_error: Callable[[Exception], None] = lambda error: None
        self.interrupted = False  # asyncio has been given work since it last looked
        self.rested = False  # the last wait was longer than REST
        self._readers: dict[int, Reader] = {}
        self.epoll = select.epoll()
        self.epoll.register(self.fileno(), select.EPOLLIN)  # all of asyncio's descriptors, as one

    def watch(self, fd: int, reader: Reader) -> None:
        self.epoll.register(fd, select.EPOLLIN)
        self._readers[fd] = reader

    def unwatch(self, fd: int) -> None:
        if self._readers.pop(fd, None):
            self.epoll.unregister(fd)

    def close(self) -> None:
        self.epoll.close()
        super().close()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        poll, readers, now = self.epoll.poll, self._readers, monotonic()
        end = now + (3600.0 if timeout is None else timeout)
        self.interrupted = theirs = False
        while True:
            if self.serve is None:
                wait = (end if end < self.wake_at else self.wake_at) - now
                ready = poll(wait if wait > 0 else 0, _MOST_EVENTS)
            else:
                try:
                    ready = self.serve(end)
                except Exception as error:
                    self.on_error(error)
                    return super().select(0)
            # Timers go by the time before the turns: what came during a stall in them is still unread.
            woken = monotonic()
            self.rested, now = woken - now > REST and self.serve is None, woken
            for fd, _ in ready:
                if reader := readers.get(fd):
                    try:
                        reader(now)
                    except Exception as error:
                        self.on_error(error)
                    now = monotonic()
                else:
                    theirs = True
            if self.wake_at <= woken:
                self.wake_at = math.inf
                try:
                    self.on_wake(now)
                except Exception as error:
                    self.on_error(error)
                now = monotonic()
            if theirs:
                return super().select(0)
            if self.interrupted or now >= end:
                return []


class Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.poller = Poller()
        self.poller.on_error = self._report
        super().__init__(self.poller)

    def call_soon(self, *arguments: Any, **options: Any) -> asyncio.Handle:  # type: ignore[override]
        self.poller.interrupted = True
        return super().call_soon(*arguments, **options)

    def call_at(self, *arguments: Any, **options: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        self.poller.interrupted = True
        return super().call_at(*arguments, **options)

    def _report(self, error: Exception) -> None:
        self.call_exception_handler({"message": "Exception in the data path", "exception": error})
