"""Where a packet goes next: figure 2.1 of the thesis, then what to do when maps differ.

A packet cannot loop, because each step that is not along a shortest path uses something up: its
failures only grow, its suspects are cleared at most twice, its map only gets older, and once it is portable
it stays so. What `detours` chooses goes as a source route, which only a new failure ends.
"""

from __future__ import annotations

import math
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Protocol

from fcprouterd.protocol.counters import Counters, Drop
from fcprouterd.protocol.forwarding import detours
from fcprouterd.protocol.forwarding.translate import in_ids, in_tags, make_portable
from fcprouterd.protocol.link.liveness import DOWN, SILENT, SUSPECT, UP
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.paths import OverBudget
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire.packet import LAST_RESORT, MAX_WAITED, NOTICES, RETRY, SAME_EXIT, Packet

HERE = b""


def admits(condition: int, flags: int) -> bool:
    """Whether a packet with these flags may take a link in this condition."""
    if condition == SUSPECT:
        return bool(flags & RETRY)
    return condition == UP or (condition == SILENT and bool(flags & LAST_RESORT))


class LinkState(Protocol):
    @property
    def condition(self) -> int: ...

    @property
    def peer_maps(self) -> Container[bytes]:
        """Names of the maps that the neighbour holds."""

    @property
    def last_wait(self) -> float:
        """For a link that has long been silent, the seconds in which a repair would show. Else infinite."""


def _condition(link: LinkState | None, packet: Packet) -> int:
    """A repair made before the packet left would have shown while it waited for another link."""
    if link is None or (
        packet.waited and link.condition == SILENT and packet.waited >= 1000 * link.last_wait
    ):
        return DOWN
    return link.condition


@dataclass
class KnownLink:
    """A link whose state is given, for running a Forwarder without hellos."""

    condition: int
    peer_maps: Container[bytes]
    last_wait: float = math.inf


class Forwarder:
    def __init__(
        self,
        maps: Maps,
        links: Mapping[bytes, LinkState],
        settings: Settings,
        counters: Counters | None = None,
    ) -> None:
        """`links` holds this router's own links by tag. One that is missing counts as failed."""
        self.maps = maps
        self.links = links
        self.exits: set[bytes] = set()  # tags of this router's virtual links that are up
        self.settings = settings
        self.consulted: list[bytes] = []  # the links whose state the last decision read
        self.planned: int | None = None  # the hops that its packet had to go, if it met a failure
        self.chosen = 0  # and those that it has to go now
        self.decisions = 0
        self._counters = counters or Counters()

    def decide(self, packet: Packet, payer: Hashable = None, now: float = 0.0) -> bytes:
        """Rewrite the header and return the next link's tag, or HERE to deliver. Raises Drop.

        The packet is portable, or under a map in `maps.by_name`.
        """
        self.consulted, self.planned, self.chosen = [], None, 0
        self.decisions += 1
        try:
            if packet.portable:
                return self._follow(packet, payer, now)
            return self._forward(packet, self.maps.by_name[packet.map], payer, now)
        except OverBudget:
            raise Drop("computation_budget") from None

    def blame(self, packet: Packet, tag: bytes, *, surely: bool) -> int:
        """Recall a packet, and write into it that its link has failed, or is suspect."""
        planned, link = self.recall(packet), self.links.get(tag)
        if surely and link and link.condition == SILENT and packet.is_spared():
            packet.waited = math.ceil(min(packet.waited + 1000 * link.last_wait, MAX_WAITED))
        self._write_failure(packet, tag, surely=surely)
        return planned

    def _write_failure(self, packet: Packet, tag: bytes, *, surely: bool) -> None:
        if (names := packet.portable) and surely:
            packet.portable = replace(names, failed=(*names.failed, tag))
        elif names:
            packet.portable = replace(names, suspect=(*names.suspect, tag))
        elif surely:
            packet.failed += (self.maps.by_name[packet.map].index.link_ids[tag],)
        else:
            packet.suspect += (self.maps.by_name[packet.map].index.link_ids[tag],)

    def recall(self, packet: Packet) -> int:
        """A packet that was already sent is to be decided again. Return the hops that it had to go."""
        if names := packet.portable:
            if packet.flags & NOTICES and self._kept_exit(names.route):
                packet.flags |= SAME_EXIT
            return 1 + self._leave_route(packet)
        tables, rest = self.maps.by_name[packet.map], packet.route
        packet.route = ()
        if not packet.is_spared():
            return 0
        rest = rest or (tables.route(packet, None, 0.0) or ())[1:]
        if packet.flags & NOTICES and tables.index.hops(rest) < len(rest):
            # It may have got through, and only that exit would know this one for a copy.
            packet.flags, packet.route = packet.flags | SAME_EXIT, rest[-1:]
        return 1 + tables.index.hops(rest)

    def _kept_exit(self, route: tuple[bytes, ...]) -> tuple[bytes, ...]:
        """The route's last link, if that is a virtual link."""
        for tables in self.maps.newest_first() if route else ():
            if (link := tables.index.link_ids.get(route[-1])) is not None:
                return () if link in tables.netmap.link_by_id else route[-1:]
        return ()

    def _leave_route(self, packet: Packet) -> int:
        """Take away a portable packet's route, but for the exit that it keeps to. Return its length."""
        names = packet.portable
        assert names
        packet.portable = replace(
            names, route=self._kept_exit(names.route) if packet.flags & SAME_EXIT else ()
        )
        return len(names.route)

    def _steer(self, packet: Packet, tables: Tables, payer: Hashable, now: float) -> bytes | None:
        """Figure 2.1, under one map. Leaves the rest of the path in `packet.route`; None is no path."""
        if packet.policy:
            self._note_waypoint(packet, tables)
        shunned = detours.take_exit(packet, tables)
        while True:
            path = packet.route or detours.choose(packet, tables, shunned, payer, now)
            if path is None:
                if packet.suspect:
                    packet.suspect = ()
                    packet.flags |= LAST_RESORT if packet.flags & RETRY else RETRY
                    continue
                return None
            if not path:
                return HERE
            tag = tables.index.link_tags.get(path[0], HERE)
            if tag in self.exits:
                return HERE
            condition = _condition(self.links.get(tag), packet)
            self.consulted.append(tag)
            if condition == DOWN:
                packet.failed += path[:1]
            elif not admits(condition, packet.flags):
                packet.suspect += path[:1]
            else:
                packet.route, self.chosen = path[1:], tables.index.hops(path)
                return tag
            packet.route = ()
            self._note_detour(tables.index.hops(path))

    def _note_detour(self, planned: int) -> None:
        if self.planned is None:
            self.planned = planned

    def _forward(self, packet: Packet, tables: Tables, payer: Hashable, now: float) -> bytes:
        """Forward under the packet's own map for as long as the next router holds it too."""
        if packet.policy and packet.policy not in tables.index.policies:
            raise Drop("policy_unknown")
        if packet.waypoints is not None and packet.policy and not packet.scout:
            self._note_waypoint(packet, tables)
            if packet.stage >= packet.waypoints and tables.index.policies[packet.policy].fallback:
                self._leave_policy(packet)
                packet.route = ()
        routed = bool(packet.route)
        tag = self._steer(packet, tables, payer, now)
        if tag is None:
            if tables is self.maps.newest:
                self._leave_policy(packet)
                return self._forward(packet, tables, payer, now)
            # A packet is never promoted, but a newer map may still give it a source route.
            self._fall_back(packet, tables)
            return self._follow(packet, payer, now)
        if tag == HERE:
            return HERE
        theirs = self.links[tag].peer_maps
        if tables.name in theirs:
            if not (routed or self._carries_route(packet, tables)):
                packet.route = ()
            return tag
        names = in_tags(packet, tables.index)
        for older in self.maps.newest_first():
            shared = older.name in theirs and older.netmap.order < tables.netmap.order
            if (
                shared
                and names.ingress in older.index.node_ids
                and (demoted := in_ids(packet, names, older.index))
            ):
                for field in fields(packet):
                    setattr(packet, field.name, getattr(demoted, field.name))
                self._counters.count("demoted")
                return self._forward(packet, older, payer, now)
        self._fall_back(packet, tables)
        return tag

    def _carries_route(self, packet: Packet, tables: Tables) -> bool:
        if tables.source_routed or packet.policy or packet.flags & SAME_EXIT or detours.may_guess(packet):
            return True
        return self.settings.source_route_on_failure and bool(packet.failed or packet.suspect)

    def _fall_back(self, packet: Packet, tables: Tables) -> None:
        make_portable(packet, in_tags(packet, tables.index))
        self._counters.count("source_routed")

    def _follow(self, packet: Packet, payer: Hashable, now: float) -> bytes:
        """SR-FCP (2.2.2): keep to the source route; where it breaks, write a new one from any held map."""
        names = packet.portable
        assert names
        if names.route:
            if packet.policy and (knowing := self._knowing(packet.policy)):
                self._note_waypoint(packet, knowing)
            tag = names.route[0]
            if tag in self.exits:
                return HERE
            condition = _condition(self.links.get(tag), packet)
            if admits(condition, packet.flags):
                packet.portable = replace(names, route=names.route[1:])
                return tag
            if not self._is_far_exit(packet, names.route):
                self._note_detour(self._leave_route(packet))
                self._write_failure(packet, tag, surely=condition == DOWN)

        for tables in self.maps.newest_first():
            names = packet.portable
            assert names
            local = in_ids(packet, names, tables.index)
            if local is None:
                continue
            known = len(local.failed)
            found = self._steer(local, tables, payer, now)
            met = in_tags(local, tables.index)
            cleared = local.flags != packet.flags
            suspect = met.suspect if cleared else tuple(dict.fromkeys(names.suspect + met.suspect))
            packet.portable = replace(
                names, failed=names.failed + met.failed[known:], suspect=suspect, route=met.route
            )
            packet.flags, packet.stage = local.flags, local.stage
            if found is not None:
                return found
        self._leave_policy(packet)
        return self._follow(packet, payer, now)

    def _is_far_exit(self, packet: Packet, route: tuple[bytes, ...]) -> bool:
        """Whether this is no route, but only the exit of another router that a recalled packet keeps to."""
        if not packet.flags & SAME_EXIT or route != self._kept_exit(route):
            return False
        return not any(
            virtual.id == tables.index.link_ids.get(route[0])
            for tables in self.maps.held
            for shared in tables.netmap.shared
            for virtual in shared.exits
            if virtual.router == tables.id
        )

    def _knowing(self, policy: bytes) -> Tables | None:
        return next((tables for tables in self.maps.newest_first() if policy in tables.index.policies), None)

    def _note_waypoint(self, packet: Packet, tables: Tables) -> None:
        via = tables.index.policies[packet.policy].via
        while packet.stage < len(via) and via[packet.stage] == tables.id:
            packet.stage += 1

    def _leave_policy(self, packet: Packet) -> None:
        """No path is left. Raise Drop, unless the packet has a policy that allows a fallback."""
        if not packet.policy:
            raise Drop("no_path")
        tables = self._knowing(packet.policy)
        if tables is None:
            raise Drop("policy_unknown")
        if not tables.index.policies[packet.policy].fallback:
            raise Drop("policy_no_path")
        packet.waypoints = packet.stage if packet.scout else None
        packet.policy, packet.stage = b"", 0
        packet.flags &= ~(RETRY | LAST_RESORT)
        self._counters.count("policy_fallbacks")
