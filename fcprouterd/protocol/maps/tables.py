"""One router's tables for one map. Building them touches nothing else, so it can run in a thread."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

from fcprouterd.netmap.model import Link, NetworkMap, Policy
from fcprouterd.protocol.maps.index import MapIndex
from fcprouterd.protocol.maps.match import Classifier
from fcprouterd.protocol.paths import Graph, Paths
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire.noise import KeyPair
from fcprouterd.protocol.wire.packet import Packet

NOBODY = -1
MAX_POLICY_GRAPHS = 256
_NO_FAILURES: frozenset[int] = frozenset()


class Tables:
    def __init__(
        self,
        netmap: NetworkMap,
        keys: Sequence[KeyPair],
        settings: Settings,
        *,
        router: int | None = None,
        lazy: bool = False,
    ) -> None:
        """The router finds itself by its key; a simulation without keys names `router` instead.

        `lazy` leaves backups and prefix tables to the first packet that needs them.
        """
        self.netmap = netmap
        self.index = MapIndex.of(netmap)
        self.name = self.index.name
        self.key = next((key for key in keys if key.public in self.index.keys), None)
        if router is None and self.key:
            router = self.index.keys[self.key.public].id
        self.id = NOBODY if router is None else router
        self.me = netmap.router_by_id.get(self.id)
        self.source_routed = netmap.mode == "source-routed"
        self._settings = settings
        self._constrained: dict[Hashable, Paths] = {}
        self._paths = self._paths_on(Graph.of(netmap), settings.backups) if self.me else None
        self.classifier = Classifier(netmap, self.id)
        if not lazy and self._paths:
            _ = self.index.prefixes, self.own_links, netmap.router_by_name, netmap.link_by_id
            self._paths.precompute()

    @property
    def paths(self) -> Paths:
        assert self._paths, "a router that is not in the map has no paths"
        return self._paths

    @cached_property
    def own_links(self) -> list[Link]:
        return [link for link in self.netmap.links if self.id in link.ends]

    def serves(self, node: int) -> bool:
        """Whether packets for this node may leave the network here."""
        shared = self.index.shared.get(node)
        return node == self.id or (shared is not None and any(v.router == self.id for v in shared.exits))

    def route(
        self, packet: Packet, payer: Hashable, now: float, shunned: frozenset[int] = _NO_FAILURES
    ) -> tuple[int, ...] | None:
        """ComputePath(M - pkt.failed_links): to the egress, or to the next waypoint of a policy."""
        failures = packet.failed + packet.suspect
        failed = shunned.union(failures) if failures else shunned
        if not packet.policy:
            return self.paths.route(packet.egress, failed, packet.flow, payer, now)
        policy = self.index.policies[packet.policy]
        target = policy.via[packet.stage] if packet.stage < len(policy.via) else packet.egress
        return self.paths_under(policy).route(target, failed, packet.flow, payer, now)

    def avoided_links(self, policy: Policy) -> frozenset[int]:
        routers = set(policy.avoid_routers)
        touching = [link.id for link in self.netmap.links if not routers.isdisjoint(link.ends)]
        return frozenset((*policy.avoid_links, *touching))

    def paths_under(self, policy: Policy) -> Paths:
        constraints = policy.avoid_routers, policy.avoid_links, policy.minimize
        if constraints == ((), (), "cost"):
            return self.paths
        paths = self._constrained.get(constraints)
        if paths is None:
            if len(self._constrained) >= MAX_POLICY_GRAPHS:
                del self._constrained[next(iter(self._constrained))]
            graph = Graph(self.netmap, without=self.avoided_links(policy), metric=policy.minimize)
            paths = self._constrained[constraints] = self._paths_on(graph, backups=False)
        return paths

    def _paths_on(self, graph: Graph, backups: bool) -> Paths:
        settings = self._settings
        return Paths(
            graph, self.id, budget=settings.computation_budget, backups=backups, cache=settings.cache
        )
