"""One FCP router. It is given packets, events and the time; `take` returns what to do."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from types import ModuleType

from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol import core
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.counters import Counters, Drop
from fcprouterd.protocol.departure import Departure
from fcprouterd.protocol.forwarding.switch import Switch, Tap
from fcprouterd.protocol.link.keying import Keys
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import Origin, Output
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.protocol.wire.ip import CE, ECN_MASK
from fcprouterd.protocol.wire.noise import KeyPair


class Router:
    def __init__(
        self,
        keys: Sequence[KeyPair],
        settings: Settings,
        now: float,
        random_bytes: Callable[[int], bytes] = os.urandom,
    ) -> None:
        self.keys = keys
        self.maps = Maps()
        self.links: dict[bytes, core.Neighbour] = {}
        self.counters = Counters()
        self._exits_up: set[str] = set()
        self._announced: Tables | None = None
        self._departure: Departure | None = None
        self._start = settings, random_bytes, random_bytes(1)[0] / 256, now
        self.use_extension(core)

    def use_extension(self, parts: ModuleType) -> None:
        """Build the router from `core`, or from what `fcprouterd.native` loads, before the first map."""
        settings, random_bytes, phase, now = self._start
        self._parts = parts
        self.station: core.Station = parts.Station(self.counters, random_bytes, phase, now)
        self._context = Context(settings, self.counters, self.station, random_bytes)
        self.wires: core.Links = parts.Links(self.station, self._on_alarm)
        self.wires.stranger = "no_map"
        self.shortcuts: core.Shortcuts = parts.Shortcuts(self.station, self._take_frames)
        identifiers = parts.Identifiers(self.station)
        self.switch = Switch(self._context, self.maps, self.links, self.shortcuts, identifiers)

    @property
    def settings(self) -> Settings:
        return self._context.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._context.settings = settings
        self.switch.reset()
        for neighbour in self.links.values():
            neighbour.link.set_terms(self._terms())

    @property
    def tap(self) -> Tap | None:
        return self.switch.tap

    @tap.setter
    def tap(self, tap: Tap | None) -> None:
        self.switch.tap = tap
        self.shortcuts.forget()

    @property
    def wake_at(self) -> float:
        return self.station.wake_at

    def wake(self, now: float) -> None:
        self.wires.wake(now)

    def take(self, now: float) -> list[Output]:
        """Small packets that were given since the last call may share a datagram."""
        self.wires.flush(now)
        outputs = self.station.outbox.copy()
        self.station.outbox.clear()
        return outputs

    # Packets

    def from_tun(self, frames: list[bytes], now: float) -> None:
        self.shortcuts.from_tun(frames, now)

    def from_wire(
        self, data: bytes, now: float, segment: int = 0, tos: int = 0, origin: Origin | None = None
    ) -> None:
        """Take one datagram, or several of `segment` bytes laid end to end."""
        self.wires.receive(data, now, segment, tos, origin)

    def _take_frames(self, frames: list[bytes], now: float) -> None:
        self.switch.ingress.take(frames, now)

    def _take_packet(self, link: core.Neighbour, data: bytes, marked: bool, now: float) -> None:
        try:
            self._decide(link, data, marked, now)
        except Drop as drop:
            self.counters.drop(drop.reason)

    def _decide(self, link: core.Neighbour, data: bytes, marked: bool, now: float) -> None:
        packet, label = wire.decode(data)
        link.received += packet.count
        if label is not None and link.labels.resolve(packet, label, now):
            self.shortcuts.forget_from(link.tag)
        if marked:
            if not packet.tos & ECN_MASK:
                raise Drop("ecn_not_capable")
            packet.tos |= CE
        if self.maps.is_pending(packet.map) and not packet.portable and packet.map in self.maps.by_name:
            self.maps.activate(self.maps.by_name[packet.map], now, self.settings.switch_delay)
            self._follow_maps(now)
        way = self.switch.receive(packet, link, now)
        if way is not None and not marked and (found := self.switch.shortcut(packet, way, now)):
            if label is not None:
                found.until = min(found.until, link.labels.known_until(label))
            self.shortcuts.keep(link.tag, data, len(packet.spare_identifiers), found)

    def trace(self, target: str, now: float, policy: str | None = None, current: bool = False) -> int:
        """Send a probe to a router or a shared prefix. A "trace" event with the returned token answers.

        It is a fresh packet that knows nothing, unless `current` has it go as traffic does now.
        """
        tables = self.maps.active
        if tables is None or tables.me is None:
            raise FcpError("this router has no map that lists it, so it cannot trace")
        netmap = tables.netmap
        node = netmap.router_by_name.get(target) or next(
            (s for s in netmap.shared if s.prefix == target), None
        )
        if node is None:
            raise FcpError(f"revision {netmap.revision} of the map has no router named {target!r}")
        chosen = next((known for known in netmap.policies if known.name == policy), None)
        if policy is not None and chosen is None:
            raise FcpError(f"revision {netmap.revision} of the map has no policy named {policy!r}")
        return self.switch.trace(tables, node.id, chosen, current, now)

    # What the host says

    def set_carrier(self, tag: bytes, up: bool, now: float) -> None:
        if neighbour := self.links.get(tag):
            neighbour.link.set_carrier(up, now)

    def set_largest_datagram(self, tag: bytes, size: int, now: float) -> bool:
        """Return whether this is news."""
        neighbour = self.links.get(tag)
        return neighbour is not None and neighbour.link.set_ceiling(size, now)

    def send_failed(self, tag: bytes, now: float) -> None:
        if neighbour := self.links.get(tag):
            neighbour.link.suspect("send error", now)

    def set_exit(self, prefix: str, up: bool) -> None:
        if up != (prefix in self._exits_up):
            self._exits_up ^= {prefix}
            self._context.emit("exit", prefix=prefix, state="up" if up else "down")
            self._follow_exits()

    def leave(self, now: float, returning: bool = False) -> None:
        """Tell the neighbours that this router is about to stop. Keep driving it until `left`."""
        self.station.returning = returning
        self.switch.leases.stop(now)
        self._departure = self._departure or Departure(
            self._context, [n.link for n in self.links.values()], now
        )

    def left(self, now: float) -> bool:
        return self._departure is not None and self._departure.is_over(now)

    # Maps

    def learn(self, tables: Tables, now: float) -> None:
        """Take the tables for a verified map, or new tables for the newest (after a change of keys)."""
        newest = self.maps.newest
        if self.maps.learn(tables, now, self.settings.switch_delay):
            if newest is None or newest.name != tables.name:
                self._context.emit("map_learned", revision=tables.netmap.revision)
            self._follow_maps(now)

    def _follow_maps(self, now: float) -> None:
        context, active = self._context, self.maps.active
        assert active
        if self._announced is None or self._announced.name != active.name:
            context.emit("map_active", revision=active.netmap.revision)
        self._announced = active
        self.wires.stranger = "bad_handshake" if self.maps.by_name else "no_map"
        context.wake_by(self.maps.due)
        keys = {key for tables in self.maps.held for key in tables.index.keys}
        context.secrets.keep(keys)
        self.switch.identifiers.keep(keys)
        self.switch.reset()
        self._follow_exits()
        self._follow_links(now)

    def _follow_exits(self) -> None:
        self.shortcuts.forget()
        self.switch.forwarder.exits = {
            tables.index.link_tags[virtual.id]
            for tables in self.maps.honoured()
            for shared in tables.netmap.shared
            for virtual in shared.exits
            if virtual.router == tables.id and shared.prefix in self._exits_up
        }

    def _follow_links(self, now: float) -> None:
        before = {tag: (link.local_endpoint, link.remote_endpoint) for tag, link in self.links.items()}
        allowed: dict[bytes, dict[tuple[bytes, bytes], Keys]] = {}
        for tables in reversed(self.maps.honoured()):
            for spec in tables.own_links:
                assert tables.key and tables.me
                tag, neighbour = (
                    tables.index.link_tags[spec.id],
                    tables.netmap.router_by_id[spec.other(tables.id)],
                )
                if tag not in self.links:
                    self.links[tag] = self._parts.Neighbour(
                        *(self.station, self.wires, self.shortcuts, self._take_packet, self.switch.rescue),
                        *(tables.netmap.name, tag, self._terms(), now),
                    )
                if tag not in allowed:
                    link, side = self.links[tag], spec.ends.index(tables.id)
                    link.name, link.ordinal = neighbour.name, spec.ordinal
                    link.local_endpoint = spec.endpoints[side] if spec.endpoints else None
                    link.remote_endpoint = spec.endpoints[1 - side] if spec.endpoints else neighbour.endpoint
                    reachable = link.local_endpoint or tables.me.endpoint
                    link.link.roaming.set_roles(not reachable, not link.remote_endpoint)
                keys = Keys(tables.key, neighbour.key)
                allowed.setdefault(tag, {}).setdefault(keys.public, keys)
        for tag, link in list(self.links.items()):
            link.own_maps = tuple(self.maps.by_name)
            if tag in allowed:
                link.link.allow(list(allowed[tag].values()), now)
            else:
                self.wires.remove(tag, now)
                del self.links[tag]
        if before != {tag: (link.local_endpoint, link.remote_endpoint) for tag, link in self.links.items()}:
            self._context.emit("links_changed")

    def _terms(self) -> core.Terms:
        s = self.settings
        terms: core.Terms = self._parts.Terms(s.hello_interval, s.rekey_after, s.hold, s.hold_bytes or 0)
        return terms

    def _on_alarm(self, now: float) -> None:
        if self.maps.due <= now:
            self.maps.wake(now, self.settings.switch_delay)
            self._follow_maps(now)
        self._context.wake_by(self.maps.due)
        self.switch.wake(now)
        if self._departure:
            self._departure.wake(now)
