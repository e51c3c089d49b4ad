"""Failures that last, with each release's routers beside the checkout's on one virtual clock."""

import importlib
import random
import sys
from collections import Counter
from functools import partial

import pytest
from hypothesis import given, settings
from msgspec.structs import replace

from fcprouterd.protocol import outputs
from fcprouterd.sim.network import VirtualNetwork
from tests.protocol.failures import KITE, SERVER, as_published, errors, hops_since, hubs, sent_since
from tests.protocol.rig import Stream, counted, drops, seeds, slow, warmed
from tests.protocol.test_lasting_lemmas import Broken
from tests.released import RELEASES, build
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")


def _take_modules():
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "fcprouterd"}


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    """Its `sim.network`, which holds all that it takes to make one of its routers."""
    tree, own = str(build(request.param)), _take_modules()
    sys.path.insert(0, tree)
    try:
        module = importlib.import_module("fcprouterd.sim.network")
        trace = importlib.import_module("fcprouterd.protocol.trace")
        trace.decode(trace.encode(trace.Trace(0, [])))  # msgspec finds the types by module name, at first use
    finally:
        sys.path.remove(tree)
        _take_modules()
        sys.modules.update(own)
    assert module.__file__.startswith(tree)
    return module


class Mixed(VirtualNetwork):
    def __init__(self, netmap, release, released, seed=0):
        self._release, self._released = release, released
        super().__init__(netmap, seed=seed)
        warmed(self)

    def start(self, name):
        if name not in self._released:
            return super().start(name)
        old, host = self._release, self.hosts[name]
        keys, chosen = [old.key_of(name)], old.Settings()
        router = host.router = old.Router(keys, chosen, self.now, self.random.randbytes)
        take, learn = router.take, router.learn
        router.take = lambda _: [getattr(outputs, type(output).__name__)(*output) for output in take()]
        # A map carries the indexes that were built from it, so each version needs a copy of its own.
        router.learn = lambda _, now: learn(old.Tables(replace(host.netmap), keys, chosen, lazy=True), now)
        return self._call(name, partial(self._learn, name))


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
