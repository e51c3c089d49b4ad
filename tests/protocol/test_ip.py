"""What hosts see: prefixes, TTL, ECN, ICMP errors and segments. Scapy builds and checks the packets."""

import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6

from fcprouterd.protocol.counters import COUNTS, DROPS, Drop
from fcprouterd.protocol.maps.prefixes import PrefixTable
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import ip, segments
from fcprouterd.protocol.wire.glance import flow_key
from fcprouterd.sim.network import VirtualNetwork, udp_frame
from tests.protocol.rig import Stream, counted, drops, packet_for, say, started, warmed
from tests.support import map_of

LINE = [("a", "b"), ("b", "c"), ("c", "d")]
A, D = {4: "10.0.0.1", 6: "fd00::1"}, {4: "10.0.0.4", 6: "fd00::4"}
families = pytest.mark.parametrize("family", [4, 6])


def read(frame):
    """The frame as scapy reads it, after checking the checksums."""
    data = frame[ip.VNET :]
    kind = IP if data[0] >> 4 == 4 else IPv6
    again = kind(data)
    for layer in (again, again.payload):
        for name in {"chksum", "cksum"} & {field.name for field in layer.fields_desc}:
            delattr(layer, name)
    assert bytes(again) == data
    return kind(data)


def built(family, **fields):
    return IP(src=A[4], dst=D[4], **fields) if family == 4 else IPv6(src=A[6], dst=D[6], **fields)


def outcome(net, packet):
    net.delivered.clear()
    net.send("a", ip.PLAIN + bytes(packet))
    net.run(0.1)
    [arrival] = net.delivered
    return arrival.router, read(arrival.frame)


@families
def test_each_hop_lowers_the_ttl_and_traceroute_sees_the_routers(family):
    net, name = started(LINE), "ttl" if family == 4 else "hlim"
    where, packet = outcome(net, built(family, **{name: 64}) / UDP() / b"x")
    assert (where, getattr(packet, name)) == ("d", 62)
    for ttl in (1, 2):
        where, error = outcome(net, built(family, **{name: ttl}) / UDP())
        assert (where, error.src, error.dst) == ("a", A[family][:-1] + str(ttl + 1), A[family])
        assert error.payload.type == (11 if family == 4 else 3)


@families
def test_too_big_names_the_mtu(family):
    packet = built(family, **({"flags": "DF"} if family == 4 else {})) / UDP() / bytes(1400)
    where, error = outcome(started(LINE), packet)
    assert where == "a" and (error.payload.nexthopmtu if family == 4 else error.payload.mtu) == 1360


@families
@pytest.mark.parametrize("cut", ["link_down", "link_blackhole"])
def test_across_a_partition_the_sender_hears_unreachable(family, cut):
    net = started(LINE)
    getattr(net, cut)("c", "d")
    net.send("a", ip.PLAIN + bytes(built(family) / UDP()))
    net.run(3)
    [arrival] = net.delivered
    assert arrival.router == "a" and read(arrival.frame).payload.type == (3 if family == 4 else 1)
    assert net.trace("a", "d") | {"token": 0} == {
        "token": 0,
        "delivered": False,
        "path": list("abc"),
        "failed": [["c", "d"]],
        "reason": "no_path",
    }


def test_errors_are_rate_limited_and_never_answer_errors():
    net = started(LINE)
    net.send("a", ip.PLAIN + bytes(IP(src=A[4], dst="192.0.2.1") / ICMP(type=3)))
    assert not net.delivered
    Stream(net, "a", None, 1, 1000, to="192.0.2.1").finish()
    assert 100 < len(net.delivered) <= 200
    assert counted(net, "icmp_limited") == 1000 - len(net.delivered)


def test_the_longest_prefix_picks_the_egress():
    netmap = map_of(LINE)
    a, b, c, d = netmap.routers
    routers = a, replace(b, prefixes=("0.0.0.0/0",)), replace(c, prefixes=("10.4.4.0/24",)), d
    net = warmed(VirtualNetwork(replace(netmap, routers=routers)))
    for address, egress in {"10.4.4.4": "c", "10.4.5.4": "d", "192.0.2.1": "b"}.items():
        assert outcome(net, IP(src="10.1.2.3", dst=address) / UDP())[0] == egress


@given(st.lists(st.tuples(st.integers(0, 255), st.integers(0, 8))), st.integers(0, 255))
def test_the_prefix_table_agrees_with_a_search(entries, first):
    networks = [ipaddress.ip_network(f"{top}.0.0.0/{length}", strict=False) for top, length in entries]
    address = ipaddress.ip_address(f"{first}.1.2.3")
    best = max((n for n in networks if address in n), key=lambda n: n.prefixlen, default=None)
    assert PrefixTable((str(n), n) for n in networks).longest(address.packed) == best


@pytest.mark.parametrize(
    ("settings", "accepted"),
    [(Settings(), 0), (Settings(check_sources=False), 1), (Settings(extra_sources=("10.3.0.0/16",)), 1)],
)
def test_an_ingress_takes_only_sources_behind_it(settings, accepted):
    net = started(LINE, settings)
    net.send("a", udp_frame("10.3.0.1", D[4], b"x"))
    net.run(0.1)
    assert (len(net.delivered), counted(net, "bad_source")) == (accepted, 1 - accepted)


def test_an_egress_is_no_way_into_unlisted_networks_and_nothing_re_enters():
    net = started(LINE)
    stray = packet_for(net, "c", "d")
    stray.payload = udp_frame("10.0.0.3", "192.168.1.1", b"x")
    say(net, "c", "d", stray)
    net.send("d", udp_frame(A[4], "10.4.0.9", b"sent back by the host"))
    net.run(0.1)
    assert not net.delivered and drops(net) == {"not_ours": 1, "bad_source": 1}


@families
@pytest.mark.parametrize(("inner", "expected"), [(0, None), (1, 3), (2, 3), (3, 3)])
def test_a_congestion_mark_crosses_the_tunnel(family, inner, expected):
    """RFC 6040, figure 4."""
    net, name = started(LINE), "tos" if family == 4 else "tc"
    inject = net.inject
    net.inject = lambda to, datagram, tos: inject(to, datagram, tos | 3 if to == "c" else tos)
    net.send("a", ip.PLAIN + bytes(built(family, **{name: 0xB8 | inner}) / UDP()))
    net.run(0.1)
    marks = [getattr(read(arrival.frame), name) for arrival in net.delivered]
    assert marks == ([0xB8 | expected] if expected else [])


@families
@pytest.mark.parametrize("transport", [TCP, UDP])
def test_a_burst_is_cut_as_the_kernel_would(family, transport):
    data = bytes(range(250)) * 10
    inner = TCP(seq=2**32 - 1500, flags="FPA") if transport is TCP else UDP(sport=9, dport=9)
    kind = segments.UDP if transport is UDP else segments.TCP4 if family == 4 else segments.TCP6
    burst = segments.OFFLOAD.pack(1, kind, 0, 1000, 0, 0) + bytes(built(family) / inner / data)
    parts = [read(frame)[transport] for frame in segments.split(burst)]
    assert [bytes(part.payload) for part in parts] == [data[:1000], data[1000:2000], data[2000:]]
    if transport is TCP:
        assert [(p.seq, str(p.flags)) for p in parts] == [
            (2**32 - 1500, "A"),
            (2**32 - 500, "A"),
            (500, "FPA"),
        ]


def mutated(frame, changes):
    data = bytearray(frame)
    for at, value in changes:
        data[at % len(data)] = value
    return bytes(data)


frames = st.builds(
    mutated,
    st.sampled_from([udp_frame(A[family], D[family], b"data" * 9) for family in (4, 6)]),
    st.lists(st.tuples(st.integers(0, 70), st.integers(0, 255)), max_size=3),
)


@given(st.lists(frames | st.binary(max_size=60), max_size=30))
def test_whatever_the_tun_gives_is_delivered_or_counted_by_name(batch):
    net = started([("a", "d")], names=list("abcd"))
    net.send("a", *batch)
    net.run(0.1)
    assert sum(arrival.router != "a" for arrival in net.delivered) + drops(net).total() == len(batch)
    assert set(net["a"].counters.drops) == set(DROPS) and set(net["a"].counters.counts) == set(COUNTS)


@given(frames, frames)
def test_frames_with_one_flow_key_are_routed_alike(one, other):
    try:
        headers = ip.parse(one), ip.parse(other)
    except Drop:
        return
    assert flow_key(one) is None or flow_key(one) != flow_key(other) or headers[0] == headers[1]
