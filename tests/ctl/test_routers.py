"""fcpctl against real daemons: sea - den - ny is the short way, and sea - zürich - ny the long one."""

import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from fcprouterd import __version__
from tests.hosts import Site
from tests.released import RELEASES, build
from tests.support import FIXTURES, keeps_promise, until

pytestmark = [
    pytest.mark.root,
    pytest.mark.needs("ip", "iproute2"),
    pytest.mark.needs("ping", "iputils-ping"),
]

FCPCTL = [sys.executable, "-m", "fcprouterd.ctl"]
SETTINGS = {"hello_interval": "300ms"}  # a busy test machine is no link failure
POLICIES = [
    {"name": "voice", "match": {"to": "ny", "protocol": "udp", "port": 5060}, "avoid": ["den"]},
    {"name": "marked", "match": {"from": "10.1.0.0/24", "to": "192.0.2.0/24", "dscp": 46}},
    {"name": "watched", "match": {"to": "10.0.0.3", "protocol": "icmp"}, "max_rtt": "5s"},
    {"name": "telnet", "match": {"protocol": "tcp", "port": 23}, "drop": True},
]


@pytest.fixture(scope="module")
def running():
    with Site() as site:
        routers = {"sea": {}, "den": {}, "ny": {"prefixes": ["10.4.0.0/16"]}, "zürich": {}}
        site.behind_gateway(*routers)
        dear = [
            {"ends": ends, "cost": 5} for ends in (["sea", "zürich"], ["zürich", "ny"], ["sea", "zürich"])
        ]
        exits = [{"prefix": "192.0.2.0/24", "router": name} for name in ("den", "ny")]
        site.boot(routers, [("sea", "den"), ("den", "ny"), *dear], SETTINGS, exits=exits, policies=POLICIES)
        yield site


@pytest.fixture
def site(running):
    hosts = [host for host in running.hosts.values() if host.daemon]
    until(lambda: all(host.is_ready() for host in hosts), "all links to be up")
    return running


@pytest.fixture
def sea(site, fcpctl, monkeypatch):
    monkeypatch.setenv("FCPCTL_SOCKET", str(site["sea"].folder / "sock"))
    return fcpctl


def eventually(fcpctl, arguments, *lines):
    """A router that is short of CPU may suspect a good link for a moment."""
    until(lambda: set(lines) <= set(fcpctl(*arguments.split()).out.splitlines()), f"{arguments}: {lines}")


def test_the_summary_and_status(sea, site):
    lines = ("router: sea", "  addresses: 10.0.0.1, fd00::1", "  links: 3 of 3 up")
    eventually(sea, "status", *lines)
    eventually(sea, "", *lines, "link: den", "link: zürich#1", "  state: up", "  endpoint: 198.18.2.2:4747")
    assert f"  public key: {sea('pubkey', site['sea'].folder / 'key').out}" in sea().out
    assert f"version {__version__}" in sea("status").out
    status = sea("status", "--json").json
    assert (status["router"], status["map"]["revision"]) == ("sea", 1)
    assert [link["neighbour"] for link in sea("--json").json["links"]] == ["den", "zürich", "zürich"]
    assert "  exit 192.0.2.0/24: up\n" in sea("--socket", site["den"].folder / "sock", "status").out


def test_links_have_a_round_trip_and_a_loss(sea):
    def measured():
        heading, *rows = sea("links").rows
        links = [dict(zip(heading, row, strict=True)) for row in rows]
        return all(link["STATE"] == "up" and link["RTT_MS"] != "-" for link in links) and links

    links = until(measured)
    assert [(link["NEIGHBOUR"], link["COST"]) for link in links] == [
        ("den", "1"),
        ("zürich", "5"),
        ("zürich#1", "5"),
    ]
    assert all(float(link["RTT_MS"]) > 0 and link["LOSS"].endswith("%") for link in links)
    assert all(float(link[name]) >= 0 for link in links for name in ("MBIT/S", "QUEUE_MS", "RESENT"))
    assert max(map(len, sea("links").out.splitlines())) <= 100
    heading, first, *_ = sea("links", "--wide").rows
    wide = dict(zip(heading, first, strict=False))
    assert (wide["REVISION"], wide["PACED"] in ("yes", "no"), int(wide["SIZE"]) > 1000) == ("1", True, True)


def test_routes(sea):
    assert ["10.4.0.0/16", "ny", "2", "den"] in sea("routes").rows
    assert {"prefix": "fd00::2/128", "egress": "den", "cost": 1, "next_hops": ["den"]} in sea(
        "routes", "--json"
    ).json
    assert sea("route", "get", "10.4.1.1") == (
        0,
        "address: 10.4.1.1\nprefix: 10.4.0.0/16\negress: ny\ncost: 2\npath: sea > den > ny\n",
        "",
    )
    assert sea("route", "get", "192.0.2.9", "--json").json["egress"] == "den"
    assert sea("route", "get", "203.0.113.1")[:2] == (
        1,
        "address: 203.0.113.1\nprefix: none in the map covers it\n",
    )
    assert sea("route", "get", "ny") == (1, "", "fcpctl: 'ny' is not an IPv4 or IPv6 address\n")


@pytest.mark.parametrize(
    ("packet", "policy"),
    [
        ("10.4.0.1 --protocol udp --port 5060", "voice"),
        ("fd00::3 --protocol 17 --port 5060", "voice"),
        ("10.0.0.2 --protocol udp --port 5060", None),
        ("10.4.0.1 --port 5060", None),
        ("10.4.0.1 --port 23", "telnet"),
        ("192.0.2.1 --dscp 46 --from 10.1.0.9", "marked"),
        ("192.0.2.1 --dscp 46", None),
    ],
)
def test_route_get_names_the_policy_that_takes_a_packet(sea, packet, policy):
    assert sea("route", "get", *packet.split(), "--json").json["policy"] == policy
    assert (f"policy: {policy}," in sea("route", "get", *packet.split()).out) == bool(policy)


def test_trace(sea):
    for target in ("ny", "10.4.0.1", "fd00::3"):
        eventually(sea, f"trace {target}", "delivered: yes", "path: sea > den > ny", "failed: none")
    for target in ("192.0.2.0/24", "192.0.2.7"):
        eventually(sea, f"trace {target}", "delivered: yes", "path: sea > den")
    eventually(sea, "trace zu\u0308rich", "path: sea > zürich")
    eventually(sea, "trace ny --policy voice", "delivered: yes", "path: sea > zürich > ny")
    code, out, _ = sea("trace", "ny", "--policy", "telnet")
    assert (code, out.splitlines()[0]) == (1, "delivered: no, policy_drop (a policy says drop)")
    for arguments, cause in (
        (["nyc"], "no router named 'nyc'; did you mean 'ny'?"),
        (["ny", "--policy", "vice"], "no policy named 'vice'"),
        (["203.0.113.1"], "no prefix in the map covers '203.0.113.1'"),
    ):
        code, out, err = sea("trace", *arguments)
        assert (code, out, cause in err) == (1, "", True)


def test_counters_and_policies_count_real_packets(sea, site):
    before = sea("counters", "--json").json["drops"]["policy_drop"]
    connection = site["sea"].socket(kind=socket.SOCK_STREAM)
    connection.setblocking(False)
    connection.connect_ex(("10.0.0.2", 23))
    until(lambda: sea("counters", "--json").json["drops"]["policy_drop"] > before)
    connection.close()
    assert "a policy says drop" in sea("counters").out
    assert "map_forged" not in sea("counters").out
    assert "map_forged" in sea("counters", "--all").out

    until(lambda: site["sea"].reaches("10.0.0.3"))
    counted = {row[0]: row[1:4] for row in sea("policies").rows[1:5]}
    assert counted["voice"] == ["0", "0", "0"]
    assert counted["telnet"][0] == counted["telnet"][2] != "0"
    assert int(counted["watched"][1]) == 84 * int(counted["watched"][0]) > 0
    kept = {(row[0], " ".join(row[6:])) for row in sea("policies").rows[7:]}
    assert kept == {("watched", "sea > den > ny"), ("watched", "sea > zürich > ny")}


def test_top_gives_rates(sea, site):
    ping = site.spawn([*site["sea"].enter, "ping", "-q", "-i", "0.05", "-w", "60", "10.0.0.2"])

    def busy():
        frame = sea("top", "-n", "1", "-d", "0.3", "--json").json
        return frame["counts_per_s"]["ingress_packets"] and frame["links"][0]["sent_per_s"] and frame

    rates = until(busy)["counts_per_s"]
    ping.kill()
    assert rates["ingress_bytes"] == pytest.approx(84 * rates["ingress_packets"], rel=0.1)
    assert sea("top", "-n", "2", "-d", "0.05").out.count("NEIGHBOUR  STATE") == 2


def test_top_fills_a_terminal_and_gives_it_back(sea, site):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "LINES": "40", "COLUMNS": "100"}
    top = site.spawn([*FCPCTL, "top", "-d", "0.1"], environment, stdin=theirs, stdout=theirs)
    screen = bytearray()

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 65536))
        return text.encode() in screen

    until(lambda: shows("zürich#1"), "the table")
    os.write(ours, b"q")
    until(lambda: shows("\x1b[?1049l"), "the normal screen")
    assert top.wait(60) == 0
    os.close(ours)
    os.close(theirs)


def test_a_crash_as_each_command_shows_it(sea, site, tmp_path):
    log = tmp_path / "events"
    with log.open("w") as file:
        follower = site.spawn([*FCPCTL, "events", "--follow", "--json"], os.environ, stdout=file)
    until(lambda: "map_active" in log.read_text(), "the recent events")
    seen = len(sea("events", "--json").json)
    assert {finding["level"] for finding in sea("doctor", "--json").json if finding["check"] == "keys"} == {
        "ok"
    }
    site["den"].stop(signal.SIGKILL)
    try:

        def followed():
            events = map(json.loads, log.read_text().split("\n")[seen:-1])
            return any((event.get("neighbour"), event.get("state")) == ("den", "down") for event in events)

        until(followed, "the event")
        follower.send_signal(signal.SIGINT)
        assert follower.wait(60) == 0
        assert any(
            row[2:4] == ["link", "neighbour=den"] and "state=down" in row for row in sea("events").rows
        )
        assert sea("links").rows[1][:6] == ["den", "down", "1", "198.18.2.2:4747", "-", "-"]
        eventually(sea, "trace ny", "delivered: yes", "path: sea > zürich > ny", "failed: sea -- den")
        eventually(sea, "trace 192.0.2.7", "delivered: yes", "path: sea > zürich > ny")
        eventually(
            sea, "trace den", "delivered: no, no_path (the map without the packet's failures has no path)"
        )
        assert sea("trace", "den").code == 1
        assert sea("trace", "den", "--json").json["delivered"] is False
        code, out, _ = sea("doctor")
        assert (code, "den is unreachable at 198.18.2.2:4747" in out, "cure: start" in out) == (1, True, True)
        code, out, _ = sea("--socket", site["den"].folder / "sock", "doctor")
        assert (code, "the router died and left its socket behind" in out) == (1, True)
    finally:
        site["den"].start()
    until(lambda: sea("doctor").code == 0, "the doctor to be content")


@pytest.mark.needs("nft", "nftables")
def test_notices_and_the_path_that_traffic_takes_now(sea, site):
    sender = site["sea"].socket()

    def with_traffic(arguments, wanted):
        def shown():
            sender.sendto(b"", ("10.4.0.1", 9))
            return wanted(sea(*arguments.split()))

        return until(shown, arguments)

    rule = "ip saddr 198.18.2.2 ip daddr 198.18.3.2 drop; ip saddr 198.18.3.2 ip daddr 198.18.2.2 drop"
    site["net"].run(f"nft 'table ip cut {{ chain c {{ type filter hook forward priority 0; {rule}; }}; }}'")
    try:
        listed = re.compile(r"^ny +- +detour +[0-9.]+ +0 +den -- ny +sea > zürich > ny$", re.MULTILINE)
        with_traffic("notices", lambda done: listed.search(done.out))
        frozen = json.loads((FIXTURES / "v2" / "notices-list.json").read_text())
        with_traffic("notices --json", lambda done: keeps_promise(done.json, frozen))
        with_traffic("trace 10.4.0.1 --current", lambda done: "path: sea > zürich > ny\n" in done.out)
        with_traffic("trace ny", lambda done: "path: sea > den > sea > zürich > ny\n" in done.out)
    finally:
        site["net"].run("nft delete table ip cut")
    with_traffic("notices --json", lambda done: done.json == [])


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_daemon_has_no_notices(fcpctl, release):
    with Site() as old:
        old.behind_gateway("a", "b")
        old["a"].tree = build(release)
        old.boot({"a": {}, "b": {}}, ["ab"], SETTINGS)
        for arguments in ("notices", "trace b --current"):
            code, out, err = fcpctl("-s", old["a"].folder / "sock", *arguments.split())
            assert (code, out, "this daemon is from before notices" in err) == (1, "", True)


def test_reload(sea, site):
    try:
        site["sea"].configure(**SETTINGS, listen=4800)
        assert sea("reload").out == "reloaded; these settings change only at a restart: listen\n"
        site["sea"].configure(**SETTINGS, lisen=4800)
        code, _, err = sea("reload")
        assert (code, "config.yaml:1: unknown field 'lisen'" in err) == (1, True)
    finally:
        site["sea"].configure(**SETTINGS)
    assert sea("reload") == (0, "reloaded\n", "")


@pytest.mark.parametrize(
    ("line", "offered"),
    [("fcpctl rou", "route routes"), ("fcpctl trace z", "zürich"), ("fcpctl trace ny --policy v", "voice")],
)
def test_bash_completes_commands_and_names_from_the_map(sea, line, offered):
    script = f"""{sea("completion", "bash").out}
        COMP_WORDS=({line}); COMP_CWORD={len(line.split()) - 1}
        $(complete -p fcpctl | sed 's/.*-F //') ; echo "${{COMPREPLY[*]}}"
    """
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True, timeout=60)
    assert done.stdout == offered + "\n", done.stderr
