"""What fcpctl does with no daemon, or with something else at the socket; and how it prints."""

import json
import re
import socket
import threading
from pathlib import Path

import click
import pytest

from fcprouterd.ctl import main, show
from fcprouterd.ctl.events import event_line
from fcprouterd.ctl.output import table_lines
from fcprouterd.ctl.top import frame_lines, rates
from tests.netmap.samples import V1
from tests.support import FIXTURES, ROOT

ASKING = [
    "",
    "status",
    "links",
    "routes",
    "counters",
    "policies",
    "notices",
    "trace ny",
    "route get ::1",
    "events -f",
    "top",
]


@pytest.mark.parametrize("command", ASKING)
def test_with_no_daemon_the_message_says_what_to_do(fcpctl, command):
    message = "fcpctl: there is no socket at nowhere; start the daemon, or give --socket PATH\n"
    assert fcpctl("--socket", "nowhere", *command.split()) == (1, "", message)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"HTTP/1.1 400\r\n", "does not speak version 1"),
        (b'{"version": 2, "result": 1}\n', "does not speak version 1"),
        (b'{"version": 1, "res', "closed without an answer"),
        (b'{"error": {"code": "x", "message": "\\u001b[2Jno"}}\n', "fcpctl: \\x1b[2Jno\n"),
    ],
)
def test_a_strange_answer_is_one_line_of_plain_text(fcpctl, answer, cause):
    def serve():
        with listener.accept()[0] as connection:
            connection.recv(1000)
            connection.sendall(answer)

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("sock")
        listener.listen()
        threading.Thread(target=serve, daemon=True).start()
        code, out, err = fcpctl("-s", "sock", "links")
    assert (code, out, cause in err) == (1, "", True)


def test_the_doctor_says_why_it_cannot_ask(fcpctl):
    Path("file").touch()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("deaf")
        listener.listen()
        for path, cure in (("nowhere", "systemctl start"), ("file", "not a socket"), ("deaf", "frozen")):
            done = fcpctl("-s", path, "doctor", "--timeout", "0.1", "--json")
            assert (done.code, done.json[0]["check"], cure in done.json[0]["cure"]) == (1, "socket", True)


ROUTER = {"router": "sea", "map": {"revision": 1}, "routes_settled": True, "links_up": 1, "links_total": 2}


@pytest.mark.parametrize(
    ("status", "flags", "obstacle"),
    [
        (ROUTER, [], None),
        (ROUTER, ["--all-links"], "1 of 2 links are up"),
        (ROUTER | {"links_up": 0}, [], "0 of 2 links are up"),
        (ROUTER | {"links_up": 0, "links_total": 0}, [], None),
        (ROUTER | {"map": None}, [], "no map"),
        (ROUTER | {"router": None}, [], "not in the map"),
        (ROUTER | {"routes_settled": False}, [], "routes are not in place"),
        ({"map": {"revision": 1}}, ["--all-links"], None),
        ({"map": None}, [], "no map"),
    ],
)
def test_ready_names_what_is_missing(fcpctl, monkeypatch, status, flags, obstacle):
    monkeypatch.setattr("fcprouterd.ctl.ready.request", lambda *_, **__: status)
    code, out, err = fcpctl("ready", *flags)
    assert (code, out, err) == (0, "", "") if obstacle is None else code == 1 and obstacle in err


def test_ready_gives_up_on_a_daemon_that_never_comes(fcpctl):
    code, _, err = fcpctl("-s", "nowhere", "ready", "--wait", "0.3")
    assert code == 1 and "no socket at nowhere" in err


def test_keygen_can_keep_a_key(fcpctl):
    first = fcpctl("keygen", "--keep", "router.key")
    assert first == fcpctl("keygen", "--keep", "router.key") == fcpctl("pubkey", "router.key")
    Path("router.key").write_text("no key")
    assert fcpctl("keygen", "--keep", "router.key").code == 1
    assert Path("router.key").read_text() == "no key"


def test_map_check_reports_policies(fcpctl):
    text = (V1 / "network.yaml").read_text(encoding="utf-8")
    more = (
        "  - {name: late, match: {protocol: tcp, port: 23}}\n  - {name: far, match: {to: kc}, avoid: [kc]}\n"
    )
    Path("net.yaml").write_text(text + more, encoding="utf-8")
    assert fcpctl("map", "check", V1 / "network.yaml").code == 0
    code, out, _ = fcpctl("map", "check", "net.yaml")
    assert code == 1
    assert "error: policy far cannot be met: there is no path from sea to kc" in out
    assert "warning: policy late is shadowed: every packet it matches goes to telnet first" in out


def test_names_stay_text_and_columns_line_up():
    assert table_lines(("name", "n"), [("東京", 5), ("a\x1b\nb", 100), (None, 0.5)]) == [
        "NAME         N",
        "東京         5",
        "a\\x1b\\nb   100",
        "-         0.50",
    ]
    line = event_line({"time": 0, "kind": "link", "neighbour": "a b", "reason": None})
    assert line.endswith(' link neighbour="a b"')


def test_rates_start_again_with_the_router():
    def reading(pid, uptime, count):
        return {
            "status": {"pid": pid, "uptime_s": uptime},
            "links": [{"tag": "t", "sent": count, "received": 0}],
            "counters": {"counts": {"n": count}, "drops": {}},
            "events": [],
        }

    for now, rate in ((reading(1, 12, 150), 25), (reading(2, 20, 40), 2)):
        frame = rates(reading(1, 10, 100), now)
        assert frame["counts_per_s"]["n"] == frame["links"][0]["sent_per_s"] == rate


def released_answers():
    """The first result that a released daemon gave to each request."""
    lines = (FIXTURES / "v1" / "status-socket.jsonl").read_text().splitlines()
    return {ask["request"]: got["result"] for ask, got in map(json.loads, lines[::-1]) if "result" in got}


@pytest.mark.parametrize(
    ("more", "in_links", "in_top"),
    [
        ({}, "- - - - -", "- - - -"),
        (
            {"rate_bps": 48_200_000, "queue_ms": 3.1, "resent": 14, "paced": True, "queue_bytes": 9000},
            "48.20 3.10 14 yes 9000",
            "48.20 3.10 yes 7",
        ),
    ],
)
def test_a_links_rate_queue_and_repairs(fcpctl, monkeypatch, more, in_links, in_top):
    before = released_answers()
    now = before | {"links": [before["links"][0] | more]}
    now["status"] = before["status"] | {"uptime_s": before["status"]["uptime_s"] + 2}
    monkeypatch.setattr(show, "ask", now.get)
    cells = dict(zip(*fcpctl("links", "--wide").rows, strict=True))
    assert [cells[n] for n in ("MBIT/S", "QUEUE_MS", "RESENT", "PACED", "QUEUE_BYTES")] == in_links.split()
    heading, row = frame_lines(rates(before, now))[4:6]
    assert heading.split()[-4:] == ["MBIT/S", "QUEUE_MS", "PACED", "RESENT/S"] and len(heading) <= 100
    assert row.split()[-4:] == in_top.split()


def test_the_manual_has_every_command_and_the_options_of_those_it_describes(fcpctl):
    page = (ROOT / "docs" / "fcpctl.md").read_text(encoding="utf-8")
    context = click.Context(main.fcpctl)
    for name in main.fcpctl.list_commands(context):
        assert re.search(rf"`{name}[` ]", page), name
        assert fcpctl(name, "--help").code == 0
    for command in ("init", "trace", "route get", "top", "events", "counters", "keygen", "doctor"):
        options = set(re.findall(r"--[a-z]+", fcpctl(*command.split(), "--help").out)) - {"--help"}
        assert {option for option in options if option not in page} == set()
