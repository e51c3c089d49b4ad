"""Precomputed backup paths, as in MPLS: k tunnels around each link, and no convergence.

Each tunnel shares as few links as it can with the link it protects and with the tunnels before it.
When a tunnel breaks, the router that notices tells its head, which moves to the next. A packet that
meets a failure inside a tunnel is lost.
"""

from __future__ import annotations

from collections import Counter
from heapq import heappop, heappush
from weakref import WeakKeyDictionary

from fcprouterd.sim.scheme import LABEL_BYTES, Fate, Packet
from fcprouterd.sim.world import Beliefs, End, Wiring, World

Tunnel = tuple[int, ...]

# Finding the tunnels takes longer than a run, and the first k serve every larger k.
_found: WeakKeyDictionary[Wiring, dict[End, list[Tunnel | None]]] = WeakKeyDictionary()


def tunnels_around(wiring: Wiring, link: int, head: int, count: int) -> list[Tunnel]:
    """At most `count`: the search ends when it has nothing new to offer."""
    found = _found.setdefault(wiring, {}).setdefault((link, head), [])
    while len(found) < count and None not in found:
        used = Counter(hop for tunnel in found for hop in tunnel or ())
        tunnel = _least_shared(wiring, link, head, used)
        found.append(None if tunnel in found else tunnel)
    return [tunnel for tunnel in found[:count] if tunnel]


def _least_shared(wiring: Wiring, protected: int, head: int, used: dict[int, int]) -> Tunnel | None:
    graph, goal = wiring.graph, wiring.far[protected, head]
    best = {head: 0}
    heap: list[tuple[int, int, Tunnel]] = [(0, head, ())]
    while heap:
        here, router, path = heappop(heap)
        if router == goal:
            return path
        if here > best[router]:
            continue
        for neighbour, weight, link in graph.leaving[router]:
            there = here + weight + graph.penalty * used[link] if link in used else here + weight
            if link != protected and (neighbour not in best or there < best[neighbour]):
                best[neighbour] = there
                heappush(heap, (there, neighbour, (*path, link)))
    return None


class BackupPaths:
    def __init__(self, world: World, count: int, hello: float, dead: float) -> None:
        self.world = world
        self.wiring = wiring = world.wiring
        self.beliefs = Beliefs(world, hello, dead)
        self.disturbed = self.beliefs.either
        self._tunnels = {end: tunnels_around(wiring, *end, count) for end in wiring.far}
        self._labels: Counter[int] = Counter()
        self.messages = 0
        for (_, head), tunnels in self._tunnels.items():
            for tunnel in tunnels:
                router = head
                for hops_back, link in enumerate(tunnel):
                    self._labels[router] += 1
                    news = self.beliefs.at(link, router)
                    self.messages += hops_back * sum(t < world.duration for t in (*news.starts, *news.ends))
                    router = wiring.far[link, router]

    def carry(self, packet: Packet) -> Fate:
        time, router, destination, flow = packet
        wiring = self.wiring
        links: list[int] = []
        added = 0
        path = wiring.paths(router).route(destination, frozenset(), flow)
        if path is None:
            return Fate("no_path", links, time)
        for planned in path:
            hops: Tunnel | None = (planned,)
            if self.beliefs.down(planned, router, time):
                hops = next(
                    (t for t in self._tunnels[planned, router] if self._usable(t, router, time)), None
                )
                added = LABEL_BYTES
            if hops is None:
                return Fate("no_path", links, time)
            for link in hops:
                if not self.beliefs.passes(link, router, time):
                    return Fate("dead_link", links, time)
                links.append(link)
                time += wiring.delay[link]
                router = wiring.far[link, router]
        return Fate(None, links, time, header_bytes=added)

    def _usable(self, tunnel: Tunnel, router: int, time: float) -> bool:
        """As far as its head knows: news of a hop is as old as the way back from it is long."""
        for link in tunnel:
            if self.beliefs.down(link, router, time):
                return False
            time -= self.wiring.delay[link]
            router = self.wiring.far[link, router]
        return True

    def entries(self) -> list[int]:
        """A route for each destination, and a label for each tunnel that starts or passes here."""
        return [self.wiring.destinations(router) + self._labels[router] for router in self.wiring.links_at]
