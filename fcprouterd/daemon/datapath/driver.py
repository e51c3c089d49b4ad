"""The data path's sockets and devices, and what to do when the kernel refuses something.

`turns` moves the packets. What the kernel will not take is counted, and is the link's to send again.
"""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import errno
import gc
from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from fcprouterd import native
from fcprouterd.daemon.datapath import origins, turns
from fcprouterd.daemon.datapath.backlog import SocketBacklog
from fcprouterd.daemon.datapath.batches import read_frames, write_frames
from fcprouterd.daemon.datapath.loop import Loop
from fcprouterd.daemon.datapath.shedder import EMPTIED_BYTES, Shedder
from fcprouterd.daemon.datapath.tun import QUEUE, Tun
from fcprouterd.daemon.datapath.udp import Address, Udp
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.outputs import MOVED, REPLY, Event, Send
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.wire import segments

YOUNG_OBJECTS = 20_000  # or the collector would keep walking the held packets, which form no cycles
RECONNECT_PAUSE = 0.02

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
        inherited: int | None = None,
    ) -> None:
        self._router = router
        self._tun = tun
        self._listen = listen
        self._mark = mark
        self._offloads = offloads
        self._on_event = on_event
        parts: Any = turns
        self._why_python: str | None = "the configuration says `extension: false`"
        if extension:
            try:
                parts, self._why_python = native.load(), None
                router.use_extension(parts)
            except FcpError as error:
                self._why_python = str(error)
        self._listener = Udp.listen(listen, mark, offloads, inherited)
        origins.ask_for_origins(self._listener.socket, False)  # the run before may have
        self._sources: Mapping[str, str] = {}
        self._reading = False
        self._peers: dict[Endpoints, _Peer] = {}
        self._by_link: dict[bytes, _Peer] = {}
        loop = asyncio.get_running_loop()
        assert isinstance(loop, Loop)
        self._poller = loop.poller
        self._turns: turns.Turns = parts.Turns(
            *(self._poller, router.station, router.wires, router.shortcuts),
            *(self._reconnect, self._not_sent, self._not_written, self._take_event, loop.report),
        )

    def start(self) -> None:
        _keep_freed_memory()
        gc.set_threshold(YOUNG_OBJECTS)
        self._poller.serve = self._turns.serve
        self._watch_tun()
        # Also neighbours that send from another address than the map's.
        self._turns.watch(self._listener.socket.fileno(), self._listener.socket, None, lambda error: None)
        self._flush()

    def close(self) -> None:
        self._turns.closed, self._poller.serve = True, None
        for peer in self._peers.values():
            self._disconnect(peer)
        self._turns.unwatch(self._tun.fd)
        self._turns.unwatch(self._listener.socket.fileno())
        self._listener.socket.close()

    def read_tun(self, reading: bool) -> None:
        """While it does not, the host's packets wait in the kernel, perhaps for the next run."""
        if reading != self._reading:
            self._reading = reading
            if reading:  # all at once, or the queue would be taken for overload
                with contextlib.suppress(OSError):
                    self.run(
                        partial(self._router.from_tun, read_frames(self._tun.fd, QUEUE, EMPTIED_BYTES)[0])
                    )
            self.replace_tun(self._tun)

    def descriptors(self) -> tuple[int, int]:
        """Of the TUN, and of the socket that listens."""
        return self._tun.fd, self._listener.socket.fileno()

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

    def connect(self, endpoints: Mapping[bytes, Endpoints], sources: Mapping[str, str]) -> None:
        """Set every link's endpoints. Call it again when an interface changes, to read its MTU anew.

        A link that follows its neighbour needs none. `sources` has the address to send from to each host.
        """
        self._sources = sources
        following = [tag for tag, known in self._router.links.items() if known.link.roaming.follows]
        origins.ask_for_origins(self._listener.socket, bool(following))
        self._turns.read_strangers = self._read_strangers if following else None
        endpoints = {**endpoints, **{tag: pair for tag in following if (pair := self._followed(tag))}}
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
            source = None if peer.endpoints[0] else sources.get(peer.endpoints[1][0])
            if peer.udp and source and source != peer.udp.socket.getsockname()[0]:
                self._disconnect(peer)
            if peer.udp:
                self._read_mtu(peer, now)
            else:
                self._connect(peer, now)
        self._list_sinks()
        self._flush()

    def replace_tun(self, tun: Tun) -> None:
        """The caller closes the old one afterwards."""
        self._turns.unwatch(self._tun.fd)
        self._tun = tun
        self._watch_tun()

    # Reading

    def _watch_tun(self) -> None:
        tun, count = self._tun, partial(self._router.counters.drop, "tun_overload")
        if self._reading:
            # A read fails when the device has been deleted, and `replace_tun` follows.
            backlog = Shedder(tun, lambda frames: self.run(partial(self._router.from_tun, frames)), count)
            self._turns.watch(tun.fd, None, backlog, lambda error: self._turns.unwatch(tun.fd))
        self._turns.tun, self._turns.joins = tun.fd, "uso" in tun.offloads

    def _limit_link(self, peer: _Peer, udp: Udp, size: int | None) -> None:
        """A neighbour that bounds what it has in flight keeps this queue short by itself."""
        links = [known.link for tag in peer.links if (known := self._router.links.get(tag))]
        udp.limit_queue(
            None if all(link.sender.extended and link.receiver.sender_holds for link in links) else size
        )

    # Neighbours with no endpoint

    def _read_strangers(self, most: int, now: float) -> None:
        for data, segment, tos, origin in origins.receive_from(self._listener.socket, most):
            self._router.from_wire(data, now, segment, tos, origin)

    def _take_event(self, event: Event) -> None:
        if event.kind == REPLY:
            try:
                origins.send_back(self._listener.socket, **event.fields)
            except OSError:
                self._router.counters.drop("send_failed")
            return
        if event.kind == MOVED:
            self._move(bytes.fromhex(event.fields["tag"]))
        self._on_event(event)

    def _followed(self, tag: bytes) -> Endpoints | None:
        known = self._router.links.get(tag)
        origin = known.link.roaming.origin if known else None
        return origin and ((origin.local, self._listen[1]), (origin.host, origin.port))

    def _move(self, tag: bytes) -> None:
        if old := self._by_link.pop(tag, None):
            old.links.remove(tag)
            if not old.links:
                self._disconnect(self._peers.pop(old.endpoints))
        if pair := self._followed(tag):
            peer = self._by_link[tag] = self._peers.setdefault(pair, _Peer(pair))
            peer.links.append(tag)
            (self._read_mtu if peer.udp else self._connect)(peer, monotonic())
        self._list_sinks()

    # Writing

    def _flush(self) -> None:
        self._turns.flush(monotonic())

    def _reconnect(self, tag: bytes, sends: int) -> None:
        """There is something to send on a link that has no socket."""
        peer = self._by_link.get(tag)
        if peer is None:
            return  # its endpoint is still being resolved
        if (now := monotonic()) >= peer.connect_at:
            self._connect(peer, now)
        if peer.udp is None:
            self._router.counters.drop("send_failed", sends)
            self._blame(peer, now)

    def _not_sent(self, refused: list[tuple[Send, int]]) -> None:
        peer = self._by_link[refused[0][0].link]
        udp, gso = peer.udp, peer.udp and peer.udp.gso
        for send, error in refused:
            if error == errno.EIO and udp and gso and send.segment:
                udp.gso = False  # the route or the interface cannot segment
                self._list_sinks()
                self._turns.transmit([send])
            else:
                self._router.counters.drop("send_failed")
                self._send_failed(peer, error, monotonic())

    def _send_failed(self, peer: _Peer, error: int, now: float) -> None:
        if error in _FULL or (error in _TOO_LARGE and self._read_mtu(peer, now)):
            return
        if error == errno.EMSGSIZE:
            return  # a probe for a size that the interface does not have, or ICMP about an earlier one
        self._blame(peer, now)
        if error in (errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.EINVAL, errno.ENODEV):
            # A connected socket keeps its source address, which may be gone.
            self._disconnect(peer)
            peer.connect_at = now + RECONNECT_PAUSE

    def _not_written(self, frames: list[tuple[bytes, int]]) -> None:
        for frame, error in frames:
            # An older kernel does not take every kind of burst.
            pieces = segments.split(frame) if error == errno.EINVAL else []
            refused = len(write_frames(self._tun.fd, pieces)) if pieces else 1
            self._router.counters.drop("tun_refused", refused)

    # Sockets

    def _blame(self, peer: _Peer, now: float) -> None:
        for tag in peer.links:
            self._router.send_failed(tag, now)

    def _connect(self, peer: _Peer, now: float) -> None:
        local, remote = peer.endpoints
        local = local or (self._sources.get(remote[0], self._listen[0]), self._listen[1])
        try:
            peer.udp = udp = Udp.connect(local, remote, self._mark, self._offloads)
        except OSError:
            peer.connect_at = now + RECONNECT_PAUSE
            return
        count = partial(self._router.counters.drop, "link_overload")
        backlog = SocketBacklog(partial(self._limit_link, peer, udp), udp.drops, count)
        source = self._turns.watch(udp.socket.fileno(), udp.socket, backlog, partial(self._heard_icmp, peer))
        source.origin = origins.origin_of(udp.socket)  # a NAT may give this port to another neighbour
        self._list_sinks()
        self._read_mtu(peer, now)

    def _disconnect(self, peer: _Peer) -> None:
        if peer.udp:
            self._turns.unwatch(peer.udp.socket.fileno())
            peer.udp.socket.close()
            peer.udp = None
            self._list_sinks()

    def _heard_icmp(self, peer: _Peer, error: int) -> None:
        if error != errno.EMSGSIZE:  # "fragmentation needed" is no fault, and the link finds its own size
            self._blame(peer, monotonic())

    def _list_sinks(self) -> None:
        udps = {tag: peer.udp for tag, peer in self._by_link.items()}
        self._turns.sinks = {tag: (udp.socket, udp.ipv6, udp.gso) for tag, udp in udps.items() if udp}

    def _read_mtu(self, peer: _Peer, now: float) -> bool:
        """Return whether the limit has changed."""
        largest = peer.udp and peer.udp.largest_datagram()
        if not largest:
            return False
        changes = [self._router.set_largest_datagram(tag, largest, now) for tag in peer.links]
        return any(changes)
