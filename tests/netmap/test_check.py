"""Findings on valid maps, against networkx and against trying every packet."""

import ipaddress
import itertools

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fcprouterd.netmap import check_policies
from fcprouterd.netmap.addresses import span
from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.check import check_map, newly_disconnected
from fcprouterd.netmap.check_prefixes import _is_dropped
from fcprouterd.netmap.network import MatchSpec, Network, PolicySpec, RouterSpec
from fcprouterd.netmap.reach import Reach
from fcprouterd.netmap.shadows import Traffic
from fcprouterd.protocol.wire.ip import is_unicast
from tests.netmap.samples import drafted, networks

SQUARE = """
routers: {a: {prefixes: [10.1.0.0/16]}, b: , c: {prefixes: [10.3.0.0/16]}, d: }
links: [{ends: [a, b], delay: 5}, {ends: [b, c], delay: 5},
        {ends: [c, d], delay: 20}, {ends: [d, a], delay: 20}]
exits: [{prefix: 192.0.2.0/24, router: b}, {prefix: 192.0.2.0/24, router: d}]
"""


def findings(text):
    return [(finding.level, finding.check) for finding in check_map(drafted(text))]


@given(networks())
def test_parts_bridges_and_cut_routers_agree_with_networkx(network):
    netmap = draft_map(network)
    graph = nx.MultiGraph(link.ends for link in netmap.links)
    graph.add_nodes_from(netmap.router_by_id)
    reach = Reach(netmap)

    def groups(labels):
        return {frozenset(r for r in labels if labels[r] == label) for label in labels.values()}

    assert groups(reach.part) == set(map(frozenset, nx.connected_components(graph)))
    assert reach.cut_routers == set(nx.articulation_points(graph))
    bridges = list(nx.bridges(graph))
    assert {frozenset(link.ends) for link in reach.bridges} == set(map(frozenset, bridges))
    graph.remove_edges_from(bridges)
    assert groups(reach.sturdy_part) == set(map(frozenset, nx.connected_components(graph)))


def test_the_shape_of_the_network():
    assert findings(SQUARE) == []
    assert findings(SQUARE.replace("b: ,", "b: , e: ,")) == [("error", "disconnected")]
    line = "routers: {a: , b: {drained: true}, c: }\nlinks: [{ends: [a, b]}, {ends: [b, c]}]"
    assert findings(line) == [
        ("warning", "drained_in_use"),
        ("note", "single_link"),
        ("note", "single_router"),
    ]
    assert findings(SQUARE.replace("b: ,", "b: {drained: true},")) == []
    assert findings(dialled("bd").replace("b: {", "b: {address: 198.51.100.98, ")) == [
        ("warning", "address_is_endpoint")
    ]


def dialled(names, links=("ab", "bc", "cd", "da")):
    """A square in which only these routers have an endpoint."""
    routers = [f"{n}: {{endpoint: 198.51.100.{ord(n)}}}" if n in names else f"{n}: " for n in "abcd"]
    return f"routers: {{{', '.join(routers)}}}\nlinks: {[{'ends': list(ends)} for ends in links]}"


def test_a_link_with_no_reachable_end_is_named_and_joins_nothing():
    assert findings(dialled("bd")) == []
    [finding] = check_map(drafted(dialled("bd", ("ab", "bc", "cd", "da", "ac"))))
    assert (finding.level, finding.check, "reached: a -- c;" in finding.message) == (
        "warning",
        "no_endpoint",
        True,
    )
    assert findings(dialled("b"))[:2] == [("error", "disconnected"), ("warning", "no_endpoint")]
    assert [f.check for f in check_map(drafted(dialled("")), for_hosts=True)] == ["no_endpoint"]
    two, one, none = (drafted(dialled(names)) for names in ("bd", "b", ""))
    assert (newly_disconnected(two, one), newly_disconnected(none, one)) == ([["d"]], [])
    assert len(newly_disconnected(two, none)) == 3


@pytest.mark.parametrize("width", [4, 16])
def test_a_prefix_is_at_fault_exactly_if_the_data_path_drops_all_of_it(width):
    heads = [bytes([a, b]) for a in range(256) for b in (0, 0x7F, 0x80, 0xBF, 0xC0, 253, 254, 255)]
    for packed in [*(head.ljust(width, b"\0") for head in heads), (1).to_bytes(width), (2).to_bytes(width)]:
        address = ipaddress.ip_address(packed)
        assert _is_dropped(*span(f"{address}/{8 * width}")) != is_unicast(packed), address


def test_what_no_router_forwards_is_named_wherever_it_stands():
    text = SQUARE.replace("10.1.0.0/16", "169.254.0.0/16").replace("192.0.2.0/24", "240.0.0.0/4")
    [finding] = check_map(drafted(text.replace("b: ,", "b: {address: 169.254.9.9},")))
    assert (finding.level, finding.check) == ("error", "never_forwarded")
    for place in ("169.254.0.0/16 at a", "169.254.9.9 at b", "240.0.0.0/4 at d"):
        assert place in finding.message
    assert findings(SQUARE.replace("192.0.2.0/24", "0.0.0.0/0").replace("10.1.0.0/16", "128.0.0.0/1")) == []


def test_only_a_new_partition_is_news():
    routers = "routers: {a: , b: , c: , d: }\n"
    whole = drafted(routers + "links: [{ends: [a, b]}, {ends: [b, c]}, {ends: [c, d]}]")
    halves = drafted(routers + "links: [{ends: [a, b]}, {ends: [c, d]}]")
    assert newly_disconnected(whole, halves) == newly_disconnected(None, halves) == [["c", "d"]]
    assert newly_disconnected(halves, halves) == newly_disconnected(halves, whole) == []
    assert newly_disconnected(drafted("routers: {a: }"), drafted("routers: {a: , b: }")) == [["b"]]
    assert newly_disconnected(drafted("routers: {z: }"), drafted("routers: {a: , z: }")) == [["a"]]


@pytest.mark.parametrize(
    ("policies", "expected"),
    [
        (["match: {from: a, to: c}, avoid: [b], max_rtt: 80"], ("warning", "policy_one_route")),
        (["match: {from: a, to: c}, avoid: [b], max_rtt: 79"], ("warning", "policy_unmeetable")),
        (["match: {from: a, to: c}, max_rtt: 20, duplicate: true"], None),
        (["match: {from: a, to: c}, via: [d], max_rtt: 79"], ("warning", "policy_unmeetable")),
        (["match: {from: a, to: c}, avoid: [b, d]"], ("error", "policy_unmeetable")),
        (["match: {from: a, to: c}, avoid: [b, d], fallback: true"], ("warning", "policy_unmeetable")),
        (
            ["match: {from: 10.1.2.0/24, to: 10.3.0.1}, avoid: [[a, b], [c, d]]"],
            ("error", "policy_unmeetable"),
        ),
        (["match: {to: c}, avoid: [c]"], ("error", "policy_unmeetable")),
        (["match: {from: a}, avoid: [[a, b], [b, c]]"], ("warning", "policy_unmeetable")),
        (["match: {from: a, to: 192.0.2.0/24}, avoid: [b]"], None),
        (["avoid: [b]"], None),
        (["avoid: [b], via: [b]"], ("error", "policy_unmeetable")),
        (["match: {to: 172.16.0.0/12}"], ("warning", "policy_matches_nothing")),
        (["match: {from: 'fd00::/8', to: 10.0.0.0/8}"], ("warning", "policy_matches_nothing")),
        (["match: {protocol: udp}", "match: {protocol: udp, port: 53}"], ("warning", "policy_shadowed")),
        (["match: {protocol: udp, port: 53}", "match: {protocol: udp}"], None),
        (["match: {to: c}", "match: {to: 10.3.9.0/24}"], ("warning", "policy_shadowed")),
        (["match: {port: 1-5}", "match: {port: 6-9}", "match: {port: 3-7}"], ("warning", "policy_shadowed")),
    ],
)
def test_policies(policies, expected):
    text = SQUARE + "policies:\n" + "".join(f"- {{name: p{n}, {p}}}\n" for n, p in enumerate(policies))
    assert findings(text) == ([expected] if expected else [])


def test_a_check_that_runs_out_of_work_says_so(monkeypatch):
    monkeypatch.setattr(check_policies, "WORK_LIMIT", 1)
    assert findings(SQUARE + "policies: [{name: p, avoid: [b]}]") == [("note", "policy_unchecked")]


PREFIXES = {"10.0.0.0/30": range(4), "10.0.0.0/31": range(2), "10.0.0.2/31": range(2, 4)}
side = st.lists(st.sampled_from(list(PREFIXES)), max_size=1)
match = st.builds(
    MatchSpec,
    from_=side,
    to=side,
    protocol=st.sampled_from([None, 6, 17]),
    port=st.sampled_from([[], ["1-1"], ["2-2"], ["1-2"]]),
    dscp=st.sampled_from([None, 1]),
)


@given(st.lists(match, min_size=4, max_size=12))
def test_a_policy_is_shadowed_exactly_when_no_packet_is_left_to_it(matches):
    def takes(spec, source, target, protocol, port, dscp):
        return (
            all(source in PREFIXES[prefix] for prefix in spec.from_)
            and all(target in PREFIXES[prefix] for prefix in spec.to)
            and all(protocol != 1 and int(ports[0]) <= port <= int(ports[2]) for ports in spec.port)
            and spec.protocol in (None, protocol)
            and spec.dscp in (None, dscp)
        )

    packets = itertools.product((0, 2, 9), (0, 2, 9), (1, 6, 17, 132), (1, 2, 3), (0, 1))
    used = {next((n for n, spec in enumerate(matches) if takes(spec, *packet)), None) for packet in packets}
    policies = [PolicySpec(str(n), spec) for n, spec in enumerate(matches)]
    netmap = draft_map(Network("x", {"a": RouterSpec()}, policies=policies))
    assert {int(policy.name) for policy, _ in Traffic(netmap).shadowed()} == set(range(len(matches))) - used
