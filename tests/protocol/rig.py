"""Random graphs, and numbered traffic on the virtual clock."""

from collections import Counter
from functools import partial
from itertools import pairwise

import networkx as nx
from hypothesis import Phase, settings
from hypothesis import strategies as st

from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.network import VirtualNetwork, udp_frame
from tests.support import map_of

# Every link of a-b-c has a way round it, and those ways share nothing.
LADDER = [("a", "b", 1), ("b", "c", 1), ("a", "x", 2), ("x", "y", 2), ("y", "c", 2), ("b", "y", 4)]

seeds = st.integers(0, 2**32)
# A failure prints the seed that replays it, and a smaller seed would be no simpler.
slow = settings(max_examples=settings().max_examples // 3, phases=[Phase.explicit, Phase.generate])


def random_edges(rng, most=10, spare=1.0, costs=(1, 1, 2, 3, 7)):
    """A connected multigraph: a random tree, and `spare` more links for each router."""
    names = [f"r{n:02}" for n in range(rng.randint(3, most))]
    pairs = [(name, rng.choice(names[:n])) for n, name in enumerate(names) if n]
    pairs += [tuple(rng.sample(names, 2)) for _ in range(int(spare * len(names)))]
    return [(a, b, (rng.choice(costs), rng.choice(costs))) for a, b in pairs]


def graph_of(netmap, without=()):
    """The map for networkx, by router name. Edge keys are link ids."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(netmap.router_by_name)
    for link in netmap.links:
        if link.id not in without:
            a, b = netmap.link_names(link)
            graph.add_edge(a, b, link.id, weight=link.costs[0])
            graph.add_edge(b, a, link.id, weight=link.costs[1])
    return graph


def started(edges=LADDER, settings=None, seed=0, **fields):
    """A network whose links are up and have measured their round trips."""
    return warmed(VirtualNetwork(map_of(edges, **fields), settings, seed=seed))


def warmed(net):
    net.settle()
    net.run(0.3)
    return net


def address(net, name, family=4):
    router = net.hosts[name].netmap.router_by_name[name]
    return router.address if family == 4 else router.address6


def counted(net, name):
    """A count or drop, summed over the running routers."""
    routers = [host.router for host in net.hosts.values() if host.router]
    return sum(r.counters.counts.get(name, 0) + r.counters.drops.get(name, 0) for r in routers)


def drops(net):
    total = Counter()
    for host in net.hosts.values():
        if host.router:
            total.update(host.router.counters.drops)
    return +total


def link(net, name, neighbour):
    return next(link for link in net[name].links.values() if link.name == neighbour)


def tap(net, name, direction="in"):
    """A list that fills with the packets that this router takes from its links, or sends on them."""
    seen = []
    net[name].tap = lambda way, _, data: seen.append(wire.decode(data)[0]) if way == direction else None
    return seen


class Stream:
    """Numbered UDP packets, all scheduled at once from the network's present time, `batch` together."""

    def __init__(
        self,
        net,
        source,
        target,
        seconds=1.0,
        rate=200,
        size=40,
        family=4,
        to=None,
        batch=1,
        flows=1,
        **fields,
    ):
        self.net, self.start, self.rate, self.batch = net, net.now, rate, batch
        self.count, self.end = int(seconds * rate), net.now + seconds
        self.mark = net.random.randbytes(8)
        ends = address(net, source, family), to or address(net, target, family)
        port = fields.pop("port", 9)
        heads = [udp_frame(*ends, bytes(size), port=port + n, **fields)[:-12] for n in range(flows)]
        frames = [heads[number % flows] + number.to_bytes(4) + self.mark for number in range(self.count)]
        for number in range(0, self.count, batch):
            net.at(net.now + number / rate, partial(net.send, source, *frames[number : number + batch]))

    def finish(self, linger=3.0):
        self.net.run(max(0, self.end - self.net.now) + linger)
        return self

    @property
    def delays(self):
        sent = (self.start + number // self.batch * self.batch / self.rate for number in self.numbers)
        return [arrival.time - time for arrival, time in zip(self.arrivals, sent, strict=True)]

    @property
    def arrivals(self):
        # An ICMP error ends with the packet that it quotes.
        return [a for a in self.net.delivered if a.frame.endswith(self.mark) and protocol_of(a.frame) == 17]

    @property
    def numbers(self):
        return [int.from_bytes(arrival.frame[-12:-8]) for arrival in self.arrivals]

    @property
    def lost(self):
        return self.count - len(set(self.numbers))

    @property
    def repeated(self):
        return len(self.numbers) - len(set(self.numbers))

    @property
    def longest_gap(self):
        times = [arrival.time for arrival in self.arrivals]
        return max(later - earlier for earlier, later in pairwise(times))

    def assert_whole(self):
        assert (self.lost, self.repeated) == (0, 0), (self.lost, self.repeated, self.count, drops(self.net))


def protocol_of(frame):
    return frame[19] if frame[10] >> 4 == 4 else frame[16]


def say(net, name, neighbour, packet):
    """Have a router put a packet of the test's making on one of its links."""
    link(net, name, neighbour).send(packet, True, net.now)
    net.send(name)


def packet_for(net, source, target, data=b"made up", **fields):
    tables = net[source].maps.active
    frame = udp_frame(address(net, source), address(net, target), data)
    return wire.Packet(tables.name, tables.id, tables.netmap.router_by_name[target].id, frame, **fields)


def record(net, sender):
    """A list that fills with the datagrams that this router sends."""
    seen = []

    def intercept(name, _, datagram):
        if name == sender:
            seen.append(datagram)
        return [datagram]

    net.intercept = intercept
    return seen
