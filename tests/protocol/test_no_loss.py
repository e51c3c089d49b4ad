"""Hold and resend: what fails, and nothing is lost or repeated."""

from functools import partial

import pytest

from fcprouterd.protocol.settings import Settings
from fcprouterd.sim.network import VirtualNetwork
from tests.protocol.rig import (
    LADDER,
    Stream,
    counted,
    link,
    started,
    warmed,
)
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")

FAULTS = {
    "carrier cut": lambda net: net.link_down("b", "c"),
    "silent cut": lambda net: net.link_blackhole("b", "c"),
    "forward cut": lambda net: net.link_blackhole("b", "c", one_way=True),
    "backward cut": lambda net: net.link_blackhole("c", "b", one_way=True),
    "three silent cuts": lambda net: [net.link_blackhole(*ends) for ends in ("ab", "bc", "by")],
    "stop": lambda net: net.stop("b"),
    "kill": lambda net: net.kill("b"),
    "freeze": lambda net: net.freeze("b"),
    "quick restart": lambda net: (net.kill("b"), net.at(net.now + 0.002, partial(net.start, "b"))),
    "freeze and thaw": lambda net: (net.freeze("b"), net.at(net.now + 0.4, partial(net.thaw, "b"))),
    "outage too short to see": lambda net: (
        net.link_blackhole("b", "c"),
        net.at(net.now + 0.005, partial(net.link_up, "b", "c")),
    ),
}


def delayed(delay, edges=LADDER, **options):
    net = VirtualNetwork(map_of(edges), **options)
    for a, b, *_ in edges:
        net.link_set(a, b, delay=delay)
    return warmed(net)


@pytest.mark.parametrize("delay", [0.0002, 0.01])
@pytest.mark.parametrize("fault", FAULTS)
def test_one_fault_under_a_stream(fault, delay):
    net = delayed(delay)
    streams = [Stream(net, "a", "c", 0.8, 1000), Stream(net, "c", "a", 0.8, 100, size=1300, family=6)]
    net.run(0.2004)
    FAULTS[fault](net)
    for stream in streams:
        stream.finish(1).assert_whole()


def test_without_holding_a_silent_cut_does_lose():
    net = started(settings=Settings(hold=False))
    stream = Stream(net, "a", "c", 0.6, 1000)
    net.run(0.2)
    net.link_blackhole("b", "c")
    assert 50 < stream.finish(1).lost <= 200


def test_traffic_finds_a_silent_cut_well_before_hellos_do():
    net = started()
    stream = Stream(net, "a", "c", 0.5, 1000)
    net.run(0.2)
    net.link_blackhole("b", "c")
    assert stream.finish(1).longest_gap < 0.03


def test_the_last_packet_before_a_pause_is_not_forgotten():
    net = started()
    net.link_blackhole("b", "c")
    stream = Stream(net, "a", "c", 0.001, 1000)
    net.run(0.001)
    net.link_up("b", "c")
    stream.finish().assert_whole()


@pytest.mark.parametrize("cut", ["link_down", "link_blackhole"])
def test_a_flapping_link_loses_nothing_and_is_held_down(cut):
    net = started()
    stream = Stream(net, "a", "c", 4, 500)
    for _ in range(20):
        getattr(net, cut)("b", "c")
        net.run(0.1)
        net.link_up("b", "c")
        net.run(0.1)
    if cut == "link_down":
        assert link(net, "b", "c").state == "held-down"
    stream.finish(6).assert_whole()
    assert net.trace("a", "c")["path"] == ["a", "b", "c"]


def test_a_held_down_link_is_taken_before_a_silent_one():
    net = started([("a", "c", 1), ("a", "b", 1), ("b", "c", 1)])
    for step in (net.link_down, net.link_up) * 6:
        step("a", "b")
        net.run(0.05)
    stream = Stream(net, "a", "c", 1.5)
    net.run(0.1)
    net.link_blackhole("a", "c")
    net.run(1)
    assert link(net, "a", "b").state == "held-down"
    stream.finish().assert_whole()
    assert stream.longest_gap < 0.2


@pytest.mark.parametrize("outage", [0.03, 0.2, 0.8])
def test_packets_wait_out_a_short_silence_of_the_only_link(outage):
    net = started([("a", "b"), ("b", "c")])
    stream = Stream(net, "a", "c", 1.2, 1000)
    net.run(0.1)
    net.link_blackhole("b", "c")
    net.run(outage)
    net.link_up("b", "c")
    stream.finish().assert_whole()


def test_a_rolling_restart_loses_no_transit_traffic():
    net = delayed(0.003)
    stream = Stream(net, "a", "c", 3, 500)
    for name in "bxy":
        net.run(0.3)
        net.stop(name)
        assert net.run_until(lambda name=name: net.hosts[name].router is None, limit=0.2)
        net.start(name)
        net.settle()
    stream.finish().assert_whole()


def test_a_stopping_router_hands_on_what_it_holds():
    net = started()
    net.link_blackhole("b", "c")
    stream = Stream(net, "a", "c", 0.3, 1000)
    net.run(0.008)
    assert link(net, "b", "c").link.sender.buffer.packets
    net.stop("b")
    stream.finish().assert_whole()


@pytest.mark.parametrize(("loss", "delay", "jitter"), [(0.01, 0.0002, 0), (0.01, 0.1, 0), (0, 0.02, 0.01)])
def test_a_poor_link_stays_up_and_loses_nothing(loss, delay, jitter):
    net = delayed(delay, [("a", "b")])
    net.link_set("a", "b", loss=loss, jitter=jitter)
    Stream(net, "a", "b", 8, 500).finish(20).assert_whole()
    assert counted(net, "link_failures") == 0
    assert bool(counted(net, "resent")) >= bool(loss)


@pytest.mark.parametrize("outage", [0.03, 0.5])
def test_an_outage_is_not_taken_for_congestion_when_the_round_trip_has_grown(outage):
    """As it does when the routers are short of processor time."""
    net = started([("a", "b")])
    net.link_set("a", "b", delay=0.05)
    stream = Stream(net, "a", "b", 2, size=1000)
    net.run(1)
    net.link_blackhole("a", "b", one_way=True)
    net.run(outage)
    net.link_up("a", "b")
    stream.finish().assert_whole()


def test_random_loss_of_a_trickle_is_repaired_although_the_round_trip_has_grown():
    net = started([("a", "b")])
    net.link_set("a", "b", delay=0.008, jitter=0.002, loss=0.01)
    Stream(net, "a", "b", 3, 300).finish().assert_whole()
    assert counted(net, "resent") > 0


def test_an_idle_link_carries_hellos_only():
    net = started([("a", "b")])
    way = next(iter(net.wires.values())).leaving["a"]
    before = way.datagrams
    net.run(10)
    assert way.datagrams - before <= 201
