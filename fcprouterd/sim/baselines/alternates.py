"""Fast reroute on top of link-state routing: loop-free alternates, and TI-LFA.

Both repair locally until the network has converged, from the view that the router had before.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from fcprouterd.sim.baselines.linkstate import LinkState, View
from fcprouterd.sim.scheme import LABEL_BYTES, MAX_HOPS, Fate, Packet


class LoopFreeAlternates(LinkState):
    """One alternate for each destination: the cheapest that avoids the next router, else the cheapest."""

    def alternate(self, router: int, destination: int, flow: int, view: View, failed: int) -> int | None:
        wiring = self.wiring

        def distance(start: int, end: int) -> float:
            found = wiring.paths(start).distance(end, view)
            return inf if found is None else found

        primary = wiring.far[failed, router]
        candidates = []
        for link in wiring.links_at[router]:
            if link == failed or link in view:
                continue
            neighbour = wiring.far[link, router]
            onward = distance(neighbour, destination)
            if onward < distance(neighbour, router) + distance(router, destination):
                avoids = onward < distance(neighbour, primary) + distance(primary, destination)
                candidates.append((not avoids, wiring.cost[link, router] + onward, link))
        return min(candidates)[2] if candidates else None

    def entries(self) -> list[int]:
        routers = self.wiring.links_at
        found = []
        for router, primaries in zip(routers, super().entries(), strict=True):
            hops = ((other, self.wiring.paths(router).next_hop(other, 0)) for other in routers)
            protected = (
                self.alternate(router, to, 0, frozenset(), link) for to, link in hops if link is not None
            )
            found.append(primaries + sum(link is not None for link in protected))
        return found


class Segment(NamedTuple):
    """Go to `router`: over `link` if one is given, else by each router's own shortest path."""

    router: int
    link: int | None = None


class TiLfa(LinkState):
    """Link protection along the path that routing will converge to, as a stack of segments.

    A packet does not say what it is avoiding. One that meets a second failure is repaired again,
    perhaps back over the first.
    """

    def carry(self, packet: Packet) -> Fate:
        time, router, destination, flow = packet
        wiring = self.wiring
        links: list[int] = []
        stack = [Segment(destination)]
        added = 0
        while router != destination:
            while stack[-1].router == router:
                stack.pop()
            if len(links) == MAX_HOPS:
                return Fate("loop", links, time)
            view = self.view(router, time)
            target, link = stack[-1]
            if link is None:
                path = wiring.paths(router).route(target, view, flow)
                if not path:
                    return Fate("no_path", links, time)
                link = path[0]
            if self.beliefs.down(link, router, time):
                path = wiring.paths(router).route(target, view | {link}, flow)
                if not path:
                    return Fate("no_path", links, time)
                link = path[0]
                stack[-1:] = self.segments(wiring.far[link, router], path[1:], view, flow)[::-1] or [
                    Segment(target)
                ]
                added = max(added, LABEL_BYTES * (len(stack) - 1))
            if not self.beliefs.passes(link, router, time):
                return Fate("dead_link", links, time)
            links.append(link)
            time += wiring.delay[link]
            router = wiring.far[link, router]
        return Fate(None, links, time, header_bytes=added)

    def segments(self, router: int, path: tuple[int, ...], view: View, flow: int) -> list[Segment]:
        """The fewest segments that keep a packet on `path` among routers that have not converged."""
        routers = [router]
        for link in path:
            routers.append(self.wiring.far[link, routers[-1]])
        segments = []
        start = 0
        while start < len(path):
            route = self.wiring.paths(routers[start]).route
            end = start
            while end < len(path) and route(routers[end + 1], view, flow) == path[start : end + 1]:
                end += 1
            segments.append(Segment(routers[end]) if end > start else Segment(routers[end + 1], path[end]))
            start = max(end, start + 1)
        return segments

    def entries(self) -> list[int]:
        """A route for each destination, and a repair for each that its first link's failure leaves."""
        found = []
        for router, primaries in zip(self.wiring.links_at, super().entries(), strict=True):
            paths = self.wiring.paths(router)
            hops = ((other, paths.next_hop(other, 0)) for other in self.wiring.links_at)
            repairs = (paths.route(to, frozenset((link,)), 0) for to, link in hops if link is not None)
            found.append(primaries + sum(path is not None for path in repairs))
        return found
