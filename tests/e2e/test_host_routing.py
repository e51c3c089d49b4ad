"""The host's own rules, firewalls, cards, addresses and disk."""

import signal
import socket

import pytest

from fcprouterd.netmap import keys
from tests.hosts import Site, Traffic
from tests.support import until

pytestmark = [
    pytest.mark.root,
    pytest.mark.needs("ip", "iproute2"),
    pytest.mark.needs("ping", "iputils-ping"),
    pytest.mark.needs("nft", "nftables"),
]

PAIR = {"a": {}, "b": {}}
DEFAULTS = ["0.0.0.0/0", "::/0"]
CALM = {"hello_interval": "200ms"}


@pytest.fixture
def site():
    with Site() as site:
        yield site


def sources(host):
    """Of its links' sockets."""
    lines = host.run("ss -Hun 'sport = :4747'").splitlines()
    return {line.split()[-2].rpartition(":")[0].strip("[]") for line in lines}


def dials(host):
    return host.request("status")["flooding"]["peers"][0]["connected"]


@pytest.mark.parametrize("prefixes", [[], ["10.0.0.0/8", "fd00::/8", *DEFAULTS]], ids=["plain", "covering"])
def test_the_hosts_own_rules_still_decide(site, prefixes):
    a, _ = site.behind_gateway("a", "b")
    a.forward()
    site.wire("a", "lan", "10.1.0.1/24 fd01::1/64", "net", "lan", "")
    site.wire("a", "guest", "10.2.0.1/24 fd02::1/64", "net", "guest", "")
    a.run(
        "ip route add default via 10.1.0.9 table 100; ip rule add from 10.1.0.1 lookup 100; "
        "ip route add default via fd01::9 table 100; ip -6 rule add from fd01::1 lookup 100; "
        "ip rule add from 10.2.0.0/24 to 10.1.0.0/24 prohibit; "
        "ip -6 rule add from fd02::/64 to fd01::/64 prohibit"
    )
    questions = (
        *("203.0.113.9 from 10.1.0.1", "198.18.1.1 from 10.1.0.1", "10.1.0.2 from 10.2.0.2 iif guest"),
        *("2001:db8::9 from fd01::1", "fd18:1::1 from fd01::1", "fd01::2 from fd02::2 iif guest"),
        *("10.1.0.2", "fd01::2", "203.0.113.9 oif eth0"),
    )

    def answers():
        return a.run("; ".join(f"ip route get {question} 2>&1 || true" for question in questions))

    before = answers()
    assert before.count("Permission denied") == 2
    site.boot({"a": {}, "b": {"prefixes": prefixes}}, ["ab"], CALM)
    assert answers() == before
    assert a.device_for("10.0.0.2 from 10.1.0.1") == "fcp0", "no rule of the host's takes the map's prefixes"
    a.run("ip rule add priority 32765 to 198.18.1.7 prohibit")
    until(lambda: not a.run("ip route get 198.18.1.7", check=False), "a later rule to count too")


def test_the_mark_is_kept_and_taken_past_rules_that_match_it_by_chance(site):
    a, b = site.behind_gateway("a", "b")
    trap = (
        "ip {0} route add local default dev lo table 2004; "
        "ip {0} rule add priority 9 fwmark 0x200/0xf00 lookup 2004 protocol kernel; "
        "ip {0} rule add priority 10 fwmark 0x80/0x80 lookup 2004"
    )
    # Only the mark finds a way out of a.
    a.run(
        "ip route del default; ip route add default via 198.18.1.1 table 7; ip rule add fwmark 4747 lookup 7"
    )
    a.run(trap.format("-4"))
    clean = a.routing()
    site.boot(PAIR, ["ab"], CALM)
    a.ping("10.0.0.2")
    b.run(trap.format("-6"))
    until(lambda: b.device_for("fd18:1::2 mark 4747") == "eth0", "a rule that comes later")
    assert a.device_for("198.18.2.2 mark 0x200") == "lo"
    a.stop()
    assert a.routing() == clean


@pytest.mark.parametrize(
    ("prefixes", "endpoint", "attached"),
    [
        (DEFAULTS, "198.18.{}.2:4747", []),
        (DEFAULTS, "[fd18:{}::2]:4747", ["fd18:1::/64"]),
        (["128.0.0.0/1", "8000::/1"], "[fd18:{}::2]:4747", []),
    ],
)
def test_a_default_route_survives_a_firewalls_reverse_path_check(site, prefixes, endpoint, attached):
    a, b = site.behind_gateway("a", "b")
    a.forward()
    site.wire("a", "lan", "10.1.0.1/24 fd01::1/64", "lan", "eth0", "10.1.0.2/24 fd01::2/64")
    site["lan"].run("ip route add default via 10.1.0.1; ip route add default via fd01::1")
    b.run("ip addr add 203.0.113.9/32 dev lo; ip addr add fd77::9/128 dev lo")
    for host in (a, b):
        host.run(
            "nft 'table inet strict { chain in { type filter hook prerouting priority 0; "
            "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept; "
            "fib saddr . iif oif missing drop; fib saddr . mark . iif oif missing drop; }; }'"
        )
    routers = {
        "a": {"endpoint": endpoint.format(1), "prefixes": ["10.1.0.0/24", "fd01::/64", *attached]},
        "b": {"endpoint": endpoint.format(2), "prefixes": prefixes},
    }
    site.boot(routers, ["ab"], CALM)
    until(lambda: a.reaches("203.0.113.9") and a.reaches("fd77::9") and dials(a) and dials(b))
    for address in ("203.0.113.9", "fd77::9", "10.0.0.1", "fd00::1"):
        until(lambda x=address: site["lan"].reaches(x), f"the LAN to reach {address}")
    leaked = site["net"].count(
        "iifname to1 udp dport 5999", "iifname to1 meta l4proto { icmp, icmpv6 } th sport { 0x800, 0x8000 }"
    )
    for near, far in (("198.18.1.2", "198.18.2.2"), ("fd18:1::2", "fd18:2::2")):
        sender = a.socket(socket.AF_INET6 if ":" in near else socket.AF_INET)
        sender.bind((near, 0))
        sender.sendto(b"from the underlay's address", (far, 5999))
        a.reaches(far, f"-W0.1 -I {near}")
    assert leaked() == 0


def test_a_card_that_goes_down_opens_no_way_out(site):
    """Both a and b have a card on the LAN that the map puts behind b."""
    a, b = site.behind_gateway("a", "b")
    lan = site["lan"]
    b.forward()
    site.wire("b", "lan", "10.4.0.1/24 fd04::1/64", "lan", "eth0", "10.4.0.7/24 fd04::7/64")
    site.wire("a", "lan", "10.4.0.3/24 fd04::3/64", "lan", "spare", "")
    lan.run("ip route add default via 10.4.0.1; ip route add default via fd04::1")
    a.run("ip route add fd00::/8 via fd18:1::1")  # IPv4 would leak by the default route, and IPv6 by this
    site.boot({"a": {}, "b": {"prefixes": ["10.4.0.0/16", "fd04::/64"]}}, ["ab"], CALM)
    assert a.device_for("10.4.0.7") == a.device_for("fd04::7") == "lan"
    leaked = site["net"].count("udp dport { 5999, 6000 }")
    four, six = Traffic(a, "10.4.0.7", lan, rate=1000), Traffic(a, "fd04::7", lan, rate=1000, port=6000)

    def send_on():
        goal = max(four.sent, six.sent) + 100
        until(lambda: min(four.sent, six.sent) > goal)

    with four.flowing(), six.flowing():
        a.daemon.send_signal(signal.SIGSTOP)  # so that the kernel alone must hold the line
        a.run("ip link set lan down")
        send_on()
        a.daemon.send_signal(signal.SIGCONT)
        four.wait_for(lan)
        six.wait_for(lan)
        b.run("ip link set lan down; ip addr flush dev lan")
        until(lambda: "lost its route to 10.4.0.0/24, fd04::/64" in b.findings("routes"))
        b.stop(signal.SIGUSR2)
        b.start()
        until(lambda: a.reaches("10.0.0.2"))
        send_on()
    assert leaked() == 0
    assert b.device_for("10.4.9.9 from 10.0.0.1 iif fcp0") == "eth0", "the rest lies behind its gateway"


def test_errors_of_a_router_behind_the_egress_reach_the_sender(site):
    a, b = site.behind_gateway("a", "b")
    inner = site["inner"]
    site.wire("b", "lan", "192.168.9.1/30 fd09::1/64", "inner", "up0", "192.168.9.2/30 fd09::2/64")
    site.wire("inner", "down0", "10.4.0.1/24 fd04::1/64", "server", "eth0", "10.4.0.7/24 fd04::7/64")
    for host in (b, inner):
        host.forward()
    inner.run(
        "ip link set down0 mtu 1300; ip route add default via 192.168.9.1; ip route add default via fd09::1"
    )
    b.run("ip route add 10.4.0.0/24 via 192.168.9.2; ip route add fd04::/64 via fd09::2")
    a.run("ip route del default; ip route add 198.18.2.0/24 via 198.18.1.1")
    a.sysctl(ipv4__conf__all__rp_filter=1)
    site.boot({"a": {}, "b": {"prefixes": ["10.4.0.0/24", "fd04::/64"]}}, ["ab"], CALM)
    for address in ("10.4.0.7", "fd04::7"):
        until(
            lambda x=address: a.reaches(x, "-W0.3 -Mdo -s1300") or "mtu 1300" in a.run(f"ip route get {x}"),
            f"the MTU to {address}",
        )
    assert b.request("counters")["drops"]["bad_source"] == 0
    assert not inner.reaches("10.0.0.1", "-W0.3"), "its other packets stay out"
    until(lambda: b.request("counters")["drops"]["bad_source"] == 1)


def test_a_links_source_follows_addresses_routes_and_names(site):
    a, b = site.behind_gateway("a", "b")
    for host in (a, b):
        (host.folder / "hosts").write_text("198.18.2.50 b.test\n")
    site.boot(
        {"a": {}, "b": {"endpoint": "b.test:4747"}}, ["ab"], CALM | {"resolve_interval": "1s"}, wait=False
    )
    until(lambda: sources(b) == {"198.18.2.2"})
    b.run("ip addr add 198.18.2.9/24 dev eth0; ip route replace default via 198.18.2.1 src 198.18.2.9")
    until(lambda: sources(b) == {"198.18.2.9"}, "the route's new source")

    a.run(
        "nft 'table ip f { chain in { type filter hook input priority 0; "
        "iifname eth0 ip saddr != { 198.18.2.50, 198.18.2.51 } drop; }; }'"
    )
    for floating in ("198.18.2.50", "198.18.2.51"):
        b.run(f"ip addr add {floating}/24 dev eth0")
        for host in (a, b):
            (host.folder / "hosts").write_text(f"{floating} b.test\n")
        until(lambda x=floating: sources(b) == {x} and a.reaches("10.0.0.2"), f"the endpoint {floating}")
        until(lambda: "198.18.1.2:4747" in b.run("ss -Htn state established src 198.18.2.48/30"))


def test_an_ipv6_address_may_come_after_the_start(site):
    a, b = site.behind_gateway("a", "b")
    site["net"].run("ip addr add fe80::1/64 dev to2 nodad")
    b.run("ip -6 route replace default via fe80::1 dev eth0; ip addr del fd18:2::2/64 dev eth0")
    site["net"].run(
        "nft 'table ip6 f { chain f { type filter hook forward priority 0; "
        "iifname to2 ip6 saddr != fd18:2::/64 drop; }; }'"
    )
    site.boot(
        {"a": {"endpoint": "[fd18:1::2]:4747"}, "b": {"endpoint": "[fd18:2::2]:4747"}}, ["ab"], CALM, False
    )
    until(lambda: sources(b))
    b.run("ip addr add fd18:2::2/64 dev eth0 nodad")
    until(lambda: sources(b) == {"fd18:2::2"} and a.reaches("10.0.0.2"))


def test_an_endpoint_that_the_uplink_refuses_as_a_source_gives_way(site):
    a, b = site.behind_gateway("a", "b")
    site.wire("b", "second", "198.18.7.2/24", "net", "second", "198.18.7.1/24")
    site["net"].run(
        "nft 'table ip f { chain f { type filter hook forward priority 0; "
        "iifname to2 ip saddr != 198.18.2.2 drop; }; }'"
    )
    site.boot({"a": {}, "b": {"endpoint": "198.18.7.2:4747"}}, ["ab"], CALM)
    until(lambda: sources(b) == {"198.18.2.2"} and a.reaches("10.0.0.2"))
    b.run("ip route add default via 198.18.7.1 table 7; ip rule add from 198.18.7.2 lookup 7")
    until(lambda: sources(b) == {"198.18.7.2"} and a.reaches("10.0.0.2"), "the rule for that source")


def test_a_restart_needs_neither_a_resolver_nor_a_disk_that_it_can_write(site):
    a, b = site.behind_gateway("a", "b")
    (a.folder / "hosts").write_text("198.18.2.2 b.test\n")
    (b.folder / "hosts").write_text("198.18.1.2 a.test\n")
    site.boot({"a": {"endpoint": "a.test:4747"}, "b": {"endpoint": "b.test:4747"}}, ["ab"], CALM)
    for host in (a, b):
        host.stop()
        (host.folder / "hosts").write_text("")
    (b.folder / "state" / "lock").unlink()
    for host in (a, b):
        host.run(f"mount --bind -o ro {host.folder}/state {host.folder}/state")
        host.start()
    until(lambda: a.reaches("10.0.0.2"))
    assert "another process" in a.command().stderr


def test_a_reload_from_outside_needs_no_key_and_reports_a_refusal(site):
    a = site["a"]
    a.store(site.draw({"a": {}}, []))
    a.configure(key="$CREDENTIALS_DIRECTORY/key")
    assert "no daemon answers" in a.command("--reload").stderr
    a.start(environment={"CREDENTIALS_DIRECTORY": str(a.folder)})
    until(a.is_ready)
    a.configure(key="$CREDENTIALS_DIRECTORY/key", listen=4800)
    assert a.command("--reload").stdout == "reloaded; these settings change only at a restart: listen\n"
    keys.write_private(a.folder / "new", keys.generate_private())
    a.configure(key="new")
    refused = a.command("--reload")
    assert refused.returncode == 1
    assert "no longer lists the key" in refused.stderr
