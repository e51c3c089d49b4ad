"""FCP in the engine. Every choice of link is the protocol's; detection and holding are modelled.

Without holding, this is the thesis's FCP: what is sent on a dead link before hellos reveal it is
lost. With holding, such a packet stays with its sender, which forwards it again as soon as the
acknowledgement is overdue or the link is given up. A packet with no other way waits for the link.
"""

from __future__ import annotations

from dataclasses import dataclass

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.steering import HERE
from fcprouterd.protocol.link.liveness import DOWN, PATIENCE, SUSPECT, UP
from fcprouterd.protocol.link.roundtrip import ACK_DELAY, SLACK
from fcprouterd.protocol.maps.index import MapIndex
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.forwarders import build_forwarder, tables_of
from fcprouterd.sim.scheme import MAX_HOPS, Fate, Packet
from fcprouterd.sim.world import Beliefs, World


@dataclass(frozen=True)
class Optimisations:
    """Those of thesis 2.2.4."""

    source_route: bool = True
    backups: bool = True
    cache: bool = True


class Fcp:
    messages = 0  # no failure is ever announced

    def __init__(self, world: World, hello: float, dead: float, hold: bool, options: Optimisations) -> None:
        self._world = world
        self._dead = dead
        self._hold = hold
        self._beliefs = Beliefs(world, hello, dead)
        self.disturbed = self._beliefs.either
        self._now = 0.0
        netmap = world.wiring.netmap
        self._index = MapIndex.of(netmap)
        settings = Settings(
            source_route_on_failure=options.source_route, backups=options.backups, cache=options.cache
        )
        self._forwarders = {
            router.id: build_forwarder(netmap, router.id, settings, self._condition)
            for router in netmap.routers
        }
        self._paths = {router: tables_of(forwarder).paths for router, forwarder in self._forwarders.items()}

    def _condition(self, link: int, router: int) -> int:
        if not self._beliefs.down(link, router, self._now):
            return UP
        return SUSPECT if self._hold and not self._world.no_carrier[link].covers(self._now) else DOWN

    def carry(self, packet: Packet) -> Fate:
        time, source, destination, flow = packet
        return self._follow(wire.Packet(self._index.name, source, destination, flow=flow), time)

    def _follow(self, header: wire.Packet, time: float) -> Fate:
        self._now, router, wiring = time, header.ingress, self._world.wiring
        links: list[int] = []
        added = failures = computations = 0
        while len(links) < MAX_HOPS:
            stats = self._paths[router].stats
            before = stats.computations
            try:
                tag = self._forwarders[router].decide(header, links[-1] if links else None)
                if carried := len(header.failed) + len(header.suspect):
                    failures = max(failures, carried)
                    added = max(added, len(wire.encode_header(header)) - wire.FIXED.size)
            except Drop:
                return Fate(
                    "no_path", links, self._now, computations=computations + stats.computations - before
                )
            computations += stats.computations - before
            if tag == HERE:
                return Fate(None, links, self._now, failures, added, computations)
            link = self._index.link_ids[tag]
            if not self._world.crosses(link, self._now):
                if not self._hold:
                    return Fate("dead_link", links, self._now, computations=computations)
                last_resort = bool(header.flags & wire.RETRY)
                if not self._wait(link, router, last_resort):
                    surely = last_resort or self._condition(link, router) == DOWN
                    self._forwarders[router].blame(header, tag, surely=surely)
                    continue
            links.append(link)
            self._now += wiring.delay[link]
            router = wiring.far[link, router]
        return Fate("loop", links, self._now, computations=computations)

    def _timeout(self, link: int) -> float:
        return 2 * self._world.wiring.delay[link] + ACK_DELAY + SLACK

    def _wait(self, link: int, router: int, last_resort: bool) -> bool:
        """Move the clock on until a held packet leaves. Return whether it leaves by the same link."""
        world, sent = self._world, self._now
        timeout = self._timeout(link)
        believed = self._beliefs.at(link, router)
        if last_resort:
            silent_since = next((start for start, end in believed if end > sent), sent)
            deadline = max(min(silent_since, sent + self._dead) + PATIENCE, sent + self._dead + timeout)
        else:
            deadline = min(sent + 2 * timeout, believed.next_covered(sent))
        deadline = min(deadline, world.no_carrier[link].next_covered(sent))
        # The neighbour reports the gap a round trip after the link is back.
        resent = world.down[link].next_clear(world.down[link].next_covered(sent)) + timeout
        again = resent <= deadline and world.crosses(link, resent)
        self._now = resent if again else deadline
        return again

    def entries(self) -> list[int]:
        for paths in self._paths.values():
            paths.precompute()
        return [paths.stats.entries - paths.cached_entries for paths in self._paths.values()]

    def cached_entries(self) -> list[int]:
        return [paths.cached_entries for paths in self._paths.values()]
