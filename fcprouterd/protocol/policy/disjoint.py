"""Routes under a policy that share as little as the map allows: links first, then routers."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

from fcprouterd.netmap.model import Policy
from fcprouterd.protocol.maps.tables import Tables

Route = tuple[int, ...]

# Each is more than any sum of those before it. A drained link is worse than a shared one.
SHARED_ROUTER = 1 << 70
SHARED_LINK = 1 << 90
DRAINED = 1 << 110
BLAMED_LINK = 1 << 130


@dataclass(slots=True, eq=False)
class _Arc:
    tail: int
    head: int
    cost: int
    link: int | None  # None inside a router
    used: bool = False


def _entry(node: int) -> int:
    return 2 * node


def _exit(node: int) -> int:
    return 2 * node + 1


class Planner:
    """Routes from this router through the policy's waypoints to one egress."""

    def __init__(self, tables: Tables, policy: Policy, egress: int) -> None:
        self._tables = tables
        self._graph = tables.paths_under(policy).graph
        self._legs = [leg for leg in pairwise((tables.id, *policy.via, egress)) if leg[0] != leg[1]]
        self._other_exits: set[int] = set()
        if policy.duplicate and self._legs and (shared := tables.index.shared.get(egress)):
            # Only the router that delivers both copies can tell that they are copies.
            arcs, start = self._arcs((), (), ()), _exit(self._legs[-1][0])
            if _augment(arcs, start, _entry(egress), 1):
                nearest = _take_path(arcs, start, _entry(egress))[1][-1]
                self._other_exits = {virtual.id for virtual in shared.exits} - {nearest}

    def pair(self) -> list[Route]:
        """Two routes, the cheaper first; one if there is no other; none if the policy cannot be met.

        Each leg is a least-cost flow of two units (Suurballe), in which a second use of anything is dear.
        """
        first: Route = ()
        second: Route = ()
        for start, end in self._legs:
            arcs = self._arcs((), (), ()) + self._arcs(self._graph.links, self._tables.index.node_tags, ())
            if not _augment(arcs, _exit(start), _entry(end), 2):
                return []
            one, other = sorted(_take_path(arcs, _exit(start), _entry(end)) for _ in range(2))
            first, second = first + one[1], second + other[1]
        return [first] if first == second else [first, second]

    def beside(
        self, working: Route, blamed_links: Collection[int], blamed_routers: Collection[int]
    ) -> Route | None:
        """A route that keeps off what is blamed, and then off the working route, wherever it can."""
        routers = {*self._tables.index.visited(self._tables.id, working), *blamed_routers}
        route: Route = ()
        for start, end in self._legs:
            arcs = self._arcs(set(working), routers, blamed_links)
            if not _augment(arcs, _exit(start), _entry(end), 1):
                return None
            route += _take_path(arcs, _exit(start), _entry(end))[1]
        return route

    def _arcs(
        self, dear_links: Collection[int], dear_routers: Collection[int], blamed: Collection[int]
    ) -> list[_Arc]:
        arcs = [
            _Arc(_entry(node), _exit(node), SHARED_ROUTER * (node in dear_routers), None)
            for node in self._tables.netmap.router_by_id
        ]
        for link, directions in self._graph.arcs.items():
            if link in self._other_exits:
                continue
            penalty = SHARED_LINK * (link in dear_links) + BLAMED_LINK * (link in blamed)
            for tail, head, weight in directions:
                drained, cost = divmod(weight, self._graph.penalty)
                arcs.append(_Arc(_exit(tail), _entry(head), cost + DRAINED * drained + penalty, link))
        return arcs


def _augment(arcs: list[_Arc], source: int, sink: int, units: int) -> bool:
    """Mark as used the arcs of a least-cost flow, by Dijkstra with potentials on the residual graph."""
    touching: dict[int, list[_Arc]] = defaultdict(list)
    for arc in arcs:
        touching[arc.tail].append(arc)
        touching[arc.head].append(arc)
    potential: dict[int, int] = defaultdict(int)
    for _ in range(units):
        distance, reached_by, queue = {source: 0}, dict[int, _Arc](), [(0, source)]
        while queue:
            so_far, node = heapq.heappop(queue)
            if so_far > distance[node]:
                continue
            for arc in touching[node]:
                start, end, cost = (
                    (arc.head, arc.tail, -arc.cost) if arc.used else (arc.tail, arc.head, arc.cost)
                )
                if start == node:
                    total = so_far + cost + potential[node] - potential[end]
                    if end not in distance or total < distance[end]:
                        distance[end], reached_by[end] = total, arc
                        heapq.heappush(queue, (total, end))
        if sink not in distance:
            return False
        for node, so_far in distance.items():
            potential[node] += so_far
        node = sink
        while node != source:
            arc = reached_by[node]
            node = arc.head if arc.used else arc.tail
            arc.used = not arc.used
    return True


def _take_path(arcs: list[_Arc], source: int, sink: int) -> tuple[int, Route]:
    """Remove one unit from the flow; return its cost and links."""
    leaving = {arc.tail: arc for arc in reversed(arcs) if arc.used}
    cost, links = 0, []
    while source != sink:
        arc = leaving[source]
        arc.used, source = False, arc.head
        cost += arc.cost % SHARED_ROUTER
        if arc.link is not None:
            links.append(arc.link)
    return cost, tuple(links)
