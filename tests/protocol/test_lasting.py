"""What a failure costs while it lasts. Most cases run as published too, where the fault must show."""

import itertools

import pytest
from msgspec.structs import replace

from fcprouterd.netmap.model import Match, Policy
from fcprouterd.protocol import report
from fcprouterd.protocol.forwarding import lease, leases, notices
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from tests.protocol.cubic import SEGMENT, Through
from tests.protocol.failures import (
    KITE,
    OUTSIDE,
    SERVER,
    Ways,
    as_published,
    crossings,
    errors,
    hops_since,
    hubs,
    public_map,
    running,
    sent_since,
    with_exits,
)
from tests.protocol.rig import Stream, counted, drops, tap
from tests.protocol.test_forward import uniform
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")

CALM = Settings(hello_interval=0.25)  # for networks of many links, whose hellos would take the test's time
TRIANGLE = with_exits(map_of([("a", "x1", 1), ("a", "x2", 2), ("x1", "x2", 2)]), x1=1, x2=1)


def rows(net, name):
    return report.notices(net[name], net.now)


def with_policy(netmap, *via, **fields):
    ids = tuple(netmap.router_by_name[name].id for name in via)
    return replace(netmap, policies=(Policy("p", Match(protocol=17), via=ids, **fields),))


# Links, and routers in transit


@pytest.mark.parametrize("fault", ["carrier", "silent", "router"])
@pytest.mark.parametrize(("variant", "hops"), [(replace, 2), (as_published, None)], ids=["on", "off"])
def test_traffic_takes_the_best_way_left_and_comes_back(fault, variant, hops):
    net = running(variant(map_of(KITE)), 0.005)
    stream = Stream(net, "a", "d", 3, 50)
    net.run(0.2)
    {"carrier": net.link_down, "silent": net.link_blackhole, "router": lambda c, _: net.kill(c)}[fault](
        "c", "d"
    )
    net.run(1.3)
    assert hops_since(stream, stream.start + 0.7) == {hops or (4 if fault == "router" else 6)}
    net.start("c") if fault == "router" else net.link_up("c", "d")
    stream.finish(0.2).assert_whole()
    assert hops_since(stream, stream.start + 2.5) == {3} and rows(net, "a") == []
    assert bool(counted(net, "scouts_sent")) == bool(counted(net, "notices_sent")) == bool(hops)


def test_a_failure_that_only_the_way_round_meets_is_learned_too():
    """A fresh packet turns off at c, so it never sees that x-d is cut."""
    net = running(map_of([*KITE, ("c", "y", 2), ("y", "d", 2), ("a", "z", 2), ("z", "d", 3)]))
    net.link_down("c", "d")
    net.link_down("x", "d")
    stream = Stream(net, "a", "d", 1.5, 50).finish(0.1)
    assert hops_since(stream, stream.start + 0.1) == {2}
    [row] = rows(net, "a")
    assert row == row | {
        "egress": "d",
        "policy": None,
        "state": "detour",
        "path": list("azd"),
        "held_packets": 0,
    }
    assert row["suspects"] == [["c", "d"], ["x", "d"]]
    assert net.trace("a", "d")["path"] == list("abcyd")
    assert net.trace("a", "d", current=True)["path"] == list("azd")
    net.link_up("x", "d")
    stream = Stream(net, "a", "d", 1, 50).finish(0.1)
    assert rows(net, "a")[0]["path"] == list("axd")


@pytest.mark.parametrize(("variant", "hops"), [(replace, {8}), (as_published, {11})], ids=["on", "off"])
def test_seattle_to_new_york_with_three_cuts(variant, hops):
    net = running(variant(public_map("topozoo/Abilene")), delays=True)
    for ends in (("denver", "kansas-city"), ("houston", "atlanta"), ("chicago", "new-york")):
        net.link_down(*ends)
    stream = Stream(net, "seattle", "new-york", 1.2, 20).finish(0.2)
    assert hops_since(stream, stream.start + 1) == hops


def test_flows_on_other_paths_to_the_same_egress_are_left_alone():
    net = running(map_of([*KITE[:3], ("a", "x"), ("x", "y"), ("y", "d"), ("a", "d", 4)]))
    ways = Ways(net)
    before = Stream(net, "a", "d", 0.1, 160, flows=16).finish(0.1)
    net.link_down("c", "d")
    after = Stream(net, "a", "d", 1, 160, flows=16).finish(0.1)
    assert {ways.routers(before, n)[0] for n in range(16)} == {"b", "x"}
    assert {tuple(ways.routers(after, n)) for n in range(80, 160)} == {tuple("xyd")}
    assert len(list(net["a"].switch.leases)) == 1


def test_many_paths_through_one_cut_are_all_left_though_notices_are_few():
    layers = ["a", "bcd", "efg", "hij", "k", "l", "z"]
    edges = [ends for pair in itertools.pairwise(layers) for ends in itertools.product(*pair)]
    net = running(map_of([*edges, ("a", "x", 4), ("x", "z", 4)]), 0.001, CALM)
    net.link_down("l", "z")
    stream = Stream(net, "a", "z", 0.7, 1000, flows=200).finish(0.1)
    stream.assert_whole()
    assert hops_since(stream, stream.start + 0.5) == {2} and len(rows(net, "a")) > 20


@pytest.mark.parametrize(
    "fields", [{"duplicate": True}, {"max_rtt_us": 25_000}], ids=["duplicate", "watched"]
)
def test_a_planned_route_goes_round_a_failure_and_comes_back(fields):
    net = running(with_policy(map_of([*KITE, ("a", "y", 3), ("y", "d", 3)]), **fields), 0.002)
    seen, stream = {name: tap(net, name) for name in "bxy"}, Stream(net, "a", "d", 2, 50)

    def first_hops():
        net.run(0.6)
        for packets in seen.values():
            packets.clear()
        net.run(0.2)
        return "".join(name for name in seen if any(packet.kind == wire.IP for packet in seen[name]))

    net.link_down("c", "d")
    assert first_hops() == ("xy" if "duplicate" in fields else "x")
    assert wire.PROBE not in {packet.kind for packet in seen["b"]}  # they measure the way that is in use
    assert rows(net, "a")[0]["path"] == net.trace("a", "d", "p", current=True)["path"]
    net.link_up("c", "d")
    assert first_hops() == ("bx" if "duplicate" in fields else "b")
    stream.finish(0.1).assert_whole()


def test_a_stall_that_a_scout_took_for_a_failure_is_soon_forgotten():
    net = running(map_of([*KITE, ("a", "y", 2), ("y", "z", 2), ("z", "d", 2)]))
    net.link_down("c", "d")
    stream = Stream(net, "a", "d", 1.2, 100)
    net.run(0.5)
    [held] = net["a"].switch.leases
    net.run(held.due - net.now - 0.01)
    net.link_blackhole("x", "d")
    assert net.run_until(lambda: len(held.suspects) == 2, limit=0.1, step=0.001)
    net.link_up("x", "d")
    stream.finish(0.1).assert_whole()
    assert hops_since(stream, stream.start + 1) == {2}


def test_a_stall_on_the_only_way_left_does_not_end_the_lease():
    """The scout that meets it has to clear its suspects, and arrives with none."""
    net = running(map_of([*KITE[:3], ("a", "x", 1), ("x", "y", 2), ("y", "d", 1)]))
    net.link_blackhole("c", "d")
    stream = Stream(net, "a", "d", 1.2, 100)
    net.run(0.5)
    [held] = net["a"].switch.leases
    net.run(held.due - net.now - 0.03)
    net.freeze("y")
    net.run(0.06)
    net.thaw("y")
    thawed = net.now
    stream.finish(0.1).assert_whole()
    assert hops_since(stream, thawed + 0.02) == {3}


def test_a_flow_keeps_its_shortcuts_at_every_router():
    net = running(map_of(KITE))
    net.link_down("c", "d")
    stream = Stream(net, "a", "d", 1.5, 1000)
    net.run(0.5)
    before = {name: net[name].switch.forwarder.decisions for name in "axd"}
    stream.finish(0.01).assert_whole()
    assert all(net[name].switch.forwarder.decisions - count < 25 for name, count in before.items())


class Windowed(Through):
    """Held back by its receiver, so that no link has a rate to find and only the path changes."""

    MOST = 12

    def fill(self):
        self.window = min(self.window, self.MOST)
        super().fill()


def test_a_change_of_path_does_not_stall_tcp():
    net = running(map_of(KITE), 0.005)
    flow = Windowed(net, "a", "d", 1.8, back=0.015)
    net.at(net.now + 0.3, lambda: net.link_down("c", "d"))
    net.run(1)
    assert rows(net, "a")
    net.link_up("c", "d")
    net.run(0.8)
    assert not rows(net, "a") and flow.rate(0.3) > 0.8 * Windowed.MOST * SEGMENT * 8 / 0.03
    assert (
        max(later - earlier for earlier, later in itertools.pairwise(flow.arrived)) < 0.06
    )  # two round trips


# The TTL


@pytest.mark.parametrize(("variant", "lost"), [(replace, 0), (as_published, 3)], ids=["on", "off"])
def test_a_router_with_one_working_link_of_a_hundred_is_reached(variant, lost):
    spokes = [f"s{n:02}" for n in range(100)]
    edges = [("a", "m"), *(("m", s) for s in spokes), *((s, "z", 1 + (s == "s99")) for s in spokes)]
    net = running(variant(map_of(edges)), settings=Settings(hello_interval=1.0))
    for spoke in spokes[:-1]:
        net.link_down(spoke, "z")
    stream = Stream(net, "a", "z", 0.45, 7).finish(0.1)
    assert stream.lost == lost == counted(net, "ttl_exceeded")
    if not lost:
        assert stream.arrivals[0].frame[18] > 30 and hops_since(stream, stream.start + 0.25) == {3}


@pytest.mark.parametrize(("ttl", "arrives"), [(2, False), (3, True)])
def test_a_detour_neither_uses_up_a_low_ttl_nor_adds_to_it(ttl, arrives):
    net = running(map_of(KITE))
    net.link_down("c", "d")
    stream = Stream(net, "a", "d", 0.01, 100, ttl=ttl).finish(0.1)
    assert [arrival.frame[18] for arrival in stream.arrivals] == [1] * arrives


# A dead destination


def test_traffic_to_a_dead_router_waits_at_its_ingress_and_is_answered():
    cost = {}
    for variant in (replace, as_published):
        net = running(variant(hubs(4)), 0.002)
        net.kill("h1")
        stream = Stream(net, "s0", "h1", 6, 40)
        net.run(5)
        held = [(row["state"], row["held_packets"] > 0) for row in rows(net, "s0")]
        assert held == [("no_path", True)] * (variant is replace)
        stream.finish(2.5)
        assert len(errors(stream)) == stream.count == counted(net, "no_path")
        cost[variant] = crossings(net) / stream.count
    assert cost[replace] < 3 and cost[as_published] > 15


def test_nothing_sent_after_a_router_is_back_is_lost_or_out_of_order():
    net = running(map_of(KITE), 0.005)
    net.kill("d")
    stream = Stream(net, "a", "d", 4, 100)
    net.run(2.9)
    assert rows(net, "a")[0]["state"] == "no_path" and errors(stream)
    net.start("d")
    late = sent_since(stream, net.now)
    stream.finish(0.2)
    assert [number for number in stream.numbers if number >= late[0]] == late
    assert len(stream.numbers) + len(errors(stream)) == stream.count


def test_a_full_queue_loses_nothing_before_no_path_is_sure(monkeypatch):
    monkeypatch.setattr(leases, "MAX_HELD_BYTES", 20_000)
    net = running(map_of(KITE))
    stream = Stream(net, "a", "d", 1, 500)
    net.freeze("d")
    net.run(0.8)
    assert 0 < net["a"].switch.leases.held_bytes <= 20_000
    net.thaw("d")
    stream.finish(1).assert_whole()


@pytest.mark.parametrize("bound", ["MAX_HELD_BYTES", "MAX_TOTAL_HELD_BYTES"])
def test_the_queue_for_a_dead_router_is_bounded(monkeypatch, bound):
    monkeypatch.setattr(leases, bound, 20_000)
    net = running(map_of(KITE))
    net.kill("d")
    stream, sizes = Stream(net, "a", "d", 3, 100), []
    net.run_until(lambda: sizes.append(net["a"].switch.leases.held_bytes), limit=6)
    assert 19_000 < max(sizes) <= 20_000 and sizes[-1] == 0
    assert counted(net, "no_path") == stream.count


@pytest.mark.parametrize("event", ["the ingress stops", "its map is retired"])
def test_held_packets_outlive_their_lease(event):
    net = running(map_of(KITE), settings=Settings(switch_delay=0.01))
    stream = Stream(net, "a", "d", 0.5, 100)
    net.freeze("d")
    net.run(0.5)
    assert rows(net, "a")[0]["held_packets"] > 5
    if event == "the ingress stops":
        net.stop("a")
    else:
        for revision in range(2, 7):
            net.publish(map_of(KITE, revision))
    net.run(0.1)
    net.thaw("d")
    stream.finish(2).assert_whole()


# A dead exit


@pytest.mark.parametrize(("variant", "lost"), [(replace, 0), (as_published, 20)], ids=["on", "off"])
def test_a_dead_hub_is_left_for_the_next_exit(variant, lost):
    net = running(variant(hubs(40)), 0.002, CALM)
    net.link_set("s0", "h1", delay=0.02)
    stream = Stream(net, "s0", None, 0.5, 40, to=SERVER)
    net.kill("h1")
    for name in net.hosts.keys() - {"h1"}:
        net.link_down(name, "h1")
    stream.finish(0.4)
    assert stream.lost == lost
    assert lost or hops_since(stream, stream.start + 0.2) == {1}


def test_the_first_packet_gets_round_a_dead_hub_with_more_links_than_a_header_holds():
    netmap = hubs(wire.MAX_FAILURES + 10)
    dead = [link.id for link in netmap.links if 1 in link.ends]
    mesh = uniform(
        netmap, down=dead, exits=[("h2", netmap.exit_tag(netmap.shared[0], netmap.shared[0].exits[1]))]
    )
    journey = mesh.send("s0", 5000, flags=wire.GUESS)
    assert journey.dropped is None and journey.routers[-1] == "h2" and len(journey.links) == 3


def test_a_scout_that_reaches_the_router_ends_the_guess_until_it_dies():
    spokes, spared = [f"s{n}" for n in range(8)], "s7"  # its link is dear, so it is tried last
    edges = [*((s, "h1", 1 + (s == spared)) for s in spokes), *((s, "h2") for s in spokes)]
    net = running(with_exits(map_of(edges), h1=10, h2=20), 0.001)
    for name in spokes[:-1]:
        net.link_down(name, "h1")
    stream = Stream(net, "s0", None, 3, 20, to=SERVER)
    net.run(2)
    net.link_down(spared, "h1")
    stream.finish(0.1).assert_whole()
    assert [name for name, _ in itertools.groupby(a.router for a in stream.arrivals)] == ["h2", "h1", "h2"]
    assert hops_since(stream, stream.end - 0.3) == {1}


def test_traffic_goes_straight_to_the_exit_that_is_up():
    net = running(with_exits(map_of(KITE), c=1, x=2))
    net.set_exit("c", OUTSIDE, False)
    stream = Stream(net, "a", None, 0.5, 50, to=SERVER).finish(0.1)
    assert hops_since(stream, stream.start + 0.1) == {1}
    net.set_exit("c", OUTSIDE, True)
    assert Stream(net, "a", None, 0.5, 50, to=SERVER).finish(0.1).arrivals[-1].router == "c"


@pytest.mark.parametrize("fault", ["carrier", "silent", "acknowledgements"])
@pytest.mark.parametrize("variant", [replace, as_published], ids=["on", "off"])
def test_a_rescued_packet_keeps_to_its_exit(fault, variant):
    net = running(variant(TRIANGLE), 0.02)
    stream = Stream(net, "a", None, 0.4, 500, to=SERVER)
    net.run(0.2)
    net.link_down("a", "x1") if fault == "carrier" else net.link_blackhole("x1", "a", fault != "silent")
    stream.finish(1)
    assert stream.lost == 0 and (stream.repeated == 0) == (variant is replace)


@pytest.mark.parametrize("behind", [1, 2], ids=["demoted", "portable"])
@pytest.mark.parametrize("old", ["x1", "x2"], ids=["before the cut", "on the way round"])
def test_a_rescued_packet_keeps_to_its_exit_between_maps(behind, old):
    net = running(TRIANGLE, 0.02, Settings(switch_delay=0.05))
    for revision in range(2, 2 + behind):
        net.publish(replace(TRIANGLE, revision=revision), net.hosts.keys() - {old})
        net.run(0.5)
    stream = Stream(net, "a", None, 0.4, 500, to=SERVER)
    net.run(0.2)
    net.link_blackhole("x1", "a", one_way=True)
    stream.finish(1).assert_whole()
    assert counted(net, "duplicate") and counted(net, "demoted" if behind == 1 else "source_routed")


@pytest.mark.parametrize("fault", [None, ("a", "x1"), ("x2", "x1"), "frozen"])
def test_duplicates_go_to_one_exit_and_a_repeat_is_preferred_to_a_loss(fault):
    net = running(with_policy(TRIANGLE, duplicate=True), 0.02)
    stream = Stream(net, "a", None, 0.6, 200, to=SERVER)
    net.run(0.2)
    if fault:
        net.freeze("x1") if fault == "frozen" else net.link_blackhole(*fault)
    stream.finish(1)
    assert stream.lost == 0 and counted(net, "duplicate") > stream.count / 2
    assert {a.router for a in stream.arrivals} == ({"x1", "x2"} if fault == "frozen" else {"x1"})
    assert fault == "frozen" or stream.repeated == 0


# A dead waypoint

GUARDED = [("a", "b"), ("b", "c"), ("a", "fw"), ("b", "fw"), ("c", "fw"), ("a", "w"), ("w", "b")]


@pytest.mark.parametrize(("variant", "quick"), [(replace, True), (as_published, False)], ids=["on", "off"])
def test_fallback_is_at_once_and_ends_when_the_waypoint_is_back(variant, quick):
    net = running(variant(with_policy(map_of(GUARDED), "fw", fallback=True)), 0.005)
    net.kill("fw")
    stream = Stream(net, "a", "b", 3, 20).finish(0)
    assert (min(stream.delays) < 0.006) == quick
    assert [(row["policy"], row["state"], row["path"]) for row in rows(net, "a")] == [
        ("p", "no_path", ["a", "b"])
    ] * quick
    net.start("fw")
    later = Stream(net, "a", "b", 1.5, 20).finish(0.5)
    assert hops_since(later, later.start + 1) == {2} and stream.lost == later.lost == 0


def test_a_live_waypoint_is_not_skipped_with_a_dead_one():
    net = running(with_policy(map_of(GUARDED), "w", "fw", fallback=True), 0.005)
    net.kill("fw")
    ways, stream = Ways(net), Stream(net, "a", "b", 3, 20).finish(1)
    stream.assert_whole()
    assert all("w" in ways.routers(stream, number) for number in range(stream.count))
    assert ways.routers(stream, stream.count - 1) == ["w", "b"]


def test_a_waypoint_with_one_link_left_is_not_skipped():
    net = running(with_policy(hubs(6), "h1", fallback=True))
    for name in ("h2", *(f"s{n}" for n in range(5))):
        net.link_blackhole(name, "h1")
    ways, stream = Ways(net), Stream(net, "s0", "s1", 2, 20).finish(0.5)
    stream.assert_whole()
    assert all("h1" in ways.routers(stream, number) for number in range(stream.count))


def test_without_fallback_a_dead_waypoint_means_no_path():
    net = running(with_policy(map_of(GUARDED), "fw"))
    net.kill("fw")
    stream = Stream(net, "a", "b", 3, 20).finish(0)
    assert rows(net, "a")[0]["held_packets"]
    stream.finish(2)
    assert len(errors(stream)) == stream.lost == counted(net, "policy_no_path") == stream.count


def test_scouts_keep_off_what_their_policy_avoids():
    netmap = map_of([*KITE, ("a", "z", 3), ("z", "d", 3)])
    net = running(with_policy(netmap, avoid_routers=(netmap.router_by_name["x"].id,)))
    seen = tap(net, "x")
    net.link_down("c", "d")
    Stream(net, "a", "d", 1, 20).finish(0.1).assert_whole()
    assert seen == [] and rows(net, "a")[0]["path"] == list("azd")


# A router of many links


def fan(spokes):
    """m reaches z by each spoke, and by the last one dearest."""
    names = [f"s{n:03}" for n in range(spokes)]
    edges = [
        ("a", "m"),
        ("m", "b"),
        *(("m", s) for s in names),
        *((s, "z", 1 + (s == names[-1])) for s in names),
    ]
    return with_policy(map_of(edges), "z", fallback=True), names


def test_a_packet_waits_for_only_one_or_two_of_the_links_that_have_long_been_silent():
    net = running(fan(20)[0], 0.001)
    net.kill("z")
    net.run(1.5)
    stream = Stream(net, "a", "b", 1, 10).finish(0.1)
    stream.assert_whole()
    assert 0.15 < max(stream.delays) < 0.7 and stream.delays[-1] < 0.003


def test_the_last_silent_link_is_still_used_if_it_was_repaired_before_the_packet_left():
    netmap, names = fan(4)
    net = running(netmap, 0.001)
    net.link_set(names[-1], "z", delay=0.3)  # so its repair takes far longer to show than the others' would
    net.run(3)
    for name in names:
        net.link_blackhole(name, "z")
    net.run(5)
    net.link_up(names[-1], "z")
    Stream(net, "a", "b", 0.1, 10).finish(2).assert_whole()
    assert counted(net, "policy_fallbacks") == 0


def test_one_scout_at_a_time_searches_a_large_router_and_its_return_shows_at_once():
    netmap, names = fan(60)
    net = running(replace(netmap, policies=()), 0.02, Settings(hello_interval=1.0))
    for name in names:
        net.link_down(name, "z")
    stream, last = Stream(net, "a", "z", 6.5, 5), tap(net, names[-1])
    net.run(5.5)
    assert sum(packet.scout for packet in last) == 1 and counted(net, "scouts_sent") > 10
    assert sum(packet.kind == wire.IP for packet in last) <= 5  # the rest waited for the first scout
    for name in names:
        net.link_up(name, "z")
    late = sent_since(stream, net.now)
    stream.finish(0.2)
    assert set(late) <= set(stream.numbers)


def test_a_waypoint_with_more_dead_links_than_a_header_holds_is_reached_and_then_left():
    netmap, names = fan(wire.MAX_FAILURES + 5)
    net = running(netmap, 0.0005, Settings(hello_interval=5.0))
    for name in names[:-1]:
        net.link_down(name, "z")
    seen, stream = tap(net, "z"), Stream(net, "a", "b", 1, 3).finish(0.1)
    stream.assert_whole()
    assert sum(packet.kind == wire.IP for packet in seen) == stream.count and stream.delays[-1] < 0.01
    net.link_down(names[-1], "z")
    Stream(net, "a", "b", 0.1, 10).finish(0.4).assert_whole()


# Bounds


def test_an_idle_network_sends_none():
    net = running(map_of(KITE))
    net.link_down("c", "d")
    net.run(1)
    assert crossings(net) == 0
    Stream(net, "a", "d", 0.5, 20).finish(lease.RENEW_AFTER + lease.IDLE_AFTER + lease.ROUND_EVERY)
    before = crossings(net)
    net.run(2)
    assert counted(net, "scouts_sent") and crossings(net) == before and not list(net["a"].switch.leases)


def test_many_flows_on_one_path_share_a_few_scouts_and_notices():
    net = running(map_of(KITE), 0.02)
    net.link_down("c", "d")
    Stream(net, "a", "d", 2, 500, flows=200).finish(0)
    assert 0 < counted(net, "notices_sent") <= notices.PAIR_BURST + 0.4 * notices.PAIR_RATE
    assert 0 < counted(net, "scouts_sent") <= 2 * 2 / lease.ROUND_EVERY


@pytest.mark.parametrize(
    ("module", "bound", "value", "count", "most"),
    [
        (notices, "TOTAL_RATE", 2.0, "notices_sent", 2 + 2 * 2),
        (notices, "NEIGHBOUR_RATE", 2.0, "notices_sent", 2 + 2 * 2),
        (leases, "ROUND_RATE", 4.0, "scouts_sent", 2 * (2 + 2 * 4)),
        (leases, "MAX_LEASES", 2, "scouts_sent", 2 * 2 * 6),
    ],
)
def test_a_router_has_a_total_for_all_its_paths(monkeypatch, module, bound, value, count, most):
    monkeypatch.setattr(module, bound, value)
    leaves = [f"e{n}" for n in range(10)]
    net = running(map_of([*KITE, *(("d", leaf) for leaf in leaves)]), settings=CALM)
    net.link_down("c", "d")
    streams = [Stream(net, "a", leaf, 1.9, 5) for leaf in leaves]
    net.run(2)
    assert 0 < counted(net, count) <= most
    assert not any(stream.lost for stream in streams) and not drops(net)
