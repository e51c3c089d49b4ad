"""What happens to one packet at one router: it is sent on, delivered, or dropped and reported."""

from __future__ import annotations

import ipaddress
import math
from collections.abc import Callable, Hashable

from fcprouterd.netmap.model import Policy, Router
from fcprouterd.protocol.bucket import Bucket
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding import scouts, trace
from fcprouterd.protocol.forwarding.detours import TTL_KEPT, Route, is_searching, seeming_dead, spare_ttl
from fcprouterd.protocol.forwarding.egress import Egress
from fcprouterd.protocol.forwarding.identifiers import Identifiers
from fcprouterd.protocol.forwarding.ingress import Ingress
from fcprouterd.protocol.forwarding.leases import Leases
from fcprouterd.protocol.forwarding.neighbour import Neighbour
from fcprouterd.protocol.forwarding.notices import DEAD_ENDS, Notices
from fcprouterd.protocol.forwarding.shortcuts import Shortcut, Shortcuts
from fcprouterd.protocol.forwarding.steering import HERE, Forwarder, admits
from fcprouterd.protocol.forwarding.translate import make_portable
from fcprouterd.protocol.link.owner import ANEW, FAILED, SUSPECTED
from fcprouterd.protocol.link.parcel import Parcel
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import Deliver
from fcprouterd.protocol.policy.gateway import Gateway
from fcprouterd.protocol.wire import icmp, ip
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.protocol.wire.packet import Packet, Portable

ICMP_RATE = 100.0  # a second, for each neighbour and for the TUN
ICMP_BURST = 100.0
MAX_TRACES = 4096

Tap = Callable[[str, Neighbour, bytes], None]  # "in" or "out", the link, the packet with its label spelt out


def _packet_in(parcel: Parcel) -> Packet:
    """The packet that the long way would have held, from a shortcut's model of it."""
    assert isinstance(parcel.model, Packet)
    packet, header = parcel.model.copy(), parcel.header
    packet.count, packet.tos, packet.identifier, packet.payload = (
        header[2],
        header[4],
        header[20:36],
        parcel.payload,
    )
    if not packet.unknown:  # or it had no shortcut, and they are not last
        packet.spare_identifiers = header[len(header) - len(packet.spare_identifiers) :]
    return packet


def _own_address(me: Router, destination: bytes) -> bytes:
    """A router with no address of this family borrows the destination's: the sender can route to that."""
    own = me.address if len(destination) == 4 else me.address6
    return ipaddress.ip_address(own).packed if own else destination


class Switch:
    def __init__(
        self,
        context: Context,
        maps: Maps,
        links: dict[bytes, Neighbour],
        shortcuts: Shortcuts,
        identifiers: Identifiers,
    ) -> None:
        self._context = context
        self._counts = context.counters.counts
        self._maps = maps
        self._links = links
        self._icmp_limits: dict[Hashable, Bucket] = {}
        self._traces: dict[int, None] = {}
        self.tap: Tap | None = None
        self._shortcuts = shortcuts
        self.identifiers = identifiers
        self.forwarder = Forwarder(maps, links, context.settings, context.counters)
        self.gateway = Gateway(context, maps, self.launch, lambda model: self.leases.way_of(model))
        self.leases = Leases(context, maps, self, lambda *which: self.ingress.unsettle(*which))
        self.ingress = Ingress(
            context,
            maps,
            links,
            shortcuts,
            identifiers,
            self.gateway,
            self.leases,
            self.shortcut,
            self._refuse,
        )
        self.egress = Egress(context, maps, self.identifiers, self.ingress.is_extra_source)
        self._notices = Notices(context, maps, self.egress.origins, self.launch)
        self._quiet_until = math.inf  # a shortcut sends no notice, so it must end when the next is due

    def reset(self) -> None:
        """The maps or the settings have changed."""
        self.forwarder.settings = self._context.settings
        self._shortcuts.forget()
        self._icmp_limits.clear()
        self.ingress.reset()
        self.egress.reset()
        self.gateway.reset()
        self.leases.reset()
        self._notices.reset()

    def wake(self, now: float) -> None:
        self.gateway.wake(now)
        self.leases.wake(now)
        self._notices.wake(now)

    def receive(self, packet: Packet, link: Neighbour, now: float) -> bytes | None:
        if self.tap:
            self.tap("in", link, wire.encode_header(packet) + packet.payload)
        if packet.kind == wire.TRACE:
            probe = trace.decode(packet.payload)
            if not (packet.scout and self._own_name() in probe.path):  # a search comes by again and again
                probe.path.append(self._own_name())
            packet.payload = trace.encode(probe)
        if not packet.portable and packet.map not in self._maps.by_name:
            self._readdress(packet)
        return self.forward(packet, now, link.tag)

    def forward(
        self, packet: Packet, now: float, came_by: bytes | None = None, planned: int | None = None
    ) -> bytes | None:
        """Return the link or HERE if a shortcut may do the same again, and otherwise None.

        `planned` is the hops of the plain way, for a packet that a lease sends another way.
        """
        terms, flags, forwarder = (packet.map, packet.policy), packet.flags, self.forwarder
        self._quiet_until = math.inf
        try:
            tag = forwarder.decide(packet, came_by, now)
            planned = forwarder.planned if planned is None else planned
            # From the ingress the way is a real path, which a low TTL such as traceroute's is meant to count.
            if planned is not None and (came_by is not None or packet.ttl >= TTL_KEPT):
                spare_ttl(packet, planned, forwarder.chosen)
            if forwarder.planned is not None:
                self._detoured(packet, terms[1], flags, came_by, now)
                if self._turns_back(packet, tag):
                    self._notices.answer(packet, scouts.SEARCHING, now)
                    return None
            if tag == HERE:
                self._arrive(packet, now)
            else:
                if came_by is not None:
                    if packet.ttl <= 1:
                        raise Drop("ttl_exceeded")
                    packet.ttl -= 1
                    self._counts["transit_packets"] += packet.count
                self._send(packet, self._links[tag], now)
        except Drop as drop:
            if drop.reason in DEAD_ENDS and came_by is not None:
                self._tell(packet, terms[1], came_by, now)
            self._drop(drop.reason, packet, came_by, now)
            return None
        return tag if self._is_usual(packet, terms) else None

    def shortcut(self, packet: Packet, way: bytes, now: float) -> Shortcut | None:
        """`way` is what `forward` has just returned for the packet."""
        consulted = self.forwarder.consulted
        if not self._context.settings.shortcuts:
            return None
        if way == HERE:
            found = self.egress.shortcut(packet, self._shortcuts.new(consulted))
        else:
            found = self._links[way].shortcut(packet, self._context.settings.labels, consulted, now)
        if found:
            found.until = min(found.until, self._quiet_until)
        return found

    def enter(self, packet: Packet, planned: int | None, now: float) -> bytes | None:
        """Forward a packet from the TUN, which may have been held for longer than its map."""
        if packet.map not in self._maps.by_name:
            try:
                self._readdress(packet)
            except Drop as drop:
                self._drop(drop.reason, packet, None, now)
                return None
        return self.forward(packet, now, None, planned)

    def give_up(self, packet: Packet, reason: str, now: float) -> None:
        self._drop(reason, packet, None, now)

    def replan(self, packet: Packet) -> Route:
        return self.gateway.replan(packet, seeming_dead(packet, self._maps.by_name[packet.map]))

    def launch(self, packet: Packet, now: float) -> None:
        """Send a packet of the router's own."""
        self.ingress.stamp(packet)
        self.forward(packet, now)

    def rescue(self, link: Neighbour, parcel: Parcel, why: int, now: float) -> bool:
        """Forward a held packet again, with its link as a failure. False: its best way is still that link."""
        packet = _packet_in(parcel)
        terms, spare, tag = (packet.map, packet.policy), len(packet.spare_identifiers), link.tag
        self.forwarder.consulted, self._quiet_until, flags = [], math.inf, packet.flags
        try:
            if why != SUSPECTED or not admits(link.condition, packet.flags):
                if not packet.portable and packet.map not in self._maps.by_name:
                    self._readdress(packet)
                if why == ANEW:
                    planned = self.forwarder.recall(packet)
                else:
                    planned = self.forwarder.blame(packet, tag, surely=why == FAILED)
                tag = self.forwarder.decide(packet, None, now)
                spare_ttl(packet, planned - 1, max(self.forwarder.chosen - 1, 0))  # this hop is paid for
                if why != ANEW:
                    self._detoured(packet, terms[1], flags, None, now)
            if stays := why != ANEW and tag == link.tag:
                found: Shortcut | None = self._shortcuts.new(self.forwarder.consulted)
            elif tag == HERE:
                self._counts["rescued"] += packet.count
                self._arrive(packet, now)
                return True
            else:
                self._counts["rescued"] += packet.count
                self._send(packet, self._links[tag], now)
                found = self.shortcut(packet, tag, now)
        except Drop as drop:
            if not parcel.copy:
                self._drop(drop.reason, packet, None, now)
            return True
        if found and self._context.settings.shortcuts and self._is_usual(packet, terms):
            self._shortcuts.keep_rescue(link.tag, why, parcel.header, spare, found)
        return not stays

    def trace(self, tables: Tables, egress: int, policy: Policy | None, current: bool, now: float) -> int:
        token = int.from_bytes(self._context.random_bytes(6))  # only routers on the path may answer
        self._traces[token] = None
        if len(self._traces) > MAX_TRACES:
            del self._traces[next(iter(self._traces))]
        probe = trace.encode(trace.Trace(token, [self._own_name()]))
        packet = Packet(tables.name, tables.id, egress, probe, wire.TRACE)
        if policy and policy.drop:
            self._report_trace(packet, "policy_drop", now)
            return token
        if policy:
            self.gateway.steer_trace(tables, policy, packet)
        if current and tables.netmap.notices:
            packet.flags |= wire.GUESS
            self.leases.write_trace(packet)
        self.launch(packet, now)
        return token

    def _detoured(self, packet: Packet, policy: bytes, flags: int, came_by: bytes | None, now: float) -> None:
        """The packet came with this policy and these flags, and has met a failure here."""
        stuck = packet.flags & ~flags & wire.LAST_RESORT
        if stuck and any(self._is_restarting(tag) for tag in self.forwarder.consulted):
            return  # it waits here, for longer than its ingress would hold it
        if packet.scout and packet.kind == wire.TRACE:
            if stuck:
                self._notices.answer(packet, scouts.WAITING, now)
        elif stuck or came_by is not None or not self._is_own(packet):
            self._tell(packet, policy, came_by, now)  # an ingress's own detour is the best already

    def _turns_back(self, packet: Packet, tag: bytes) -> bool:
        """A scout with NOTICES is to be brief."""
        brief = packet.scout and packet.kind == wire.TRACE and packet.flags & wire.NOTICES
        if not brief or tag == HERE or packet.portable:
            return False
        tables = self._maps.by_name[packet.map]
        return is_searching(packet, tables, tables.index.link_ids[tag])

    def _is_restarting(self, tag: bytes) -> bool:
        return tag in self._links and self._links[tag].link.liveness.returning

    def _is_own(self, packet: Packet) -> bool:
        origin = next(self.egress.origins(packet), None)
        return origin is not None and origin[0].id == origin[1]

    def _tell(self, packet: Packet, policy: bytes, came_by: bytes | None, now: float) -> None:
        if packet.flags & wire.NOTICES and packet.kind == wire.IP:
            self._quiet_until = self._notices.tell(packet, policy, came_by, now)

    def _is_usual(self, packet: Packet, terms: tuple[bytes, bytes]) -> bool:
        """Whether a shortcut may repeat what was done. `terms` are the map and policy that it came with."""
        plain = packet.kind == wire.IP and not (packet.portable or packet.unknown or self.tap)
        return plain and terms == (packet.map, packet.policy)

    def _send(self, packet: Packet, link: Neighbour, now: float) -> None:
        link.send(packet, self._context.settings.labels, now)
        if packet.failed or packet.suspect:
            self._counts["detoured"] += packet.count
        if self.tap:
            self.tap("out", link, wire.encode_header(packet) + packet.payload)

    def _arrive(self, packet: Packet, now: float) -> None:
        stamped = self.egress.admit(packet, now)
        if packet.kind == wire.IP:
            self.egress.deliver(packet)
        elif packet.kind == wire.TRACE:
            self._report_trace(packet, None, now)
        elif packet.kind == wire.TRACE_REPLY:
            report = trace.decode(packet.payload)
            if self._traces.pop(report.token, False) is None:
                fields = {"path": report.path, "failed": [list(ends) for ends in report.failed]}
                self._context.emit(
                    "trace",
                    token=report.token,
                    delivered=report.reason is None,
                    **fields,
                    reason=report.reason,
                )
            else:
                self.leases.take_trace_reply(report.token, report.reason in DEAD_ENDS, now)
        elif packet.kind == wire.NOTICE:
            origin = next(self.egress.origins(packet), None)
            if origin is None or not stamped:
                raise Drop("bad_notice")
            sender = origin[0].index.node_tags[origin[1]]
            self.leases.take_notice(scouts.decode_notice(packet.payload), sender, now)
        elif packet.kind == wire.ANSWER:
            self.leases.take_answer(packet.payload, now)
        elif packet.kind in (wire.PROBE, wire.PROBE_REPLY):
            self.gateway.take_probe(packet, self.egress.origins(packet), now)
        else:
            raise Drop("unknown_payload")

    def _readdress(self, packet: Packet) -> None:
        """The packet's map is unknown here, so its ids are too: start again from its IP addresses.

        Senders keep to maps that our hellos list, so this takes a hello still in flight, or a restart.
        """
        self._counts["unknown_map"] += packet.count
        if packet.kind != wire.IP:
            raise Drop("no_map")
        header = ip.parse(packet.payload[: len(packet.payload) // packet.count])
        for tables in self._maps.newest_first():
            if destination := tables.index.prefixes.longest(header.destination):
                # Ids seldom change, and a wrong guess at the ingress only fails to verify the identifier.
                tags = tables.index.node_tags
                make_portable(
                    packet, Portable(tags.get(packet.ingress, tags[tables.id]), tags[destination.node])
                )
                return
        raise Drop("no_route" if self._maps.by_name else "no_map")

    def _own_name(self) -> str:
        known = self._maps.newest_first()
        if not known or not known[0].me:
            raise Drop("no_map")
        return known[0].me.name

    def _report_trace(self, packet: Packet, reason: str | None, now: float) -> None:
        if packet.scout:
            failure = scouts.NO_PATH if reason in DEAD_ENDS else scouts.UNKNOWN
            self._notices.answer(packet, failure if reason else scouts.THROUGH, now)
            return
        report = trace.decode(packet.payload)
        report.failed, report.reason = trace.carried_failures(packet, self._maps), reason
        for tables, ingress in self.egress.origins(packet):
            self.launch(Packet(tables.name, tables.id, ingress, trace.encode(report), wire.TRACE_REPLY), now)
            break

    def _drop(self, reason: str, packet: Packet, came_by: bytes | None, now: float) -> None:
        finding = packet.scout and packet.kind == wire.TRACE and reason in DEAD_ENDS  # and no loss
        if not finding:
            self._context.counters.drop(reason, packet.count)
        if reason not in icmp.ERRORS:
            return
        try:
            if packet.kind == wire.TRACE:
                self._report_trace(packet, reason, now)
            elif packet.kind == wire.IP and (origin := next(self.egress.origins(packet), None)):
                for frame in ip.frames_of(packet.payload, packet.count):
                    self._complain(reason, frame, *origin, came_by, now)
        except Drop:
            pass  # too damaged to answer, and already counted

    def _refuse(self, reason: str, frame: bytes, now: float) -> None:
        """Drop a frame from the TUN."""
        if reason == "bad_source" and self._relay(frame, now):
            return
        self._context.counters.drop(reason)
        if reason in icmp.ERRORS and (tables := self._maps.active):
            self._complain(reason, frame, tables, tables.id, None, now)

    def _relay(self, frame: bytes, now: float) -> bool:
        """Pass on, under this router's address, the ICMP error of a plain router between it and its prefixes.

        The map need not list that router's address, and the sender's host may have no route back to it.
        """
        header, tables = ip.parse(frame), self._maps.active
        about = icmp.quoted_destination(frame, header)
        if not (about and tables and tables.me):
            return False
        source = _own_address(tables.me, about)
        for address in (about, source):
            if not ((found := tables.index.prefixes.longest(address)) and tables.serves(found.node)):
                return False
        if self._may_send_icmp(HERE, now):
            self.ingress.take([icmp.from_source(frame, header, source)], now)
        return True

    def _may_send_icmp(self, payer: Hashable, now: float) -> bool:
        allowed = self._icmp_limits.setdefault(payer, Bucket(ICMP_RATE, ICMP_BURST)).take(now)
        self._counts["icmp_sent" if allowed else "icmp_limited"] += 1
        return allowed

    def _complain(
        self, reason: str, frame: bytes, tables: Tables, ingress: int, came_by: bytes | None, now: float
    ) -> None:
        header = ip.parse(frame)
        if tables.me is None or not icmp.deserves_error(frame, header):
            return
        if not self._may_send_icmp(came_by, now):
            return
        source = _own_address(tables.me, header.destination)
        error = icmp.error(reason, frame, source, header.source, tables.netmap.mtu)
        if ingress == tables.id:
            self._context.outbox.append(Deliver([error]))
        else:
            flags = wire.GUESS if tables.netmap.notices else 0
            self.launch(Packet(tables.name, tables.id, ingress, error, flags=flags, ttl=icmp.TTL), now)
