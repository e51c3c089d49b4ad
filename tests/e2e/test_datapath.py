"""The data path between real daemons: both paths, offloads and their absence, ECN, overload, a cut."""

import json
import os
import signal
import socket
import sys
from contextlib import contextmanager, suppress
from itertools import permutations

import pytest

from tests.hosts import Site
from tests.native.conftest import native  # noqa: F401
from tests.support import until
from tests.transfer import DETOUR, assert_carries, counter, joined, transfer_across_a_cut

pytestmark = [pytest.mark.root, pytest.mark.usefixtures("native")]

EVERYTHING = ["checksum", "tso", "uso", "gso", "gro"]
EF, ECT, CE = 46 << 2, 2, 3


def start(site, links, configs, lacking=None):
    site.behind_gateway(*configs)
    site.draw({name: {} for name in configs}, links)
    for name, config in configs.items():
        site[name].configure(**config)
        site[name].store(site.netmap)
        old = lacking and lacking.get(name)
        site[name].launch(prefix=[sys.executable, "-m", "tests.e2e.old_kernel", old] if old else ())
    for name in configs:
        site[name].wait()
    settle(site)


def settle(site):
    until(lambda: all(host.is_ready() for host in site.hosts.values() if host.daemon), "all links to be up")


@pytest.fixture(scope="module")
def triangle():
    with Site() as site:
        start(site, DETOUR, {"a": {}, "b": {"extension": False}, "c": {}})
        yield site


@pytest.fixture
def site(triangle):
    settle(triangle)
    return triangle


def test_status_says_which_path_runs(site):
    assert site["a"].request("status")["datapath"] == {"path": "c", "reason": None, "offloads": EVERYTHING}
    python = site["b"].request("status")["datapath"]
    assert python["path"] == "python" and "extension: false" in python["reason"]


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_the_two_paths_interoperate(site, family):
    for source, sink in permutations("ab"):
        assert_carries(site[source], site[sink], family)


@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_a_run_of_small_packets_enters_the_egress_kernel_as_one(site, ends):
    source, sink = (site[name] for name in ends)
    near, far = joined(source, sink)
    far.setsockopt(socket.IPPROTO_UDP, 104, 1)  # UDP_GRO shows the burst as it was written
    source.daemon.send_signal(signal.SIGSTOP)
    for _ in range(50):
        near.send(bytes(64))
    source.daemon.send_signal(signal.SIGCONT)
    sizes = []
    while sum(sizes) < 50 * 64:
        sizes.append(len(far.recv(65_535)))
    assert len(sizes) < 10


def test_each_kernel_feature_can_be_missing():
    lacking = {"a": "uso,gro", "b": "tso,gso", "c": "checksum,gso,gro"}
    configs = {"a": {"extension": False}, "b": {}, "c": {"extension": False}, "d": {"offloads": False}}
    with Site() as site:
        start(site, ["ab", "bc", "cd"], configs, lacking)
        offloads = [site[name].request("status")["datapath"]["offloads"] for name in configs]
        assert offloads == [["checksum", "tso", "gso"], ["checksum", "gro"], [], []]
        for source, sink in ("ad", "da", "bc", "cb"):
            assert_carries(site[source], site[sink], socket.AF_INET)


@pytest.mark.needs("nft", "nftables")
@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_dscp_and_ecn_cross_the_tunnel(site, ends):
    """The gateway marks congestion on whatever reaches it with EF in the outer header."""
    source, sink = (site[name] for name in ends)
    near, far = joined(source, sink)
    far.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)

    def arrives_with(tos):
        near.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
        near.send(bytes([tos]))
        data, control, _, _ = far.recvmsg(10, 100)
        assert data == bytes([tos])
        return control[0][2][0]

    unmarked = [EF, EF | 1, EF | CE, *[EF | ECT] * 4]
    assert list(map(arrives_with, unmarked)) == unmarked
    chain = "chain forward { type filter hook forward priority 0; ip dscp ef ip ecn set ce; }"
    site["net"].run(f"nft 'table ip congested {{ {chain}; }}'")
    try:
        assert [arrives_with(EF | ECT), arrives_with(ECT)] == [EF | CE, ECT]
        before = counter(sink, "ecn_not_capable")
        near.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, EF)
        near.send(b"cannot carry the mark")
        until(lambda: counter(sink, "ecn_not_capable") > before, "the drop")
        assert arrives_with(0) == 0
    finally:
        site["net"].run("nft delete table ip congested")


@contextmanager
def flooding(site, ports):
    """From b, whose Python path reads more slowly than this sends."""
    flood = (
        "import socket; s = socket.socket(type=socket.SOCK_DGRAM)\n"
        f"for n in range(9_000_000): s.sendto(bytes(1 + n % 2), ('10.0.0.3', 20_000 + n % {ports}))"
    )
    process = site.spawn([*site["b"].enter, "timeout", "90", sys.executable, "-c", flood])
    try:
        yield
    finally:
        process.terminate()


def test_under_overload_drops_are_counted_and_the_rest_goes_on(site):
    """Every datagram is a flow of its own, which is the most work for the router."""
    before = counter(site["b"], "tun_overload")
    with flooding(site, 40_000):
        until(lambda: counter(site["b"], "tun_overload") > before, "drops")
        assert site["b"].request("trace", router="a")["delivered"]


def test_the_kernel_sheds_a_flood_and_spares_a_light_flow(site):
    def shed():
        [hook] = [q for q in json.loads(source.run("tc -s -j qdisc show dev fcp0")) if q["kind"] == "clsact"]
        return hook["drops"]

    def twenty_in_a_row():
        with suppress(TimeoutError):
            for data in [os.urandom(8) for _ in range(20)]:
                near.send(data)
                while far.recv(9) != data:
                    pass
            return True

    source = site["b"]
    near, far = joined(source, site["a"])
    far.settimeout(2)
    until(lambda: not source.run("tc filter show dev fcp0 egress"), "an earlier filter to go")
    with flooding(site, 50):
        until(lambda: source.run("tc filter show dev fcp0 egress"), "the filter")
        counted = counter(source, "tun_overload")  # first, or it would include what is shed after `before`
        before = shed()
        until(lambda: shed() > before + 20_000, "the flood to be shed")
        until(twenty_in_a_row, "the light flow to lose nothing")
    until(lambda: not source.run("tc filter show dev fcp0 egress"), "the filter to go")
    assert counter(source, "tun_overload") - counted > 20_000


@pytest.mark.parametrize("family", ["198.18.%d.2", "[fd18:%d::2]"])
def test_fragmentation_needed_is_no_fault_and_no_ceiling(family):
    with Site() as site:
        a, b = site.behind_gateway("a", "b")
        routers = {name: {"endpoint": family % n + ":4747"} for n, name in enumerate("ab", 1)}
        site["net"].run("ip link set to2 mtu 1300")
        b.run("ip link set eth0 mtu 1300")
        site.boot(routers, ["ab"], {"hello_interval": "1s"})
        until(lambda: 1200 < a.links()["b"]["datagram_size"] < 1300, "the path's size")
        assert "mtu 1300" in a.run(f"ip route get {(family % 2).strip('[]')}")
        assert_carries(a, b, socket.AF_INET)
        assert "send error" not in [event.get("reason") for event in a.request("events")]
        site["net"].run("ip link set to2 mtu 1500")
        b.run("ip link set eth0 mtu 1500")
        a.run("ip link set eth0 mtu 1480")  # a new ceiling starts a search
        until(lambda: a.links()["b"]["datagram_size"] > 1400, "a size above what ICMP said")


@pytest.mark.parametrize("slow", ["b", "c"])
def test_a_neighbour_that_reads_nothing_stalls_no_other_and_counts_its_drops(site, slow):
    other = site["c" if slow == "b" else "b"]
    near, _ = joined(site["a"], site[slow])
    fill = (  # more than its socket holds, from a's own port
        "import socket, struct; s = socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_UDP)\n"
        "junk = struct.pack('>4H', 4747, 4747, 1408, 0) + bytes(1400)\n"
        f"for _ in range(8000): s.sendto(junk, ('198.18.{2 if slow == 'b' else 3}.2', 0))"
    )
    site[slow].daemon.send_signal(signal.SIGSTOP)
    try:
        assert site.spawn([*site["a"].enter, sys.executable, "-c", fill]).wait(60) == 0
        near.send(b"waits")
        assert_carries(site["a"], other, socket.AF_INET)
    finally:
        site[slow].daemon.send_signal(signal.SIGCONT)
    until(lambda: counter(site[slow], "link_overload"), "the drops to be counted")


def test_tcp_at_full_speed_crosses_a_silent_cut_intact(site):
    result = transfer_across_a_cut(site, 30_000_000)
    assert result["intact"] and result["rescued"]
