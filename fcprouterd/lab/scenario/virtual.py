"""The stage of whole routers on a virtual clock. It has no coordinators: forwarding does not need them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from fcprouterd.lab.scenario.file import Probe, Traffic
from fcprouterd.lab.scenario.reader import Scenario
from fcprouterd.lab.scenario.schedule import Step, homes
from fcprouterd.lab.traffic.pump import HEADER, Ledger
from fcprouterd.lab.traffic.tally import StreamResult, tally
from fcprouterd.netmap.build import draft_map
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.settings import Settings
from fcprouterd.sim.network import DEFAULT_DELAY, Arrival, VirtualNetwork, key_of, udp_frame

PATIENCE = 5.0  # longer than a router holds a packet
_FIRST_PORT = 50_000


class VirtualStage:
    name = "sim"

    def __init__(self, scenario: Scenario) -> None:
        file, network = scenario.file, scenario.network
        self._file, self._home = file, homes(network)
        self._hosts = {host: at for spec in network.routers.values() for host, at in spec.hosts.items()}
        self._map = draft_map(network, {name: key_of(name).public for name in network.routers})
        settings = Settings(hello_interval=file.hello_interval or Settings().hello_interval, hold=file.hold)
        self._network = VirtualNetwork(self._map, settings, seed=file.seed, delays=file.delays)
        self._network.settle()
        self._network.on_deliver = self._arrive
        self._ledgers = [Ledger(math.ceil(traffic.rate * file.duration)) for traffic in file.traffic]
        self._streams: dict[bytes, tuple[Ledger, str]] = {}
        self._leaving: dict[str, Router | None] = {}
        self.zero = self._network.now

    def start(self) -> None:
        for number, (traffic, ledger) in enumerate(zip(self._file.traffic, self._ledgers, strict=True)):
            token = b"stream" + number.to_bytes(2)
            self._streams[token] = ledger, self._home[traffic.to]
            ends = self._address(traffic.source, traffic.family), self._address(traffic.to, traffic.family)
            frame = partial(
                udp_frame, *ends, port=traffic.port or _FIRST_PORT + number, tos=traffic.dscp << 2
            )
            self._network.at(self.zero, partial(self._send, traffic, token, frame))

    def _address(self, node: str, family: int) -> str:
        router = self._map.router_by_name[self._home[node]]
        return self._hosts.get(node) or str(router.address6 if family == 6 else router.address)

    def _send(self, traffic: Traffic, token: bytes, frame: Callable[[bytes], bytes]) -> None:
        ledger = self._streams[token][0]
        number = ledger.send(self._network.now)
        # The header comes last, where it is found whatever the IP version.
        self._network.send(self._home[traffic.source], frame(HEADER.pack(token, number).rjust(traffic.size)))
        if number + 1 < ledger.capacity:
            self._network.at(
                self.zero + (number + 1) / traffic.rate, partial(self._send, traffic, token, frame)
            )

    def _arrive(self, arrival: Arrival) -> None:
        token, number = HEADER.unpack(arrival.frame[-HEADER.size :])
        ledger, egress = self._streams.get(token, (None, None))
        if ledger and arrival.router == egress:  # and not an ICMP error that quotes the packet
            ledger.arrive(number, arrival.time)

    def advance(self, to: float) -> float:
        self._network.run(max(0.0, self.zero + to - self._network.now))
        return to

    def do(self, step: Step) -> None:
        kind, names, ordinal = step.target
        if kind == "link":
            for link in self._map.links:
                if set(self._map.link_names(link)) == set(names) and ordinal in (None, link.ordinal):
                    self._change(self._map.link_tag(link), step)
        elif kind == "router":
            if step.do in ("start", "stop"):  # as in the lab
                self._network.thaw(names[0])
            if step.do == "stop":
                self._leaving[names[0]] = self._network.hosts[names[0]].router
            (self._start if step.do == "start" else getattr(self._network, step.do))(names[0])

    def _start(self, name: str) -> None:
        """A router that is still handing over starts again once it has gone."""
        router = self._network.hosts[name].router
        if router and router is self._leaving.get(name):
            self._network.at(self._network.now + 0.01, partial(self._start, name))
        else:
            self._network.start(name)

    def _change(self, tag: bytes, step: Step) -> None:
        wire, shape = self._network.wires[tag], dict(step.shape)
        for end in step.target.names[: 1 if step.one_way else 2]:
            way = wire.leaving[end]
            if step.do in ("blackhole", "up"):
                way.blackhole = step.do == "blackhole"
            if "delay" in shape:
                way.delay = shape["delay"] / 1000 or DEFAULT_DELAY
            if "jitter" in shape:
                way.jitter = shape["jitter"] / 1000
            way.loss, way.rate = shape.get("loss", way.loss), shape.get("rate", way.rate)
        if step.do != "set" and wire.carrier == (step.do == "down"):
            self._network.set_carrier(tag, not wire.carrier)

    def probe(self, probe: Probe) -> Callable[[], dict[str, Any] | None]:
        network = self._network
        host = network.hosts[probe.source]
        if host.router is None or host.backlog is not None:
            return lambda: None
        first, token = len(network.events), host.router.trace(probe.to, network.now, None)
        network.send(probe.source)  # nothing, so that the probe leaves now

        def answer() -> dict[str, Any] | None:
            own = (event.fields for _, name, event in network.events[first:] if name == probe.source)
            return next((fields for fields in own if fields.get("token") == token), None)

        return answer

    def finish(self) -> list[StreamResult]:
        self._network.run(PATIENCE)
        return [tally(ledger) for ledger in self._ledgers]

    def drops(self) -> dict[str, dict[str, int]]:
        return {name: host.router.counters.drops for name, host in self._network.hosts.items() if host.router}
