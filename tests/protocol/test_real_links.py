"""Zero loss, on networks whose links, loads and faults are drawn from the real world's range."""

import itertools
import math
import random
from functools import partial

import networkx as nx
import pytest
from hypothesis import assume, example, given

from fcprouterd.sim.network import VirtualNetwork
from tests.protocol.rig import Stream, counted, drops, graph_of, random_edges, seeds, slow
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")

FRAMING = 100  # what the tunnel adds to a UDP payload


def spread(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class Drawn:
    """All links carry at least `rate`, so that a way round has room for what the direct way did."""

    def __init__(self, seed, spare=1.0):
        self.rng = rng = random.Random(seed)
        mode = rng.choice(("hop-by-hop", "source-routed"))
        self.netmap = map_of(random_edges(rng, most=6, spare=spare), mode=mode)
        self.net = net = VirtualNetwork(self.netmap, seed=seed)
        self.size = rng.choice((40, 1332))
        self.rate = spread(rng, 300, 1500) * (self.size + FRAMING) * 8 + 400e3  # and room for reports
        longest = rng.choice((0.002, 0.03, 0.3))
        for spec in self.netmap.links:
            delay = spread(rng, 0.0001, longest) if rng.random() < 0.7 else longest
            net.link_set(
                *self.netmap.link_names(spec),
                delay=delay,
                jitter=rng.choice((0, 0, min(delay / 2, 0.015))),
                loss=rng.choice((0, 0, spread(rng, 0.001, 0.03))),
                rate=rng.choice((self.rate, self.rate, 3 * self.rate, None)),
                queue=spread(rng, 0.01, 0.2),
            )
        net.settle()
        net.run(2 + 4 * longest)

    def stream(self, source, target, seconds, share=1.0):
        load = self.rng.choice((0.7, self.rng.uniform(0.05, 0.7))) * share
        rate = load * (self.rate - 400e3) / 8 / (self.size + FRAMING)
        return Stream(
            self.net, source, target, seconds, rate, self.size, batch=self.rng.choice((1, 1, 4, 16))
        )

    def assert_whole(self, streams):
        self.net.run(max(stream.end for stream in streams) - self.net.now)
        self.net.run_until(lambda: not any(stream.lost for stream in streams), limit=20, step=1)
        self.net.run(3)
        for stream in streams:
            stream.assert_whole()
        assert not {"congestion", "resend_limit"} & set(drops(self.net))
        assert counted(self.net, "hold_overflow") == 0


def schedule(net, netmap, rng, seconds):
    """Faults and repairs at random, on links and routers that the two ends can do without all at once."""
    source, target = rng.sample(sorted(netmap.router_by_name), 2)
    safe = nx.Graph(graph_of(netmap))
    spared = nx.shortest_path(safe, source, target, weight=lambda *_: rng.random())
    safe = nx.path_graph(spared)
    links = sorted({ends for ends in map(netmap.link_names, netmap.links) if not safe.has_edge(*ends)})
    routers = sorted(set(netmap.router_by_name) - set(spared))
    for _ in range(rng.randint(1, 8)):
        when = net.now + rng.uniform(0, seconds)
        until = when + (spread(rng, 0.001, 2) if rng.random() < 0.85 else 100)
        if routers and rng.random() < 0.25:
            name = rng.choice(routers)
            # Only one router may crash, or both holders of a packet could.
            ways = [(net.freeze, net.thaw), (net.stop, net.start)]
            halt, resume = rng.choice(ways + [(net.kill, net.start)] * (name == routers[0]))
            net.at(when, partial(halt, name))
            net.at(min(until, when + 2), partial(resume, name))
        elif links:
            ends = rng.sample(rng.choice(links), 2)
            cuts = (net.link_down, net.link_blackhole, partial(net.link_blackhole, one_way=True))
            net.at(when, partial(rng.choice(cuts), *ends))
            net.at(until, partial(net.link_up, *ends))
    return source, target


@slow
@given(seeds)
@example(2112)  # a paced link loses carrier while a hello is due
def test_random_fault_schedules(seed):
    drawn = Drawn(seed)
    source, target = schedule(drawn.net, drawn.netmap, drawn.rng, 1.5)
    # A packet that turns back shares a link with the other direction.
    drawn.assert_whole([drawn.stream(source, target, 2.5, 0.9), drawn.stream(target, source, 2.5, 0.1)])


@slow
@given(seeds)
def test_any_one_transit_router_may_crash(seed):
    drawn = Drawn(seed, spare=1.5)
    net, rng = drawn.net, drawn.rng
    victim, rest = rng.choice(sorted(net.hosts)), graph_of(drawn.netmap)
    rest.remove_node(victim)
    pairs = [ends for ends in itertools.permutations(rest, 2) if nx.has_path(rest, *ends)]
    assume(pairs)
    crossing = [ends for ends in pairs if victim in net.trace(*ends)["path"]] or pairs
    chosen = rng.sample(crossing, min(2, len(crossing)))
    streams = [drawn.stream(*ends, 2, 1 / len(chosen)) for ends in chosen]
    net.run(rng.uniform(0, 1.5))
    net.kill(victim)
    net.run(spread(rng, 0.001, 2))
    net.start(victim)
    drawn.assert_whole(streams)
