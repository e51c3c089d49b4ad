"""The stream, scenarios and the comparison, on real daemons and real FRR."""

import json
import socket

import pytest

from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.netfile import dump_network
from tests.labs import fcplab, ring, running
from tests.support import FIXTURES, until

pytestmark = pytest.mark.root


@pytest.fixture(scope="module")
def wire():
    """Two nodes with no daemons, and the far end's address on their wire."""
    with running(ring(2), daemons=False) as lab:
        yield lab, lab.show()["links"][0]["addresses"][1]


def test_a_stream_counts_exactly_what_a_blackhole_takes(wire):
    lab, address = wire
    with Stream(lab, "a", "b", address=address, patience=0.3) as stream:
        stream.wait(50)
        before = stream.sent - 1
        lab.link_blackhole("a", "b")
        first = stream.sent
        until(lambda: stream.sent > first + 100)
        end = stream.sent - 1
        lab.link_up("a", "b")
        after = stream.sent
        stream.wait(50)
    lost = {packet.number for packet in stream.result.lost_packets}
    assert set(range(first, end)) <= lost <= set(range(before, after))
    assert (
        stream.result.longest_gap
        >= stream.result.packets[end - 1].sent_at - stream.result.packets[first].sent_at
    )


def test_a_stream_sees_copies_and_damage(wire):
    lab, address = wire
    with (
        lab.socket("b", socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x0800)) as tap,
        lab.socket("a", socket.AF_INET, socket.SOCK_DGRAM) as sender,
        Stream(lab, "a", "b", address=address, rate=100) as stream,
    ):
        tap.settimeout(60)
        payload = tap.recv(2000)[28:]
        for data in (payload[:-1] + bytes([payload[-1] ^ 1]), b"someone else's", payload):
            sender.sendto(data, (address, stream.port))
        until(lambda: stream.duplicated)
    assert (stream.result.lost, stream.result.duplicated, stream.result.damaged) == (0, 1, 1)


def test_a_stream_stops_by_itself_and_says_when_nothing_arrives(wire):
    stream = Stream(wire[0], "a", "b", count=20, patience=0.1).start()  # there is no route
    with pytest.raises(FcpError, match="not getting through"):
        stream.wait(1)
    assert (stream.join().sent, stream.result.lost, stream.result.refused) == (20, 20, 20)


def test_every_field_of_a_scenario_plays_on_the_lab_as_on_the_simulator(tmp_path):
    done = fcplab("run", FIXTURES / "v1/scenario.yaml", "--json", "--plot", tmp_path / "a.svg", status=None)
    report, frozen = json.loads(done.stdout), json.loads((FIXTURES / "v1/scenario-result.json").read_text())
    assert report["on"] == "lab" and done.returncode == (not report["passed"])
    assert [step["command"] for step in report["steps"]] == [step["command"] for step in frozen["steps"]]
    main, back = report["streams"]
    assert (main["duplicated"], back["duplicated"], main["lost"], back["lost"]) == (0,) * 4, done.stdout
    assert main["median_delay_ms"] >= 2  # the topology's latencies
    assert report["probes"][0]["delivered"] and "<svg" in (tmp_path / "a.svg").read_text()


@pytest.mark.needs("vtysh", "frr")
def test_frr_loses_packets_at_a_silent_cut_and_fcp_none(tmp_path):
    network = ring(6)
    network.links[-1].cost = 5
    (tmp_path / "ring.yaml").write_text(dump_network(network))
    options = "--from a --to e --system fcp --system frr-50ms --fault stop --fault silent --rate 200 --json"
    done = fcplab("compare", tmp_path / "ring.yaml", *options.split(), "--plot", tmp_path / "a.png")
    report = json.loads(done.stdout)
    rows = {(row["system"], row["fault"]): row for row in report["results"]}
    assert all(trial["settled"] and trial["recovered"] for row in rows.values() for trial in row["trials"])
    for fault in ("stop", "silent"):
        ours, theirs = rows["fcp", fault], rows["frr-50ms", fault]
        assert (ours["links"], ours["router"]) == (theirs["links"], theirs["router"])
        assert (ours["lost"], ours["duplicated"], ours["updates_per_link"]) == (0, 0, 0), ours
        assert ours["trials"][0]["counters"]["a"]["detoured"] and ours["acks_per_link_second"]
        assert theirs["updates_per_link"] and theirs["hellos_per_link_second"]
        for stretch in (ours["stretch"], theirs["stretch"]):
            assert stretch["best_cost"] == 6 and stretch["followed"] > 0.9 * stretch["delivered"] > 100
    # The cut is b-c, so FCP's first packets go a-b-a-f-e, and later ones a-f-e as OSPF's do.
    ours, theirs = (rows[system, "silent"]["stretch"] for system in ("fcp", "frr-50ms"))
    assert ours["worst"] >= 1.33 and 1 in ours["series"][10:] and 1 in theirs["series"][10:]
    assert 0 < rows["frr-50ms", "silent"]["lost"] < rows["frr-50ms", "silent"]["sent"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    frozen = json.loads((FIXTURES / "v1/compare.json").read_text())
    for old, new in ((frozen, report), (frozen["results"][0], rows["fcp", "silent"])):
        assert old.keys() <= new.keys()
    assert frozen["results"][0]["trials"][0].keys() <= rows["fcp", "silent"]["trials"][0].keys()
