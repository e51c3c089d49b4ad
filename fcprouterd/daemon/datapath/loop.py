"""An asyncio loop that serves the data path from inside its wait for events.

A round of asyncio costs more than forwarding a packet, most of all on an idle router, whose caches are
cold. So the data path's descriptors and its one timer are handled in the selector, which returns to
asyncio only when that has something to do. It is asked after every turn, so nothing of asyncio's starves.
"""

from __future__ import annotations

import asyncio
import select
import selectors
from collections.abc import Callable
from time import monotonic
from typing import Any


class Poller(selectors.EpollSelector):
    def __init__(self) -> None:
        super().__init__()
        # Waits in asyncio's place until a deadline, and returns early once asyncio has something to do.
        self.serve: Callable[[float], None] | None = None
        self.interrupted = False  # asyncio has been given work since it last looked
        self.epoll = select.epoll()
        self.epoll.register(self.fileno(), select.EPOLLIN)  # all of asyncio's descriptors, as one

    def close(self) -> None:
        self.epoll.close()
        super().close()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if self.serve is None:
            return super().select(timeout)
        self.interrupted = False
        self.serve(monotonic() + (3600.0 if timeout is None else timeout))
        return super().select(0)


class Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.poller = Poller()
        super().__init__(self.poller)

    def call_soon(self, *arguments: Any, **options: Any) -> asyncio.Handle:  # type: ignore[override]
        self.poller.interrupted = True
        return super().call_soon(*arguments, **options)

    def call_at(self, *arguments: Any, **options: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        self.poller.interrupted = True
        return super().call_at(*arguments, **options)

    def report(self, error: Exception) -> None:
        self.call_exception_handler({"message": "Exception in the data path", "exception": error})
