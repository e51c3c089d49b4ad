"""Keys, liveness, sizes and labels of a link, and what a stranger's datagrams can do to it."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from fcprouterd.netmap.model import NO_NOTICES
from fcprouterd.protocol.forwarding import labels
from fcprouterd.protocol.link.datagram import INITIATION
from fcprouterd.protocol.link.size import SMALLEST
from fcprouterd.protocol.ranges import Ranges
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.network import VirtualNetwork, key_of, udp_frame
from tests.protocol.rig import (
    LADDER,
    Stream,
    counted,
    drops,
    link,
    packet_for,
    record,
    say,
    started,
    tap,
    warmed,
)
from tests.support import map_of

PAIR = [("a", "b")]


def recorded_life():
    """A pair of routers, and all that `a` sent: handshake, hellos and data."""
    net = VirtualNetwork(map_of(PAIR))
    sent = record(net, "a")
    net.kill("a")
    net.start("a")
    Stream(warmed(net), "a", "b", 0.05).finish(0.2).assert_whole()
    net.intercept = None
    assert any(datagram[0] == INITIATION for datagram in sent)
    return net, sent


def test_replayed_altered_and_truncated_datagrams_are_counted_and_change_nothing():
    net, sent = recorded_life()
    rng = random.Random(1)
    hostile = list(sent)
    for datagram in sent:
        at = rng.randrange(len(datagram))
        hostile += [datagram[:at], datagram[:at] + bytes([datagram[at] ^ 0x40]) + datagram[at + 1 :]]
        hostile += [datagram[:4] + b"\x7f\0\0\0" + datagram[8:], rng.randbytes(len(datagram))]
    before = len(net.delivered), len(net.events), link(net, "b", "a").link.keying.current, drops(net).total()
    for datagram in hostile:
        net.inject("b", datagram)
    net.run(0.5)
    after = len(net.delivered), len(net.events), link(net, "b", "a").link.keying.current, drops(net).total()
    assert after == (*before[:3], before[3] + len(hostile))
    assert {"replayed", "not_authentic", "malformed_datagram", "bad_handshake"} <= set(drops(net))
    Stream(net, "a", "b", 0.1).finish(0.2).assert_whole()


def test_a_replayed_handshake_brings_no_link_up_at_a_restarted_router():
    net, sent = recorded_life()
    net.kill("a")
    net.kill("b")
    net.start("b")
    delivered = len(net.delivered)
    for datagram in sent:
        net.inject("b", datagram)
        net.run(0.001)
    assert (link(net, "b", "a").state, counted(net, "handshakes")) == ("down", 0)
    assert len(net.delivered) == delivered


@pytest.mark.parametrize("difference", ["key", "network"])
def test_the_handshake_binds_keys_and_network(difference):
    netmap = map_of(PAIR)
    net = VirtualNetwork(netmap)
    net.kill("a")
    net.kill("b")
    if difference == "key":
        net.hosts["a"].keys = [key_of("impostor")]
        impostor = replace(netmap.routers[0], key=key_of("impostor").public)
        net.hosts["a"].netmap = replace(netmap, routers=(impostor, netmap.routers[1]))
    else:
        net.hosts["a"].netmap = replace(netmap, name="another")
    net.start("a")
    net.start("b")
    net.run(3)
    assert counted(net, "handshakes") == 0 < counted(net, "bad_handshake")


def test_a_link_that_comes_up_reports_just_that():
    assert [event.fields["state"] for _, _, event in started(PAIR).events if event.kind == "link"] == [
        "up"
    ] * 2


def test_rekeying_loses_nothing():
    net = started(PAIR, Settings(rekey_after=0.3, hold=False))
    net.link_set("a", "b", delay=0.02)
    Stream(net, "a", "b", 3, 500).finish().assert_whole()
    assert counted(net, "handshakes") > 16 and counted(net, "link_failures") == 0


@pytest.mark.parametrize(("delay", "most"), [(0.15, 10), (0.3, 10), (0.6, 14)])
def test_rekeying_takes_no_long_link_down(delay, most):
    """23 s have room for five, which both ends count. A slow one may cross the other end's."""
    net = started(PAIR, Settings(rekey_after=5))
    net.link_set("a", "b", delay=delay)
    net.run(8)
    before, handshakes = counted(net, "link_failures"), counted(net, "handshakes")
    Stream(net, "a", "b", 20, 20).finish().assert_whole()
    assert counted(net, "link_failures") == before and 6 <= counted(net, "handshakes") - handshakes <= most


def test_small_packets_of_many_flows_share_datagrams():
    net = started(PAIR)
    sent = record(net, "a")
    Stream(net, "a", "b", 0.05, 1000, flows=50, batch=50).finish(0.02).assert_whole()
    assert len(sent) < 10


def test_a_link_comes_up_over_a_round_trip_longer_than_a_retry():
    net = VirtualNetwork(map_of(PAIR))
    net.kill("a")
    net.kill("b")
    net.link_set("a", "b", delay=0.6)
    net.run(1)
    net.start("a")
    net.start("b")
    Stream(warmed(net), "a", "b", 2).finish().assert_whole()


def test_a_one_way_link_is_down_at_both_ends_and_used_again_once_repaired():
    net = started()
    net.link_blackhole("a", "b", one_way=True)
    net.run(0.3)
    assert [(end.state, end.link.liveness.reason) for end in (link(net, "a", "b"), link(net, "b", "a"))] == [
        ("down", "one-way"),
        ("down", "silent"),
    ]
    report = net.trace("a", "c")
    assert (report["path"], report["failed"]) == (list("axyc"), [["a", "b"]])
    net.run(5)
    net.link_up("a", "b")
    net.run(0.2)
    assert net.trace("a", "c")["path"] == list("abc")


def test_a_stall_of_the_whole_host_takes_no_link_down():
    net = started()
    stream = Stream(net, "a", "c", 1)
    net.run(0.2)
    for step in (net.freeze, net.thaw):
        for name in net.hosts:
            step(name)
        net.run(0.5)
    stream.finish().assert_whole()
    assert counted(net, "link_failures") == 0


def test_routers_with_different_hello_intervals_work_together():
    net = started(PAIR, {"a": Settings(hello_interval=0.01), "b": Settings(hello_interval=1.0)})
    net.run(10)
    assert counted(net, "link_failures") == 0 and link(net, "a", "b").state == "up"


def test_a_full_size_packet_with_forty_failures_arrives():
    fan = [edge for n in range(40) for edge in (("a", f"m{n:02}", 1), (f"m{n:02}", "z", n + 1))]
    net = started([*fan, ("a", "y", 500), ("y", "z", 500)], Settings(labels=False))
    for n in range(40):
        net.link_down(f"m{n:02}", "z")
    arrived, sent = tap(net, "z"), record(net, "y")
    frame = udp_frame("10.0.0.1", "10.0.0.43", bytes(1360 - 28), ttl=255)
    net.send("a", frame)
    net.run(0.2)
    assert [arrival.frame[30:] for arrival in net.delivered] == [frame[30:]]
    assert len(arrived[0].failed) == 40
    assert max(map(len, sent)) <= 1452


@pytest.mark.parametrize("path_mtu", [1400, 1252, 600])
def test_an_underlay_that_shrinks_silently_is_no_black_hole(path_mtu):
    net = started(PAIR)
    stream = Stream(net, "a", "b", 1, 50, size=1332)
    net.run(0.2)
    net.link_set("a", "b", mtu=path_mtu)
    stream.finish().assert_whole()
    assert SMALLEST <= link(net, "a", "b").link.size.size <= path_mtu
    net.link_set("a", "b", mtu=9000)
    net.run(31)
    assert link(net, "a", "b").link.size.size == 1452


def test_a_lost_piece_is_sent_again_alone():
    net = started(PAIR)
    count = iter(range(10**6))
    net.intercept = lambda name, _, data: [] if len(data) > 1000 and next(count) == 3 else [data]
    frames = [udp_frame("10.0.0.1", "10.0.0.2", bytes([n]) * 1000) for n in range(20)]
    net.send("a", *frames)
    net.run(0.5)
    assert [arrival.frame for arrival in net.delivered] == frames
    assert counted(net, "resent") == 1


def two_cuts(**fields):
    net = started([*LADDER, ("x", "w", 5), ("w", "c", 5)], **fields)
    net.link_down("a", "b")
    net.link_down("x", "y")
    return net


@pytest.mark.parametrize(
    ("extensions", "last"),
    [((NO_NOTICES,), ((1, 4), ())), ((), ((1,), (4,)))],
    ids=["as published", "notices"],
)
def test_a_label_replaces_the_failures_once_it_is_acknowledged(extensions, last):
    net = two_cuts(extensions=extensions)
    sent, arrived = record(net, "w"), tap(net, "c")
    Stream(net, "a", "c", 0.2, size=400).finish().assert_whole()
    sizes = [len(datagram) for datagram in sent if len(datagram) > 400]
    assert sizes[0] - sizes[-1] == 4
    lists = [(packet.failed, packet.suspect) for packet in arrived if packet.kind == wire.IP]
    assert lists[-1] == last and set(lists) == {((1, 4), ()), last}


def test_labels_outlast_their_lifetime_and_a_neighbours_restart():
    net = two_cuts()
    stream = Stream(net, "a", "c", 1.3 * labels.LIFETIME, 20)
    net.run(1)
    net.kill("w")
    net.start("w")
    stream.finish().assert_whole()
    assert counted(net, "unknown_label") == 0


def test_a_flood_of_failure_lists_takes_nobodys_label():
    table, ours = labels.Labels(), wire.Packet(b"", 1, 2, failed=(1, 2))
    label, _ = table.choose(ours, 0)
    table.acknowledged((label,))
    offered = [table.choose(wire.Packet(b"", 1, 2, failed=(n, n + 1)), 1)[0] for n in range(10, 2000)]
    assert len(set(offered) - {None}) == labels.SLOTS - 1
    assert table.choose(ours, 2) == (label, False)


def test_invented_failure_lists_use_up_only_their_senders_budget():
    mesh = [(f"m{n}", end) for n in range(12) for end in ("hub", "z")]
    net = started([("evil", "hub"), ("good", "hub"), *mesh], Settings(computation_budget=20))
    hub = net["hub"].maps.active.paths
    for n in range(11):
        net.link_down("hub", f"m{n}")
    stream = Stream(net, "good", "z", 0.5)
    net.run(0.1)
    before, rng = hub.stats.computations, random.Random(0)
    for _ in range(1000):
        say(net, "evil", "hub", packet_for(net, "evil", "z", failed=(26, *rng.sample(range(3, 25), 8))))
    stream.finish().assert_whole()
    assert hub.stats.computations - before <= 21
    assert counted(net, "computation_budget") > 800


@given(st.lists(st.integers(0, 60)), st.integers(1, 40))
def test_ranges_never_claim_what_was_not_added(numbers, limit):
    ranges, naive = Ranges(limit), set()
    for number in numbers:
        new = ranges.add(number)
        assert new or number in naive
        assert limit < 31 or new == (number not in naive)
        naive.add(number)
        assert len(ranges.edges) <= 2 * limit
    assert {n for n in range(62) if ranges.has(n)} <= naive
