"""Accepts flood streams, at a pace and in numbers that strangers cannot raise."""

from __future__ import annotations

import asyncio
import errno
import os
import socket
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.flood.stream import Accepted
from fcprouterd.protocol.wire.noise import KeyPair
from fcprouterd.service.flood.connection import Connection, Owner, tcp_socket

MAX_HANDSHAKES = 64
ACCEPT_INTERVAL = 0.002  # each may cost five X25519 operations, and hellos must not wait for them
BACKLOG = 256
IP_FREEBIND = 15

Address = tuple[str, int]


class Listener:
    def __init__(self, owner: Owner, keys: Callable[[], Sequence[KeyPair]], mark: int) -> None:
        self._owner, self._keys, self._mark = owner, keys, mark
        self._tasks: dict[Address, asyncio.Task[None]] = {}
        self._closing: set[asyncio.Task[None]] = set()
        self._handshakes: list[Connection] = []

    def listen(self, address: Address) -> None:
        if address in self._tasks:
            return
        try:
            sock = self._bind(*address)
        except OSError as error:
            raise FcpError(
                f"cannot listen on TCP {address[0]} port {address[1]}: {error.strerror}; "
                "stop what uses that port, or set another `listen`"
            ) from None
        task = self._tasks[address] = asyncio.create_task(self._accept(sock))
        task.add_done_callback(lambda _: sock.close())

    def keep_only(self, addresses: Collection[Address]) -> None:
        for address in self._tasks.keys() - set(addresses):
            task = self._tasks.pop(address)
            task.cancel()
            self._closing.add(task)
            task.add_done_callback(self._closing.discard)

    async def close(self) -> None:
        self.keep_only(())
        await asyncio.gather(*self._closing, return_exceptions=True)
        for connection in self._handshakes:
            connection.close()

    def _bind(self, host: str, port: int) -> socket.socket:
        try:
            sock = tcp_socket(socket.AF_INET6 if ":" in host else socket.AF_INET, self._mark)
        except OSError as error:
            if host == "::" and error.errno == errno.EAFNOSUPPORT:
                return self._bind("0.0.0.0", port)
            raise
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # the interface may appear later
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            sock.bind((host, port))
            sock.listen(BACKLOG)
        except OSError:
            sock.close()
            raise
        return sock

    async def _accept(self, listening: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                sock, address = await loop.sock_accept(listening)
                await self._admit(sock, address[0].removeprefix("::ffff:"))
            except OSError as error:
                self._owner.refused(None, "flood_crowded", f"cannot accept: {error.strerror}")
                await asyncio.sleep(0.1)
            await asyncio.sleep(ACCEPT_INTERVAL)

    async def _admit(self, sock: socket.socket, address: str) -> None:
        self._handshakes = [c for c in self._handshakes if not c.id and not c.ended.is_set()]
        if len(self._handshakes) >= MAX_HANDSHAKES:
            # The address with the most unfinished handshakes loses its oldest.
            crowd = Counter(connection.address for connection in self._handshakes)
            oldest = max(self._handshakes, key=lambda connection: crowd[connection.address])
            oldest.refuse("flood_crowded", "too many unfinished handshakes")
        connection = Connection(self._owner, Accepted(self._keys(), os.urandom(32)), address)
        self._handshakes.append(connection)
        await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, sock)
