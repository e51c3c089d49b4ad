"""Exits, policies and feedback-based routing, on whole routers."""

import ipaddress
import itertools
import random

import networkx as nx
import pytest
from hypothesis import given
from msgspec.structs import replace
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6

from fcprouterd.netmap.model import NO_NOTICES, Match, Policy, SharedPrefix, VirtualLink
from fcprouterd.protocol import report
from fcprouterd.protocol.maps.match import Classifier
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.policy.disjoint import Planner
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.network import udp_frame
from tests.protocol.rig import LADDER, Stream, counted, graph_of, random_edges, seeds, started, tap
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")

A, B, C, X, Y = range(1, 6)
OUTSIDE = "198.51.100.0/24"
EXITS = (SharedPrefix(100, OUTSIDE, (VirtualLink(100, B), VirtualLink(101, Y))),)
VOICE = Match(protocol=17, ports=((5060, 5060),))
THREE_WAYS = [*LADDER[:5], ("a", "z", 9), ("z", "c", 9)]


def events(net, kind):
    return [(when, event.fields) for when, _, event in net.events if event.kind == kind]


@pytest.mark.parametrize("fault", ["virtual link", "crash"])
def test_traffic_takes_the_nearest_exit_and_then_the_next(fault):
    net = started(shared=EXITS)
    stream = Stream(net, "a", None, 1, 1000, to="198.51.100.7")
    net.run(0.3)
    net.kill("b") if fault == "crash" else net.set_exit("b", OUTSIDE, False)
    stream.finish()
    assert [router for router, _ in itertools.groupby(a.router for a in stream.arrivals)] == ["b", "y"]
    assert stream.lost == 0 and stream.repeated <= (5 if fault == "crash" else 0)


def test_exits_that_are_all_down_make_no_loop():
    """Figure 2.11: each exit would send the packet back to the other."""
    net = started(shared=EXITS)
    for name in "by":
        net.set_exit(name, OUTSIDE, False)
    probe = net.trace("a", OUTSIDE)
    assert (probe["path"], probe["reason"]) == (list("abcy"), "no_path")
    assert probe["failed"] == [["b", OUTSIDE], ["y", OUTSIDE]]


@pytest.mark.parametrize(("extensions", "last_hop"), [((NO_NOTICES,), "c"), ((), "x")])
def test_the_second_exit_removes_copies_too(extensions, last_hop):
    """With notices, traffic no longer goes by the first exit."""
    net = started(shared=EXITS, extensions=extensions)
    net.set_exit("b", OUTSIDE, False)
    stream = Stream(net, "a", None, 0.5, 1000, to="198.51.100.7")
    net.run(0.2)
    net.link_blackhole("y", last_hop, one_way=True)
    stream.finish().assert_whole()
    assert counted(net, "duplicate") > 0


def test_avoidance_holds_through_resending_and_other_traffic_is_left_alone():
    net = started(THREE_WAYS, policies=(Policy("voice", VOICE, avoid_routers=(B,)),))
    seen = tap(net, "b")
    voice, other = Stream(net, "a", "c", 1, port=5060), Stream(net, "a", "c", 1)
    net.run(0.3)
    net.link_blackhole("y", "c")
    voice.finish().assert_whole()
    other.assert_whole()
    assert len(seen) == other.count
    assert report.policies(net["a"])[0]["packets"] == voice.count
    net.link_down("a", "z")
    assert Stream(net, "a", "c", 0.1, port=5060).finish().lost == 20 == counted(net, "policy_no_path")
    assert len(seen) == other.count


def test_waypoints_and_least_delay():
    netmap = map_of(LADDER)
    links = tuple(replace(link, delay_us=9000 if B in link.ends else 100) for link in netmap.links)
    policies = Policy("quick", minimize="delay"), Policy("tour", via=(X, B))
    net = started()
    net.publish(replace(netmap, revision=2, links=links, policies=policies))
    net.run(2)
    assert net.trace("a", "c", "quick")["path"] == list("axyc")
    assert net.trace("a", "c", "tour")["path"] == list("axabc")


def test_drop_and_rate_are_enforced_at_the_ingress_and_the_first_match_wins():
    net = started(policies=(Policy("ban", VOICE, drop=True), Policy("slow", rate_bps=1_000_000)))
    banned, slow = Stream(net, "a", "c", 1, port=5060), Stream(net, "a", "c", 4, 500, size=972)
    assert slow.finish().count - slow.lost == pytest.approx(500, rel=0.05)
    assert banned.lost == banned.count
    assert [net.trace("a", "c", "ban")[key] for key in ("path", "reason")] == [["a"], "policy_drop"]
    assert [(row["packets"], row["dropped"]) for row in report.policies(net["a"])] == [
        (200, 200),
        (2000, slow.lost),
    ]


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("step", [1, -1])
def test_fragments_follow_their_datagram_in_any_order(family, step):
    net = started(policies=(Policy("voice", VOICE, avoid_routers=(B,)),))
    seen = tap(net, "b")
    for number, port in enumerate((5060, 9)):
        inner = UDP(dport=port) / bytes(3000)
        if family == 4:
            parts = fragment(IP(src="10.0.0.1", dst="10.0.0.3", id=number) / inner, 1000)
        else:
            parts = fragment6(
                IPv6(src="fd00::1", dst="fd00::3") / IPv6ExtHdrFragment(id=number) / inner, 1048
            )
        net.send("a", *[ip.PLAIN + bytes(part) for part in parts[::step]])
        net.run(0.1)
        assert (len(net.delivered), len(seen)) == (4 + 4 * number, 4 * number)


@given(seeds)
def test_the_classifier_agrees_with_trying_each_policy_in_turn(seed):
    rng = random.Random(seed)
    prefixes = ["10.0.0.0/8", "10.1.0.0/16", "10.3.0.0/16", "10.3.1.0/24", "fd00::/16"]

    def few(things):
        return tuple(rng.sample(things, rng.choice((0, 0, 1, 2))))

    def match():
        places = few([A, B]), few(prefixes), few([B, C]), few(prefixes)
        ports = few([(1, 5), (3, 9), (5, 5)])
        return Match(*places, rng.choice((None, 6, 17)), ports, rng.choice((None, None, 46)))

    def takes(match, source, destination, port, dscp):
        def inside(router, routers, address, covering):
            networks = map(ipaddress.ip_network, covering)
            listed = router in routers or any(ipaddress.ip_address(address) in n for n in networks)
            return listed or not (routers or covering)

        return (
            inside(A, match.from_routers, source, match.from_prefixes)
            and inside(C, match.to_routers, destination, match.to_prefixes)
            and match.protocol in (None, 17)
            and match.dscp in (None, dscp)
            and (not match.ports or any(low <= port <= high for low, high in match.ports))
        )

    policies = tuple(Policy(str(n), match()) for n in range(20))
    classifier = Classifier(map_of(LADDER, policies=policies), A)
    ends = [("10.1.0.1", "10.3.1.1"), ("10.0.0.1", "10.3.2.1"), ("fd00::1", "fd00::3")]
    for (source, destination), port, dscp in itertools.product(ends, range(11), (0, 46)):
        header = ip.parse(udp_frame(source, destination, b"", port=port, tos=dscp << 2))
        first = next((p for p in policies if takes(p.match, source, destination, port, dscp)), None)
        assert classifier.match(header, C) == first


@given(seeds)
def test_two_routes_share_only_the_links_that_they_must(seed):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng, spare=0.6), policies=(Policy("p"),))
    source, target = rng.sample(netmap.routers, 2)
    tables = Tables(netmap, (), Settings(), router=source.id, lazy=True)
    routes = Planner(tables, netmap.policies[0], target.id).pair()
    bridges = {
        n for n in netmap.link_by_id if not nx.has_path(graph_of(netmap, [n]), source.name, target.name)
    }
    assert set(routes[0]) & set(routes[-1]) == bridges
    assert all(tables.index.visited(source.id, route)[-1] == target.id for route in routes)


def test_a_duplicated_stream_loses_and_repeats_nothing_over_a_bad_link():
    net = started(settings=Settings(hold=False), policies=(Policy("both", duplicate=True),))
    net.link_set("b", "c", loss=0.2)
    Stream(net, "a", "c", 2, 1000).finish().assert_whole()
    assert counted(net, "duplicate") > 1000


WATCHED = (Policy("watched", max_loss_ppm=20_000, max_rtt_us=50_000),)


@pytest.mark.parametrize("seed", range(2))
def test_a_monitored_stream_moves_within_a_second_and_stays(seed):
    net = started(THREE_WAYS, seed=seed, policies=WATCHED)
    Stream(net, "a", "c", 7, 50)
    net.run(1)
    net.link_set("b", "c", loss=0.2)
    began = net.now
    net.run(3)
    net.link_set("b", "c", loss=0.0)
    net.run(3)
    [(when, move)] = events(net, "policy_moved")
    assert when - began < 1 and move["path"] == list("axyc")
    assert events(net, "policy_culprit")[0][1]["link"] == ["b", "c"]
    assert [route["path"] for route in report.policies(net["a"])[0]["routes"]] == [list("axyc"), list("azc")]


def test_a_slow_route_is_left_and_its_link_named():
    net = started(THREE_WAYS, policies=WATCHED)
    Stream(net, "a", "c", 5, 50)
    net.run(1)
    net.link_set("a", "b", delay=0.04)
    net.run(4)
    assert [move["limit"] for _, move in events(net, "policy_moved")] == ["rtt"]
    assert events(net, "policy_culprit")[0][1]["link"] == ["a", "b"]


def test_a_router_that_answers_hellos_but_drops_traffic_is_left():
    net = started(THREE_WAYS, policies=WATCHED)
    Stream(net, "a", "c", 1, 50).finish(0)
    net["b"].switch.receive = lambda *_: None
    assert Stream(net, "a", "c", 3, 100).finish().lost < 100
    assert counted(net, "link_failures") == 0


def test_a_router_on_the_way_cannot_answer_probes_for_the_egress():
    net = started(THREE_WAYS, policies=WATCHED)

    def reflect(packet, _, now):
        reply = wire.Packet(packet.map, packet.egress, packet.ingress, packet.payload, wire.PROBE_REPLY)
        net["b"].switch.forward(reply, now)

    net["b"].switch.receive = reflect
    Stream(net, "a", "c", 2, 50).finish(0)
    assert counted(net, "bad_probe") > 0 and len(events(net, "policy_moved")) == 1


def test_two_equally_bad_routes_do_not_swap_back_and_forth():
    net = started(LADDER[:5], policies=WATCHED)
    for ends in ("bc", "xy"):
        net.link_set(*ends, loss=0.1)
    Stream(net, "a", "c", 10, 20).finish(0)
    assert len(events(net, "policy_moved")) <= 2
