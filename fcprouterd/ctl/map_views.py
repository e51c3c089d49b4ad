"""fcpctl map show, history, routers and propose: the commands that only look."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import click

from fcprouterd.ctl.map_target import SHORT_DIGEST, ask_coordinator, fetch_network
from fcprouterd.ctl.output import json_option, note, print_fields, print_json, print_table, table_lines
from fcprouterd.netmap.finding import some
from fcprouterd.netmap.netfile import dump_network, network_to_json

_wait_option = click.option(
    "--wait",
    type=click.FloatRange(0, 50, min_open=True),
    default=3.0,
    show_default=True,
    metavar="SECONDS",
    help="How long a router may take to answer.",
)


@click.command()
@click.argument("revision", required=False)
@json_option
def show(revision: str | None, as_json: bool) -> None:
    """Print the map, or an earlier revision of it, as a network file. A router's socket will do too."""
    network = fetch_network(revision)
    if as_json:
        print_json(network_to_json(network))
    else:
        click.echo(dump_network(network).encode(), nl=False)  # a file, so UTF-8 in any locale


@click.command()
@click.option("-n", "--limit", type=click.IntRange(1), help="Only so many of the latest.")
@json_option
def history(limit: int | None, as_json: bool) -> None:
    """List the revisions that this replica knows, latest first."""
    entries = ask_coordinator("history", limit=limit)
    if as_json:
        print_json(entries)
        return
    print_table(
        ("revision", "digest", "author", "time", "state", "note"),
        (
            (
                entry["revision"],
                entry["digest"][:SHORT_DIGEST],
                entry["author"],
                datetime.fromtimestamp(entry["time"], UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
                entry["state"],
                entry["note"],
            )
            for entry in entries
        ),
    )
    for entry in entries:
        if entry["state"] == "lost":
            name = f"{entry['revision']}:{entry['digest'][:SHORT_DIGEST]}"
            note(f"revision {entry['lost_to']} won without the edit of {name}; see `fcpctl map diff {name}`")


@click.command()
@click.option("--behind", is_flag=True, help="Leave out the routers that have the current map.")
@_wait_option
@json_option
def routers(behind: bool, wait: float, as_json: bool) -> None:
    """Ask every router which revision it has."""
    result = ask_coordinator("routers", wait=wait)
    rows = [row for row in result["routers"] if not behind or row["state"] != "current" or row.get("clone")]
    if as_json:
        print_json(rows)
        return
    columns = ("router", "state", "revision", "stored", "links_up", "links_total", "heard_s")
    print_table(columns, ([row[column] for column in columns] for row in rows))
    states = Counter(row["state"] for row in result["routers"])
    note(f"revision {result['revision']}: " + ", ".join(f"{n} {state}" for state, n in states.most_common()))
    _warn(result["routers"])


def _warn(rows: Iterable[Mapping[str, Any]]) -> None:
    for row in rows:
        if row.get("clone"):
            note(
                f"warning: {row['router']}: {row['clone']}; if it was cloned, give each host a key of its own"
            )
        if callers := row.get("cannot_answer"):
            note(f"warning: upgrade {row['router']}: its release cannot answer {some(callers)} behind NAT")


def wait_for_routers(revision: int, digest: str, seconds: float) -> list[str]:
    """The routers that still lack this revision, or a later one, when the time is up. Or that may."""
    end, patience = time.monotonic() + seconds, 0.25
    while True:
        result = ask_coordinator("routers", wait=max(min(patience, end - time.monotonic()), 0.25))
        lacking = [
            row["router"]
            for row in result["routers"]
            if row.get("clone") or ((row["revision"] or 0) <= revision and row["digest"] != digest)
        ]
        if not lacking or time.monotonic() >= end:
            _warn(result["routers"])
            return lacking
        time.sleep(patience / 4)
        patience = min(2 * patience, 5.0)


@click.command()
@click.option(
    "--unit",
    type=click.FloatRange(0.001, 1000),
    default=0.1,
    show_default=True,
    metavar="MS",
    help="The delay that costs 1.",
)
@click.option(
    "--loss",
    type=click.FloatRange(0, 100_000),
    default=10.0,
    show_default=True,
    metavar="MS",
    help="The delay that 1% of loss is worth.",
)
@click.option(
    "--threshold",
    type=click.FloatRange(0, 10_000),
    default=10.0,
    show_default=True,
    metavar="PERCENT",
    help="Keep a cost that would change by no more.",
)
@_wait_option
@json_option
def propose(unit: float, loss: float, threshold: float, wait: float, as_json: bool) -> None:
    """Print the map as a network file with costs from measured delay and loss. Changes nothing."""
    result = ask_coordinator("propose", unit_ms=unit, loss_ms=loss, threshold=threshold / 100, wait=wait)
    text = result.pop("text")
    if as_json:
        print_json(result)
        return
    click.echo(text.encode(), nl=False)
    changed = [link for link in result["links"] if link["proposed"] != link["cost"]]
    rows = [
        (
            *link["ends"],
            link["basis"],
            link["delay_ms"],
            link["loss"] and 100 * link["loss"],
            link["cost"],
            link["proposed"],
        )
        for link in changed
    ]
    if rows:
        note("\n".join(table_lines(("from", "to", "basis", "delay_ms", "loss_%", "cost", "proposed"), rows)))
    note(f"{len(changed)} of {len(result['links'])} costs would change")
    if result["silent"]:
        note(f"no answer from {len(result['silent'])} routers; see `fcpctl map routers --behind`")


def print_coordinator(status: Mapping[str, Any]) -> None:
    """What `fcpctl status` shows on a coordinator's socket."""
    held, other = status["map"], status["other_replica"]
    print_fields([("coordinator", f"rank {status['rank']}")])
    fields = [
        ("public key", status["public_key"] + " (withdrawn)" * status.get("withdrawn", False)),
        ("network", status["network"]),
        ("map", held and f"revision {held['revision']} ({held['digest'][:SHORT_DIGEST]})"),
        ("store", status["store"] + (f": {status['store_error']}" if status["store_error"] else "")),
        ("other replica", other and f"rank {other['rank']}, heard {other['heard_s']} s ago"),
        (
            "lost revisions",
            [f"{lost['revision']}:{lost['digest'][:SHORT_DIGEST]}" for lost in status["lost"]],
        ),
    ]
    print_fields(fields, indent=2)
    click.echo()
    rows = ((r["name"], r["connected"], r["revision"], r["problem"]) for r in status["routers"])
    print_table(("router", "connected", "revision", "problem"), rows)
