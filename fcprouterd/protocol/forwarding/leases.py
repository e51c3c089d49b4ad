"""An ingress's table of leases: notices open them, scouts keep them true, and packets are sent by them.

A notice is only a hint. It changes no packet, and causes a scout only when traffic of the kind that it names
comes from the TUN. A lease is for one map, egress, policy and plain path. What it believes is a hint for the
other paths to that egress.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

from fcprouterd.protocol.bucket import Bucket
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.forwarding import scouts, trace
from fcprouterd.protocol.forwarding.detours import Route
from fcprouterd.protocol.forwarding.lease import BACK_OFF, SCOUT_LIFE, Lease, Scout
from fcprouterd.protocol.forwarding.scouts import Answer, Notice
from fcprouterd.protocol.link.parcel import PARCEL_OVERHEAD
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.paths import FLOWS
from fcprouterd.protocol.wire.packet import GUESS, NOTICES, SAME_EXIT, TRACE, Packet

MAX_LEASES = 512
MAX_HINTS = 4096
HINT_LIFE = 3.0
SENDER_RATE = 100.0  # notices a second that are taken from one router, too few to fill the table
ROUND_RATE = 400.0  # scouts a second that start a round
FOLLOWING_RATE = 600.0  # and that carry one on
MAX_SCOUTS_OUT = 128  # for each lease
MAX_HELD_BYTES = 8 << 20  # for each lease
MAX_TOTAL_HELD_BYTES = 32 << 20
SLICE = 256  # held packets that are sent in one wake-up
LOOK_AGAIN = 0.05

Traffic = tuple[bytes, int, bytes]  # map, egress, policy
Path = tuple[bool, Route]  # whether the policy planned it, and its links


class Carrier(Protocol):
    """The switch."""

    def launch(self, packet: Packet, now: float) -> None: ...

    def enter(self, packet: Packet, planned: int | None, now: float) -> bytes | None: ...

    def give_up(self, packet: Packet, reason: str, now: float) -> None: ...

    def replan(self, packet: Packet) -> Route: ...


def _size(packet: Packet) -> int:
    return len(packet.payload) + PARCEL_OVERHEAD


class Leases:
    def __init__(
        self, context: Context, maps: Maps, carrier: Carrier, unsettle: Callable[[bytes, int | None], None]
    ) -> None:
        """`unsettle` ends the shortcuts to an egress, by its tag: those of one flow number, or all."""
        self._context = context
        self._maps = maps
        self._carrier = carrier
        self._unsettle = unsettle
        self._table: dict[Traffic, dict[Path, Lease]] = {}
        self._places: dict[Lease, tuple[Traffic, Path, bytes]] = {}  # and the egress's tag
        self._hints: dict[Notice, tuple[float, set[Path]]] = {}  # with the paths that each has had scouted
        self._senders: dict[bytes, Bucket] = {}
        self._scouting: dict[bytes, Lease] = {}  # by the scout's name
        self._following: deque[tuple[Lease, Scout]] = deque()
        self._rounds = Bucket(ROUND_RATE, ROUND_RATE / 2)
        self._follows = Bucket(FOLLOWING_RATE, FOLLOWING_RATE / 2)
        self._due = math.inf
        self.held_bytes = 0
        self.until = math.inf  # how long a shortcut may repeat what `forward` last did

    def __iter__(self) -> Iterator[Lease]:
        return iter(self._places)

    def reset(self) -> None:
        self._senders.clear()

    # Packets from the TUN

    def forward(self, packet: Packet, tables: Tables, now: float) -> bytes | None:
        lease = self._find(packet, tables, now) if self._table or self._hints else None
        self.until = math.inf
        if lease is None or (lease.over and not lease.held):
            return self._carrier.enter(packet, None, now)
        lease.use(now)
        self.until = lease.used_until
        if lease.held or lease.holding:
            self._hold(lease, packet, now)
            return None
        return self._send(lease, packet, now)

    def write_trace(self, packet: Packet) -> None:
        """Make a trace take the way of the latest traffic like it."""
        leases = self._table.get((packet.map, packet.egress, packet.policy), {}).values()
        alike = (lease for lease in leases if lease.believes and lease.model.route == packet.route)
        if lease := max(alike, key=lambda x: x.used_until, default=None):
            lease.write(packet)
            if packet.waypoints == 0:
                packet.policy, packet.route, packet.waypoints = b"", (), None
                self.write_trace(packet)

    def way_of(self, packet: Packet) -> Route:
        """The route that traffic takes now, in place of the planned one that this packet has."""
        lease = self._table.get((packet.map, packet.egress, packet.policy), {}).get((True, packet.route))
        return lease.route if lease and lease.suspects else packet.route

    def _find(self, packet: Packet, tables: Tables, now: float) -> Lease | None:
        traffic, tag = (packet.map, packet.egress, packet.policy), tables.index.node_tags[packet.egress]
        leases, notice = self._table.get(traffic, {}), Notice(tag, packet.policy, packet.flow)
        hint = self._hints.get(notice)
        if hint and now > hint[0] + HINT_LIFE:
            del self._hints[notice]
            hint = None
        if not (leases or hint):
            return None
        way = packet.route or tables.route(packet, None, now) or ()
        path = bool(packet.route), way
        lease = leases.get(path)
        if (lease and lease.over) or self._context.station.leaving:
            return lease
        if hint and path not in hint[1]:
            hint[1].add(path)
        elif lease or len(self._places) >= MAX_LEASES or not any(x.bears_on(way) for x in leases.values()):
            return lease
        if lease is None and len(self._places) >= MAX_LEASES:
            self._context.counters.count("notices_ignored")
        elif lease is None:
            model = Packet(packet.map, packet.ingress, packet.egress, flags=packet.flags & SAME_EXIT)
            model.flow, model.policy, model.route = packet.flow, packet.policy, packet.route
            lease = Lease(model, tables.index.hops(way), now)
            self._table.setdefault(traffic, {})[path], self._places[lease] = lease, (traffic, path, tag)
            self._wake_by(now)
        return lease

    def _send(self, lease: Lease, packet: Packet, now: float) -> bytes | None:
        tables = self._maps.by_name.get(packet.map)
        if lease.waypoints == 0 and tables:
            packet.policy, packet.route = b"", ()
            self._context.counters.count("policy_fallbacks")
            return self.forward(packet, tables, now)
        lease.write(packet)
        return self._carrier.enter(packet, lease.hops if lease.suspects else None, now)

    def _hold(self, lease: Lease, packet: Packet, now: float) -> None:
        lease.held.append((now, packet))
        lease.held_bytes += _size(packet)
        self.held_bytes += _size(packet)
        if not lease.holding:
            self._release(lease, 2, now)  # so that the queue empties however fast packets come
        while lease.held and (lease.held_bytes > MAX_HELD_BYTES or self.held_bytes > MAX_TOTAL_HELD_BYTES):
            # One that no scout has left after is as likely to arrive as any packet.
            if lease.confirmed and lease.held[0][0] <= lease.asked_at:
                self._give_up(lease, now)
            else:
                self._release(lease, 1, now)

    def _take(self, lease: Lease) -> Packet:
        _, packet = lease.held.popleft()
        lease.held_bytes -= _size(packet)
        self.held_bytes -= _size(packet)
        return packet

    def _release(self, lease: Lease, most: int, now: float) -> None:
        for _ in range(min(most, len(lease.held))):
            self._send(lease, self._take(lease), now)

    def _give_up(self, lease: Lease, now: float) -> None:
        strict = lease.model.policy and not self._may_fall_back(lease)
        self._carrier.give_up(self._take(lease), "policy_no_path" if strict else "no_path", now)

    def _may_fall_back(self, lease: Lease) -> bool:
        tables = self._maps.by_name.get(lease.model.map)
        policy = tables.index.policies.get(lease.model.policy) if tables else None
        return bool(policy and policy.fallback)

    # What other routers say

    def take_notice(self, notice: Notice, sender: bytes, now: float) -> None:
        """`sender` is the tag of a router in a held map, which has proved that it wrote the notice."""
        if not self._senders.setdefault(sender, Bucket(SENDER_RATE, SENDER_RATE)).take(now):
            self._context.counters.count("notices_ignored")
            return
        self._hints.pop(notice, None)
        if len(self._hints) >= MAX_HINTS:
            del self._hints[next(iter(self._hints))]
        self._hints[notice] = now, set()
        self._unsettle(notice.egress, notice.flow)
        self._wake_by(now + HINT_LIFE)

    def take_answer(self, payload: bytes, now: float) -> None:
        """One that comes late or twice finds no scout."""
        name = payload[: scouts.NAME_SIZE]
        if lease := self._scouting.get(name):
            self._hear(lease, name, scouts.open_answer(payload, lease.out[name].token), now)

    def take_trace_reply(self, token: int, no_path: bool, now: float) -> None:
        """A released router took a scout for a trace. It names links too vaguely to make suspects of them."""
        name = scouts.name_of(token)
        if lease := self._scouting.get(name):
            self._hear(lease, name, Answer(scouts.NO_PATH if no_path else scouts.UNKNOWN), now)

    def _hear(self, lease: Lease, name: bytes, answer: Answer, now: float) -> None:
        scout, terms, tables = lease.out[name], lease.terms, self._maps.by_name.get(lease.model.map)
        waiting, lenient = answer.outcome == scouts.WAITING, self._may_fall_back(lease)
        kept = answer.waypoints == scouts.POLICY_KEPT
        if waiting and (scout.waited or (lenient and kept)):
            return
        scout.waited = True
        if not waiting:
            del lease.out[name], self._scouting[name]
        if lease.over or tables is None:
            return
        fell_back = lenient and not kept and answer.outcome in scouts.ARRIVED
        if answer.outcome == scouts.UNKNOWN or (fell_back and answer.waypoints == scouts.NOT_RECORDED):
            lease.end(now + BACK_OFF)
        elif fell_back:
            lease.fall_back(scout, answer.waypoints, now)
        elif following := lease.hear(scout, answer.outcome, self._foreign(answer, tables), now):
            self._following.append((lease, following))
            self._context.wake_by(now)
        if lease.terms != terms:
            lease.route = self._route(lease, lease.suspects)
            self._unsettle(self._places[lease][2], None)
        self._wake_by(now if lease.held else lease.due)

    def _route(self, lease: Lease, suspects: tuple[int, ...]) -> Route:
        planned = lease.model.route
        return (
            self._carrier.replan(replace(lease.model, suspect=suspects)) if planned and suspects else planned
        )

    def _foreign(self, answer: Answer, tables: Tables) -> tuple[int, ...]:
        """This router sees its own links for itself, and sooner."""
        own = {link.id for link in tables.own_links}
        own.update(v.id for shared in tables.netmap.shared for v in shared.exits if v.router == tables.id)
        links = (tables.index.link_ids.get(tag) for tag in answer.links)
        return tuple(link for link in links if link is not None and link not in own)

    # Timers

    def stop(self, now: float) -> None:
        """The router is leaving, so what it holds must take its chance in the network."""
        for lease in list(self._places):
            lease.end(math.inf)
            self._release(lease, len(lease.held), now)

    def wake(self, now: float) -> None:
        while self._following:
            lease, scout = self._following.popleft()
            if not lease.over and lease.model.map in self._maps.by_name and self._follows.take(now):
                self._scout(lease, scout, now)
        if now >= self._due:
            self._due = math.inf
            while self._hints and now >= next(iter(self._hints.values()))[0] + HINT_LIFE:
                del self._hints[next(iter(self._hints))]
            if self._hints:
                self._due = now + HINT_LIFE
            for lease in sorted(self._places, key=lambda lease: lease.due):
                self._tend(lease, now)
        self._context.wake_by(self._due)

    def _tend(self, lease: Lease, now: float) -> None:
        terms = lease.terms
        if lease.model.map in self._maps.by_name:
            lease.lapse(now)
        else:
            lease.end(now)
        if lease.terms != terms:
            self._unsettle(self._places[lease][2], None)
        while lease.holding and lease.held and lease.held[0][0] <= lease.doomed_before:
            self._give_up(lease, now)
        if lease.held and not lease.holding:
            self._release(lease, SLICE, now)
            self._wake_by(now + 1e-6)
        elif now < lease.due:
            self._wake_by(lease.due)
        elif lease.over:
            self._remove(lease)
        elif lease.wants_round(now) and self._rounds.take(now):
            for scout in lease.start_round(now):
                self._scout(lease, scout, now)
            self._wake_by(lease.due)
        else:
            self._wake_by(now + LOOK_AGAIN)

    def _scout(self, lease: Lease, scout: Scout, now: float) -> None:
        for name, old in list(lease.out.items()):
            if len(lease.out) < MAX_SCOUTS_OUT and now < old.sent_at + SCOUT_LIFE:
                break
            del lease.out[name], self._scouting[name]
        scout.token, scout.sent_at = int.from_bytes(self._context.random_bytes(8)) >> 1, now
        name = scouts.name_of(scout.token)
        lease.out[name], self._scouting[name] = scout, lease
        payload = trace.encode(trace.Trace(scout.token, []))
        packet = replace(lease.model, kind=TRACE, payload=payload, scout=True, suspect=scout.known)
        packet.route = self._route(lease, scout.known)
        packet.flags |= GUESS * (not scout.thorough) | NOTICES * scout.brief
        self._context.counters.count("scouts_sent")
        self._carrier.launch(packet, now)

    def _remove(self, lease: Lease) -> None:
        traffic, path, tag = self._places.pop(lease)
        del self._table[traffic][path]
        if not self._table[traffic]:
            del self._table[traffic]
        for name in lease.out:
            del self._scouting[name]
        for flow in range(FLOWS):  # their notices may have come while the lease was over
            if Notice(tag, lease.model.policy, flow) in self._hints:
                self._unsettle(tag, flow)

    def _wake_by(self, when: float) -> None:
        self._due = min(self._due, when)
        self._context.wake_by(when)
