"""Shortcuts are taken, and die with what they depended on. tests/native compares them with the long way."""

import pytest

from fcprouterd.protocol.forwarding import labels, shortcuts
from fcprouterd.protocol.forwarding.steering import Forwarder
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.network import udp_frame
from tests.protocol.rig import Stream, counted, link, started, tap
from tests.support import map_of

# From a to d: three cheap links, and a long way round.
BYPASSED = [("a", "b", 5), ("b", "c", 5), ("c", "d", 5), *[("a", "d", 1)] * 3]


@pytest.fixture
def decisions(monkeypatch):
    made, decide = [], Forwarder.decide
    monkeypatch.setattr(Forwarder, "decide", lambda *arguments: made.append(1) or decide(*arguments))
    return made


@pytest.mark.parametrize("failures", [False, True])
def test_a_flow_is_routed_a_few_times_not_for_each_packet(decisions, failures):
    net = started(BYPASSED)
    if failures:
        net.link_down("a", "d")
    Stream(net, "a", "d", rate=500).finish(0.1).assert_whole()
    assert 0 < len(decisions) < 40
    assert counted(net, "detoured") == 3 * 500 * failures


def test_a_label_is_not_relied_on_past_its_lifetime():
    def datagram_sizes(**settings):
        net, sizes = started(BYPASSED, Settings(hello_interval=0.5, **settings)), []
        net.link_down("a", "d")
        net.intercept = lambda name, tag, datagram: sizes.append(len(datagram)) or [datagram]
        Stream(net, "a", "d", seconds=labels.LIFETIME + 2, rate=10).finish(0.1).assert_whole()
        return sizes

    assert datagram_sizes() == datagram_sizes(shortcuts=False)


@pytest.mark.parametrize("meaning", ["redefined", "lapsed"])
def test_a_label_from_the_neighbour_keeps_no_shortcut_alive(meaning):
    net = started([("a", "b"), ("b", "c"), ("b", "c", 2)], Settings(hello_interval=2.0))
    out = link(net, "a", "b")

    def send(failed, define):
        packet = wire.Packet(
            net["a"].maps.active.name, 1, 3, udp_frame("10.0.0.1", "10.0.0.3", b"x"), failed=failed
        )
        header = wire.encode_header(packet, 7, define)
        out.link.sender.offer(shortcuts.parcel_of(header, packet.payload, 0, packet), net.now)
        net.send("a")
        net.run(0.01)

    for define in (True, False, False):
        send((50, 51), define)
    if meaning == "redefined":
        send((50, 2), True)
    else:
        net.run(labels.KEPT_FOR)
    send((), False)
    sent = [neighbour.sent for neighbour in net["b"].links.values() if neighbour.name == "c"]
    assert (sent, counted(net, "unknown_label")) == (([3, 2], 0) if meaning == "redefined" else ([3, 0], 1))


def test_a_tap_sees_a_flow_that_had_a_shortcut():
    net = started()
    Stream(net, "a", "c", seconds=0.1).finish(0.1)
    seen = tap(net, "b")
    assert Stream(net, "a", "c", seconds=0.1).finish(0.1).count == len(seen)


def test_a_new_map_moves_a_flow_that_had_a_shortcut():
    net = started([("a", "b", 1), ("a", "b", 2)])
    Stream(net, "a", "b", seconds=0.1).finish(0.1)
    net.publish(map_of([("a", "b", 3), ("a", "b", 2)], revision=2))
    net.run(2)
    Stream(net, "a", "b", seconds=0.1).finish(0.1)
    assert [neighbour.sent for neighbour in net["a"].links.values()] == [20, 20]


def test_a_neighbour_cannot_grow_the_shortcuts_without_bound(monkeypatch):
    monkeypatch.setattr(shortcuts, "MAX_SHORTCUTS", 10)
    net = started([("a", "b")])
    net.send("a", *[udp_frame("10.0.0.1", "10.0.0.2", b"x", ttl=ttl) for ttl in range(1, 100)])
    net.run(0.01)
    assert len(net.delivered) == 99
    assert 0 < len(net["b"].shortcuts.by_header) <= 10


def test_a_shortcut_ends_when_the_neighbour_drops_its_map():
    edges = [("a", "b")]
    net = started(edges)
    Stream(net, "a", "b", seconds=0.1).finish(0.1)
    for revision in (2, 3):
        net.publish(map_of(edges, revision), ["b"])
        net.run(4)
    Stream(net, "a", "b", seconds=0.1).finish(0.1).assert_whole()
    assert (counted(net, "source_routed"), counted(net, "unknown_map")) == (20, 0)
