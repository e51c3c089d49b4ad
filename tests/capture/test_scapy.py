"""The scapy layers and the router's codec share no code. Each must read what the other writes."""

import ast
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.packet import Raw

from fcprouterd import scapy as layers
from fcprouterd.protocol.forwarding import scouts, trace
from fcprouterd.protocol.link.datagram import BUNDLE, EXTENDED, FRAME, ORDERED, Hello, decode_hello
from fcprouterd.protocol.policy.probes import Probe
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.scapy import (
    FCP,
    FCPAnswer,
    FCPBundle,
    FCPBundled,
    FCPDatagram,
    FCPEnds,
    FCPExtension,
    FCPFrame,
    FCPGap,
    FCPHello,
    FCPMoreFailures,
    FCPNotice,
    FCPPiece,
    FCPPolicy,
    FCPProbe,
    FCPRoute,
    FCPRun,
    FCPScout,
    FCPSpares,
    FCPTrace,
    FCPWaited,
    FCPWaypoints,
)
from fcprouterd.sim.network import VirtualNetwork, udp_frame
from tests.protocol.rig import link, record, started
from tests.protocol.test_wire import FROZEN, HELLO, PACKETS, PROBE, TRACE
from tests.support import FIXTURES, ROOT, map_of


def numbers(bits):
    return st.integers(0, 2**bits - 1)


def sized(size):
    return st.binary(min_size=size, max_size=size)


def some(item, most=5):
    return st.lists(item, max_size=most).map(tuple)


@st.composite
def packets(draw):
    count, size = draw(st.integers(1, 3)), draw(st.integers(0, 40))
    packet = wire.Packet(draw(sized(8)), draw(numbers(16)), draw(numbers(16)), draw(sized(count * size)))
    packet.kind, packet.flags = draw(st.sampled_from([1, 1, 99, 255])), draw(numbers(8)) & ~6
    packet.count, packet.ttl, packet.tos, packet.flow = count, *(draw(numbers(n)) for n in (8, 8, 6))
    packet.identifier, packet.spare_identifiers = draw(sized(16)), b"".join(draw(some(sized(16), 7)))
    if draw(st.booleans()):
        packet.policy, packet.stage = draw(sized(8)), draw(numbers(8))
    packet.scout, packet.waypoints = draw(st.booleans()), draw(st.none() | numbers(8))
    packet.waited = draw(st.just(0) | numbers(16))
    for kind, value in draw(some(st.tuples(st.integers(8, 0x7F), st.binary(max_size=9)), 2)):
        packet.unknown += bytes([kind, 0, len(value)]) + value
    if draw(st.booleans()):
        packet.portable = wire.Portable(
            draw(sized(8)), draw(sized(8)), *(draw(some(sized(8))) for _ in "fsr")
        )
        return packet, None
    packet.failed, packet.suspect, packet.route = (draw(some(numbers(16))) for _ in "fsr")
    return packet, draw(st.none() | numbers(16))


def built(packet, label):
    """With every count and length left to the layer."""
    names = packet.portable or packet
    extensions = [FCPEnds(ingress=names.ingress, egress=names.egress)] if packet.portable else []
    if names.route:
        extensions.append(FCPRoute(links=list(names.route)))
    if packet.policy:
        extensions.append(FCPPolicy(fingerprint=packet.policy, stage=packet.stage))
    if packet.scout:
        extensions.append(FCPScout())
    if packet.waypoints is not None:
        extensions.append(FCPWaypoints(waypoints=packet.waypoints))
    if packet.waited:
        extensions.append(FCPWaited(milliseconds=packet.waited))
    if spares := packet.spare_identifiers:
        extensions.append(FCPSpares(identifiers=[spares[at : at + 16] for at in range(0, len(spares), 16)]))
    rest = packet.unknown
    while rest:
        extensions.append(FCPExtension(type=rest[0], value=rest[3 : 3 + rest[2]]))
        rest = rest[3 + rest[2] :]
    same = "kind", "count", "ttl", "tos", "flow", "ingress", "egress", "identifier"
    header = FCP(**{name: getattr(packet, name) for name in same}, extensions=extensions)
    header.flags = packet.flags | 2 * bool(packet.portable) | 4 * (label is not None)
    header.revision, header.digest = int.from_bytes(packet.map[:4]), packet.map[4:]
    header.failed, header.suspect = list(names.failed), list(names.suspect)
    if label is not None:
        header.label = label
    return header / Raw(packet.payload)


def read(data):
    header = FCP(data)
    found = {type(extension): extension for extension in header.extensions}
    same = "kind", "count", "ttl", "tos", "flow", "ingress", "egress", "identifier"
    packet = wire.Packet(
        header.revision.to_bytes(4) + header.digest,
        payload=bytes(header.payload),
        flags=int(header.flags) & ~6,
        spare_identifiers=b"".join(found.get(FCPSpares, FCPSpares()).identifiers),
        unknown=b"".join(bytes(e) for e in header.extensions if type(e) is FCPExtension),
        **{name: getattr(header, name) for name in same},
    )
    packet.scout = FCPScout in found
    if FCPWaypoints in found:
        packet.waypoints = found[FCPWaypoints].waypoints
    if FCPWaited in found:
        packet.waited = found[FCPWaited].milliseconds
    if FCPPolicy in found:
        packet.policy, packet.stage = found[FCPPolicy].fingerprint, found[FCPPolicy].stage
    lists = tuple(header.failed), tuple(header.suspect), tuple(found.get(FCPRoute, FCPRoute()).links)
    if header.flags.PORTABLE:
        packet.portable = wire.Portable(found[FCPEnds].ingress, found[FCPEnds].egress, *lists)
    else:
        packet.failed, packet.suspect, packet.route = lists
    return packet, header.label


def encoded(packet, label):
    return wire.encode_header(packet, label, define=True) + packet.payload


@given(packets())
def test_each_reads_the_others_packets(sample):
    assert read(encoded(*sample)) == sample
    assert wire.decode(bytes(built(*sample))) == sample
    assert bytes(built(*sample)) == encoded(*sample)


def test_lists_that_have_outgrown_the_header():
    ids = tuple(range(300))
    packet = wire.Packet(bytes(8), 1, 2, flags=wire.NOTICES, failed=ids[:2], suspect=ids[2:])
    [more] = FCP(encoded(packet, None)).extensions
    assert (type(more), more.failed_count, tuple(more.links)) == (FCPMoreFailures, 2, ids)


def test_the_longest_lists():
    ids = tuple(range(1024))
    sample = wire.Packet(bytes(8), 1, 2, failed=ids[:255], suspect=ids[-255:], route=ids), None
    assert (read(encoded(*sample)), bytes(built(*sample))) == (sample, encoded(*sample))


@pytest.mark.parametrize("name", PACKETS)
def test_frozen_packets(name):
    assert (read(FROZEN[name]), bytes(built(*PACKETS[name]))) == (PACKETS[name], FROZEN[name])


def hello_layer(hello):
    fields = hello._asdict() | {"clock": hello.time, "maps": list(hello.maps), "labels": list(hello.labels)}
    edges = [edge - hello.ack for edge in hello.gaps]
    fields["gaps"] = [
        FCPGap(start=start, end=end) for start, end in zip(edges[::2], edges[1::2], strict=True)
    ]
    for name in ("time", *(() if hello.flags & EXTENDED else ("passed", "lag", "backlog"))):
        del fields[name]
    return FCPHello(**fields)


def same_fields(dissected, made):
    return type(dissected) is type(made) and all(dissected.fields[k] == v for k, v in made.fields.items())


@given(
    st.tuples(numbers(8), *[numbers(62)] * 6, numbers(32), numbers(32), numbers(16), some(sized(8), 8)),
    st.sets(numbers(16), max_size=8),
    some(numbers(16), 16),
    st.tuples(numbers(62), numbers(32), numbers(8)),
)
def test_each_reads_the_others_hellos(fields, offsets, labels, more):
    edges = sorted(fields[2] + offset for offset in offsets)[: len(offsets) // 2 * 2]
    hello = Hello(*fields, tuple(edges), labels, *(more if fields[0] & EXTENDED else ()))
    assert decode_hello(bytes(hello_layer(hello))) == hello
    assert same_fields(FCPPiece(hello.encode()), hello_layer(hello))


@given(numbers(62), numbers(56))
def test_each_form_of_a_piece(sequence, number):
    for word, fields in ((number, {"ack": number}), (ORDERED | number, {"form": 1, "after": number})):
        data = FRAME.pack(0, 1, sequence, word) + FROZEN["detour"]
        made = FCPPiece(sequence=sequence, **fields)
        assert bytes(made / FROZEN["detour"]) == data and same_fields(FCPPiece(data), made)
        assert FCPPiece(data)[FCP].failed == [3, 4]
    assert bytes(FCPPiece(ack=2**64 - 1)) == FRAME.pack(0, 1, 0, 2**64 - 1)


def test_a_bundle_is_read_and_a_router_delivers_a_crafted_one():
    net = started([("a", "b")])
    header = FCP(digest=net.hosts["a"].netmap.digest[:4], ingress=1, egress=2, flags="UNHELD")
    words = [b"one", b"three"]
    packets = [
        header / FCPFrame() / IP(src="10.0.0.1", dst="10.0.0.2") / UDP(sport=9, dport=9) / w for w in words
    ]
    ours = link(net, "a", "b").link
    bundle = FCPBundle(packets=[FCPBundled(packet=packet) for packet in packets])
    data = bytes(FCPPiece(sequence=ours.sender.next) / bundle)
    assert FRAME.unpack_from(data)[3] == BUNDLE
    assert [item.packet.load for item in FCPPiece(data)[FCPBundle].packets] == words
    net.inject("b", ours.keying.current.session.seal(data))
    net.run(0.01)
    assert [FCPFrame(arrival.frame).load for arrival in net.delivered] == words


names = st.text(max_size=40)


@given(
    numbers(48),
    st.lists(names, max_size=20),
    st.lists(st.tuples(names, names), max_size=3),
    st.none() | names,
)
def test_each_reads_the_others_traces(token, path, failed, reason):
    report = trace.Trace(token, path, failed, reason)
    made = FCPTrace(token=token, path=path, carried=[list(ends) for ends in failed], reason=reason)
    packet, _ = wire.decode(bytes(FCP() / made))
    assert (packet.kind, trace.decode(packet.payload)) == (wire.TRACE, report)
    assert same_fields(FCP(bytes(FCP(kind="trace_reply")) + trace.encode(report)).payload, made)


def probe_layer(probe, mac):
    name = {"revision": int.from_bytes(probe.map[:4]), "digest": probe.map[4:], "fingerprint": probe.policy}
    return FCPProbe(track=probe.track, number=probe.number, links=list(probe.route), mac=mac, **name)


@given(st.builds(Probe, numbers(32), numbers(32), sized(8), sized(8), some(numbers(16))))
def test_each_reads_the_others_probes(probe):
    sealed = probe.seal(bytes(32), wire.PROBE)
    made = probe_layer(probe, sealed[-16:])
    assert bytes(FCP() / made) == bytes(FCP(kind=wire.PROBE)) + sealed
    assert same_fields(FCP(bytes(FCP(kind="probe_reply")) + sealed).payload, made)


@given(sized(8), sized(8), numbers(6))
def test_each_reads_the_others_notices(egress, policy, flow):
    data = bytes(FCP(kind=wire.NOTICE)) + scouts.Notice(egress, policy, flow).encode()
    made = FCPNotice(egress_tag=egress, fingerprint=policy, flow_number=flow)
    assert bytes(FCP() / made) == data and same_fields(FCP(data).payload, made)


@given(st.builds(scouts.Answer, st.integers(0, 5), numbers(8), some(sized(8))), numbers(63))
def test_each_reads_the_others_answers(answer, token):
    data = bytes(FCP(kind=wire.ANSWER)) + answer.seal(token)
    fields = answer._asdict() | {"links": list(answer.links)}
    made = FCPAnswer(scout=scouts.name_of(token), mac=data[-16:], **fields)
    assert bytes(FCP() / made) == data and same_fields(FCP(data).payload, made)


def test_frozen_hello_probe_and_trace():
    made = {
        "hello": hello_layer(HELLO),
        "probe": probe_layer(PROBE, FROZEN["probe"][-16:]),
        "trace": FCPTrace(token=TRACE.token, path=TRACE.path, carried=[["b", "c"]], reason=TRACE.reason),
    }
    for name, layer in made.items():
        assert bytes(layer) == FROZEN[name] and same_fields(type(layer)(FROZEN[name]), layer)


@given(st.sampled_from(list(PACKETS)), st.integers(0, 7), numbers(8), st.integers(38, 80), numbers(8))
def test_a_damaged_packet_in_a_frame_is_shown_and_keeps_its_bytes(name, at, value, later, other):
    data = bytearray(FROZEN[name])
    data[at], data[later % len(data)] = value, other
    frame = FCPPiece(FRAME.pack(0, 1, 5, 0) + data)
    assert bytes(frame.payload) == data and "sequence  = 5" in frame.show(dump=True)


def test_a_dissected_packet_can_be_edited():
    packet = FCP(FROZEN["detour"])
    packet.failed.append(9)
    packet[FCPRoute].links = [1, 2, 3]
    del packet.failed_count, packet.extension_bytes, packet[FCPRoute].length
    edited, _ = wire.decode(bytes(packet))
    assert (edited.failed, edited.suspect, edited.route, edited.payload) == (
        (3, 4, 9),
        (5,),
        (1, 2, 3),
        b"onetwo",
    )


@pytest.mark.parametrize(("version", "prefix"), [(IP, "10.0.0."), (IPv6, "fd00::")])
def test_a_router_obeys_a_crafted_run_and_its_frames_are_read_back(version, prefix):
    net = started([("a", "b"), ("b", "c"), ("b", "d"), ("d", "c")])
    arrived = []
    net["c"].tap = lambda way, came_by, data: arrived.append((came_by.name, FCP(data)))
    inner = version(src=prefix + "1", dst=prefix + "3") / UDP(sport=9, dport=9)
    run = FCPRun(frames=[FCPFrame() / inner / word for word in (b"one", b"two")])
    header = FCP(digest=net.hosts["a"].netmap.digest[:4], ingress=1, egress=3, failed=[2])
    frame = FCPPiece(sequence=link(net, "a", "b").link.sender.next) / header / run
    net.inject("b", link(net, "a", "b").link.keying.current.session.seal(bytes(frame)))
    net.run(0.01)
    [(neighbour, packet)] = arrived
    assert (neighbour, packet.count, packet.failed, packet[version].dst) == ("d", 2, [2], prefix + "3")
    assert [frame.load for frame in packet[FCPRun].frames] == [b"one", b"two"]
    assert [FCPFrame(arrival.frame).load for arrival in net.delivered] == [b"one", b"two"]


def test_the_datagrams_of_a_link():
    net = VirtualNetwork(map_of([("a", "b")]))
    sent = record(net, "b")
    net.settle()
    net.send("b", udp_frame("10.0.0.2", "10.0.0.1", b""))
    datagrams = [UDP(bytes(UDP(sport=4747, dport=50_000) / data))[FCPDatagram] for data in sent]
    first = {datagram.sprintf("%type%"): datagram for datagram in reversed(datagrams)}
    assert (first["initiation"].link, len(first["initiation"].sealed)) == (link(net, "a", "b").tag, 108 + 16)
    assert len(first["response"].sealed) == 60
    last = datagrams[-1]
    *fields, body, _ = net["a"].wires._slots[last.index].session.read(sent[-1], 0, len(sent[-1]))
    assert FCPPiece(FRAME.pack(*fields) + body)[IP].dst == "10.0.0.1"
    assert bytes(FCPDatagram(index=last.index, counter=last.counter, sealed=last.sealed)) == sent[-1]


def test_the_layers_import_nothing_of_the_router():
    paths = list((ROOT / "fcprouterd" / "scapy").glob("*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {module.split(".")[1] for module in modules if module.startswith("fcprouterd")} == {"scapy"}
    assert all(f"`{name}`" in (ROOT / "docs" / "capture.md").read_text() for name in layers.__all__)


def test_without_scapy_capture_loads_and_the_layers_name_the_extra():
    code = "import sys; sys.modules['scapy'] = None; import fcprouterd.ctl.capture, fcprouterd.scapy"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.endswith("install fcprouterd[scapy]\n")


def test_the_example_in_the_docs(capsys, monkeypatch, tmp_path):
    example = (ROOT / "docs" / "capture.md").read_text().split("```python\n")[1].split("```")[0]
    (tmp_path / "detours.pcap").symlink_to(FIXTURES / "v1" / "capture.pcap")
    monkeypatch.chdir(tmp_path)
    # scapy.all would load every layer there is, for the rest of the tests too.
    exec(example.replace("scapy.all import IP, UDP,", "scapy.utils import"), {"IP": IP, "UDP": UDP})
    assert capsys.readouterr().out.startswith("['a -- b'] FCP / FCPFrame / IP / UDP 10.0.0.1:40000")
