"""The daemon shares its host with other routes, rules, filters and software."""

import glob
import signal
import time

import pytest

from tests.hosts import Site, Traffic
from tests.support import until

pytestmark = [
    pytest.mark.root,
    pytest.mark.needs("ip", "iproute2"),
    pytest.mark.needs("ping", "iputils-ping"),
]

PAIR = {"a": {}, "b": {}}


@pytest.fixture
def site():
    with Site() as site:
        yield site


def settings(host):
    return host.run("cd /proc/sys/net; grep -rs . ipv4/conf ipv6/conf ipv4/ip_forward | grep -v fcp0 | sort")


def talk(a):
    return a.reaches("10.0.0.2") and a.reaches("fd00::2")


@pytest.mark.parametrize(
    ("prefixes", "endpoint"),
    [
        (["0.0.0.0/0", "::/0"], "198.18.{}.2:4747"),
        (["0.0.0.0/0", "::/0"], "[fd18:{}::2]:4747"),
        (["198.18.0.0/16", "fd18::/16"], "198.18.{}.2:4747"),
    ],
)
def test_a_covering_route_does_not_pull_the_tunnel_into_itself(site, prefixes, endpoint):
    a, b = site.behind_gateway("a", "b")
    b.run("ip addr add 198.18.77.1/32 dev lo; ip addr add fd18:77::1/128 dev lo")
    a.sysctl(ipv4__conf__all__rp_filter=1)
    before = settings(a)
    routers = {
        "a": {"endpoint": endpoint.format(1)},
        "b": {"endpoint": endpoint.format(2), "prefixes": prefixes},
    }
    site.boot(routers, ["ab"])

    assert [a.device_for(x) for x in ("198.18.2.2", "fd18:2::2")] == ["fcp0"] * 2
    assert [a.device_for(x) for x in ("198.18.1.1", "fd18:1::1")] == ["eth0"] * 2
    until(lambda: a.reaches("198.18.77.1") and a.reaches("fd18:77::1"))
    for host in (a, b):  # each end's own TCP connection gets through the filter
        until(lambda host=host: host.request("status")["flooding"]["peers"][0]["connected"])
    near, far = (endpoint.format(n).rpartition(":")[0].strip("[]") for n in (1, 2))
    assert a.device_for(f"{far} from {near} ipproto tcp sport 40000 dport 4747") == "eth0"
    assert a.findings("tunnel_loop") == ""
    assert "rp_filter is strict on eth0" in a.findings("rp_filter")
    assert settings(a) == before


def test_the_hosts_own_routes_and_exclusions_beat_a_default_from_the_map(site):
    a, _ = site.behind_gateway("a", "b")
    a.run("ip route add 172.16.0.0/12 via 198.18.1.1; ip route add 10.0.0.0/8 via 198.18.1.1")
    routers = {
        "a": {"prefixes": ["10.9.1.0/24"]},
        "b": {"prefixes": ["0.0.0.0/0", "10.9.0.0/16", "10.8.1.0/24"]},
    }
    site.boot(routers, ["ab"], {"routing": {"exclude": ["10.8.0.0/16"]}})
    assert {x: a.device_for(x) for x in ("172.16.0.1", "10.9.1.1", "10.8.1.1")} == dict.fromkeys(
        ("172.16.0.1", "10.9.1.1", "10.8.1.1"), "eth0"
    )
    assert a.device_for("10.9.2.1") == a.device_for("198.19.0.1") == "fcp0"
    assert a.ip("route get 10.9.2.1")[0]["prefsrc"] == "10.0.0.1"
    assert a.ip("route get fd00::2")[0]["prefsrc"] == "fd00::1"

    site.wire("a", "late", "10.9.2.1/24", "net", "late", "")
    until(lambda: a.device_for("10.9.2.2") == "late", "a new connected subnet to win")
    a.run("ip addr add 10.0.0.200/24 dev late")
    until(lambda: "10.0.0.2/32 in 10.0.0.0/24" in a.findings("routes"))


def test_a_packet_that_left_the_network_never_enters_it_again(site):
    a, b = site.behind_gateway("a", "b")
    b.forward()
    site.boot({"a": {"prefixes": ["0.0.0.0/0", "::/0"]}, "b": {"prefixes": ["10.2.0.0/16"]}}, ["ab"])
    for address, source in (("10.2.0.1", "10.0.0.1"), ("198.19.0.1", "10.0.0.1"), ("fd77::1", "fd00::1")):
        assert b.device_for(f"{address} from {source} iif fcp0") == "eth0"
    assert b.device_for("198.19.0.1") == "fcp0"
    assert "forwarding is off" in a.findings("forwarding")
    assert "ip_forward=1" in a.findings("forwarding")
    assert b.findings("forwarding") == ""


def test_what_others_delete_is_put_back(site):
    a, _ = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"], mtu=1300)
    good = a.routing()
    for damage in (
        "ip route flush table 4747; ip -6 route flush table 4747",
        "ip route replace 10.0.0.2 via 198.18.1.1 table 4747",
        "ip rule del priority 32003; ip -6 rule del priority 32007",
        "ip addr flush dev fcp0",
        "ip link set fcp0 down",
        "ip link set fcp0 mtu 1000",
        "ip link del fcp0",
    ):
        a.run(damage)
        until(lambda: sorted(a.routing().split("\n")) == sorted(good.split("\n")), f"repair of {damage}")
        until(lambda: talk(a), f"traffic after {damage}")
        assert a.ip("link show fcp0")[0]["mtu"] == 1300
    assert "put back" in a.findings("routes")

    a.run("ip rule add priority 5 to 10.0.0.2 lookup main")
    assert "10.0.0.2 do not enter fcp0" in a.findings("routes")
    a.run("ip route add 198.18.2.2 dev fcp0")
    assert "itself routed into fcp0" in a.findings("tunnel_loop")


def test_repeated_errors_do_not_flood_the_log(site):
    (a,) = site.behind_gateway("a")
    site.boot({"a": {}}, [])
    (a.folder / "config.yaml").write_text("nonsense: 1")
    for _ in range(50):
        with pytest.raises(Exception, match="nonsense"):
            a.request("reload")
    assert a.log.count("reload_failed") == 5
    assert "45 repeated log lines" in a.findings("logs")


@pytest.mark.parametrize("silent", [False, True], ids=["with ICMP", "silently"])
def test_a_smaller_underlay_is_noticed_and_is_no_black_hole(site, silent):
    a, _ = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"])
    full_size = f"-M do -s {site.netmap.mtu - 28}"
    until(lambda: a.reaches("10.0.0.2", full_size) and not a.findings("mtu"))
    # A veth drops what is too large for its receiver; a gateway that cannot send it on says so.
    site["net"].run("ip link set to1 mtu 1280" if silent else "ip link set to2 mtu 1280")
    until(lambda: a.reaches("10.0.0.2", full_size), "a full-size packet")
    until(lambda: "in pieces" in a.findings("mtu"))
    assert a.links()["b"]["datagram_size"] <= 1280 - 28


def test_a_netlink_overflow_is_recovered_from(site):
    a, _ = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"], {"hello_interval": "10s"})
    storm = a.folder / "storm"
    storm.write_text("".join(f"route add blackhole 100.64.{n >> 8}.{n & 255}\n" for n in range(8000)))
    a.daemon.send_signal(signal.SIGSTOP)
    a.run(f"ip -batch {storm}; ip route flush table 4747")  # the last two are among what is lost
    site["net"].run("ip link set to1 down")
    a.daemon.send_signal(signal.SIGCONT)
    until(lambda: a.links()["b"]["reason"] == "no carrier" and a.device_for("10.0.0.2") == "fcp0")
    assert "overflowed" in a.findings("netlink")


def test_a_suspend_changes_nothing(site):
    a, b = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"], {"rekey_after": "200ms"})
    before = a.routing(), a.request("status")["map"]
    a.daemon.send_signal(signal.SIGSTOP)
    asleep = time.monotonic()
    until(lambda: b.links()["a"]["state"] == "down" and time.monotonic() > asleep + 1)
    a.daemon.send_signal(signal.SIGCONT)
    until(lambda: a.is_ready() and b.is_ready() and talk(a))
    assert (a.routing(), a.request("status")["map"]) == before
    assert "stood still" in a.findings("loop_lag")


@pytest.mark.needs("faketime", "faketime")
def test_a_jump_of_the_wall_clock_changes_nothing(site):
    """Only the daemon's own view of the clock is moved."""
    a, b = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"], {"rekey_after": "200ms"})
    offset = a.folder / "offset"
    offset.write_text("+0")
    a.stop()
    a.start(
        environment={
            "LD_PRELOAD": glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")[0],
            "FAKETIME_TIMESTAMP_FILE": str(offset),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",  # or its timed waits stall every thread
        }
    )
    until(lambda: a.is_ready() and b.is_ready())

    def handshakes():
        return a.request("counters")["counts"]["handshakes"]

    with Traffic(a, "10.0.0.2", b).flowing() as traffic:
        for days in (400, -400):
            (a.folder / "next").write_text(f"{days:+}d")
            (a.folder / "next").replace(offset)
            count = handshakes()
            until(lambda count=count: handshakes() > count + 1, "rekeying")
            (clock,) = [f["message"] for f in a.request("doctor") if f["check"] == "clock"]
            assert f"({days * 86400:+} s)" in clock
        assert traffic.lost_since(0) == set()


def test_a_start_after_a_crash_cleans_up_and_a_stop_leaves_nothing(site):
    a, _ = site.behind_gateway("a", "b")
    a.run("ip rule add priority 32001 to 192.0.2.9 lookup 4747; ip route add blackhole 192.0.2.9 table 4747")
    clean = a.routing()
    site.boot({"a": {"prefixes": ["10.1.0.0/24"]}, "b": {}}, ["ab"])
    a.stop(signal.SIGKILL)
    assert "10.1.0.0/24" in a.routing()

    a.store(site.draw(PAIR, ["ab"]))
    a.configure(routing={"priority": 31000})
    a.start()
    until(lambda: a.is_ready() and talk(a))
    assert "10.1.0.0/24" not in a.routing()
    assert "32003" not in a.routing()
    assert any("did not stop cleanly" in finding["message"] for finding in a.request("doctor"))
    assert a.stop() == 0
    assert a.routing() == clean
    assert not (a.folder / "sock").exists()


def test_a_host_without_ipv6_routes_ipv4(site):
    a, _ = site.behind_gateway("a", "b")
    a.sysctl(ipv6__conf__all__disable_ipv6=1, ipv6__conf__default__disable_ipv6=1)
    site.boot(PAIR, ["ab"])
    a.ping("10.0.0.2")
    assert "IPv6 is off" in a.findings("routes")


@pytest.mark.parametrize("settings_hidden", [False, True])
def test_a_settled_daemon_leaves_the_kernel_alone_and_its_own_errors_arrive(site, settings_hidden):
    a, _ = site.behind_gateway("a", "b")
    if settings_hidden:
        a.run("mount -t tmpfs none /proc/sys/net/ipv4/conf")
    else:
        a.sysctl(ipv4__conf__all__rp_filter=1)
    a.store(site.draw(PAIR, []))
    a.configure()
    a.start()
    until(lambda: a.is_ready() and a.device_for("10.0.0.2") == "fcp0")
    assert "From 10.0.0.1 icmp_seq=1 Destination" in a.run("ping -c1 -W30 10.0.0.2 || true")
    until(
        lambda: a.run("timeout 0.3 ip monitor link address route rule netconf || true") == "", "silence", 20
    )
    assert "fcp0" not in a.findings("rp_filter")
    assert "fe80" not in a.run("ip addr show fcp0")
