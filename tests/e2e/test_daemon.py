"""The daemon's life: starting, reloading, new maps, interfaces that come and go, and what it reports."""

import json
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from fcprouterd.ctl import client
from fcprouterd.netmap import keys
from tests.hosts import DAEMON, Site, Traffic
from tests.support import FIXTURES, keeps_promise, until

pytestmark = [
    pytest.mark.root,
    pytest.mark.needs("ip", "iproute2"),
    pytest.mark.needs("ping", "iputils-ping"),
]

PAIR = {"a": {}, "b": {}}
TRIO = {"a": {}, "b": {}, "c": {}}


@pytest.fixture
def site():
    with Site() as site:
        yield site


def refusal(host, *prefix):
    argv = [*host.enter, *prefix, *DAEMON, "--config", host.folder / "config.yaml"]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    return done.stderr


def test_without_privileges_or_a_tun_the_message_says_what_to_do(site):
    a = site["a"]
    a.configure()
    assert "CAP_NET_ADMIN" in refusal(a, "setpriv", "--bounding-set=-net_admin")
    a.run("mount -t tmpfs none /dev/net")
    assert "modprobe tun" in refusal(a)


def test_a_second_daemon_is_refused_until_it_shares_nothing(site):
    a, _ = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"])
    rules = a.run("ip rule")
    own = {}
    for field, value, complaint in (
        ("state", "state2", "state folder"),
        ("tun", "fcp1", "fcp0"),
        ("socket", "sock2", "answers on"),
        ("listen", 4800, "4747"),
        ("routing", {"table": 100, "priority": 100}, "routing.table"),
    ):
        assert complaint in refusal(a)
        own[field] = value
        a.configure(**own)
    first = a.daemon
    a.launch()
    until(lambda: "iif fcp1" in a.run("ip rule") and "started" in a.log.partition("started")[2])
    assert a.stop() == 0
    assert first.poll() is None
    assert a.run("ip rule") == rules
    a.ping("10.0.0.2")


def test_as_pid_1_it_reaps_orphans_and_stops_on_sigterm(site):
    a = site["a"]
    a.configure()
    a.start(prefix=["unshare", "--pid", "--kill-child"])
    assert a.request("status")["pid"] == 1
    pid = Path(f"/proc/{a.daemon.pid}/task/{a.daemon.pid}/children").read_text().strip()
    children = Path(f"/proc/{pid}/task/{pid}/children")
    inside = ["nsenter", "-t", pid, "-p", "sh", "-c"]
    with subprocess.Popen([*inside, "exec 3<&0; cat <&3 &"], stdin=subprocess.PIPE):
        until(children.read_text, "the orphan to be adopted")
    until(lambda: not children.read_text(), "the orphan to be reaped")
    subprocess.run([*inside, "kill -TERM 1"], check=False)
    assert a.daemon.wait(60) == 0


def test_a_reload_takes_a_good_file_and_keeps_the_old_one_otherwise(site):
    a, b = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"])
    a.run("ip addr add 10.7.0.1/32 dev lo")
    b.sysctl(ipv4__conf__all__rp_filter=0, ipv4__conf__fcp0__rp_filter=0)
    guest, server = a.socket(), b.socket()
    guest.bind(("10.7.0.1", 0))
    server.bind(("", 6000))
    server.settimeout(60)
    with Traffic(a, "10.0.0.2", b).flowing() as traffic:
        a.configure(hello_interval="soon", log={"format": "json"})
        a.daemon.send_signal(signal.SIGHUP)
        until(lambda: "config.yaml:1: hello_interval" in a.findings("configuration"))
        assert "error daemon: reload_failed" in a.log
        guest.sendto(b"refused", ("10.0.0.2", 6000))
        until(lambda: a.request("counters")["drops"]["bad_source"] == 1)

        a.configure(sources=["10.7.0.0/24"], log={"format": "json"}, tun="other")
        assert a.request("reload") == {"restart_needed": ["tun"]}
        assert any(json.loads(x)["event"] == "reloaded" for x in a.log.splitlines() if x.startswith("{"))
        guest.sendto(b"accepted", ("10.0.0.2", 6000))
        assert server.recv(100) == b"accepted"
        assert traffic.lost_since(0) == set()


def test_a_key_is_rotated_under_traffic(site):
    a, b, _ = site.behind_gateway("a", "b", "c")
    site.boot(TRIO, ["ab", "bc"], {"switch_delay": "200ms"})
    a.private = keys.generate_private()
    keys.write_private(a.folder / "new", a.private)
    with Traffic(a, "10.0.0.2", b).flowing() as traffic:
        a.configure(key="new")
        with pytest.raises(client.Refused, match="list the old key and the new one"):
            a.request("reload")
        a.configure(key=["key", "new"])
        a.request("reload")
        site.publish(site.draw(TRIO, ["ab", "bc"]), via="c")
        until(lambda: a.is_ready(2) and b.is_ready(2))
        a.configure(key="new")
        a.request("reload")
        assert traffic.lost_since(0) == set()
    assert a.request("status")["public_keys"] == [keys.encode_key(keys.router_public(a.private))]


def test_a_large_map_changes_the_kernels_routes_without_a_gap(site):
    a, b, _ = site.behind_gateway("a", "b", "c")
    b.run("ip addr add 10.2.0.1/32 dev lo")
    site.boot(TRIO | {"b": {"prefixes": ["10.2.0.0/24"]}}, ["ab", "bc"], {"switch_delay": "200ms"})
    many = [f"100.64.{n >> 8}.{n & 255}/32" for n in range(5000)]
    with Traffic(a, "10.2.0.1", b).flowing() as traffic:
        site.publish(site.draw(TRIO | {"b": {"prefixes": ["10.2.0.0/16", *many]}}, ["ab", "bc"]), via="c")
        until(lambda: a.is_ready(2))
        assert traffic.lost_since(0) == set()
    routed = {route["dst"] for route in a.ip("route show table 4747 dev fcp0")}
    assert routed == {"10.0.0.2", "10.0.0.3", "10.2.0.0/16", *(prefix[:-3] for prefix in many)}
    assert a.findings("netlink") == ""

    site.publish(site.draw(TRIO | {"a": {"address": "10.0.0.9"}}, ["ab", "bc"], mtu=1400), via="c")
    until(lambda: a.is_ready(3) and b.is_ready(3))
    (tun,) = a.ip("addr show fcp0")
    assert (tun["mtu"], {address["local"] for address in tun["addr_info"]}) == (1400, {"10.0.0.9", "fd00::1"})
    assert len(a.ip("route show table 4747 dev fcp0")) == 2
    a.ping("10.0.0.2")


def test_a_wire_may_appear_late_lose_carrier_and_be_made_again(site):
    a, b = site["a"], site["b"]
    wire = {"ends": ["a", "b"], "endpoints": ["198.18.9.1:5000", "198.18.9.2:5000"]}
    site.boot({"a": {"endpoint": None}, "b": {"endpoint": None}}, [wire], wait=False)
    for _ in range(2):
        until(lambda: "no interface has 198.18.9.1" in a.findings("neighbours"))
        site.wire("a", "w", "198.18.9.1/30", "b", "w", "198.18.9.2/30")
        until(lambda: a.is_ready() and a.reaches("10.0.0.2"))
        b.run("ip link set w down")
        until(lambda: a.links()["b"]["reason"] == b.links()["a"]["reason"] == "no carrier")
        assert "w, towards b, has no carrier" in a.findings("neighbours")
        b.run("ip link set w up")
        until(lambda: a.is_ready() and a.reaches("10.0.0.2"))
        a.run("ip link del w")


def test_an_endpoints_name_is_followed(site):
    a, b = site.behind_gateway("a", "b")
    (a.folder / "resolv.conf").write_text("nameserver 198.18.2.1\noptions timeout:1 attempts:1\n")
    routers = {"a": {}, "b": {"endpoint": "b.test:4747", "prefixes": ["0.0.0.0/0"]}}
    site.boot(routers, ["ab"], {"resolve_interval": "1s"}, wait=False)
    until(lambda: "cannot resolve b.test" in a.findings("neighbours"))
    assert a.device_for("198.18.2.1 ipproto udp dport 53") == "eth0", "the tunnel would wait for itself"
    assert a.device_for("198.18.2.1") == "fcp0"
    (a.folder / "hosts").write_text("198.18.2.2 b.test\n")
    until(lambda: a.is_ready() and a.reaches("10.0.0.2"))

    b.run("ip addr flush dev eth0; ip addr add 198.18.2.3/24 dev eth0; ip route add default via 198.18.2.1")
    (a.folder / "hosts").write_text("198.18.2.3 b.test\n")
    until(lambda: a.reaches("10.0.0.2"), "the new address")


def test_the_doctor_finds_no_map_a_wrong_key_a_dead_neighbour_and_a_stale_map(site):
    a, b = site.behind_gateway("a", "b")
    a.configure()
    a.start()
    assert "has no map" in a.findings("map")
    a.stop()
    site.boot(PAIR, ["ab"])
    b.stop(signal.SIGKILL)
    until(lambda: "b is unreachable at 198.18.2.2:4747" in a.findings("neighbours"))

    keys.write_private(b.folder / "wrong", keys.generate_private())
    b.configure(key="wrong")
    b.start()
    until(lambda: "no router with this host's key" in b.findings("keys"))
    until(lambda: "a key may be wrong" in a.findings("keys"))

    b.stop()
    site.signing_key = keys.generate_private()
    b.configure(coordinators=[keys.encode_key(keys.coordinator_public(site.signing_key))])
    b.store(site.draw(PAIR, ["ab"]))
    b.start()
    until(lambda: "a has a stale map" in b.findings("map"))
    until(lambda: "stale" in a.findings("map"))
    assert "`coordinators`" in a.findings("map")


def test_the_socket_answers_version_1_as_it_always_did(site):
    a, b = site.behind_gateway("a", "b")
    policies = [{"name": "voice", "match": {"protocol": "udp", "port": 5060}}]
    site.boot(PAIR, ["ab"], policies=policies, exits=[{"prefix": "192.0.2.0/24", "router": "a"}])
    until(lambda: a.links()["b"]["rtt_ms"] and a.request("status")["flooding"]["peers"][0]["revision"])
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rwb", 0) as lines:
        connection.connect(str(a.folder / "sock"))
        frozen = "".join((FIXTURES / folder / "status-socket.jsonl").read_text() for folder in ("v1", "v2"))
        for line in frozen.splitlines():
            request, promised = json.loads(line)
            lines.write(json.dumps(request).encode() + b"\n")
            answer = json.loads(lines.readline())
            assert keeps_promise(answer, promised), request
            assert answer.get("error", {}).get("code") == promised.get("error", {}).get("code")
    assert a.request("trace", router="b")["path"] == ["a", "b"]
    assert a.request("trace", router="a")["delivered"]

    events = client.stream(a.folder / "sock", "events", follow=True)
    assert any(event["kind"] == "map_learned" for event in events)
    b.stop()
    assert any(event["kind"] == "link" and event["state"] == "leaving" for event in events)


def test_a_trace_whose_report_is_lost_still_ends(site):
    a, b = site.behind_gateway("a", "b")
    site.boot(PAIR, ["ab"])
    b.daemon.send_signal(signal.SIGSTOP)
    trace = a.request("trace", router="b")
    assert not trace["delivered"]
    assert trace["reason"] in ("no_answer", "no_path")
