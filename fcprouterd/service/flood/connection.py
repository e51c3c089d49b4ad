"""One TCP connection under Noise."""

from __future__ import annotations

import asyncio
import contextlib
import socket
from typing import Protocol, cast

from fcprouterd.protocol.flood.edition import MAX_MAP_SIZE
from fcprouterd.protocol.flood.messages import Answer, FloodError, Hello, Message
from fcprouterd.protocol.flood.stream import Stream
from fcprouterd.service.flood.turns import Turns

HANDSHAKE_SECONDS = 10.0
UNACKNOWLEDGED_SECONDS = 15
KEEPALIVE_SECONDS = 60
LIFELINE_SECONDS = 2, 1, 6  # idle before a probe, between probes, and unanswered before the end
REPORT_BACKLOG = 2 << 20  # past this, reports are dropped: they must not cost a peer its maps
MAX_BACKLOG = MAX_MAP_SIZE + 2 * REPORT_BACKLOG
READ_SIZE = 16 << 10  # what one peer may make the loop digest in one turn

_scratch = memoryview(bytearray(READ_SIZE))


def tcp_socket(family: int, mark: int) -> socket.socket:
    """Accepted sockets inherit these options. The kernel probes idle peers, so idling costs us nothing."""
    sock = socket.socket(family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    _probe(sock, False)
    if mark:
        with contextlib.suppress(PermissionError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
    return sock


def _probe(sock: socket.socket, lifeline: bool) -> None:
    idle, interval, limit = LIFELINE_SECONDS if lifeline else (KEEPALIVE_SECONDS, 5, UNACKNOWLEDGED_SECONDS)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, idle)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, interval)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limit * 1000)


class Owner(Protocol):
    turns: Turns

    def is_member(self, connection: Connection) -> bool: ...
    def opened(self, connection: Connection, hello: Hello | None) -> None: ...
    def received(self, connection: Connection, message: Message) -> None: ...
    def refused(self, connection: Connection | None, reason: str, detail: str) -> None: ...
    def lost(self, connection: Connection) -> None: ...
    def flush(self) -> None: ...


class Connection(asyncio.BufferedProtocol):
    def __init__(self, owner: Owner, stream: Stream, address: str, hello: Hello | None = None) -> None:
        """A dialler gives the `hello` to send."""
        self.stream, self.address = stream, address
        self.dialled = hello is not None
        self.id = 0  # the owner's, from when the connection is open
        self.heard = False  # any message after the hello
        self.problem: str | None = None
        self.ended = asyncio.Event()
        self._owner, self._hello = owner, hello
        self._transport: asyncio.Transport | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._pending: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._deadline = asyncio.get_running_loop().call_later(
            HANDSHAKE_SECONDS, self.refuse, "flood_stalled", "the handshake took too long"
        )
        self._advance()

    def get_buffer(self, sizehint: int) -> memoryview:
        return _scratch

    def buffer_updated(self, nbytes: int) -> None:
        self.stream.feed(bytes(_scratch[:nbytes]))
        if self.dialled or self._owner.is_member(self):
            self._advance()
        elif self._transport is not None:
            self._transport.pause_reading()
            self._owner.turns.add(self._take_turn)

    def _take_turn(self) -> None:
        try:
            self._advance()
        except BaseException:
            self.close()  # as asyncio does when `buffer_updated` fails
            raise
        if self._transport is not None:
            self._transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        if self.problem is None and not self.stream.ready:
            self.problem = "it hung up on the handshake; does it hold the key that the map lists for it?"
        elif self.problem is None and isinstance(exc, OSError):
            self.problem = exc.strerror
        self.close()

    def send(self, message: Message) -> bool:
        """Queue a message until `write`. False if it was dropped."""
        if self._transport is None:
            return False
        if isinstance(message, Answer) and self._transport.get_write_buffer_size() > REPORT_BACKLOG:
            return False
        self._pending.append(self.stream.seal(message))
        return True

    def write(self) -> None:
        pending, self._pending = self._pending, []
        if self._transport is not None and pending and not self._transport.is_closing():
            self._transport.write(b"".join(pending))
            if self._transport.get_write_buffer_size() > MAX_BACKLOG:
                self.refuse("flood_stalled", "it does not read what it asked for")

    def probe(self, lifeline: bool) -> None:
        """A NAT that forgets a stream tells neither end, and only the one behind it can dial another."""
        if self._transport is not None:
            with contextlib.suppress(OSError):
                _probe(self._transport.get_extra_info("socket"), lifeline)

    def retransmitting(self) -> bool:
        """True if the kernel is backing off, so that a fresh connection would get through sooner."""
        if self._transport is None:
            return False
        with contextlib.suppress(OSError):
            info = self._transport.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)
            return bool(info[2])  # tcpi_retransmits
        return False

    def refuse(self, reason: str, detail: str) -> None:
        self._owner.refused(self, reason, detail)
        self.close()

    def close(self) -> None:
        if self.ended.is_set():
            return
        self.ended.set()
        self._owner.turns.discard(self._take_turn)
        if self._deadline:
            self._deadline.cancel()
        if self._transport is not None:
            self._transport.abort()
            self._transport = None
        self._owner.lost(self)

    def _advance(self) -> None:
        try:
            if not self.stream.ready:
                self._pending.append(self.stream.handshake())
                if self.stream.ready and self._hello is not None:
                    self.send(self._hello)
                    self._open(None)
            for message in self.stream.messages(lambda: self._owner.is_member(self)):
                if self._transport is None:
                    break
                if self.id:
                    self.heard = True
                    self._owner.received(self, message)
                elif isinstance(message, Hello):
                    self._open(message)
                else:
                    raise FloodError("flood_unexpected", "a stream that does not begin with a hello")
        except FloodError as error:
            self.refuse(error.reason, str(error))
        self._owner.flush()
        self.write()

    def _open(self, hello: Hello | None) -> None:
        assert self._deadline is not None
        self._deadline.cancel()
        self._owner.opened(self, hello)
