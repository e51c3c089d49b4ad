"""From the network to the TUN: remove copies, check the destination, restore TTL and ECN."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from fcprouterd.protocol.context import Context
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.identifiers import Checker, Identifiers
from fcprouterd.protocol.forwarding.shortcuts import Shortcut
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import Deliver
from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire.packet import IDENTIFIER_SIZE, Packet

MAX_ADDRESSES = 16_384


class Egress:
    def __init__(
        self, context: Context, maps: Maps, identifiers: Identifiers, also_ours: Callable[[bytes], bool]
    ) -> None:
        self._context = context
        self._maps = maps
        self._identifiers = identifiers
        self._also_ours = also_ours
        self._checkers: dict[tuple[bytes, int], Checker] = {}  # by map and ingress
        self._ours: set[bytes] = set()

    def reset(self) -> None:
        self._checkers.clear()
        self._ours.clear()

    def admit(self, packet: Packet, now: float) -> bool:
        """Raise Drop only for what has surely been delivered before. Return whether it was checked."""
        checker = None if packet.portable else self._checkers.get((packet.map, packet.ingress))
        new = checker.is_new(packet.identifier, now) if checker else None
        if new is None:
            new = self._search(packet, now)
        if new is None:
            self._context.counters.count("unverified", packet.count)
        elif not new:
            raise Drop("duplicate")
        return new is not None

    def deliver(self, packet: Packet) -> None:
        frames = ip.frames_of(packet.payload, packet.count)
        marked = packet.tos & ip.ECN_MASK == ip.CE
        for number, frame in enumerate(frames):
            if ip.destination_of(frame) not in self._ours:
                self._check(frame)
            frames[number] = ip.patched(frame, packet.ttl, marked)
        counts = self._context.counters.counts
        counts["egress_packets"] += len(frames)
        counts["egress_bytes"] += len(packet.payload) - ip.VNET * len(frames)
        self._context.outbox.append(Deliver(frames))

    def shortcut(self, packet: Packet, shortcut: Shortcut) -> Shortcut | None:
        """Make it a way to deliver more packets like this one."""
        shortcut.checker, shortcut.ours = self._checkers.get((packet.map, packet.ingress)), self._ours
        shortcut.ttl, shortcut.congested = packet.ttl, packet.tos & ip.ECN_MASK == ip.CE
        return shortcut if shortcut.checker else None

    def origins(self, packet: Packet) -> Iterator[tuple[Tables, int]]:
        """The packet's ingress under each held map that has it, the packet's own map first."""
        own = None if packet.portable else self._maps.by_name.get(packet.map)
        tag = packet.portable.ingress if packet.portable else own and own.index.node_tags.get(packet.ingress)
        for tables in sorted(self._maps.newest_first(), key=lambda tables: tables is not own):
            ingress = tables.index.node_ids.get(tag) if tag else None
            if ingress is not None and ingress in tables.netmap.router_by_id:
                yield tables, ingress

    def _search(self, packet: Packet, now: float) -> bool | None:
        """Try every key that the two ends have in a held map, on every identifier that the packet has."""
        stamps = packet.identifier + packet.spare_identifiers
        for tables, ingress in self.origins(packet):
            assert tables.key
            checker = self._identifiers.checker(tables.key, tables.netmap.router_by_id[ingress].key)
            self._checkers[tables.name, ingress] = checker
            for at in range(0, len(stamps), IDENTIFIER_SIZE):
                if (new := checker.is_new(stamps[at : at + IDENTIFIER_SIZE], now)) is not None:
                    return new
        return None

    def _check(self, frame: bytes) -> None:
        """Another router must not use this one as a way into networks that the map does not list."""
        address = ip.parse(frame).destination
        listed = any(
            tables.serves(destination.node)
            for tables in self._maps.newest_first()
            for destination in tables.index.prefixes.covering(address)
        )
        if not (ip.is_unicast(address) and (listed or self._also_ours(address))):
            raise Drop("not_ours")
        if len(self._ours) >= MAX_ADDRESSES:
            self._ours.clear()
        self._ours.add(address)
