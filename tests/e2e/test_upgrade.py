"""Each released version in one network with the checkout, and upgraded to it in place."""

import os
import signal
import socket
from collections import Counter
from contextlib import ExitStack, contextmanager
from itertools import permutations
from pathlib import Path

import pytest

from tests.hosts import Site, Traffic
from tests.native.conftest import native  # noqa: F401
from tests.released import RELEASES, build
from tests.support import ROOT, until
from tests.transfer import address, assert_carries, counter, joined

pytestmark = [pytest.mark.root, pytest.mark.usefixtures("native")]

# In a ring of five, shortest paths are unique, each router is the transit between its neighbours, and a
# cut sends packets through all of them. The mixed links join each released data path to each new one.
# The link b-c may use what only the checkout offers, on the way to or from a released router.
PATHS = {"a": "c", "b": "c", "c": "c", "d": "python", "e": "python"}
RELEASED = "ad"
RING = ["ab", "bc", "cd", "de", "ea"]
MIXED = [link for link in RING if set(link) & set(RELEASED)]


@pytest.fixture(scope="module", params=RELEASES)
def tree(request):
    return build(request.param)


@contextmanager
def ring(tree, released):
    with Site() as site:
        site.behind_gateway(*PATHS)
        site.draw({name: {} for name in PATHS}, RING)
        for name, path in PATHS.items():
            site[name].tree = tree if name in released else None
            site[name].configure(extension=path == "c")
            site[name].store(site.netmap)
            site[name].launch()
        for host in routers(site):
            host.wait()
            assert_runs_its_own_code(host)
        settle(site)
        yield site


@pytest.fixture(scope="module")
def mixed(tree):
    with ring(tree, RELEASED) as site:
        yield site


@pytest.fixture
def site(mixed):
    settle(mixed)
    yield mixed
    assert_all_was_understood(mixed)


def routers(site):
    return [site[name] for name in PATHS]


def neighbours(name):
    return [link.replace(name, "") for link in RING if name in link]


def settle(site):
    revision = site.netmap.revision
    until(lambda: all(host.is_ready(revision) for host in routers(site)), f"map {revision} and all links")


def assert_runs_its_own_code(host):
    assert host.request("status")["datapath"]["path"] == PATHS[host.name]
    if PATHS[host.name] == "c":
        assert f"{host.tree or ROOT}/fcprouterd/native/" in Path(f"/proc/{host.daemon.pid}/maps").read_text()


def assert_all_was_understood(site):
    """Call it before any restart, which clears the counters."""
    for reason in ("malformed_packet", "malformed_datagram", "flood_malformed", "map_unusable"):
        assert [host.name for host in routers(site) if counter(host, reason)] == [], reason


def assert_carries_interleaved_flows(source, sink, family):
    """They wait at the TUN, so one batch holds many flows and sizes, and no run."""
    near, far = joined(source, sink, family)
    flows = [near, *(source.socket(family) for _ in range(15))]
    datagrams = [os.urandom(20 + number % 50) for number in range(160)]
    source.daemon.send_signal(signal.SIGSTOP)
    try:
        for number, datagram in enumerate(datagrams):
            flows[number % len(flows)].sendto(datagram, far.getsockname())
    finally:
        source.daemon.send_signal(signal.SIGCONT)
    assert sorted(far.recv(2000) for _ in datagrams) == sorted(datagrams)
    for flow in flows:
        flow.close()


@contextmanager
def whole_streams(site, pairs):
    """A numbered stream for each (source, sink), of which nothing may be lost or repeated in the block."""
    with ExitStack() as stack:
        streams = {}
        for port, (source, sink) in enumerate(pairs, 6000):
            traffic = Traffic(site[source], address(site[sink]), site[sink], rate=250, port=port)
            streams[source, sink] = stack.enter_context(traffic.flowing())
        for (_, sink), traffic in streams.items():
            traffic.wait_for(site[sink], 5)
        yield
        for (source, sink), traffic in streams.items():
            assert_whole(traffic, site[sink], f"from {source} to {sink}")


def assert_whole(traffic, sink, which):
    sent = set(range(traffic.sent))
    until(lambda: sent <= {number for number, _ in traffic.arrived}, f"every datagram {which}")
    traffic.wait_for(sink, 5)  # a copy would come behind its original
    assert [number for (number, _), times in Counter(traffic.arrived).items() if times > 1] == [], which


@contextmanager
def dropping(site, link, match=""):
    """The gateway drops the link's datagrams that `match`, in both directions."""
    ends = [f"198.18.{list(PATHS).index(name) + 1}.2" for name in link]
    rules = [f"ip saddr {x} ip daddr {y} ip protocol udp {match} drop" for x, y in permutations(ends)]
    chain = f"chain forward {{ type filter hook forward priority 0; {'; '.join(rules)}; }}"
    site["net"].run(f"nft 'table ip faulty {{ {chain}; }}'")
    try:
        yield
    finally:
        site["net"].run("nft delete table ip faulty")


def wait_for_more(hosts, name, amount):
    goals = {host: counter(host, name) + amount for host in hosts}
    until(lambda: all(counter(host, name) >= goal for host, goal in goals.items()), f"{amount} more {name}")


def publish(site, via, cost):
    """A new map in which the link b-c has this cost. Below 20, every path stays as it was."""
    assert_all_was_understood(site)
    links = [{"ends": list(link), "cost": cost if link == "bc" else 10} for link in RING]
    site.publish(site.draw({name: {} for name in PATHS}, links), via)
    settle(site)


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6], ids=["ipv4", "ipv6"])
def test_every_pair_exchanges_bursts_runs_and_interleaved_flows(site, family):
    before = {host: counter(host, "transit_packets") for host in routers(site)}
    for source, sink in permutations(routers(site), 2):
        assert_carries(source, sink, family)
        assert_carries_interleaved_flows(source, sink, family)
    assert all(counter(host, "transit_packets") > count for host, count in before.items())


@pytest.mark.needs("nft", "nftables")
@pytest.mark.parametrize("link", MIXED)
def test_a_silent_cut_loses_and_repeats_nothing(site, link):
    """Each end of the link meets the cut both as an ingress and as a transit router."""
    ways = list(permutations(link))
    pairs = [(source, far) for near, far in ways for source in (near, *neighbours(near)) if source != far]
    with whole_streams(site, pairs):
        with dropping(site, link):
            until(lambda: all(site[near].links()[far]["state"] == "down" for near, far in ways), "the cut")
            wait_for_more([site[name] for name in link], "detoured", 20)
        settle(site)


@pytest.mark.needs("nft", "nftables")
@pytest.mark.parametrize("link", MIXED)
def test_random_loss_is_repaired_in_both_directions(site, link):
    with whole_streams(site, permutations(link)), dropping(site, link, "numgen random mod 100 < 2"):
        wait_for_more([site[name] for name in link], "resent", 3)


@pytest.mark.parametrize(("via", "cost"), [("a", 11), ("e", 12)], ids=["from released", "from main"])
def test_a_new_map_is_flooded(site, via, cost):
    """Both neighbours of either router run the other version."""
    publish(site, via, cost)
    assert {host.request("status")["map"]["digest"] for host in routers(site)} == {site.netmap.digest.hex()}
    for source, sink in permutations("ac"):
        assert_carries(site[source], site[sink], socket.AF_INET)


def test_an_upgrade_in_place_loses_no_transit_traffic(tree):
    with ring(tree, released=PATHS) as site:
        publish(site, "a", 11)  # so that the other routers' stored maps are the release's own work
        for host in routers(site):
            with whole_streams(site, permutations(neighbours(host.name))):
                wait_for_more([host], "transit_packets", 20)
                assert_all_was_understood(site)
                assert host.stop() == 0
                host.tree = None
                host.start()
                settle(site)
                wait_for_more([host], "transit_packets", 20)
            assert_runs_its_own_code(host)
            fetched = [counter(host, name) for name in ("maps_received", "deltas_received", "maps_set_aside")]
            assert fetched == [0, 0, 0], "the stored map was not used"
        assert_all_was_understood(site)
