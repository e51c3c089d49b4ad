"""Keeps one stream open to one peer."""

from __future__ import annotations

import asyncio
import contextlib
import os
import random
import socket
from collections.abc import Callable
from typing import NamedTuple

from fcprouterd.netmap.endpoint import split_endpoint
from fcprouterd.protocol.flood.messages import Hello
from fcprouterd.protocol.flood.stream import Dialled
from fcprouterd.protocol.wire.noise import KeyPair
from fcprouterd.service.flood.connection import Connection, Owner, tcp_socket
from fcprouterd.service.threads import in_thread

CONNECT_SECONDS = 2.5  # room for one lost SYN
FIRST_RETRY = 0.05
LAST_RETRY = 2.0
STEADY_SECONDS = 5.0


class Target(NamedTuple):
    name: str
    key: bytes
    endpoints: tuple[str, ...]  # tried in this order
    lifeline: bool = False  # the peer cannot dial back


class Dialler:
    def __init__(
        self,
        owner: Owner,
        target: Target,
        static: Callable[[], KeyPair],
        hello: Hello,
        mark: int,
        source_to: Callable[[str], str | None],
    ) -> None:
        self._source_to = source_to
        self._ends = "", ""  # the addresses of the stream
        self.target = target
        self.connection: Connection | None = None
        self.problem: str | None = None
        self.unanswered = False  # at every endpoint, at the last try
        self._owner, self._static, self._hello, self._mark = owner, static, hello, mark
        self._hurried = asyncio.Event()
        self.task = asyncio.create_task(self._run(), name=f"dial {target.name}")

    def aim(self, target: Target) -> None:
        if target != self.target:
            self.target = target
            if self.connection:
                self.connection.probe(target.lifeline)
        self.hurry()

    def hurry(self) -> None:
        """The peer has just shown signs of life, so do not sit out a back-off, ours or TCP's."""
        wanted = self._source_to(self._ends[1])
        if self.connection and (self.connection.retransmitting() or wanted not in (None, self._ends[0])):
            self.connection.close()
        if self.connection is None or self.connection.ended.is_set():
            self._hurried.set()

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        retry = FIRST_RETRY
        while True:
            self._hurried.clear()
            for endpoint in self.target.endpoints:
                started = loop.time()
                if await self._try(endpoint):
                    retry = FIRST_RETRY if loop.time() - started > STEADY_SECONDS else retry
                    self.unanswered = False
                    break
            else:
                self.unanswered = True
            await asyncio.sleep(FIRST_RETRY)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout((retry - FIRST_RETRY) * random.uniform(0.75, 1)):
                    await self._hurried.wait()
            retry = min(2 * retry, LAST_RETRY)

    async def _try(self, endpoint: str) -> bool:
        """Returns when the stream has ended, and tells whether the peer ever spoke on it."""
        host, port = split_endpoint(endpoint)
        try:
            try:
                found = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM, 0, socket.AI_NUMERICHOST)
            except socket.gaierror:
                found = await in_thread(socket.getaddrinfo, host, port, 0, socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            self.problem = f"cannot resolve {host}: {error}"
            return False
        for family, _, _, _, address in found:
            stream = Dialled(self._static(), self.target.key, os.urandom(32))
            connection = Connection(self._owner, stream, endpoint, self._hello)
            try:
                await self._connect(family, address, connection)
                self.connection, self.problem = connection, None
                connection.probe(self.target.lifeline)
                await connection.ended.wait()
            except OSError as error:
                connection.problem = os.strerror(error.errno) if error.errno else "no answer"
            finally:
                self.connection = None
                connection.close()
            unknown = "it hung up; is this key in its map, or trusted?"
            self.problem = (
                f"TCP to {endpoint}: {connection.problem or ('closed' if connection.heard else unknown)}"
            )
            if connection.heard:
                return True
        return False

    async def _connect(self, family: int, address: tuple[object, ...], connection: Connection) -> None:
        loop = asyncio.get_running_loop()
        sock = tcp_socket(family, self._mark)
        try:
            if source := self._source_to(str(address[0])):  # the one that the link sends from
                sock.bind((source, 0))
            async with asyncio.timeout(CONNECT_SECONDS):
                await loop.sock_connect(sock, address)
        except BaseException:
            sock.close()
            raise
        self._ends = sock.getsockname()[0], str(address[0])
        await loop.create_connection(lambda: connection, sock=sock)
