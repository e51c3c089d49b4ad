"""fcpctl status, and the summary that a bare fcpctl prints."""

from __future__ import annotations

from typing import Any

import click

from fcprouterd.ctl import words
from fcprouterd.ctl.client import request
from fcprouterd.ctl.output import cell, json_option, print_fields, print_json
from fcprouterd.ctl.target import ask, daemon_socket, router_socket
from fcprouterd.netmap.errors import FcpError

STATE_COLOURS = {"up": "green", "down": "red"}


@click.command()
@json_option
def status(as_json: bool) -> None:
    """Print who the router is, and which map it uses."""
    result = request(daemon_socket(), "status")
    if as_json:
        print_json(result)
    elif "router" in result:
        _print_router(result)
    else:  # a coordinator's socket
        from fcprouterd.ctl.map_views import print_coordinator

        print_coordinator(result)


def router_status() -> dict[str, Any]:
    result: dict[str, Any] = ask("status")
    if "router" not in result:
        raise FcpError("that is a coordinator's socket; use `fcpctl status` or `fcpctl map` with it")
    return result


def print_summary(as_json: bool) -> None:
    if daemon_socket() != router_socket():  # a coordinator's host
        click.get_current_context().invoke(status, as_json=as_json)
        return
    result, links = router_status(), ask("links")
    if as_json:
        print_json({"status": result, "links": links})
        return
    _print_router(result)
    for link in links:
        colour = STATE_COLOURS.get(link["state"], "yellow")
        click.secho(f"\nlink: {cell(words.neighbour(link))}", fg=colour, bold=True)
        reason = f" ({link['reason']})" if link["reason"] and link["state"] != "up" else ""
        rtt, loss = words.measurements(link)
        fields = [
            ("state", link["state"] + reason),
            ("endpoint", link["endpoint"]),
            ("cost", link["cost"]),
            ("round trip", None if rtt is None else f"{rtt:.2f} ms, {loss} loss"),
            ("packets", f"{link['received']:,} received, {link['sent']:,} sent"),
        ]
        print_fields((field for field in fields if field[1] is not None), indent=2)


def map_line(result: dict[str, Any]) -> str:
    active, newest = result["map"], result["newest_map"]
    if active is None:
        return "none yet; `fcpctl doctor` says why"
    line = f"revision {active['revision']} ({active['digest'][:8]}), by coordinator {active['author']}"
    if newest and newest["digest"] != active["digest"]:
        line += f"; changing to revision {newest['revision']}"
    return line


def _print_router(result: dict[str, Any]) -> None:
    name = result["router"] or ("(not in the map)" if result["map"] else "(no name until it has a map)")
    click.secho(f"router: {cell(name)}", fg="green", bold=True)
    lag = result["loop_lag_ms"]
    fields = [
        ("network", result["network"]),
        ("map", map_line(result)),
        ("addresses", [address for address in (result["address"], result["address6"]) if address]),
        ("public key", result["public_keys"]),
        ("listening on", result["listen"]),
        ("interface", result["tun"]),
        ("data path", _datapath(result["datapath"])),
        ("links", f"{result['links_up']} of {result['links_total']} up"),
        *((f"exit {way['prefix']}", _exit_state(way)) for way in result["exits"]),
        (
            "running",
            f"{words.duration(result['uptime_s'])}, pid {result['pid']}, version {result['version']}",
        ),
        ("loop lag", f"{lag['last']:.1f} ms, at worst {lag['max']:.1f} ms"),
    ]
    print_fields((field for field in fields if field[1]), indent=2)


def _datapath(datapath: dict[str, Any]) -> str:
    reason = f" ({datapath['reason']})" if datapath["reason"] else ""
    return f"{datapath['path']}{reason}, offloads: {' '.join(datapath['offloads']) or 'none'}"


def _exit_state(way: dict[str, Any]) -> str:
    return f"{way['state']} ({way['reason']})" if way["reason"] else str(way["state"])
