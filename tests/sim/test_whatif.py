"""What-if paths against networkx, and against whole routers with policies and exits."""

from itertools import pairwise, permutations
from random import Random

import pytest
from msgspec.structs import replace

from fcprouterd.netmap.model import Match, Policy, SharedPrefix, VirtualLink
from fcprouterd.protocol.paths import tree
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim import whatif
from fcprouterd.sim.network import VirtualNetwork, udp_frame
from fcprouterd.sim.whatif import WhatIf
from tests.sim.rig import distances, random_map, ring
from tests.support import map_of

EXIT = "192.0.2.0/24"


@pytest.mark.parametrize("seed", range(20))
def test_a_packet_arrives_exactly_when_a_path_is_left_and_carries_only_what_it_met(seed):
    rng = Random(seed)
    netmap = random_map(rng, most=12)
    down = {link.id for link in rng.sample(netmap.links, rng.randint(0, 4))}
    dead = [netmap.link_names(netmap.link_by_id[link]) for link in down]
    what_if, before, after = WhatIf(netmap, down), distances(netmap), distances(netmap, down)
    for source, to in permutations(before, 2):
        (journey,) = what_if.journeys(source, to, seed)
        assert journey.delivered == (to in after[source])
        assert all(ends in dead and not set(ends).isdisjoint(journey.path) for ends in journey.failed)
        if journey.delivered:
            assert journey.cost >= after[source][to]
            assert journey.failed or journey.cost == before[source][to]


def started(netmap, down):
    net = VirtualNetwork(netmap)
    net.settle()
    for link in down:
        net.set_carrier(netmap.link_tag(netmap.link_by_id[link]), False)
    return net


@pytest.mark.parametrize("seed", range(10))
def test_whole_routers_take_the_same_paths_with_and_without_a_policy(seed):
    rng = Random(seed)
    netmap = random_map(rng, most=7, spare=1.5)
    avoided, waypoint = rng.sample(list(netmap.router_by_id), 2)
    policy = Policy("p", Match(dscp=1), (avoided,), via=(waypoint,) * (seed % 2), fallback=seed % 3 == 0)
    netmap = replace(netmap, policies=(replace(policy, minimize=rng.choice(("cost", "delay"))),))
    down = [link.id for link in rng.sample(netmap.links, 3)]
    net, what_if = started(netmap, down), WhatIf(netmap, down)
    for source, to in permutations(netmap.routers, 2):
        for chosen in (None, *netmap.policies):
            (journey,) = what_if.journeys(source.id, to.id, 0, chosen)
            probe = net.trace(source.name, to.name, chosen and chosen.name)
            assert (probe["delivered"], probe["path"], probe["reason"]) == (
                journey.delivered,
                journey.path,
                journey.drop,
            )
            assert [tuple(ends) for ends in probe["failed"]] == journey.failed


def test_figure_2_11_reaches_the_second_exit_without_a_loop():
    shared = SharedPrefix(9, EXIT, (VirtualLink(20, 1), VirtualLink(21, 2)))
    netmap = map_of([("e1", "r1", 1), ("r1", "r2", 1), ("r2", "e2", 5)], shared=(shared,))

    def from_r2(*down):
        (journey,) = WhatIf(netmap, down).journeys(4, 9)
        return journey.delivered, " ".join(journey.path), journey.failed

    assert from_r2() == (True, "r2 r1 e1", [])
    assert from_r2(1) == (True, "r2 r1 r2 e2", [("e1", "r1")])
    assert from_r2(20) == (True, "r2 r1 e1 r1 r2 e2", [("e1", EXIT)])
    assert from_r2(20, 21) == (False, "r2 r1 e1 r1 r2 e2", [("e1", EXIT), ("e2", EXIT)])


def test_the_copies_of_a_duplicated_packet_cross_the_links_that_they_do_between_whole_routers():
    # The shortest path, a-b-c-d, is in no disjoint pair.
    edges = [("a", "b", 1), ("b", "c", 1), ("c", "d", 1), ("a", "c", 3), ("b", "d", 4)]
    netmap = map_of(edges, policies=(Policy("twice", duplicate=True),))
    journeys = WhatIf(netmap).journeys(1, 4, policy=netmap.policies[0])
    assert ["".join(journey.path) for journey in journeys] == ["acd", "abd"]
    net, crossed = started(netmap, ()), set()
    for name in "abcd":
        net[name].tap = lambda way, link, data, name=name: (
            way == "out" and wire.decode(data)[0].kind == wire.IP and crossed.add((name, link.name))
        )
    net.send("a", udp_frame("10.0.0.1", "10.0.0.4", b"twice"))
    net.run(0.1)
    assert crossed == {hop for journey in journeys for hop in pairwise(journey.path)}


def test_there_is_no_ttl():
    names = [f"r{n:03}" for n in range(300)]
    netmap = map_of([*pairwise(names), (names[-1], names[0])])
    (journey,) = WhatIf(netmap, [1]).journeys(1, 2)
    assert (journey.delivered, journey.cost) == (True, 299)


def test_only_the_source_and_the_routers_that_meet_a_failure_compute_a_tree(monkeypatch):
    monkeypatch.setattr(whatif, "TREE_NODES", 3 * 9)
    computed, dijkstra = [], tree.distances
    monkeypatch.setattr(
        tree, "distances", lambda graph, source: computed.append(source) or dijkstra(graph, source)
    )
    what_if = WhatIf(ring("abcdefghi"), [3])
    assert all(what_if.journeys(1, to)[0].delivered for to in range(2, 10))
    assert computed == [1, 3]
