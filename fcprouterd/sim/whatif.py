"""The path of a packet once every failure has been detected by the routers beside it."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from fcprouterd.netmap.model import NetworkMap, Policy
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.steering import HERE, Forwarder
from fcprouterd.protocol.link.liveness import DOWN, UP
from fcprouterd.protocol.maps.index import MapIndex
from fcprouterd.protocol.paths import Graph
from fcprouterd.protocol.policy.disjoint import Planner
from fcprouterd.protocol.policy.gateway import fingerprint_of
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire.packet import Packet
from fcprouterd.sim.forwarders import build_forwarder, tables_of

TREE_NODES = 4_000_000  # held at once over all routers: about 2 GB


class Journey(NamedTuple):
    delivered: bool
    path: list[str]  # the routers visited
    failed: list[tuple[str, str]]  # the links carried, in the order met
    cost: int  # of the links crossed, without an exit's
    drop: str | None  # why it was not delivered


class WhatIf:
    def __init__(self, netmap: NetworkMap, down: Iterable[int] = ()) -> None:
        """`down` holds the ids of links and virtual links."""
        # Both modes take the same paths, and in this one a router builds tables only to change a route.
        self._netmap = replace(netmap, mode="source-routed")
        self._index = MapIndex.of(self._netmap)
        self._down = frozenset(down)
        # Only those that write routes have trees, which are large. Mere followers must not evict them.
        self._writer = lru_cache(TREE_NODES // max(1, len(netmap.routers)))(self._build)
        self._follower = cache(self._build)
        arcs = Graph.of(self._netmap).arcs
        self._beside_failures = {router for link in self._down for router, _, _ in arcs[link]}

    def _build(self, router: int) -> Forwarder:
        return build_forwarder(
            self._netmap, router, Settings(), lambda link, _: DOWN if link in self._down else UP
        )

    def _forwarder(self, router: int, packet: Packet) -> Forwarder:
        writes = router == packet.ingress or router in self._beside_failures
        return self._writer(router) if writes else self._follower(router)

    def journeys(
        self, source: int, destination: int, flow: int = 0, policy: Policy | None = None
    ) -> list[Journey]:
        """One, or one for each copy under a policy that duplicates.

        A policy with limits is on its first route: it leaves that only when probes tell it to.
        """
        packet = Packet(self._index.name, source, destination, flow=flow)
        if policy is None:
            return [self._follow(packet)]
        if policy.drop:
            return [Journey(False, [self._index.node_name(source)], [], 0, "policy_drop")]
        tables = tables_of(self._writer(source))
        packet.policy = fingerprint_of(tables, policy)
        copies = [packet]
        if policy.duplicate or policy.max_rtt_us is not None or policy.max_loss_ppm is not None:
            routes = Planner(tables, policy, destination).pair()[: 1 + policy.duplicate]
            copies += [packet.copy() for _ in routes[1:]]
            for copy, route in zip(copies, routes, strict=False):
                copy.route = route
        return [self._follow(copy) for copy in copies]

    def _follow(self, packet: Packet) -> Journey:
        netmap, index = self._netmap, self._index
        router, cost = packet.ingress, 0
        path = [index.node_name(router)]
        drop = None
        try:
            while (tag := self._forwarder(router, packet).decide(packet)) != HERE:
                link = netmap.link_by_id[index.link_ids[tag]]
                cost += link.costs[link.ends[1] == router]
                router = link.other(router)
                path.append(index.node_name(router))
        except Drop as dropped:
            drop = dropped.reason
        return Journey(drop is None, path, [index.link_names(link) for link in packet.failed], cost, drop)
