"""The Wireshark dissector and the capture file, on packets that a small lab would not send."""

import json
import random
from base64 import b64encode

from scapy.layers.inet import IP, UDP
from scapy.utils import rdpcap, wrpcap

from fcprouterd.ctl import pcap
from fcprouterd.ctl.capture import DISSECTOR
from fcprouterd.protocol.forwarding import scouts
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.scapy import FCP, FCPDatagram, FCPRun
from fcprouterd.sim.network import udp_frame
from tests.capture.tshark import dissected, needs_tshark
from tests.ctl.conftest import fcpctl as fcpctl
from tests.protocol.test_wire import FROZEN, MAP, NAMES
from tests.support import FIXTURES

FILE = FIXTURES / "v1" / "capture.pcap"
LINES = [json.loads(line)["result"] for line in (FIXTURES / "v1" / "capture.jsonl").read_text().splitlines()]
FRAME = udp_frame("10.0.0.1", "10.0.0.2", b"data")
NOTICE = scouts.Notice(b"egress..", b"", 9).encode()
ANSWER = scouts.Answer(scouts.WAITING, links=(b"link one", b"link two")).seal(7)


def written(path, packets, snap_length=None, **names):
    line = LINES[1] | {"names": {"nodes": {}, "links": {}, "policies": {}} | names}
    lines = (line | {"length": len(data), "packet": b64encode(data[:snap_length])} for data in packets)
    path.write_bytes(pcap.FILE_HEADER + b"".join(map(pcap.record_of, lines)))
    return str(path)


def encoded(payload=FRAME, label=None, **fields):
    return wire.encode_header(wire.Packet(MAP, 1, 2, payload, **fields), label, define=True) + payload


def test_the_frozen_lines_make_the_frozen_file_and_scapy_reads_it():
    assert pcap.FILE_HEADER + b"".join(map(pcap.record_of, LINES[1:-1])) == FILE.read_bytes()
    first = rdpcap(str(FILE))[0]
    assert (first.name_of("router"), first.sprintf("%way%"), first.name_of("neighbour")) == ("a", "out", "d")
    assert [first.name_of("link", link) for link in first[FCP].failed] == ["a -- b"]
    assert (float(first.time), first.load) == (LINES[1]["time"], b"hello")


@needs_tshark
def test_once_installed_it_reads_the_frozen_file_even_if_named_again(fcpctl, monkeypatch, tmp_path):
    assert fcpctl("dissector").out == f"{DISSECTOR}\n"
    monkeypatch.setenv("HOME", str(tmp_path))
    assert fcpctl("dissector", "--install").out == f"{tmp_path}/.local/lib/wireshark/plugins/fcprouterd.lua\n"
    for script in (None, DISSECTOR):
        first = dissected(FILE, "fcpr.failed", "fcpr.policy", script=script)[0]
        assert first == {"fcpr.failed": ["a -- b"], "fcpr.policy": ["voice"]}


@needs_tshark
def test_every_part_of_a_header_is_shown(tmp_path):
    two = udp_frame("fd00::1", "fd00::2", b"one") + udp_frame("fd00::1", "fd00::3", b"two")
    tag = NAMES.failed[0].hex()
    expected = {
        encoded(failed=(3, 4), suspect=(5,), route=(6, 7), flags=wire.RETRY, label=258, ttl=9): {
            "fcpr.failed": ["zürich -- %s", "#4"],
            "fcpr.failed.id": ["3", "4"],
            "fcpr.suspect.id": ["5"],
            "fcpr.route.id": ["6", "7"],
            "fcpr.label": ["0x0102"],
            "fcpr.ttl": ["9"],
            "fcpr.map.revision": ["7"],
            "ip.dst": ["10.0.0.2"],
        },
        encoded(portable=NAMES): {
            "fcpr.failed": ["a -- b"],
            "fcpr.failed.tag": [tag],
            "fcpr.route.tag": [NAMES.route[0].hex()],
            "fcpr.egress": [NAMES.egress.hex()],
            "fcpr.map.revision": [],
        },
        encoded(flags=wire.NOTICES, failed=(3,), suspect=tuple(range(256)), waited=210): {
            "fcpr.failed.id": ["3"],
            "fcpr.suspect.id": [str(link) for link in range(256)],
            "fcpr.waited": ["210"],
        },
        encoded(two, count=2): {"ipv6.dst": ["fd00::2", "fd00::3"]},
        encoded(policy=b"policy..", stage=1, spare_identifiers=bytes(32), unknown=b"\x7f\0\2hi"): {
            "fcpr.policy": [b"policy..".hex()],
            "fcpr.policy.stage": ["1"],
            "fcpr.spare": ["00" * 16] * 2,
            "fcpr.extension.value": [b"hi".hex()],
            "ip.dst": ["10.0.0.2"],
        },
        encoded(b"\1\5\x1c\0\2\0\x14\0\6\0" + FRAME[10:]): {
            "fcpr.frame.burst": ["5"],
            "fcpr.frame.segment": ["2"],
        },
        encoded(FROZEN["trace"], kind=wire.TRACE_REPLY): {
            "fcpr.trace.path": ["a", "b"],
            "fcpr.trace.failed": ["b -- c"],
            "fcpr.trace.reason": ["no_path"],
        },
        encoded(FROZEN["probe"], kind=wire.PROBE): {
            "fcpr.probe.number": ["2"],
            "fcpr.probe.link": ["3", "4"],
        },
        encoded(FROZEN["trace"], kind=wire.TRACE, scout=True, waypoints=2, flags=wire.GUESS): {
            "fcpr.scout": ["1"],
            "fcpr.waypoints": ["2"],
            "fcpr.flags.guess": ["1"],
            "fcpr.flags.notices": ["0"],
            "fcpr.trace.path": ["a", "b"],
        },
        encoded(NOTICE, kind=wire.NOTICE): {
            "fcpr.notice.egress": [b"egress..".hex()],
            "fcpr.notice.flow": ["9"],
        },
        encoded(ANSWER, kind=wire.ANSWER): {
            "fcpr.answer.outcome": ["3"],
            "fcpr.answer.link": [b"link one".hex(), b"link two".hex()],
        },
        encoded(b"new", kind=99): {"fcpr.payload": [b"new".hex()]},
    }
    path = written(tmp_path / "file", expected, links={"0003": ["zürich", "%s"], tag: ["a", "b"]})
    rows = dissected(path, "fcpr.malformed", *{field for fields in expected.values() for field in fields})
    for row, fields in zip(rows, expected.values(), strict=True):
        assert ({field: row[field] for field in fields}, row["fcpr.malformed"]) == (fields, [])


@needs_tshark
def test_damage_is_marked_and_never_breaks_the_script(tmp_path):
    rng = random.Random(0)
    samples = [encoded(failed=(3,), route=(4,), policy=bytes(8)), encoded(portable=NAMES)]
    samples += [encoded(FROZEN["trace"], kind=wire.TRACE), encoded(FROZEN["probe"], kind=wire.PROBE)]
    samples += [encoded(NOTICE, kind=wire.NOTICE, scout=True, waypoints=1), encoded(ANSWER, kind=wire.ANSWER)]
    packets = [samples[0][:size] for size in range(1, len(samples[0]) - len(FRAME))]
    short = len(packets)
    for _ in range(2000):
        data = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice(
                [0, 1, 2, 4, 0x81, 0x82, 0x92, 0xA0, rng.randrange(256)]
            )
        packets.append(bytes(data[: rng.choice([None, rng.randint(1, len(data))])]))
    rows = dissected(written(tmp_path / "file", packets), "fcpr.malformed")
    assert len(rows) == len(packets) and all(row["fcpr.malformed"] for row in rows[:short])


@needs_tshark
def test_packets_that_a_snap_length_cut_are_read_as_far_as_they_go(tmp_path):
    frame = udp_frame("10.0.0.1", "10.0.0.2", bytes(100))
    path = written(tmp_path / "file", [encoded(frame), encoded(frame * 3, count=3)], 38 + 10 + 40)
    rows = dissected(path, "udp.length", "fcpr.malformed")
    assert rows == [{"udp.length": ["108"], "fcpr.malformed": []}] * 2
    assert [frame[UDP].len for frame in rdpcap(path)[1][FCPRun].frames] == [108]


@needs_tshark
def test_sealed_datagrams_on_the_underlay(tmp_path):
    datagrams = [FCPDatagram(type="initiation", link=b"linktag!"), FCPDatagram(index=5, counter=77)]
    for datagram in datagrams:
        datagram.sealed = bytes(40)
    wrpcap(str(tmp_path / "file"), [IP() / UDP() / datagram for datagram in datagrams])
    assert dissected(tmp_path / "file", "fcpr_link.tag", "fcpr_link.counter") == [
        {"fcpr_link.tag": [b"linktag!".hex()], "fcpr_link.counter": []},
        {"fcpr_link.tag": [], "fcpr_link.counter": ["77"]},
    ]
