"""Moves packets between the kernel and the protocol, and keeps the protocol's timer.

Each descriptor gets a bounded turn, so under overload the loop still comes round to hellos,
acknowledgements, the other neighbours and the status socket. Nothing is queued here: what the kernel
will not take is counted, and is the hold buffer's to send again. With the extension, native/turns.c takes
the usual turns, and comes here for the rest.
"""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import errno
import math
from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from fcprouterd import native
from fcprouterd.daemon.datapath import batches
from fcprouterd.daemon.datapath.backlog import Backlog
from fcprouterd.daemon.datapath.loop import Loop
from fcprouterd.daemon.datapath.tun import Tun
from fcprouterd.daemon.datapath.turns import BATCH, BATCH_BYTES, LINK_TURN, Plan, Sink, Source
from fcprouterd.daemon.datapath.udp import READ_OVERHEAD, Address, Udp, merged
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.outputs import Deliver, Event, Send
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.wire import segments

STRANGER_BATCH = 16
EMPTIED_BYTES = 16 << 20
RECONNECT_PAUSE = 0.02
MAX_DATAGRAM = 8972

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_FULL = (errno.EAGAIN, errno.ENOBUFS, errno.ENOMEM)
_TOO_LARGE = (errno.EMSGSIZE, errno.EINVAL)

T = TypeVar("T")
Endpoints = tuple[Address | None, Address]


def _keep_freed_memory() -> None:
    """Or glibc may shrink the heap at each acknowledgement, and the next bursts fault it in again."""
    with contextlib.suppress(AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)
        mallopt(_M_MMAP_THRESHOLD, 1 << 20)


class _Peer:
    """One pair of endpoints. Parallel links may share it."""

    def __init__(self, endpoints: Endpoints) -> None:
        self.endpoints = endpoints
        self.links: list[bytes] = []
        self.udp: Udp | None = None
        self.connect_at = 0.0


class DataPath:
    def __init__(
        self,
        router: Router,
        tun: Tun,
        listen: Address,
        mark: int,
        on_event: Callable[[Event], None],
        offloads: bool = True,
        extension: bool = True,
    ) -> None:
        self._router = router
        self._tun = tun
        self._listen = listen
        self._mark = mark
        self._on_event = on_event
        self._offloads = offloads
        self._calls: Any = batches
        self._why_python: str | None = "the configuration says `extension: false`"
        if extension:
            try:
                self._calls, self._why_python = native.load(), None
                router.use_extension(self._calls)
            except FcpError as error:
                self._why_python = str(error)
        self._listener = Udp.listen(listen, mark, offloads)
        self._peers: dict[Endpoints, _Peer] = {}
        self._by_link: dict[bytes, _Peer] = {}
        loop = asyncio.get_running_loop()
        assert isinstance(loop, Loop)
        self._poller = loop.poller
        self._closed = False
        takers = router.take_frames, router.take_datagrams, self._flush, self._not_sent, self._not_written
        self._plan = Plan(self._poller.epoll, router.context, {}, {}, *takers)

    def start(self) -> None:
        _keep_freed_memory()
        self._poller.on_wake = self._wake
        self._poller.serve = None if self._why_python else self._serve
        self._watch_tun()
        self._poller.watch(self._listener.socket.fileno(), self._read_strangers)
        self._flush()

    def close(self) -> None:
        self._closed = True
        self._poller.wake_at, self._poller.serve = math.inf, None
        for peer in self._peers.values():
            self._disconnect(peer)
        self._unwatch(self._tun.fd)
        self._poller.unwatch(self._listener.socket.fileno())
        self._listener.socket.close()

    def describe(self) -> dict[str, Any]:
        udp = ["gso"] * self._listener.gso + ["gro"] * self._listener.gro
        return {
            "path": "python" if self._why_python else "c",
            "reason": self._why_python,
            "offloads": [*self._tun.offloads, *udp],
        }

    def run(self, call: Callable[[float], T]) -> T:
        """Call into the router with the time, then do what it asks."""
        try:
            return call(monotonic())
        finally:
            self._flush()

    def connect(self, endpoints: Mapping[bytes, Endpoints]) -> None:
        """Set every link's endpoints. Call it again when an interface changes, to read its MTU anew."""
        old, self._peers, self._by_link = self._peers, {}, {}
        for tag, pair in endpoints.items():
            if pair not in self._peers:
                self._peers[pair] = old.pop(pair) if pair in old else _Peer(pair)
                self._peers[pair].links = []
            self._by_link[tag] = self._peers[pair]
            self._peers[pair].links.append(tag)
        for peer in old.values():
            self._disconnect(peer)
        now = monotonic()
        for peer in self._peers.values():
            if peer.udp:
                self._read_mtu(peer, now)
            else:
                self._connect(peer, now)
        self._list_sinks()
        self._flush()

    def replace_tun(self, tun: Tun) -> None:
        """The caller closes the old one afterwards."""
        self._unwatch(self._tun.fd)
        self._tun = tun
        self._watch_tun()

    # Reading

    def _serve(self, end: float) -> list[tuple[int, int]]:
        try:
            ready: list[tuple[int, int]] = self._calls.serve(self._plan, end)
        finally:
            self._poller.wake_at = self._router.wake_at
        return ready

    def _read_tun(self, source: Source, now: float) -> None:
        # What ends a rest is probably alone, so it goes on before a read that would find nothing.
        alone = self._poller.rested
        try:
            frames, more = self._calls.read_frames(self._tun.fd, 1 if alone else BATCH, BATCH_BYTES)
        except OSError:
            source.failed()
            return
        self._router.take_frames(frames, now)
        self._flush()
        if not more:
            source.backlog.emptied = True
        elif not alone:
            source.backlog.served(len(frames))

    def _read_link(self, udp: Udp, peer: _Peer, source: Source, now: float) -> None:
        alone, end = self._poller.rested, now + LINK_TURN
        while True:
            try:
                arrivals, more = self._calls.receive(udp.socket, 1 if alone else BATCH, BATCH_BYTES)
            except OSError:
                source.failed()
                return
            for data, segment, tos in arrivals:
                self._router.take_datagrams(data, now, segment, tos)
            self._flush()
            if alone or peer.udp is not udp:
                return
            if not more:
                source.backlog.emptied = True
                return
            source.backlog.served(sum([len(arrival[0]) + READ_OVERHEAD for arrival in arrivals]))
            if (now := monotonic()) > end:
                return

    def _read_strangers(self, now: float) -> None:
        """And neighbours that send from another address than the map's."""
        with contextlib.suppress(OSError):
            arrivals, _ = self._calls.receive(self._listener.socket, STRANGER_BATCH, BATCH_BYTES)
            for data, segment, tos in arrivals:
                self._router.take_datagrams(data, now, segment, tos)
        self._flush()

    def _watch_tun(self) -> None:
        tun, count = self._tun, partial(self._router.counters.drop, "tun_overload")
        # A read fails when the device has been deleted, and `replace_tun` follows.
        source = Source(False, Backlog(self._limit_tun, tun.drops, count), partial(self._unwatch, tun.fd))
        self._plan.sources[tun.fd] = source
        self._poller.watch(tun.fd, partial(self._read_tun, source))
        self._list_sinks()

    def _unwatch(self, fd: int) -> None:
        if source := self._plan.sources.pop(fd, None):
            source.backlog.close()
            self._poller.unwatch(fd)

    def _limit_tun(self, length: int | None) -> None:
        """Empty the queue first, so that what has to go is counted."""
        tun, frames = self._tun, []
        with contextlib.suppress(OSError):
            frames, _ = self._calls.read_frames(tun.fd, tun.queue, EMPTIED_BYTES)
        tun.limit_queue(length)
        self._router.counters.drop("tun_overload", len(frames[tun.queue :]))
        self._router.take_frames(frames[: tun.queue], monotonic())
        self._flush()

    def _wake(self, now: float) -> None:
        self._router.wake(now)
        self._flush()

    # Writing

    def _flush(self) -> None:
        router = self._router
        while (outputs := router.take()) and not self._closed:
            events = []
            sends: list[Send] = []
            for output in outputs:
                if sends and (type(output) is not Send or output.link != sends[0].link):
                    self._send(sends)
                    sends = []
                if type(output) is Send:
                    sends.append(output)
                elif type(output) is Deliver:
                    self._deliver(output.frames)
                elif type(output) is Event:
                    events.append(output)
            if sends:
                self._send(sends)
            for event in events:  # last, since a handler may call into the router
                self._on_event(event)
        if not self._closed:
            self._poller.wake_at = router.wake_at

    def _send(self, sends: list[Send]) -> None:
        """All are for one link."""
        peer = self._by_link.get(sends[0].link)
        if peer is None:
            return  # its endpoint is still being resolved
        if peer.udp is None and (now := monotonic()) >= peer.connect_at:
            self._connect(peer, now)
        udp = peer.udp
        if udp is None:
            self._router.counters.drop("send_failed", len(sends))
            self._blame(peer, monotonic())
            return
        if udp.gso and len(sends) > 1:
            sends = merged(sends)
        if refused := self._calls.send(udp.socket, sends, udp.ipv6, udp.gso):
            self._not_sent(refused)

    def _not_sent(self, refused: list[tuple[Send, int]]) -> None:
        peer = self._by_link[refused[0][0].link]
        udp, gso = peer.udp, peer.udp and peer.udp.gso
        for send, error in refused:
            if error == errno.EIO and udp and gso and send.segment:
                udp.gso = False  # the route or the interface cannot segment
                self._list_sinks()
                self._send([send])
            else:
                self._router.counters.drop("send_failed")
                self._send_failed(peer, error, monotonic())

    def _send_failed(self, peer: _Peer, error: int, now: float) -> None:
        if error in _FULL or (error in _TOO_LARGE and self._read_mtu(peer, now)):
            return
        if error == errno.EMSGSIZE:
            return  # a probe for a size that the path does not have
        self._blame(peer, now)
        if error in (errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.EINVAL, errno.ENODEV):
            # A connected socket keeps its source address, which may be gone.
            self._disconnect(peer)
            peer.connect_at = now + RECONNECT_PAUSE

    def _deliver(self, frames: list[bytes]) -> None:
        if len(frames) > 1 and "uso" in self._tun.offloads and (burst := self._calls.join(frames)):
            frames = [burst]
        if refused := self._calls.write_frames(self._tun.fd, frames):
            self._not_written(refused)

    def _not_written(self, frames: list[tuple[bytes, int]]) -> None:
        for frame, error in frames:
            # An older kernel does not take every kind of burst.
            pieces = segments.split(frame) if error == errno.EINVAL else []
            refused = len(self._calls.write_frames(self._tun.fd, pieces)) if pieces else 1
            self._router.counters.drop("tun_refused", refused)

    # Sockets

    def _blame(self, peer: _Peer, now: float) -> None:
        for tag in peer.links:
            self._router.send_failed(tag, now)

    def _connect(self, peer: _Peer, now: float) -> None:
        local, remote = peer.endpoints
        try:
            peer.udp = udp = Udp.connect(local or self._listen, remote, self._mark, self._offloads)
        except OSError:
            peer.connect_at = now + RECONNECT_PAUSE
            return
        count = partial(self._router.counters.drop, "link_overload")
        source = Source(True, Backlog(udp.limit_queue, udp.drops, count), partial(self._heard_icmp, peer))
        self._plan.sources[udp.socket.fileno()] = source
        self._poller.watch(udp.socket.fileno(), partial(self._read_link, udp, peer, source))
        self._list_sinks()
        self._read_mtu(peer, now)

    def _disconnect(self, peer: _Peer) -> None:
        if peer.udp:
            self._unwatch(peer.udp.socket.fileno())
            peer.udp.socket.close()
            peer.udp = None
            self._list_sinks()

    def _heard_icmp(self, peer: _Peer) -> None:
        self._blame(peer, monotonic())
        self._flush()

    def _list_sinks(self) -> None:
        sinks = self._plan.sinks
        sinks.clear()
        sinks[None] = Sink(self._tun.fd, False, "uso" in self._tun.offloads)
        for tag, peer in self._by_link.items():
            if udp := peer.udp:
                sinks[tag] = Sink(udp.socket.fileno(), udp.ipv6, udp.gso)

    def _read_mtu(self, peer: _Peer, now: float) -> bool:
        """Return whether the limit has changed."""
        largest = peer.udp and peer.udp.largest_datagram()
        if not largest:
            return False
        changes = [
            self._router.set_largest_datagram(tag, min(largest, MAX_DATAGRAM), now) for tag in peer.links
        ]
        return any(changes)
