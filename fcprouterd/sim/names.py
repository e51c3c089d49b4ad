"""Routers, links, exits and policies, as a user names them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches

from fcprouterd import topology
from fcprouterd.netmap.addresses import canonical_prefix, is_address, span
from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.errors import FcpError, quote, suggest
from fcprouterd.netmap.model import NetworkMap, Policy
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.spellings import Spellings
from fcprouterd.protocol.maps.index import MapIndex


def _canonical(prefix: str) -> str:
    try:
        return canonical_prefix(prefix)
    except ValueError as error:
        raise FcpError(str(error)) from None


class Names:
    """Routers and hosts answer to their `Spellings`."""

    def __init__(
        self, netmap: NetworkMap, labels: Mapping[str, str | None], hosts: Mapping[str, str]
    ) -> None:
        """`labels` is by router, and `hosts` gives each host's router."""
        self._hosts = hosts
        self._netmap = netmap
        self._spellings = Spellings({router.name: labels.get(router.name) for router in netmap.routers})
        self._nodes = Spellings({**labels, **dict.fromkeys(hosts)})
        self._links_at: dict[int, list[int]] = {router.id: [] for router in netmap.routers}
        for link in netmap.links:
            for end in link.ends:
                self._links_at[end].append(link.id)

    def router(self, name: str) -> int:
        by_name = self._netmap.router_by_name
        found = self._spellings.fitting(name)
        if len(found) == 1:
            return by_name[found[0]].id
        near = sorted(found)[:5] or get_close_matches(name.casefold()[:100], by_name)
        cure = f"did you mean {' or '.join(near)}?" if near else "`fcplab import` lists the routers"
        raise FcpError(f"no router is named {name[:100]!r}; {cure}")

    def source(self, name: str) -> int:
        """A router, or the one that a host is behind."""
        return self.router(self._hosts.get(self._nodes.get(name) or "", name))

    def node(self, name: str) -> int:
        """A router or a shared prefix: by its name, or by an address or prefix that it holds."""
        if not self._is_prefix(name):
            return self.source(name)
        first, last = span(_canonical(name))
        held = ((*span(known.prefix), known.node) for known in MapIndex.of(self._netmap).destinations)
        around = [(high - low, node) for low, high, node in held if low <= first and last <= high]
        if not around:
            raise FcpError(f"no router or exit of this network leads to {name}")
        return min(around)[1]

    def _is_prefix(self, text: str) -> bool:
        """An imported router's label may be an address."""
        return is_address(text.partition("/")[0]) and not self._spellings.fitting(text)

    def exits(self, router: str) -> list[int]:
        near = self.router(router)
        return [virtual.id for s in self._netmap.shared for virtual in s.exits if virtual.router == near]

    def links_or_exit(self, a: str, b: str) -> list[int]:
        """The links between two routers, or the virtual link between a router and a shared prefix."""
        if self._is_prefix(a):
            a, b = b, a
        if not self._is_prefix(b):
            return self.links_between(a, b)
        index = MapIndex.of(self._netmap)
        own = {index.link_names(virtual)[1]: virtual for virtual in self.exits(a)}
        if _canonical(b) not in own:
            raise FcpError(f"{a} is no exit to {b}; it is an exit to: {', '.join(own) or 'nothing'}")
        return [own[_canonical(b)]]

    def policy(self, name: str) -> Policy:
        known = {policy.name: policy for policy in self._netmap.policies}
        if name not in known:
            cure = suggest(name, known) or f"; this network has: {', '.join(list(known)[:10]) or 'none'}"
            raise FcpError(f"no policy is named {quote(name)}{cure}")
        return known[name]

    def matched(self, policy: Policy) -> tuple[list[int], list[int]]:
        """The routers at which the policy's packets can enter, and the nodes that they can go to."""
        match, shared = policy.match, MapIndex.of(self._netmap).shared
        sources = list(match.from_routers)
        for node in self._holders(match.from_prefixes):
            sources += [virtual.router for virtual in shared[node].exits] if node in shared else [node]
        targets = [*match.to_routers, *self._holders(match.to_prefixes)]
        return (
            sources if match.from_routers or match.from_prefixes else list(self._links_at),
            targets if match.to_routers or match.to_prefixes else [*self._links_at, *shared],
        )

    def _holders(self, prefixes: tuple[str, ...]) -> Iterator[int]:
        """The nodes to which longest-prefix match gives some address of these."""
        for prefix in prefixes:
            first, last = span(prefix)
            with suppress(FcpError):
                yield self.node(prefix)
            for inner in MapIndex.of(self._netmap).destinations:
                low, high = span(inner.prefix)
                if first <= low and high <= last:
                    yield inner.node

    def links_at(self, name: str) -> list[int]:
        return self._links_at[self.router(name)]

    def links_between(self, a: str, b: str, ordinal: int | None = None) -> list[int]:
        """Every parallel link, unless `ordinal` names one."""
        near, far, netmap = self.router(a), self.router(b), self._netmap
        links = [netmap.link_by_id[link] for link in self._links_at[near]]
        between = [link for link in links if link.other(near) == far]
        if not between:
            neighbours = sorted({netmap.router_by_id[link.other(near)].name for link in links})
            listed = ", ".join(neighbours[:10]) + ", ..." * (len(neighbours) > 10)
            raise FcpError(f"no link joins {a} and {b}; the neighbours of {a} are: {listed or 'none'}")
        found = [link.id for link in between if ordinal in (None, link.ordinal)]
        if not found:
            ordinals = ", ".join(str(link.ordinal) for link in between)
            raise FcpError(f"no link between {a} and {b} has ordinal {ordinal}; theirs are: {ordinals}")
        return found


def load_named(spec: str) -> tuple[NetworkMap, Names]:
    """The map of any topology that `fcplab` takes."""
    return named(topology.load(spec))


def named(network: Network) -> tuple[NetworkMap, Names]:
    netmap = draft_map(network)
    labels = {name: router.label for name, router in network.routers.items()}
    hosts = {host: name for name, router in network.routers.items() for host in router.hosts}
    return netmap, Names(netmap, labels, hosts)
