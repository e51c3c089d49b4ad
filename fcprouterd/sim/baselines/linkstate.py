"""Link-state routing: each router forwards on the failures it has heard of and computed with."""

from __future__ import annotations

from bisect import bisect_right
from math import inf

from fcprouterd.sim.baselines.flooding import Arrival, Flooding
from fcprouterd.sim.scheme import MAX_HOPS, Fate, Packet, Timers
from fcprouterd.sim.timeline import Timeline
from fcprouterd.sim.world import Beliefs, World

View = frozenset[int]  # the links that a router's routes leave out


class LinkState:
    def __init__(self, world: World, timers: Timers) -> None:
        self.world = world
        self.wiring = world.wiring
        self.beliefs = Beliefs(world, timers.hello, timers.dead, timers.up_delay)
        flooding = Flooding(world, self.beliefs, timers)
        self.messages = flooding.messages
        self._shared_views: dict[View, View] = {}
        spans = {link: list(timeline) for link, timeline in self.beliefs.either.items()}
        self._views = {
            router: self._install(arrivals, timers, spans) for router, arrivals in flooding.arrivals.items()
        }
        self.disturbed = {link: Timeline(found) for link, found in spans.items()}

    def _install(
        self, arrivals: list[Arrival], timers: Timers, spans: dict[int, list[tuple[float, float]]]
    ) -> tuple[list[float], list[View]]:
        """One router's computations: when each takes effect, and on what view. Adds to `spans`."""
        times: list[float] = []
        views: list[View] = [frozenset()]
        database: dict[int, View] = {}
        left_out: dict[int, float] = {}
        index = 0
        while index < len(arrivals):
            time = max(arrivals[index][0] + timers.spf_delay, times[-1] + timers.spf_hold if times else -inf)
            while index < len(arrivals) and arrivals[index][0] <= time:
                _, origin, down = arrivals[index]
                database[origin] = down
                if not down:
                    del database[origin]
                index += 1
            view: View = frozenset().union(*database.values())  # a link needs both its ends' word
            for link in view ^ views[-1]:
                if link in view:
                    left_out[link] = time
                else:
                    spans[link].append((left_out.pop(link), time))
            times.append(time)
            views.append(self._shared_views.setdefault(view, view))
        for link, since in left_out.items():
            spans[link].append((since, inf))
        return times, views

    def view(self, router: int, time: float) -> View:
        times, views = self._views[router]
        return views[bisect_right(times, time)]

    def carry(self, packet: Packet) -> Fate:
        time, router, destination, flow = packet
        links: list[int] = []
        while router != destination:
            if len(links) == MAX_HOPS:
                return Fate("loop", links, time)
            view = self.view(router, time)
            path = self.wiring.paths(router).route(destination, view, flow)
            if not path:
                return Fate("no_path", links, time)
            link: int | None = path[0]
            if self.beliefs.down(path[0], router, time):
                link = self.alternate(router, destination, flow, view, path[0])
            if link is None or not self.beliefs.passes(link, router, time):
                return Fate("dead_link", links, time)
            links.append(link)
            time += self.wiring.delay[link]
            router = self.wiring.far[link, router]
        return Fate(None, links, time)

    def alternate(self, router: int, destination: int, flow: int, view: View, failed: int) -> int | None:
        """The link to use from the moment a failure is detected until new routes are in use."""
        return None

    def entries(self) -> list[int]:
        return [self.wiring.destinations(router) for router in self.wiring.links_at]
