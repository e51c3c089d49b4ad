"""Moves packets between the kernel and the protocol, and keeps the protocol's timer.

Each descriptor gets a bounded turn, so under overload the loop still comes round to hellos, the other
neighbours and the status socket. The TUN gets one batch, less than a link, so that what the network has
already carried goes before what is new.
"""

from __future__ import annotations

import select
import socket
from collections.abc import Callable
from time import monotonic
from typing import Final

from fcprouterd.daemon.datapath.backlog import Backlog
from fcprouterd.daemon.datapath.batches import join, read_frames, receive, send, write_frames
from fcprouterd.daemon.datapath.loop import Poller
from fcprouterd.protocol.forwarding.shortcuts import Shortcuts
from fcprouterd.protocol.link.links import Links
from fcprouterd.protocol.link.station import Station
from fcprouterd.protocol.outputs import Deliver, Event, Origin, Send

BATCH: Final = 64  # reads
STRANGER_BATCH: Final = 16
BATCH_BYTES: Final = 128 << 10
READ_OVERHEAD: Final = 768  # about what the kernel charges to a buffer for each read, beyond its bytes
TURN: Final = 0.001
PACING: Final = 0.01
REST: Final = 0.0005
MOST_EVENTS: Final = 64


class Source:
    def __init__(
        self, fd: int, sock: socket.socket | None, backlog: Backlog | None, failed: Callable[[int], None]
    ) -> None:
        self.fd = fd
        self.socket = sock  # None for the TUN
        self.backlog = backlog  # None for strangers, who get one small batch
        self.failed = failed
        self.watched = True
        self.origin: Origin | None = None  # of all that a connected socket reads


def merged(sends: list[Send]) -> list[Send]:
    """Lay single datagrams of one size and TOS end to end, for the kernel to take in one pass."""
    result: list[Send] = []
    at = 0
    while at < len(sends):
        first, end = sends[at], at + 1
        size = len(first.data)
        while not first.segment and end < len(sends):
            other = sends[end]
            if other.segment or other.tos != first.tos or len(other.data) != size:
                break
            end += 1
        if end > at + 1:
            first = Send(first.link, b"".join([one.data for one in sends[at:end]]), size, first.tos)
        result.append(first)
        at = end
    return result


class Turns:
    def __init__(
        self,
        poller: Poller,
        station: Station,
        links: Links,
        shortcuts: Shortcuts,
        no_socket: Callable[[bytes, int], None],
        not_sent: Callable[[list[tuple[Send, int]]], None],
        not_written: Callable[[list[tuple[bytes, int]]], None],
        on_event: Callable[[Event], None],
        on_error: Callable[[Exception], None],
    ) -> None:
        self._poller = poller
        self._poll = poller.epoll.poll
        self._station = station
        self._links = links
        self._shortcuts = shortcuts
        self._no_socket = no_socket
        self._not_sent = not_sent
        self._not_written = not_written
        self._on_event = on_event
        self._on_error = on_error
        self._sources: dict[int, Source] = {}
        self.sinks: dict[bytes, tuple[socket.socket, bool, bool]] = {}  # whether it is IPv6, and has GSO
        self.tun = -1
        self.joins = False  # the TUN takes a run of UDP packets as one
        self.closed = False
        self.read_strangers: Callable[[int, float], None] | None = None  # while their addresses matter

    def watch(
        self, fd: int, sock: socket.socket | None, backlog: Backlog | None, failed: Callable[[int], None]
    ) -> Source:
        self._poller.epoll.register(fd, select.EPOLLIN)
        source = self._sources[fd] = Source(fd, sock, backlog, failed)
        return source

    def unwatch(self, fd: int) -> None:
        source = self._sources.pop(fd, None)
        if source is not None:
            source.watched = False
            self._poller.epoll.unregister(fd)
            if source.backlog is not None:
                source.backlog.close()

    def serve(self, end: float) -> None:
        station = self._station
        now: float = monotonic()
        while True:
            wait = max(min(end, station.wake_at) - now, 0.0)
            if 0 < wait < PACING and now - station.paced_at < PACING:
                select.select([self._poller.epoll], [], [], wait)  # epoll counts in whole milliseconds
                wait = 0.0
            ready: list[tuple[int, int]] = self._poll(wait, MOST_EVENTS)
            # Timers go by the time before the turns: what came during a stall in them is still unread.
            woken: float = monotonic()
            # What ends a rest is probably alone, so it goes on before a read that would find nothing.
            alone, theirs, now = woken - now > REST and len(ready) == 1, False, woken
            for fd, _ in ready:
                source = self._sources.get(fd)
                theirs = theirs or source is None
                if source is not None:
                    try:
                        self._take_turn(source, alone, now)
                    except Exception as error:
                        self._on_error(error)
                    now = monotonic()
            if station.wake_at <= woken:
                try:
                    self._links.wake(now)
                    self.flush(now)
                except Exception as error:
                    self._on_error(error)
                now = monotonic()
            if theirs or now >= end or self._poller.interrupted:
                return

    def _take_turn(self, source: Source, alone: bool, now: float) -> None:
        sock, backlog = source.socket, source.backlog
        end = now if sock is None else now + TURN
        most = 1 if alone else STRANGER_BATCH if backlog is None else BATCH
        while True:
            weight = 0
            try:
                if sock is None:
                    frames, more = read_frames(source.fd, most, BATCH_BYTES)
                    weight = len(frames)
                    self._shortcuts.from_tun(frames, now)
                elif backlog is None and self.read_strangers is not None:
                    self.read_strangers(most, now)
                    more = False
                else:
                    arrivals, more = receive(sock, most, BATCH_BYTES)
                    for data, segment, tos in arrivals:
                        weight += len(data) + READ_OVERHEAD
                        self._links.receive(data, now, segment, tos, source.origin)
            except OSError as error:
                source.failed(error.errno or 0)
                more = False
            self.flush(now)
            if alone or backlog is None or not source.watched:
                return
            if not more:
                backlog.emptied = True
                return
            backlog.served(weight)
            if sock is not None:
                self._links.note_unread(now)
            now = monotonic()
            if now > end:
                return

    def flush(self, now: float) -> None:
        """Do what the router asks, in order."""
        station = self._station
        while (station.busy or station.outbox) and not self.closed:
            self._links.flush(now)
            outputs = station.outbox.copy()
            station.outbox.clear()
            events: list[Event] = []
            sends: list[Send] = []
            frames: list[bytes] = []
            for output in outputs:
                if isinstance(output, Deliver):
                    run = output.frames
                    burst = join(run) if self.joins and len(run) > 1 else None
                    frames += run if burst is None else [burst]
                elif isinstance(output, Send):
                    if frames:
                        self._write(frames)
                        frames = []
                    if sends and sends[0].link != output.link:
                        self.transmit(sends)
                        sends = []
                    sends.append(output)
                else:
                    events.append(output)
            if sends:
                self.transmit(sends)
            if frames:
                self._write(frames)
            for event in events:  # last, since a handler may call into the router
                self._on_event(event)

    def transmit(self, sends: list[Send]) -> None:
        """All are for one link."""
        tag = sends[0].link
        if tag not in self.sinks:
            self._no_socket(tag, len(sends))
        sink = self.sinks.get(tag)
        if sink is not None:
            sock, ipv6, gso = sink
            refused = send(sock, merged(sends) if gso and len(sends) > 1 else sends, ipv6, gso)
            if refused:
                self._not_sent(refused)

    def _write(self, frames: list[bytes]) -> None:
        refused = write_frames(self.tun, frames)
        if refused:
            self._not_written(refused)
