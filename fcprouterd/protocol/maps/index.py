"""Look-ups on one map that are the same for every router."""

from __future__ import annotations

from functools import cached_property

from msgspec import Struct

from fcprouterd.netmap.model import NetworkMap, Policy, tag_of
from fcprouterd.protocol.maps.prefixes import PrefixTable
from fcprouterd.protocol.wire.packet import map_name


class Destination(Struct, frozen=True, gc=False):
    prefix: str
    node: int  # a router or a shared prefix


class MapIndex:
    def __init__(self, netmap: NetworkMap) -> None:
        self.netmap = netmap
        self.name = map_name(netmap.revision, netmap.digest)
        self.shared = {shared.id: shared for shared in netmap.shared}
        self.keys = {router.key: router for router in netmap.routers}
        self.node_tags = {router.id: router.tag for router in netmap.routers}
        self.link_tags = {link.id: netmap.link_tag(link) for link in netmap.links}
        self._exit_names: dict[int, tuple[str, str]] = {}
        for shared in netmap.shared:
            self.node_tags[shared.id] = shared.tag
            for virtual in shared.exits:
                self.link_tags[virtual.id] = netmap.exit_tag(shared, virtual)
                self._exit_names[virtual.id] = netmap.router_by_id[virtual.router].name, shared.prefix
        self.node_ids = {tag: node for node, tag in self.node_tags.items()}
        self.link_ids = {tag: link for link, tag in self.link_tags.items()}
        self.fingerprints = {policy.name: self._fingerprint(policy) for policy in netmap.policies}
        self.policies = {self.fingerprints[policy.name]: policy for policy in netmap.policies}

    @staticmethod
    def of(netmap: NetworkMap) -> MapIndex:
        """The index lives with its map, so simulated routers share one."""
        if "index" not in netmap.__dict__:
            netmap.__dict__["index"] = MapIndex(netmap)
        index: MapIndex = netmap.__dict__["index"]
        return index

    @cached_property
    def destinations(self) -> list[Destination]:
        owned = [
            Destination(prefix, router.id)
            for router in self.netmap.routers
            for prefix in (
                router.address and f"{router.address}/32",
                router.address6 and f"{router.address6}/128",
                *router.prefixes,
            )
            if prefix
        ]
        return owned + [Destination(shared.prefix, shared.id) for shared in self.netmap.shared]

    @cached_property
    def prefixes(self) -> PrefixTable[Destination]:
        return PrefixTable((destination.prefix, destination) for destination in self.destinations)

    def node_name(self, node: int) -> str:
        return self.shared[node].prefix if node in self.shared else self.netmap.router_by_id[node].name

    def link_names(self, link: int) -> tuple[str, str]:
        """A virtual link is named by its router and its prefix."""
        return self._exit_names.get(link) or self.netmap.link_names(self.netmap.link_by_id[link])

    def visited(self, start: int, route: tuple[int, ...]) -> list[int]:
        """The routers on a route, `start` first."""
        routers = [start]
        for link in route:
            if link not in self._exit_names:
                routers.append(self.netmap.link_by_id[link].other(routers[-1]))
        return routers

    def hops(self, route: tuple[int, ...]) -> int:
        """A virtual link is no hop."""
        return len(route) - bool(route and route[-1] in self._exit_names)

    def _fingerprint(self, policy: Policy) -> bytes:
        """Equal under two maps exactly when the policy asks the same of a path."""
        avoided = [self.node_tags[router] for router in policy.avoid_routers]
        avoided += [self.link_tags[link] for link in policy.avoid_links]
        via = b"".join(self.node_tags[router] for router in policy.via)
        fallback = "fallback" if policy.fallback else "strict"
        avoid = b"".join(sorted(avoided))
        return tag_of("policy", policy.name, avoid.hex(), via.hex(), policy.minimize, fallback)
