"""From the TUN into the network: which egress, which policy, and one packet for each run of a flow."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass

from fcprouterd.protocol.context import Context
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.identifiers import Identifiers, Stamper
from fcprouterd.protocol.forwarding.leases import Leases
from fcprouterd.protocol.forwarding.neighbour import Neighbour
from fcprouterd.protocol.forwarding.shortcuts import Shortcut, Shortcuts
from fcprouterd.protocol.link.liveness import UP
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.prefixes import PrefixTable
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.paths import FLOWS
from fcprouterd.protocol.policy.fragments import Fragments
from fcprouterd.protocol.policy.gateway import Gateway, Rule
from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire.glance import flow_key, lane_of
from fcprouterd.protocol.wire.packet import GUESS, IP, MAX_SPARE_IDENTIFIERS, NOTICES, Packet

MAX_FLOWS = 16_384


@dataclass(slots=True)
class Flow:
    """What is decided once for all the packets with one flow key."""

    tables: Tables
    egress: int
    number: int
    ttl: int
    tos: int
    stampers: list[Stamper]
    largest: int  # frame
    key: bytes | None
    rule: Rule | None = None
    used: bool = False  # a flow of one packet is not worth a shortcut
    way: bytes = b""  # the link that it last took


class Ingress:
    def __init__(
        self,
        context: Context,
        maps: Maps,
        links: dict[bytes, Neighbour],
        shortcuts: Shortcuts,
        identifiers: Identifiers,
        gateway: Gateway,
        leases: Leases,
        shortcut: Callable[[Packet, bytes, float], Shortcut | None],
        refuse: Callable[[str, bytes, float], None],
    ) -> None:
        self._context = context
        self._maps = maps
        self._links = links
        self._shortcuts = shortcuts
        self._identifiers = identifiers
        self._gateway = gateway
        self._leases = leases
        self._shortcut = shortcut
        self._refuse = refuse
        self._flows: dict[bytes | None, Flow] = {}
        self._settled: dict[bytes, dict[int, set[bytes]]] = {}  # keys of shortcuts, by egress tag and number
        self._fragments: Fragments[Flow] = Fragments(context.counters)
        self._extra_sources: PrefixTable[bool] = PrefixTable(())

    def reset(self) -> None:
        """Forget every decision: the maps or the settings have changed."""
        self._flows.clear()
        self._settled.clear()
        self._extra_sources = PrefixTable((prefix, True) for prefix in self._context.settings.extra_sources)

    def unsettle(self, egress: bytes, number: int | None) -> None:
        """End the shortcuts to the egress with this tag: those of one flow number, or all."""
        by_number = self._settled.get(egress, {})
        for each in list(by_number) if number is None else [number]:
            for key in by_number.pop(each, ()):
                self._shortcuts.by_flow.pop(key, None)

    def is_extra_source(self, address: bytes) -> bool:
        return not self._context.settings.check_sources or bool(self._extra_sources.longest(address))

    def take(self, frames: list[bytes], now: float) -> None:
        """Consecutive frames of one flow and one size travel as one packet."""
        counts = self._context.counters.counts
        counts["ingress_packets"] += len(frames)
        counts["ingress_bytes"] += sum(map(len, frames)) - ip.VNET * len(frames)
        flows = self._flows
        run: list[bytes] = []
        running: Flow | None = None
        size = most = 0
        for frame in frames:
            key = flow_key(frame)
            flow = flows.get(key)
            if flow is running and len(frame) == size and len(run) < most:
                run.append(frame)
                continue
            if running:
                self._launch(running, run, now)
                running, most = None, 0
            try:
                flow = flow or self._classify(frame, key, now)
                # A burst's segments were sized by the kernel, for the TUN's MTU.
                if flow and len(frame) > flow.largest and not frame[1] and not ip.parse(frame).may_fragment:
                    raise Drop("too_big")
            except Drop as drop:
                self._refuse(drop.reason, frame, now)
                continue
            if flow:
                running, run, size = flow, [frame], len(frame)
                way = self._links.get(flow.way)
                most = self._shortcuts.run_limit(size, flow.largest, way.link.sender if way else None)
        if running:
            self._launch(running, run, now)

    def stamp(self, packet: Packet) -> None:
        """Give an identifier to a packet of the router's own."""
        self._stamp(packet, self._stampers(self._maps.by_name[packet.map], packet.egress))

    def _launch(self, flow: Flow, frames: list[bytes], now: float) -> None:
        shortcuts, last = self._shortcuts, self._links.get(flow.way)
        shortcut = shortcuts.by_flow.get(flow.key or b"")
        if shortcut and now <= shortcut.until:
            shortcuts.launch(shortcut, b"".join(frames), len(frames), now)
            return
        if last and last.condition == UP and last.link.sender.refuses(lane_of(frames[0]), now):
            self._context.counters.drop("congestion", len(frames))
            return
        if flow.rule:
            frames = flow.rule.admit(frames, self._refuse, now)
            if not frames:
                return
        tables = flow.tables
        if tables.name not in self._maps.by_name:
            # A late fragment of a flow under a map now gone.
            self._context.counters.drop("no_map", len(frames))
            return
        payload = frames[0] if len(frames) == 1 else b"".join(frames)
        packet = Packet(
            tables.name, tables.id, flow.egress, payload, IP, 0, len(frames), flow.ttl, flow.tos, flow.number
        )
        packet.flags = NOTICES | GUESS if tables.netmap.notices else 0
        self._stamp(packet, flow.stampers)
        if flow.rule:
            for copy in self._gateway.apply(flow.rule, tables, packet, now):
                self._leases.forward(copy, tables, now)
        elif way := self._leases.forward(packet, tables, now):
            flow.way = way
            if flow.used and flow.key and (found := self._shortcut(packet, way, now)):
                found.stampers, found.largest = flow.stampers, flow.largest
                found.until = min(found.until, self._leases.until)
                shortcuts.by_flow[flow.key] = found
                by_number = self._settled.setdefault(tables.index.node_tags[flow.egress], {})
                by_number.setdefault(flow.number, set()).add(flow.key)
        flow.used = True

    def _stamp(self, packet: Packet, stampers: list[Stamper]) -> None:
        packet.identifier = stampers[0].stamp()
        if len(stampers) > 1:
            packet.spare_identifiers = b"".join([stamper.stamp() for stamper in stampers[1:]])

    def _stampers(self, tables: Tables, egress: int) -> list[Stamper]:
        """Any exit of a shared prefix may be the one to deliver, so the nearest each get an identifier."""
        assert tables.key
        routers = [egress]
        if shared := tables.index.shared.get(egress):
            costs = [(tables.paths.distance(virtual.router), virtual) for virtual in shared.exits]
            costs.sort(key=lambda pair: float("inf") if pair[0] is None else pair[0] + pair[1].cost)
            routers = [virtual.router for _, virtual in costs[: 1 + MAX_SPARE_IDENTIFIERS]]
        return [self._identifiers.stamper(tables.key, tables.netmap.router_by_id[id].key) for id in routers]

    def _classify(self, frame: bytes, key: bytes | None, now: float) -> Flow | None:
        """None means that the frame is a fragment, and waits for the first of its datagram."""
        header = ip.parse(frame)
        if not ip.is_unicast(header.destination):
            raise Drop("not_unicast")
        tables, egress = self._locate(header)
        if header.fragment and not header.transport and tables.classifier.reads_ports:
            return self._fragments.follow(header, frame, now)
        # All fragments of a datagram take one path, and only the first shows its ports.
        ports = b"" if header.fragment else header.ports
        protocol = b"" if header.fragment else bytes([header.protocol])
        number = (
            zlib.crc32(header.source + header.destination + protocol + ports) * 0x9E3779B1 >> 26 & FLOWS - 1
        )
        stampers = self._stampers(tables, egress)
        flow = Flow(
            tables, egress, number, header.ttl, header.tos, stampers, tables.netmap.mtu + ip.VNET, key
        )
        if policy := tables.classifier.match(header, egress):
            flow.rule = self._gateway.rule(tables, policy)
        if header.fragment and tables.classifier.reads_ports:
            for early in self._fragments.lead(header, flow, now):
                self._launch(flow, [early], now)
        if key is not None:
            if len(self._flows) >= MAX_FLOWS:
                self._flows.clear()
                self._settled.clear()
                self._shortcuts.by_flow.clear()
            self._flows[key] = flow
        return flow

    def _locate(self, header: ip.Header) -> tuple[Tables, int]:
        """The active map decides, unless only a map that is about to be active knows the addresses."""
        active = self._maps.active
        if active is None or active.me is None:
            raise Drop("no_map")
        reason = ""
        for tables in self._maps.held[self._maps.held.index(active) :]:
            if tables.me is None:
                continue
            source = tables.index.prefixes.longest(header.source)
            destination = tables.index.prefixes.longest(header.destination)
            if not (source and tables.serves(source.node)) and not self.is_extra_source(header.source):
                reason = reason or "bad_source"
            elif destination is None:
                reason = reason or "no_route"
            elif destination.node == tables.id:
                reason = reason or "own_destination"
            else:
                return tables, destination.node
        raise Drop(reason)
