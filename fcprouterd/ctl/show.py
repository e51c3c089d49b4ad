"""The router's tables: fcpctl links, routes, notices, counters and policies."""

from __future__ import annotations

from typing import Any

import click

from fcprouterd.ctl import words
from fcprouterd.ctl.client import Refused
from fcprouterd.ctl.output import json_option, note, print_json, print_records, print_table
from fcprouterd.ctl.target import ask
from fcprouterd.netmap.errors import FcpError

_WIDE = ("paced", "queue_bytes", "size", "revision")
_LINK_COLUMNS = (
    *("neighbour", "state", "cost", "endpoint", "rtt_ms", "loss", "mbit/s", "queue_ms", "resent", "held"),
    *_WIDE,
    "reason",  # last, since it may be several words
)


@click.command()
@click.option("-w", "--wide", is_flag=True, help="Add pacing, the datagram size and the neighbour's map.")
@json_option
def links(wide: bool, as_json: bool) -> None:
    """List the links, with their state, round trip, loss, rate and queue."""
    result = ask("links")
    if as_json:
        print_json(result)
        return
    columns = [column for column in _LINK_COLUMNS if wide or column not in _WIDE]
    print_table(columns, ([cells.get(column) for column in columns] for cells in map(_link_cells, result)))


def _link_cells(link: dict[str, Any]) -> dict[str, object]:
    (rtt, loss), (rate, wait) = words.measurements(link), words.load(link)
    return link | {
        "neighbour": words.neighbour(link),
        "rtt_ms": rtt,
        "loss": loss,
        "mbit/s": rate,
        "queue_ms": wait,
        "held": link["held_packets"],
        "size": link["datagram_size"],
        "revision": link["neighbour_revision"],
        "reason": None if link["state"] == "up" else link["reason"],
    }


@click.command()
@json_option
def routes(as_json: bool) -> None:
    """List every prefix of the map, with its egress and next hops.

    These are the map's routes. Failures never enter them: `trace --current` shows the way that traffic
    takes now.
    """
    print_records(ask("routes"), ("prefix", "egress", "cost", "next_hops"), as_json)


@click.command()
@json_option
def notices(as_json: bool) -> None:
    """List the failures that this router's own traffic is avoiding.

    Each row lasts while its failures and its traffic do.
    """
    try:
        result = ask("notices")
    except Refused as refusal:
        if refusal.code != "unknown_request" or "trace" not in str(refusal):  # a coordinator has neither
            raise
        raise FcpError(f"{words.NO_NOTICES}; upgrade it") from None
    if as_json:
        print_json(result)
        return
    print_table(
        ("egress", "policy", "state", "age_s", "held", "suspects", "path"),
        (
            (
                *(row[name] for name in ("egress", "policy", "state", "age_s", "held_packets")),
                words.link_list(row["suspects"]),
                words.path(row["path"]),
            )
            for row in result
        ),
    )
    if not result and ask("status")["map"] and not ask("map")["file"].get("notices", True):
        note("the network file says `notices: false`")


@click.command()
@click.option("-a", "--all", "zeros", is_flag=True, help="Show counters that are at zero too.")
@json_option
def counters(zeros: bool, as_json: bool) -> None:
    """Print what the router has counted, and its drops by reason."""
    result = ask("counters")
    if as_json:
        print_json(result)
        return
    from fcprouterd.protocol.counters import COUNTS, DROPS

    print_table(
        ("kind", "name", "value", "meaning"),
        (
            (kind, name, value, meanings.get(name))
            for kind, values, meanings in (
                ("count", result["counts"], COUNTS),
                ("drop", result["drops"], DROPS),
            )
            for name, value in values.items()
            if value or zeros
        ),
    )


@click.command()
@json_option
def policies(as_json: bool) -> None:
    """List the policies, and the traffic that each took here.

    Below them are the routes that this router keeps for policies with `duplicate` or with limits.
    """
    result = ask("policies")
    print_records(result, ("name", "packets", "bytes", "dropped", "unwatched", "moves"), as_json)
    kept = [(policy["name"], route) for policy in result for route in policy["routes"]]
    if kept and not as_json:
        click.echo()
        print_table(
            ("policy", "egress", "in_use", "rtt_ms", "loss", "misses", "path"),
            (
                (
                    name,
                    route["egress"],
                    route["in_use"],
                    route["rtt_ms"],
                    words.percent(route["loss"]),
                    route["misses"],
                    words.path(route["path"]),
                )
                for name, route in kept
            ),
        )
