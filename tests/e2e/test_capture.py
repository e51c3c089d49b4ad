"""`fcpctl capture` on real daemons, read by real tshark and by scapy."""

import json
import os
import pty
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
from scapy.utils import rdpcap

from fcprouterd.ctl import client
from fcprouterd.scapy import FCP, FCPFrame, FCPRun
from tests.capture.tshark import dissected, needs_tshark
from tests.labs import restore, running
from tests.support import FIXTURES, keeps_promise, until

pytestmark = pytest.mark.root

NETWORK = """
name: square
routers: {a: {}, b: {}, c: {}, d: {}}
links:
  - {ends: [a, b], cost: 1}
  - {ends: [b, c], cost: 1}
  - {ends: [a, d], cost: 5}
  - {ends: [d, c], cost: 5}
policies:
  - {name: voice, match: {protocol: udp, port: 5060}, avoid: [b]}
"""


@pytest.fixture(scope="module")
def square():
    with running(NETWORK) as lab:
        yield lab


@pytest.fixture
def lab(square):
    yield square
    restore(square)


def socket_of(lab, router):
    return next(shown["socket"] for shown in lab.show()["routers"] if shown["name"] == router)


def command(lab, router, *arguments):
    return [
        sys.executable,
        "-m",
        "fcprouterd.ctl",
        "-s",
        socket_of(lab, router),
        "capture",
        *map(str, arguments),
    ]


@contextmanager
def capturing(lab, router, *arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command(lab, router, *arguments), **pipes) as process:
        try:
            assert process.stderr.readline() == f"capturing on {router}\n".encode()
            yield process
        finally:
            process.kill()


def totals(process, number=None):
    if number:
        process.send_signal(number)
    _, text = process.communicate(timeout=60)
    assert process.returncode == 0, text
    return [int(word) for word in text.split() if word.isdigit()]


@contextmanager
def flow(lab, port=9000, family=4):
    """Gives a function that sends a datagram from a to c, and sees it arrive."""
    kind = socket.AF_INET if family == 4 else socket.AF_INET6
    with (
        lab.socket("a", kind, socket.SOCK_DGRAM) as sender,
        lab.socket("c", kind, socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind((lab.address("c", family), port))
        receiver.settimeout(60)

        def send(data):
            sender.sendto(data, receiver.getsockname())
            assert receiver.recv(2000) == data

        yield send


def loads(path):
    packets = rdpcap(str(path))
    frames = [f for p in packets for f in (p[FCPRun].frames if FCPRun in p else [p[FCPFrame]])]
    return {frame.load for frame in frames}


@needs_tshark
def test_tshark_shows_the_cut_link_the_route_the_policy_and_the_inner_packets(lab, tmp_path):
    lab.link_down("b", "c")
    until(lambda: lab.request("a", "trace", router="c")["failed"], "the detour")
    with capturing(lab, "a", "-w", tmp_path / "file", "-i", "d", "-Q", "out") as process:
        for port, family in ((9000, 4), (9000, 6), (5060, 4)):
            with flow(lab, port, family) as send:
                send(b"hello")
        lab.request("a", "trace", router="c")
        assert totals(process, signal.SIGINT)[1] == 0
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600
    fields = (
        "fcpr.failed",
        "fcpr.route",
        "fcpr.policy",
        "ip.dst",
        "ipv6.dst",
        "fcpr.trace.path",
        "_ws.col.Info",
    )
    rows = [tuple(row.values()) for row in dissected(tmp_path / "file", *fields)]
    four, six = [lab.address("c")], [lab.address("c", 6)]
    assert {repr(row[:-1]) for row in rows} == {
        repr((["b -- c"], ["d -- c"], [], four, [], [])),
        repr((["b -- c"], ["d -- c"], [], [], six, [])),
        repr(([], ["d -- c"], ["voice"], four, [], [])),
        repr((["b -- c"], ["d -- c"], [], [], [], ["a", "b", "a"])),
    }
    assert rows[0][-1][0].startswith("out to d [a > c; failed: b -- c] ")
    first = rdpcap(str(tmp_path / "file"))[0]
    assert [first.name_of("link", link) for link in first[FCP].failed] == ["b -- c"]


def test_a_flow_on_the_fast_path_is_captured_at_ingress_transit_and_egress(lab, tmp_path):
    until(lambda: lab.request("a", "trace", router="c")["path"] == ["a", "b", "c"], "the shortest path")
    with flow(lab) as send:
        for router in "abc":
            for _ in range(20):  # from the third on, shortcuts carry them
                send(b"before")
            with capturing(lab, router, "-w", tmp_path / router) as process:
                words = {b"word %d" % number for number in range(20)}
                for word in words:
                    send(word)
                totals(process, signal.SIGTERM)
            assert loads(tmp_path / router) - {b"before"} == words


@needs_tshark
def test_a_pipe_into_tshark_ends_at_the_count(lab):
    with capturing(lab, "c", "-c", 3, "-s", 100) as process, flow(lab) as send:
        for _ in range(5):
            send(bytes(1000))
        rows = dissected("-", "udp.length", "fcpr_capture.router", stdin=process.stdout)
        assert rows == [{"udp.length": ["1008"], "fcpr_capture.router": ["c"]}] * 3
        assert totals(process) == [3, 0]


def test_a_duration_ends_a_quiet_capture(lab, tmp_path):
    with capturing(lab, "d", "-w", tmp_path / "file", "--duration", 0.1, "--detoured") as process:
        assert totals(process) == [0, 0]
    assert len(rdpcap(str(tmp_path / "file"))) == 0


def test_a_reader_that_stalls_loses_captured_packets_and_no_traffic(lab):
    def missed():
        return lab.request("c", "counters")["counts"]["capture_missed"]

    sent = 0
    with capturing(lab, "c") as process, flow(lab) as send:
        while not missed():
            assert (sent := sent + 500) < 20_000
            for _ in range(500):
                send(bytes(1300))
        captured, lost = totals(process, signal.SIGINT)
    assert lost == missed() and captured + lost >= sent > captured


def test_a_closed_pipe_ends_it_quietly_and_frees_its_place(lab):
    with capturing(lab, "c") as process, flow(lab) as send:
        process.stdout.close()
        send(b"anything")
        assert (process.wait(60), process.stderr.read()) == (0, b"")
    streams = [client.stream(socket_of(lab, "c"), "capture", duration_s=0.5) for _ in range(4)]
    assert [[line["kind"] for line in stream] for stream in streams] == [["started", "ended"]] * 4


def test_refusals_say_why_and_leave_an_earlier_file_alone(lab, tmp_path):
    def refusal(*arguments, stdout=None):
        done = subprocess.run(command(lab, "a", *arguments), stdout=stdout, stderr=subprocess.PIPE, text=True)
        assert done.returncode and "Traceback" not in done.stderr
        return done.stderr

    (tmp_path / "file").write_text("earlier")
    assert "no neighbour 'c'; it has b, d" in refusal("-i", "c", "-w", tmp_path / "file")
    assert (tmp_path / "file").read_text() == "earlier"
    assert "No space left" in refusal("-w", "/dev/full")
    ours, terminal = pty.openpty()
    assert "not for a terminal" in refusal(stdout=terminal)
    os.close(ours), os.close(terminal)


def test_the_frozen_lines_are_still_sent(lab):
    frozen = [json.loads(line)["result"] for line in (FIXTURES / "v1/capture.jsonl").read_text().splitlines()]
    lines = client.stream(socket_of(lab, "a"), "capture", count=1, timeout=60)
    started = next(lines)
    with flow(lab) as send:
        send(b"hello")
    for line, promised in zip([started, *lines], [*frozen[:2], frozen[-1]], strict=True):
        if "names" in promised:  # its keys are ids
            assert line.pop("names").keys() >= promised.pop("names").keys()
        assert keeps_promise(line, promised)
