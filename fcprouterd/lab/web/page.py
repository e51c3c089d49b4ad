"""One open page: what it has chosen to watch, and the loops that keep it informed.

Each loop has at most one request in flight, so a page that asks faster than the lab answers, or reads
slower than we write, piles nothing up.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from fcprouterd.lab.web.board import Board
from fcprouterd.lab.web.samples import samples
from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.threads import in_thread

STATE_EVERY, TRACE_EVERY, STATUS_EVERY, RETRY_EVERY = 0.5, 0.25, 1.0, 2.0  # seconds

Json = dict[str, Any]


class Watch(msgspec.Struct, tag="watch", frozen=True):
    source: str
    target: str


class Select(msgspec.Struct, tag="select"):
    router: str | None


class Follow(msgspec.Struct, tag="follow"):
    """Apart from `Watch`, so that the stream and its charts go on."""

    current: bool


class Page:
    def __init__(self, board: Board, socket: web.WebSocketResponse) -> None:
        self._board = board
        self._socket = socket
        self._watch: Watch | None = None
        self._selected: str | None = None
        self._current = False
        self._shown: dict[str, Json] = {}  # the last message of each type
        self._wakes: list[asyncio.Event] = []

    async def serve(self) -> None:
        """Until the page goes away."""
        try:
            async with asyncio.TaskGroup() as group:
                loops = [
                    group.create_task(self._repeat(step, pause))
                    for step, pause in (
                        (self._show_state, STATE_EVERY),
                        (self._show_trace, TRACE_EVERY),
                        (self._show_notices, STATE_EVERY),
                        (self._show_router, STATUS_EVERY),
                        (self._show_samples, RETRY_EVERY),
                    )
                ]
                await self._listen()
                for loop in loops:
                    loop.cancel()
        finally:
            self._watch = None  # ends the stream

    def wake(self) -> None:
        for wake in self._wakes:
            wake.set()

    async def _listen(self) -> None:
        async for message in self._socket:
            if message.type is not WSMsgType.TEXT:
                return
            try:
                choice = msgspec.json.decode(message.data, type=Watch | Select | Follow)
            except msgspec.DecodeError:
                await self._socket.close(code=WSCloseCode.UNSUPPORTED_DATA)
                return
            if isinstance(choice, Watch):
                self._watch = choice
                self._shown.pop("trace", None)
                self._shown.pop("notices", None)
            elif isinstance(choice, Follow):
                self._current = choice.current
                self._shown.pop("trace", None)
            else:
                self._selected = choice.router
                self._shown.pop("router", None)
            self.wake()

    async def _repeat(self, step: Callable[[], Awaitable[None]], pause: float) -> None:
        wake = asyncio.Event()
        self._wakes.append(wake)
        while True:
            wake.clear()
            await step()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await wake.wait()

    async def _send(self, kind: str, message: Json) -> None:
        with contextlib.suppress(ConnectionError):  # `_listen` sees it too, and ends the page
            await self._socket.send_str(msgspec.json.encode({"type": kind, **message}).decode())

    async def _show(self, kind: str, message: Json, **extra: object) -> None:
        """Send what differs from the last of its kind."""
        if self._shown.get(kind) != message:
            self._shown[kind] = message
            await self._send(kind, message | extra)

    async def _show_state(self) -> None:
        try:
            drawing, state = await in_thread(self._board.look)
        except (FcpError, OSError) as error:
            # The stream's sockets would keep a dead lab's namespaces. The page asks again after a drawing.
            self._watch = None
            self._shown.pop("network", None)
            await self._show("state", {"problem": str(error)})
            return
        if self._shown.get("network") != drawing:
            self._shown.pop("state", None)
        await self._show("network", drawing)
        await self._show("state", state)

    async def _show_trace(self) -> None:
        if watch := self._watch:
            current = self._current
            trace = await in_thread(self._board.trace, watch.source, watch.target, current)
            asked = msgspec.structs.asdict(watch) | {"current": current}
            await self._show("trace", trace | asked, time=time.monotonic())

    async def _show_notices(self) -> None:
        if watch := self._watch:
            held = await in_thread(self._board.notices, watch.source)
            await self._show("notices", held | {"source": watch.source})

    async def _show_router(self) -> None:
        if name := self._selected:
            await self._show("router", await in_thread(self._board.report, name) | {"name": name})

    async def _show_samples(self) -> None:
        watch, loop = self._watch, asyncio.get_running_loop()
        if watch is None or watch.source == watch.target:
            return
        pair = msgspec.structs.asdict(watch)

        def measure() -> None:
            for sample in samples(self._board.lab, watch.source, watch.target, lambda: self._watch is watch):
                sending = self._send("sample", msgspec.structs.asdict(sample) | pair)
                asyncio.run_coroutine_threadsafe(sending, loop).result()

        try:
            await in_thread(measure)
        except (FcpError, OSError) as error:
            await self._show("problem", {"message": f"Delay and loss cannot be measured: {error}"})
