"""What is true in a run, whichever scheme routes: the wires, and when each is down."""

from __future__ import annotations

from collections.abc import Iterable
from math import floor, inf
from random import Random

from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.paths import Graph, Paths
from fcprouterd.sim.failures import Outage
from fcprouterd.sim.timeline import NEVER, History, Timeline

DEFAULT_DELAY = 0.001
LEAST_DELAY = 0.00001  # a loop must take time
CACHE_ENTRIES = 3_000_000  # over all routers

End = tuple[int, int]  # (link, router)


class Wiring:
    """The map as tables, with every router's shortest paths. Runs on one map may share it."""

    def __init__(self, netmap: NetworkMap) -> None:
        self.netmap = netmap
        self.graph = Graph.of(netmap)
        self.delay = {
            link.id: DEFAULT_DELAY if link.delay_us is None else max(LEAST_DELAY, link.delay_us / 1e6)
            for link in netmap.links
        }
        self.far: dict[End, int] = {}
        self.cost: dict[End, int] = {}
        self.links_at: dict[int, list[int]] = {router.id: [] for router in netmap.routers}
        for link in netmap.links:
            for router, cost in zip(link.ends, link.costs, strict=True):
                self.far[link.id, router] = link.other(router)
                self.cost[link.id, router] = cost
                self.links_at[router].append(link.id)
        self._paths: dict[int, Paths] = {}

    def paths(self, router: int) -> Paths:
        if router not in self._paths:
            share = CACHE_ENTRIES // len(self.links_at)
            self._paths[router] = Paths(self.graph, router, budget=None, cache_entries=share)
        return self._paths[router]

    def destinations(self, router: int) -> int:
        return Paths(self.graph, router).stats.entries

    def cost_of(self, router: int, links: Iterable[int]) -> int:
        total = 0
        for link in links:
            total += self.cost[link, router]
            router = self.far[link, router]
        return total


class World:
    def __init__(self, wiring: Wiring, outages: Iterable[Outage], duration: float, seed: int) -> None:
        self.wiring = wiring
        self.duration = duration
        self.seed = seed
        by_link: dict[int, list[Outage]] = {}
        for outage in outages:
            by_link.setdefault(outage.link, []).append(outage)
        self.down = {link: Timeline((o.start, o.end) for o in found) for link, found in by_link.items()}
        self.no_carrier = {
            link: Timeline((o.start, o.end) for o in found if not o.silent) for link, found in by_link.items()
        }
        self.history = History(self.down)

    def crosses(self, link: int, time: float) -> bool:
        """Whether what is sent now arrives: the link must stay up until it does."""
        down = self.down.get(link)
        return down is None or not down.meets(time, time + self.wiring.delay[link])


class Beliefs:
    """When each end of each link takes it to be down.

    An end gives a link up at once if it loses carrier, and otherwise `dead` seconds after the last
    hello it heard. It takes the link back a round trip, and then `up_delay`, after the next hello.
    """

    def __init__(self, world: World, hello: float, dead: float, up_delay: float = 0.0) -> None:
        self.hello = hello
        self._world = world
        self._ends: dict[End, Timeline] = {}
        self.either: dict[int, Timeline] = {}
        for link, down in world.down.items():
            delay = world.wiring.delay[link]
            ends = world.wiring.netmap.link_by_id[link].ends
            for router in ends:
                phase = Random(f"{world.seed} hello {link} {router}").random() * hello
                silences = Timeline(self._silence(start, end, phase, delay) for start, end in down)
                given_up = [(last + dead, heard) for last, heard in silences]
                given_up += [(start, silences.next_clear(start)) for start, _ in world.no_carrier[link]]
                self._ends[link, router] = Timeline(
                    (start, end + 2 * delay + up_delay) for start, end in given_up if start < end
                )
            self.either[link] = Timeline(span for router in ends for span in self._ends[link, router])

    def _silence(self, start: float, end: float, phase: float, delay: float) -> tuple[float, float]:
        """From the last hello heard before an outage, to the first heard after it."""
        last = phase + floor((start - phase) / self.hello) * self.hello
        if end == inf:
            return last, inf
        first = phase + (floor((end + delay - phase) / self.hello) + 1) * self.hello
        # The nanosecond keeps apart two outages between which exactly one hello got through.
        return last, first - 1e-9

    def at(self, link: int, router: int) -> Timeline:
        return self._ends.get((link, router), NEVER)

    def down(self, link: int, router: int, time: float) -> bool:
        return link in self.either and self._ends[link, router].covers(time)

    def passes(self, link: int, router: int, time: float) -> bool:
        """Whether a router that holds nothing sends on a link now, and what it sends arrives."""
        return not self.down(link, router, time) and self._world.crosses(link, time)
