"""Networks for failures that last, and the ways that packets take through them."""

from collections import defaultdict

import networkx as nx
from msgspec.structs import replace

from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.model import NO_NOTICES, Link, NetworkMap, Router, SharedPrefix, VirtualLink
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.network import VirtualNetwork, key_of
from fcprouterd.topology import load
from tests.protocol.rig import graph_of, protocol_of, warmed

OUTSIDE, SERVER = "198.51.100.0/24", "198.51.100.7"
# A packet from a that finds c-d dead has gone two hops for nothing: a-x-d is the best way left.
KITE = [("a", "b", 1), ("b", "c", 1), ("c", "d", 1), ("a", "x", 2), ("x", "d", 2)]


def as_published(netmap):
    return replace(netmap, extensions=(NO_NOTICES,))


def public_map(name):
    network = load(name, note=lambda _: None)
    return draft_map(network, {router: key_of(router).public for router in network.routers})


def with_exits(netmap, **costs):
    exits = tuple(
        VirtualLink(5000 + n, netmap.router_by_name[name].id, cost)
        for n, (name, cost) in enumerate(costs.items())
    )
    return replace(netmap, shared=(SharedPrefix(5000, OUTSIDE, exits),))


def hubs(spokes):
    """Every spoke is joined to h1 and h2. Both are exits, and h1 is the one preferred."""
    names = ["h1", "h2", *(f"s{n}" for n in range(spokes))]
    routers = [
        Router(n, name, key_of(name).public, f"10.0.{n >> 8}.{n & 255}") for n, name in enumerate(names, 1)
    ]
    ends = [(1, 2), *((spoke.id, hub) for spoke in routers[2:] for hub in (1, 2))]
    links = tuple(Link(n, pair, (1, 1)) for n, pair in enumerate(ends, 1))
    return with_exits(NetworkMap("test", 1, tuple(routers), links), h1=10, h2=20)


def running(netmap, delay=None, settings=None, **options):
    net = VirtualNetwork(netmap, settings, **options)
    if delay:
        for each in net.wires.values():
            for direction in each.leaving.values():
                direction.delay = delay
    return warmed(net)


def crossings(net):
    """Packets of every kind that the running routers have put on links."""
    return sum(link.sent for host in net.hosts.values() if host.router for link in host.router.links.values())


def errors(stream):
    """The ICMP errors about a stream."""
    return [a for a in stream.net.delivered if a.frame.endswith(stream.mark) and protocol_of(a.frame) == 1]


def sent_since(stream, when):
    """The numbers of a stream's packets from this time on."""
    return [number for number in range(stream.count) if stream.start + number / stream.rate >= when]


def hops_since(stream, when):
    """By the TTL, so with shortcuts in use."""
    late = set(sent_since(stream, when))
    return {65 - a.frame[18] for a, n in zip(stream.arrivals, stream.numbers, strict=True) if n in late}


def best_cost(netmap, dead_links, source, target):
    graph = graph_of(netmap, dead_links)
    return nx.dijkstra_path_length(graph, source, target) if nx.has_path(graph, source, target) else None


class Ways:
    """Taps every router, which turns shortcuts off."""

    def __init__(self, net):
        self._hops = defaultdict(list)
        self.carriers = set()  # the routers that have sent or taken a packet of any kind
        for name, host in net.hosts.items():
            if host.router:
                host.router.tap = self._tap(name, host.netmap)

    def _tap(self, name, netmap):
        costs = {
            netmap.link_tag(link): link.costs[netmap.link_names(link).index(name)]
            for link in netmap.links
            if name in netmap.link_names(link)
        }

        def record(way, link, data):
            self.carriers.add(name)
            if way == "out" and data[0] == wire.IP:
                self._hops[data[-12:]].append((link.name, costs[link.tag]))

        return record

    def routers(self, stream, number):
        """Those after the ingress."""
        return [name for name, _ in self._hops[number.to_bytes(4) + stream.mark]]

    def cost(self, stream, number):
        return sum(cost for _, cost in self._hops[number.to_bytes(4) + stream.mark])
