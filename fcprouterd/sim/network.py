"""Whole routers on a virtual clock: real handshakes, hellos, holding and acknowledgements, on modelled wires.

Everything random comes from one seed, so a run replays exactly.
"""

from __future__ import annotations

import hashlib
import heapq
import ipaddress
import itertools
import math
import random
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.link.liveness import UP
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import Deliver, Event, Send
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire.noise import KeyPair

DEFAULT_DELAY = 0.0002
FROZEN_BACKLOG = 4096  # datagrams, standing in for a socket's buffer


def key_of(name: str) -> KeyPair:
    """A simulated router's key. Give `key_of(name).public` to the map."""
    return KeyPair(hashlib.sha256(name.encode()).digest())


def udp_frame(
    source: str, destination: str, data: bytes, *, port: int = 9, ttl: int = 64, tos: int = 0
) -> bytes:
    """A UDP packet as it comes from a TUN."""
    addresses = ipaddress.ip_address(source).packed + ipaddress.ip_address(destination).packed
    udp = struct.pack(">HHHH", 40_000, port, 8 + len(data), 0) + data
    if len(addresses) == 32:
        return ip.PLAIN + struct.pack(">IHBB", 6 << 28 | tos << 20, len(udp), ip.UDP, ttl) + addresses + udp
    start = struct.pack(">BBHHHBB", 0x45, tos, 20 + len(udp), 0, 0x4000, ttl, ip.UDP)
    return ip.PLAIN + start + ip.checksum(start + addresses).to_bytes(2) + addresses + udp


@dataclass
class Direction:
    """One way along a wire. Change the fields at any time."""

    delay: float = DEFAULT_DELAY
    jitter: float = 0.0
    loss: float = 0.0
    rate: float | None = None  # bits a second
    queue: float = 0.05  # the longest wait for a wire with a rate, in seconds
    mtu: int = 65_535  # larger datagrams vanish
    blackhole: bool = False
    datagrams: int = 0
    free_at: float = 0.0


@dataclass
class Wire:
    ends: tuple[str, str]
    leaving: dict[str, Direction]
    carrier: bool = True


class Arrival(NamedTuple):
    time: float
    router: str
    frame: bytes


@dataclass
class _Host:
    keys: list[KeyPair]
    settings: Settings
    netmap: NetworkMap | None = None  # the stored copy
    router: Router | None = None
    timer: float = math.inf
    backlog: list[Callable[[], None]] | None = None  # set while frozen
    exits_down: set[str] = field(default_factory=set)


class VirtualNetwork:
    def __init__(
        self,
        netmap: NetworkMap,
        settings: Settings | Mapping[str, Settings] | None = None,
        *,
        seed: int = 0,
        delays: bool = False,
    ) -> None:
        """Start every router of a map whose keys come from `key_of`. `delays` takes the map's own."""
        self.now = 0.0
        self.random = random.Random(seed)
        self.wires: dict[bytes, Wire] = {}
        self.hosts: dict[str, _Host] = {}
        self.delivered: list[Arrival] = []
        self.events: list[tuple[float, str, Event]] = []
        self.on_deliver: Callable[[Arrival], None] = self.delivered.append
        # Sees each datagram as it leaves (sender, link tag, bytes), and returns what the wire is to carry.
        self.intercept: Callable[[str, bytes, bytes], Iterable[bytes]] | None = None
        self._settings = settings or Settings()
        self._delays = delays
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self.publish(netmap)

    def __getitem__(self, name: str) -> Router:
        router = self.hosts[name].router
        if router is None:
            raise KeyError(f"{name} is not running")
        return router

    # Time

    def at(self, when: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._agenda, (max(when, self.now), next(self._order), action))

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while self._agenda and self._agenda[0][0] <= end:
            self.now, _, action = heapq.heappop(self._agenda)
            action()
        self.now = end

    def run_until(self, condition: Callable[[], object], limit: float = 30.0, step: float = 0.01) -> bool:
        end = self.now + limit
        while not condition() and self.now < end:
            self.run(step)
        return bool(condition())

    def settle(self) -> None:
        """Run until every link of every running router is up."""
        routers = [host.router for host in self.hosts.values() if host.router]
        if not self.run_until(
            lambda: all(link.condition == UP for r in routers for link in r.links.values())
        ):
            raise TimeoutError("some links never came up")

    # Maps

    def publish(self, netmap: NetworkMap, routers: Iterable[str] | None = None) -> None:
        """Lay the map's wires, and hand it to these routers (all by default). New routers start."""
        for link in netmap.links:
            ends = netmap.link_names(link)
            delay = link.delay_us / 1e6 if self._delays and link.delay_us else DEFAULT_DELAY
            self.wires.setdefault(netmap.link_tag(link), Wire(ends, {end: Direction(delay) for end in ends}))
        for name in dict.fromkeys([*self.hosts, *netmap.router_by_name]) if routers is None else routers:
            if name not in self.hosts:
                settings = self._settings
                own = settings if isinstance(settings, Settings) else settings.get(name, Settings())
                self.hosts[name] = _Host([key_of(name)], own, netmap)
                self.start(name)
            elif (stored := self.hosts[name].netmap) is None or stored.order < netmap.order:
                self.hosts[name].netmap = netmap
                self._call(name, partial(self._learn, name))

    def _learn(self, name: str, router: Router) -> None:
        host = self.hosts[name]
        assert host.netmap
        router.learn(Tables(host.netmap, host.keys, host.settings, lazy=True), self.now)
        for tag in router.links:
            router.set_carrier(tag, self.wires[tag].carrier, self.now)
        for shared in host.netmap.shared:
            router.set_exit(shared.prefix, shared.prefix not in host.exits_down)

    # Faults

    def between(self, a: str, b: str) -> list[bytes]:
        tags = [tag for tag, wire in self.wires.items() if set(wire.ends) == {a, b}]
        if not tags:
            raise KeyError(f"no link joins {a} and {b}")
        return tags

    def set_carrier(self, tag: bytes, up: bool) -> None:
        self.wires[tag].carrier = up
        for end in self.wires[tag].ends:
            self._call(end, lambda router: router.set_carrier(tag, up, self.now))

    def link_down(self, a: str, b: str) -> None:
        for tag in self.between(a, b):
            self.set_carrier(tag, False)

    def link_blackhole(self, a: str, b: str, one_way: bool = False) -> None:
        self.link_set(a, b, one_way=one_way, blackhole=True)

    def link_up(self, a: str, b: str) -> None:
        self.link_set(a, b, blackhole=False)
        for tag in self.between(a, b):
            self.set_carrier(tag, True)

    def link_set(self, a: str, b: str, *, one_way: bool = False, **fields: Any) -> None:
        """Set fields of `Direction` from `a` to `b`, and back unless `one_way`."""
        for tag, end in itertools.product(self.between(a, b), (a,) if one_way else (a, b)):
            for name, value in fields.items():
                getattr(self.wires[tag].leaving[end], name)  # refuses a misspelt field
                setattr(self.wires[tag].leaving[end], name, value)

    def set_exit(self, name: str, prefix: str, up: bool) -> None:
        down = self.hosts[name].exits_down
        (down.discard if up else down.add)(prefix)
        self._call(name, lambda router: router.set_exit(prefix, up))

    def start(self, name: str) -> None:
        host = self.hosts[name]
        if host.router is None:
            host.router = Router(host.keys, host.settings, self.now, self.random.randbytes)
            self._call(name, partial(self._learn, name))

    def kill(self, name: str) -> None:
        host = self.hosts[name]
        host.router, host.backlog, host.timer = None, None, math.inf

    def stop(self, name: str) -> None:
        """As on SIGTERM: the router runs on until it has handed over."""
        self._call(name, lambda router: router.leave(self.now))

    def freeze(self, name: str) -> None:
        host = self.hosts[name]
        if host.router and host.backlog is None:
            host.backlog = []

    def thaw(self, name: str) -> None:
        host = self.hosts[name]
        backlog, host.backlog, host.timer = host.backlog or [], None, math.inf
        for action in backlog:
            action()
        self._call(name, lambda router: None)

    # Traffic

    def send(self, name: str, *frames: bytes) -> None:
        self._call(name, lambda router: router.from_tun(list(frames), self.now))

    def trace(
        self, name: str, target: str, policy: str | None = None, current: bool = False
    ) -> dict[str, Any] | None:
        """Run until the probe's report is back, and return it."""
        start, token = len(self.events), self[name].trace(target, self.now, policy, current)
        self._call(name, lambda router: None)

        def report() -> dict[str, Any] | None:
            return next((e.fields for _, _, e in self.events[start:] if e.fields.get("token") == token), None)

        self.run_until(report, limit=10)
        return report()

    def inject(self, name: str, datagram: bytes, tos: int = 0) -> None:
        self._call(name, lambda router: router.from_wire(datagram, self.now, tos=tos))

    # Driving the routers

    def _call(self, name: str, action: Callable[[Router], None]) -> None:
        host = self.hosts.get(name)
        if host is None or (router := host.router) is None:
            return
        if host.backlog is not None:
            if len(host.backlog) < FROZEN_BACKLOG:
                host.backlog.append(partial(self._call, name, action))
            return
        action(router)
        for output in router.take(self.now):
            if isinstance(output, Send):
                self._transmit(name, output)
            elif isinstance(output, Deliver):
                for frame in output.frames:
                    self.on_deliver(Arrival(self.now, name, frame))
            else:
                self.events.append((self.now, name, output))
        if router.left(self.now):
            self.kill(name)
        elif router.wake_at < host.timer:
            host.timer = router.wake_at
            self.at(host.timer, partial(self._wake, name, host.timer))

    def _wake(self, name: str, timer: float) -> None:
        host = self.hosts[name]
        if host.timer == timer and host.backlog is None:
            host.timer = math.inf
            self._call(name, lambda router: router.wake(self.now))

    def _transmit(self, name: str, send: Send) -> None:
        wire = self.wires[send.link]
        way, far_end = wire.leaving[name], wire.ends[wire.ends[0] == name]
        datagrams = send.datagrams()
        if self.intercept:
            datagrams = [kept for datagram in datagrams for kept in self.intercept(name, send.link, datagram)]
        for datagram in datagrams:
            way.datagrams += 1
            lost = way.loss and self.random.random() < way.loss
            if lost or way.blackhole or not wire.carrier or len(datagram) > way.mtu:
                continue
            leaves = self.now
            if way.rate:
                if way.free_at - self.now > way.queue:
                    continue
                leaves = way.free_at = max(way.free_at, self.now) + 8 * len(datagram) / way.rate
            delay = way.delay + (self.random.uniform(-way.jitter, way.jitter) if way.jitter else 0)
            self.at(leaves + max(delay, 0), partial(self._arrive, wire, way, far_end, datagram, send.tos))

    def _arrive(self, wire: Wire, way: Direction, name: str, datagram: bytes, tos: int) -> None:
        if wire.carrier and not way.blackhole:  # a cut takes what is in flight too
            self.inject(name, datagram, tos)
