"""Maps change under traffic."""

import random
from functools import partial

import pytest
from hypothesis import given
from msgspec.structs import replace

from fcprouterd.protocol.maps.held import MAX_MAPS
from fcprouterd.protocol.wire.packet import revision_of
from fcprouterd.sim.network import VirtualNetwork, key_of
from tests.protocol.rig import LADDER, Stream, counted, link, random_edges, seeds, slow, started, tap, warmed
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")

NAMES = list("abcxy")


def active(net):
    return {name: net[name].maps.active.netmap.revision for name in net.hosts}


def test_a_router_switches_on_its_timer_or_on_the_first_packet():
    net = started()
    net.publish(map_of(LADDER, 2), "a")
    net.run(0.5)
    net.publish(map_of(LADDER, 2))
    net.run(0.45)
    assert set(active(net).values()) == {1}
    Stream(net, "a", "c", 0.1).finish(0)
    assert active(net) == {"a": 2, "b": 2, "c": 2, "x": 1, "y": 1}
    net.run(1)
    assert set(active(net).values()) == {2}


def test_no_router_steps_back_or_hoards_maps():
    net = started()
    old = net["a"].maps.active
    for revision in range(2, 20):
        net.publish(map_of(LADDER, revision))
        assert len(net["a"].maps.held) <= MAX_MAPS
    net["a"].learn(old, net.now)
    net.run(5)
    assert [tables.netmap.revision for tables in net["a"].maps.held] == [18, 19]


def test_a_router_left_behind_is_crossed_by_demotion_and_then_by_source_route():
    net = started()
    arrived = tap(net, "c")
    stream = Stream(net, "a", "c", 10)
    for revision in (2, 3):
        net.publish(map_of(LADDER[::-1], revision), "acxy")
        net.run(4.5)
    stream.finish().assert_whole()
    assert counted(net, "demoted") and counted(net, "source_routed")
    assert revision_of(arrived[600].map) == 1 and arrived[-1].portable


def test_removing_a_link_in_use_loses_nothing():
    net = started()
    stream = Stream(net, "a", "c", 5)
    net.publish(map_of(LADDER[1:], 2))
    stream.finish().assert_whole()
    assert [link.name for link in net["a"].links.values()] == ["x"]


def test_a_new_router_takes_over_and_a_removed_one_is_shut_out():
    net = started()
    stream = Stream(net, "a", "c", 5)
    edges = [edge for edge in LADDER if "b" not in edge] + [("a", "z", 1), ("z", "c", 1)]
    netmap = map_of(edges, 2, [*NAMES, "z"])
    netmap = replace(netmap, routers=tuple(router for router in netmap.routers if router.name != "b"))
    net.publish(netmap, "acxyz")
    stream.finish().assert_whole()
    assert net.trace("a", "c")["path"] == list("azc")
    delivered = len(net.delivered)
    Stream(net, "b", "c", 0.1).finish()
    assert all(arrival.router == "b" for arrival in net.delivered[delivered:])
    assert link(net, "b", "c").state == "down"


def test_rotating_a_key_loses_nothing():
    net = started([("a", "b"), ("b", "c")])
    streams = [Stream(net, "a", "c", 6), Stream(net, "b", "a", 6), Stream(net, "c", "b", 6)]
    net.hosts["b"].keys.append(key_of("new"))
    netmap = map_of([("a", "b"), ("b", "c")], 2)
    a, b, c = netmap.routers
    netmap = replace(netmap, routers=(a, replace(b, key=key_of("new").public), c))
    for name in "abc":
        net.publish(netmap, name)
        net.run(0.1)
    for stream in streams:
        stream.finish().assert_whole()
    assert link(net, "a", "b").link.keying.current.keys.peer == key_of("new").public
    assert counted(net, "unverified") == 0


@slow
@given(seeds)
def test_rapid_revisions_that_arrive_late_and_out_of_order_lose_nothing(seed):
    rng = random.Random(seed)
    edges = random_edges(rng, most=6)
    net = warmed(VirtualNetwork(map_of(edges), seed=seed))
    names = sorted(net.hosts)
    tree, spare = edges[: len(names) - 1], edges[len(names) - 1 :]
    when, revision = net.now, 1
    for _ in range(10):
        when += rng.choice((0.005, 0.05, 0.5)) * rng.random()
        revision += rng.random() < 0.9 or revision == 1
        kept = tree + [edge for edge in spare if rng.random() < 0.8]
        netmap = map_of([(a, b, rng.randint(1, 9)) for a, b, _ in rng.sample(kept, len(kept))], revision)
        for name in names:
            net.at(when + rng.choice((0.01, 0.3)) * rng.random(), partial(net.publish, netmap, [name]))
    streams = [Stream(net, *rng.sample(names, 2), 3, 100) for _ in range(2)]
    net.run(7)
    for stream in streams:
        stream.assert_whole()
    assert len({net[name].maps.active.name for name in names}) == 1
    for name in names:
        used = [e.fields["revision"] for _, where, e in net.events if (where, e.kind) == (name, "map_active")]
        assert used == sorted(used)
