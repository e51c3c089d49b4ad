"""Failures that last, with each release's routers beside the checkout's on one virtual clock."""

# ruff: noqa: F811

import random
from collections import Counter
from functools import partial

import pytest
from hypothesis import given, settings
from msgspec.structs import replace

from tests.protocol.failures import KITE, SERVER, as_published, errors, hops_since, hubs, sent_since
from tests.protocol.mixed import Mixed, release  # noqa: F401
from tests.protocol.rig import Stream, counted, drops, seeds, slow
from tests.protocol.test_lasting_lemmas import Broken
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")


@settings(slow, max_examples=max(1, slow.max_examples // 3))
@given(seeds)
def test_no_packet_is_lost_or_goes_further_than_without_notices(release, seed):
    broken, rng = Broken(seed), random.Random(seed)
    released = {name for name in sorted(broken.net.hosts) if rng.random() < 0.4}
    costs = {}
    for variant in (replace, as_published):
        net = broken.net = Mixed(variant(broken.netmap), release, released, seed)
        broken.set_cuts(up=False)
        stream, costs[variant] = Stream(net, *broken.ends, 0.7, 20), Counter()
        for name in net.hosts:
            net[name].tap = partial(_add_cost, costs[variant], broken.netmap, name)
        stream.finish(0.1).assert_whole()
        assert set(drops(net)) <= {"unknown_session"}
    assert max(costs[replace].values()) <= max(costs[as_published].values())


def _add_cost(costs, netmap, name, way, link, data):
    if way == "out" and data[0] == 1:
        spec = next(spec for spec in netmap.links if netmap.link_tag(spec) == link.tag)
        costs[data[-12:]] += spec.costs[netmap.link_names(spec).index(name)]


@pytest.mark.parametrize(("released", "hops"), [("bx", 2), ("a", 6), ("c", 6), ("d", 6)])
def test_the_best_path_takes_a_new_ingress_egress_and_finder(release, released, hops):
    net = Mixed(map_of(KITE), release, released)
    net.link_down("c", "d")
    stream = Stream(net, "a", "d", 0.6, 50).finish(0.1)
    stream.assert_whole()
    assert hops_since(stream, stream.start + 0.2) == {hops} and counted(net, "unknown_payload") == 0


def test_a_released_routers_no_path_is_believed(release):
    net = Mixed(map_of(KITE), release, "x")
    net.link_down("c", "d")
    net.link_down("x", "d")
    stream = Stream(net, "a", "d", 1, 50).finish(0.5)
    assert len(errors(stream)) == stream.count and net["a"].counters.drops["no_path"] > 45


def test_a_released_router_that_comes_back_is_reached_at_once(release):
    net = Mixed(map_of(KITE), release, "d")
    net.kill("d")
    stream = Stream(net, "a", "d", 3.5, 50)
    net.run(2.5)
    assert net["a"].switch.leases.held_bytes
    net.start("d")
    late = sent_since(stream, net.now)
    stream.finish(0.05)
    assert set(late) <= set(stream.numbers)


@pytest.mark.parametrize(("released", "hops"), [({"h2"}, 3), ({f"s{n}" for n in range(1, 12)}, 23)])
def test_released_routers_follow_a_guess_and_make_none(release, released, hops):
    """With 23 hops, a packet has tried every spoke."""
    net = Mixed(hubs(12), release, released)
    for name in net.hosts.keys() - {"h1"}:
        net.link_down(name, "h1")
    stream = Stream(net, "s0", None, 0.2, 50, to=SERVER).finish(0.1)
    stream.assert_whole()
    assert max(hops_since(stream, 0)) == hops
