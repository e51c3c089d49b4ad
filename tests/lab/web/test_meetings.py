"""Where a probe met its failures, against the forwarding code's own account."""

from random import Random

import networkx as nx

from fcprouterd.lab.web.meetings import meetings
from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from fcprouterd.protocol.forwarding.steering import Forwarder
from fcprouterd.sim.whatif import WhatIf


def test_each_failure_is_put_where_the_router_added_it(monkeypatch):
    added, decide = [], Forwarder.decide

    def counting(forwarder, packet):
        before = len(packet.failed)
        try:
            return decide(forwarder, packet)
        finally:
            added.append(len(packet.failed) - before)

    monkeypatch.setattr(Forwarder, "decide", counting)
    passed_first = 0
    for seed in range(150):
        chance = Random(seed)
        pairs = nx.connected_watts_strogatz_graph(10, 4, 0.5, seed=seed).edges
        links = [LinkSpec((f"r{a}", f"r{b}"), tuple(chance.sample(range(1, 10**6), 2))) for a, b in pairs]
        network = Network("n", {f"r{n}": RouterSpec() for n in range(10)}, links)
        netmap = draft_map(network)
        added.clear()
        down = [link.id for link in chance.sample(netmap.links, 9)]
        [journey] = WhatIf(netmap, down).journeys(*(netmap.router_by_name[n].id for n in ("r0", "r5")))
        truth = [place for place, count in enumerate(added) for _ in range(count)]
        assert meetings(network, journey.path, "r5", journey.failed[::-1]) == truth[::-1], seed
        for place, ends in zip(truth, journey.failed, strict=True):
            passed_first += not set(ends).isdisjoint(journey.path[:place])
    assert passed_first > 10
