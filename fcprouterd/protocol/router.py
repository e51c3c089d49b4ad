"""One FCP router. It is given packets, events and the time; `take` returns what to do."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from types import ModuleType

from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.departure import Departure
from fcprouterd.protocol.forwarding.switch import Switch, Tap
from fcprouterd.protocol.link.adjacency import Adjacency
from fcprouterd.protocol.link.datagram import INDEX_MASK, INITIATION, OUTER, RESPONSE, TRANSPORT
from fcprouterd.protocol.link.keying import LINK_TAG, Keys, Slot
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import Output
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.protocol.wire.ip import CE, ECN_MASK
from fcprouterd.protocol.wire.noise import KeyPair

STALL = 0.005  # a wake-up this late means that the router itself was not running
LONGEST_REPRIEVE = 0.05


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
        self.links: dict[bytes, Adjacency] = {}
        self._context = Context(settings, random_bytes)
        self.counters = self._context.counters
        self.switch = Switch(self._context, self.maps, self.links)
        self._slots: dict[int, Slot] = {}
        self._exits_up: set[str] = set()
        self._announced: Tables | None = None
        self._blame_from = now
        self._departure: Departure | None = None
        self._follow: Callable[[bytes, bytes, float], int] = self._context.shortcuts.follow
        self._wake_link: Callable[[Adjacency, float, float], None] = Adjacency.wake
        # `from_tun` and `from_wire` with no defaults, and without a Python call in the way of their twins.
        self.take_frames: Callable[[list[bytes], float], None] = self.switch.ingress.take
        self.take_datagrams: Callable[[bytes, float, int, int], None] = self._take_datagrams

    def use_extension(self, native: ModuleType) -> None:
        """Leave the usual packets to the twins in `fcprouterd.native`. Call it before the first map."""
        self._context.new_session, self._context.new_block = native.Session, native.Block
        twin = native.Shortcuts(self._context.shortcuts, self.switch.ingress.take)
        self.take_frames, self._follow, self._wake_link = twin.from_tun, twin.follow, native.wake_link
        unusual = self._take_datagrams, self._take_frame, self._pass_on
        self.take_datagrams = native.wire_reader(self._slots, self.links, twin, *unusual)

    @property
    def settings(self) -> Settings:
        return self._context.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._context.settings = settings
        self.switch.reset()

    @property
    def tap(self) -> Tap | None:
        return self.switch.tap

    @tap.setter
    def tap(self, tap: Tap | None) -> None:
        self.switch.tap = tap
        self._context.shortcuts.forget()

    @property
    def context(self) -> Context:
        """For a driver's twin, which reads the outbox and the timer in place."""
        return self._context

    @property
    def wake_at(self) -> float:
        return self._context.wake_at

    def take(self) -> list[Output]:
        outputs, self._context.outbox = self._context.outbox, []
        return outputs

    # Packets

    def from_tun(self, frames: list[bytes], now: float) -> None:
        self.take_frames(frames, now)

    def from_wire(self, data: bytes, now: float, segment: int = 0, tos: int = 0) -> None:
        """Take one datagram, or several of `segment` bytes laid end to end."""
        self.take_datagrams(data, now, segment, tos)

    def _take_datagrams(self, data: bytes, now: float, segment: int, tos: int) -> None:
        marked, end = tos & ECN_MASK == CE, len(data)
        segment = segment or end or 1
        at = 0
        while at < end or not at:
            datagram = data[at : at + segment]
            at += segment
            try:
                if len(datagram) < OUTER.size:
                    raise Drop("malformed_datagram")
                address, counter = OUTER.unpack_from(datagram)
                slot = self._slots.get(address & INDEX_MASK)
                if address >> 24 != TRANSPORT:
                    self._handshake(datagram, slot, now)
                elif slot is None or slot.session is None:
                    raise Drop("unknown_session")
                else:
                    frame = slot.session.open(counter, datagram)
                    at = self._take_frame(slot, frame, data, at, segment, marked, now)
            except Drop as drop:
                self.counters.drop(drop.reason)

    def _take_frame(
        self, slot: Slot, frame: bytes, data: bytes, at: int, segment: int, marked: bool, now: float
    ) -> int:
        """Take a frame, and the further pieces of its packet that start at `at`. Return where they end."""
        link, session = self.links[slot.link], slot.session
        try:
            arrival = link.receive(slot, frame, marked, now)
        except Drop as drop:
            self.counters.drop(drop.reason)
            return at
        more = not arrival and at < len(data) and frame[0] + 1 < frame[1]
        if more and session and (following := session.open_following(frame, data, at, segment)):
            at += len(following) * segment
            arrival = link.inbound.receive_following(frame, following, marked, now)
        if arrival and not arrival[1] and (count := self._follow(link.tag, arrival[0], now)):
            link.received += count
        elif arrival:
            self._pass_on(link, *arrival, now)
        return at

    def _pass_on(self, link: Adjacency, data: bytes, marked: bool, now: float) -> None:
        try:
            self._decide(link, data, marked, now)
        except Drop as drop:
            self.counters.drop(drop.reason)

    def _decide(self, link: Adjacency, data: bytes, marked: bool, now: float) -> None:
        packet, label = wire.decode(data)
        link.received += packet.count
        until = math.inf
        if label is not None:
            defining = packet.failed or packet.suspect
            link.labels.resolve(packet, label, now)
            until = -math.inf if defining else link.labels.known_until(label)
        if marked:
            if not packet.tos & ECN_MASK:
                raise Drop("ecn_not_capable")
            packet.tos |= CE
        if self.maps.is_pending(packet.map) and not packet.portable and packet.map in self.maps.by_name:
            self.maps.activate(self.maps.by_name[packet.map], now, self.settings.switch_delay)
            self._follow_maps(now)
        way = self.switch.receive(packet, link, now)
        if (
            way is not None
            and not marked
            and now <= until
            and (found := self.switch.shortcut(packet, way, now))
        ):
            found = found._replace(until=min(until, found.until))
            self._context.shortcuts.keep(link.tag, data, len(packet.spare_identifiers), found)

    def _handshake(self, datagram: bytes, slot: Slot | None, now: float) -> None:
        if datagram[0] == INITIATION:
            link = self.links.get(datagram[LINK_TAG])
            if link is None:
                raise Drop("bad_handshake" if self.maps.by_name else "no_map")
            link.keying.answer(datagram, now)
        elif datagram[0] != RESPONSE:
            raise Drop("malformed_datagram")
        elif slot is None:
            raise Drop("unknown_session")
        else:
            self.links[slot.link].finish_handshake(slot, datagram, now)

    def trace(self, target: str, now: float, policy: str | None = None) -> int:
        """Send a probe to a router or a shared prefix. A "trace" event with the returned token answers."""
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
        return self.switch.trace(tables, node.id, chosen, now)

    # What the host says

    def set_carrier(self, tag: bytes, up: bool, now: float) -> None:
        if link := self.links.get(tag):
            link.set_carrier(up, now)

    def set_largest_datagram(self, tag: bytes, size: int, now: float) -> bool:
        """Return whether this is news."""
        link = self.links.get(tag)
        return link is not None and link.set_ceiling(size, now)

    def send_failed(self, tag: bytes, now: float) -> None:
        if link := self.links.get(tag):
            link.suspect("send error", now)

    def set_exit(self, prefix: str, up: bool) -> None:
        if up != (prefix in self._exits_up):
            self._exits_up ^= {prefix}
            self._context.emit("exit", prefix=prefix, state="up" if up else "down")
            self._follow_exits()

    def leave(self, now: float) -> None:
        """Tell the neighbours that this router is about to stop. Keep driving it until `left`."""
        self._departure = self._departure or Departure(self._context, self.links, now)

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
        context.map_names = tuple(self.maps.by_name)
        context.wake_by(self.maps.due)
        keys = {key for tables in self.maps.held for key in tables.index.keys}
        context.secrets.keep(keys)
        self.switch.identifiers.keep(keys)
        self.switch.reset()
        self._follow_exits()
        self._follow_links(now)

    def _follow_exits(self) -> None:
        self._context.shortcuts.forget()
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
                assert tables.key
                tag, neighbour = (
                    tables.index.link_tags[spec.id],
                    tables.netmap.router_by_id[spec.other(tables.id)],
                )
                if tag not in self.links:
                    network = tables.netmap.name
                    self.links[tag] = Adjacency(
                        self._context, self._slots, self.switch.rescue, network, tag, now
                    )
                if tag not in allowed:
                    link, side = self.links[tag], spec.ends.index(tables.id)
                    link.neighbour, link.ordinal = neighbour.name, spec.ordinal
                    link.local_endpoint = spec.endpoints[side] if spec.endpoints else None
                    link.remote_endpoint = spec.endpoints[1 - side] if spec.endpoints else neighbour.endpoint
                keys = Keys(tables.key, neighbour.key)
                allowed.setdefault(tag, {}).setdefault(keys.public, keys)
        for tag, link in list(self.links.items()):
            link.allow(list(allowed.get(tag, {}).values()), now)
            if tag not in allowed:
                del self.links[tag]
        if before != {tag: (link.local_endpoint, link.remote_endpoint) for tag, link in self.links.items()}:
            self._context.emit("links_changed")

    # Time

    def wake(self, now: float) -> None:
        context = self._context
        late = now - context.wake_at
        # Neighbours on the same host stall too. One reprieve must run out before the next is given.
        if late > STALL and context.wake_at > self._blame_from:
            self._blame_from = now + min(late, LONGEST_REPRIEVE)
        context.wake_at = math.inf
        if (due := self.maps.due) <= now:
            self.maps.wake(now, self.settings.switch_delay)
            self._follow_maps(now)
        else:
            context.wake_by(due)
        for link in self.links.values():
            if link.due <= now:
                self._wake_link(link, now, self._blame_from)
            context.wake_by(link.due)
        self.switch.gateway.wake(now)
        if self._departure:
            self._departure.wake(now)
