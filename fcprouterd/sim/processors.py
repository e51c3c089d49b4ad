"""Routers on the virtual clock whose work takes time, so that they can be overloaded.

Each has a processor of its own, and works in rounds as the daemon does: a batch from each socket and from
the TUN, then its timer. What comes meanwhile waits in queues of the kernel's sizes, or is dropped there.
"""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.router import Router
from fcprouterd.sim.network import Direction, VirtualNetwork, Wire

BATCH = 64
QUEUE = 4096


class Costs(NamedTuple):
    """In seconds. The proportions are roughly those of the daemon with its extension."""

    read: float = 1e-6  # a frame from the TUN
    datagram: float = 3e-6  # sent or received
    packet: float = 2e-6  # given to a link, or delivered
    decision: float = 40e-6  # a packet that has no shortcut

    def times(self, factor: float) -> Costs:
        return Costs(*(cost * factor for cost in self))


@dataclass
class _Processor:
    frames: deque[bytes] = field(default_factory=deque)
    sockets: dict[int, deque[tuple[bytes, int]]] = field(default_factory=lambda: defaultdict(deque))
    busy: bool = False


class BusyNetwork(VirtualNetwork):
    def __init__(
        self, netmap: NetworkMap, *arguments: Any, costs: Costs, batch: int = BATCH, **options: Any
    ) -> None:
        """The daemon's turn at a socket takes about 1 ms. Dearer work fits that with a smaller `batch`."""
        self.costs, self._batch = costs, batch
        self._processors: dict[str, _Processor] = defaultdict(_Processor)
        super().__init__(netmap, *arguments, **options)

    def send(self, name: str, *frames: bytes) -> None:
        for frame in frames:
            self._queue(name, self._processors[name].frames, frame, "tun_overload")

    def _arrive(self, wire: Wire, way: Direction, name: str, datagram: bytes, tos: int) -> None:
        if wire.carrier and not way.blackhole:
            self._queue(name, self._processors[name].sockets[id(wire)], (datagram, tos), "link_overload")

    def _queue(self, name: str, queue: deque[Any], item: object, reason: str) -> None:
        if (router := self.hosts[name].router) and len(queue) >= QUEUE:
            router.counters.drop(reason)
        elif router:
            queue.append(item)
            self._start(name)

    def _wake(self, name: str, timer: float) -> None:
        if self.hosts[name].timer == timer:
            self._start(name)

    def _start(self, name: str) -> None:
        if not self._processors[name].busy:
            self._processors[name].busy = True
            self.at(self.now, partial(self._round, name))

    def _round(self, name: str) -> None:
        processor, host = self._processors[name], self.hosts[name]
        router, waiting = host.router, processor.frames or any(processor.sockets.values())
        if router is None or host.backlog is not None or not (waiting or router.wake_at <= self.now):
            processor.busy = False
            if router and host.backlog is None and host.timer <= self.now:
                host.timer = float("inf")
                self._call(name, lambda router: None)
            return
        before, arrivals = self._work(name, router), []
        for socket in processor.sockets.values():
            arrivals += [socket.popleft() for _ in range(min(self._batch, len(socket)))]
        frames = [processor.frames.popleft() for _ in range(min(self._batch, len(processor.frames)))]

        def work(router: Router) -> None:
            for datagram, tos in arrivals:
                router.from_wire(datagram, self.now, tos=tos)
            router.from_tun(frames, self.now)
            if router.wake_at <= self.now:
                host.timer = float("inf")
                router.wake(self.now)

        self._call(name, work)
        spent = self._work(name, router) - before + len(arrivals) * self.costs.datagram
        self.at(self.now + spent + 1e-9, partial(self._round, name))

    def _work(self, name: str, router: Router) -> float:
        """All that its counters show, in seconds."""
        counts, costs = router.counters.counts, self.costs
        sent = sum(self.wires[tag].leaving[name].datagrams for tag in router.links)
        packets = sum(link.sent for link in router.links.values()) + counts["egress_packets"]
        packets += counts["rescued"] + router.counters.drops["duplicate"]
        work = counts["ingress_packets"] * costs.read + sent * costs.datagram + packets * costs.packet
        return work + router.switch.forwarder.decisions * costs.decision
