"""fcpctl top: rates, from the difference between two readings of the router's counters."""

from __future__ import annotations

import contextlib
import itertools
import os
import select
import shutil
import sys
import termios
import time
import tty
from collections.abc import Iterator
from typing import Any

import click

from fcprouterd.ctl import words
from fcprouterd.ctl.client import Unreachable
from fcprouterd.ctl.events import event_line
from fcprouterd.ctl.output import cell, json_option, print_json, table_lines
from fcprouterd.ctl.summary import map_line, router_status
from fcprouterd.ctl.target import ask

Fields = dict[str, Any]

_RECENT_EVENTS = 5
_TOTALS = ("sent", "received", "resent")  # of a link; daemons before pacing lack the last


@click.command()
@click.option(
    "-d", "--interval", type=click.FloatRange(0.05, 3600), default=1.0, help="Seconds between readings."
)
@click.option("-n", "--count", type=click.IntRange(1), help="Stop after this many.")
@json_option
def top(interval: float, count: int | None, as_json: bool) -> None:
    """Watch traffic, links and drops. Press q to leave.

    Into a pipe, or with --count, each reading is printed below the last; --json prints one to a line.
    """
    with contextlib.suppress(KeyboardInterrupt):
        if sys.stdin.isatty() and sys.stdout.isatty() and not as_json and count is None:
            _watch(interval)
            return
        before = _read()
        for _ in range(count) if count else itertools.count():
            time.sleep(interval)
            frame = rates(before, before := _read())
            if as_json:
                print_json(frame, one_line=True)
            else:
                click.echo("\n".join(frame_lines(frame)) + "\n")


def _read() -> Fields:
    return {"status": router_status(), **{name: ask(name) for name in ("links", "counters", "events")}}


def rates(before: Fields, now: Fields) -> Fields:
    """Per second of the router's own clock. After a restart, since that restart."""
    elapsed = now["status"]["uptime_s"] - before["status"]["uptime_s"]
    if elapsed < 0 or now["status"]["pid"] != before["status"]["pid"]:
        before, elapsed = {"links": [], "counters": {"counts": {}, "drops": {}}}, now["status"]["uptime_s"]

    def rate(new: Fields, old: Fields, name: str) -> float:
        return round(max(0, new[name] - old.get(name, 0)) / elapsed, 1) if elapsed else 0.0

    old_links = {link["tag"]: link for link in before["links"]}
    return {
        "status": now["status"],
        "links": [
            link | {f"{n}_per_s": rate(link, old_links.get(link["tag"], {}), n) for n in _TOTALS if n in link}
            for link in now["links"]
        ],
        **{
            f"{kind}_per_s": {name: rate(values, before["counters"][kind], name) for name in values}
            for kind, values in now["counters"].items()
            if kind in ("counts", "drops")
        },
        "drops": now["counters"]["drops"],
        "events": now["events"][-_RECENT_EVENTS:],
    }


def frame_lines(frame: Fields) -> list[str]:
    status, counts = frame["status"], frame["counts_per_s"]
    lines = [
        f"{cell(status['router'])} in {cell(status['network'])}, map {map_line(status)}",
        f"up {words.duration(status['uptime_s'])}, {status['links_up']} of {status['links_total']} links, "
        f"loop lag {status['loop_lag_ms']['last']:.1f} ms",
        f"packets/s: in {counts['ingress_packets']:.0f} ({words.bit_rate(8 * counts['ingress_bytes'])}), "
        f"out {counts['egress_packets']:.0f} ({words.bit_rate(8 * counts['egress_bytes'])}), "
        f"transit {counts['transit_packets']:.0f}, detoured {counts['detoured']:.0f}",
        "",
    ]
    lines += table_lines(
        (
            *("neighbour", "state", "rtt_ms", "loss", "sent/s", "received/s", "held"),
            *("mbit/s", "queue_ms", "paced", "resent/s"),
        ),
        (
            (
                words.neighbour(link),
                link["state"],
                *words.measurements(link),
                round(link["sent_per_s"]),
                round(link["received_per_s"]),
                link["held_packets"],
                *words.load(link),
                link.get("paced"),
                round(link["resent_per_s"]) if "resent" in link else None,
            )
            for link in frame["links"]
        ),
    )
    drops = [(name, frame["drops_per_s"][name], total) for name, total in frame["drops"].items() if total]
    if drops:
        lines += ["", *table_lines(("drop", "per_s", "total"), sorted(drops, key=lambda row: -row[1]))]
    if frame["events"]:
        lines += ["", *map(event_line, frame["events"])]
    return lines


def _watch(interval: float) -> None:
    from rich.live import Live
    from rich.text import Text

    before = _read()
    with _single_keys(), Live(screen=True, auto_refresh=False) as live:
        while True:
            try:
                lines = frame_lines(rates(before, before := _read()))
            except Unreachable as error:
                lines = [cell(error.cause), "waiting for the router; press q to leave"]
            screen = Text("\n".join(lines[: shutil.get_terminal_size().lines]), no_wrap=True, overflow="crop")
            screen.highlight_regex(r"(?m)^(NEIGHBOUR|DROP) .*$", "reverse")
            for states, colour in (("up", "green"), ("down", "red"), ("suspect|held-down|leaving", "yellow")):
                screen.highlight_regex(f"(?<=  )({states})(?=  )", colour)
            live.update(screen, refresh=True)
            if select.select([sys.stdin], [], [], interval)[0] and os.read(0, 1) in (b"q", b"Q", b""):
                return


@contextlib.contextmanager
def _single_keys() -> Iterator[None]:
    settings = termios.tcgetattr(sys.stdin)
    tty.setcbreak(sys.stdin)
    try:
        yield
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, settings)
