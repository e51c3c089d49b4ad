"""Work that must not hold up the loop, which also sends the hellos."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.logs import Log

FIRST_RETRY = 0.2
LAST_RETRY = 30.0

log = Log("daemon")


class Job:
    """Runs `work` after each `poke`, never twice at once; pokes during a run make one more run.

    `work` returns the seconds after which it wants to run again unasked, or None. A run that
    raises is tried again, ever more slowly. Runs are at least `rest` seconds apart, so a storm
    of pokes costs a bounded share of the CPU.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[], Awaitable[float | None]],
        rest: float = 0.0,
        slowest: float = LAST_RETRY,
    ) -> None:
        self.problem: str | None = None
        self._name = name
        self._work = work
        self._rest, self._slowest = rest, slowest
        self._poked = asyncio.Event()
        self._idle = asyncio.Event()
        self._idle.set()
        self._waiters: list[asyncio.Event] = []
        self._task: asyncio.Task[None] | None = None
        self._closed = False

    def poke(self) -> None:
        self._poked.set()
        if self._task is None and not self._closed:
            self._task = asyncio.create_task(self._run(), name=self._name)

    async def run(self) -> None:
        """Return after a whole run that began after this call, whether or not it worked."""
        done = asyncio.Event()
        self._waiters.append(done)
        self.poke()
        await done.wait()

    async def close(self, *, finish: bool = False) -> None:
        """With `finish`, wait for the run in progress: its thread cannot be cancelled."""
        self._closed = True
        if finish:
            await self._idle.wait()
        if self._task is not None:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def _run(self) -> None:
        retry = FIRST_RETRY
        while not self._closed:
            self._poked.clear()
            self._idle.clear()
            waiters, self._waiters = self._waiters, []
            try:
                again = await self._work()
                self.problem, retry = None, FIRST_RETRY
            except Exception as error:
                report = log.warning if isinstance(error, OSError | FcpError) else log.exception
                report(f"{self._name}_failed", error=str(error), retry_s=retry)
                self.problem, again, retry = str(error), retry, min(2 * retry, self._slowest)
            finally:
                self._idle.set()
                for waiter in waiters:
                    waiter.set()
            await asyncio.sleep(self._rest)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(again):
                    await self._poked.wait()
