"""`fcplab up`, `down`, `show`, `list` and `apply`."""

from __future__ import annotations

import signal
import sys
import time
from typing import Any

import click

from fcprouterd.ctl.output import json_option, print_json, print_records, print_table, printable
from fcprouterd.lab.cli.terminal import Quantity, attach, clients_option, progress_bar, remark
from fcprouterd.lab.record.folder import Folder, lab_folders
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.units import format_rate, parse_milliseconds


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


def _load(spec: str, clients_as_hosts: bool) -> Network:
    from fcprouterd.topology import load

    return load(spec, note=remark, clients_as_hosts=clients_as_hosts)


@click.command()
@click.argument("topology")
@click.option("--replicas", type=int, default=1, show_default=True, help="Coordinators to run.")
@click.option("--delays", is_flag=True, help="Give each link the topology's own latency.")
@click.option(
    "--hello-interval",
    type=Quantity("time", parse_milliseconds),
    help="Such as 50ms.  [default: fitted to this machine]",
)
@click.option("--underlay", type=click.Choice(["4", "6"]), default="4", help="IP version of the wires.")
@clients_option
@click.pass_obj
def up(
    name: str,
    topology: str,
    replicas: int,
    delays: bool,
    hello_interval: float | None,
    underlay: str,
    clients_as_hosts: bool,
) -> None:
    """Start a lab, and return once every link is up.

    TOPOLOGY is a network file, a file of another known format, a shape such as ring:8, or a topohub name
    such as topozoo/Abilene.
    """
    from fcprouterd.lab.lab import Lab

    began = time.monotonic()
    for number in (signal.SIGTERM, signal.SIGHUP):  # so that a half-made lab is gone before this returns
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    with progress_bar() as progress:
        lab = Lab(
            _load(topology, clients_as_hosts),
            name,
            replicas=replicas,
            delays=delays,
            hello_interval=hello_interval and hello_interval / 1000,
            underlay=int(underlay),
            progress=progress,
            note=remark,
        ).up(detach=True)
    shown = lab.show()
    parts = [
        _count(len(shown[f"{what}s"]), what)
        for what in ("router", "link", "host", "coordinator")
        if shown[f"{what}s"]
    ]
    click.echo(
        f"{printable(shown['network'])} is up in {time.monotonic() - began:.1f} s: {', '.join(parts)}, "
        f"hellos every {shown['hello_interval_ms']:g} ms"
    )


@click.command()
@click.option("--all", "every", is_flag=True, help="Every lab of this user.")
@click.pass_obj
def down(name: str, every: bool) -> None:
    """Remove all that a lab made, even after a crash."""
    faults, removed = [], False
    for folder in lab_folders() if every else [Folder.named(name)]:
        token = folder.token
        try:
            folder.remove(token)
        except FcpError as error:
            faults.append(str(error))
        else:
            if token:
                click.echo(f"{folder.name} is down")
                removed = True
    if faults:
        raise FcpError("; ".join(faults))
    if not removed:
        remark("no lab is up" if every else f"the lab {name!r} is not up")


@click.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List this user's labs."""
    from fcprouterd.lab.record.state import Record

    rows = []
    for folder in lab_folders():
        row: dict[str, Any] = {
            "name": folder.name,
            "state": "stale",
            "network": None,
            "routers": None,
            "links": None,
        }
        try:
            state = Record(folder).read()
        except FcpError:
            row["state"] = "unknown" if folder.is_kept else "stale"
        else:
            network = state.network
            row |= {"state": "up" if state.ready else "starting", "network": network.name}
            row |= {"routers": len(network.routers), "links": len(network.links)}
        rows.append(row)
    print_records(rows, ("name", "state", "network", "routers", "links"), as_json)


def _shape(shape: dict[str, Any]) -> str:
    words = [
        shape["delay"] and f"{shape['delay']:g}ms",
        shape["jitter"] and f"jitter {shape['jitter']:g}ms",
        shape["loss"] and f"loss {shape['loss'] * 100:g}%",
        shape["rate"] and format_rate(shape["rate"]),
    ]
    return " ".join(filter(None, words))


def _link_row(link: dict[str, Any]) -> list[object]:
    there, back = map(_shape, link["shapes"])
    state = link["state"]
    if state == "blackhole" and not all(link["blackholed"]):
        state += f" from {link['ends'][link['blackholed'].index(True)]}"
    shape = there if there == back else f"{there or '-'} / {back or '-'}"
    return [
        *link["ends"],
        link["ordinal"],
        link["cost"],
        state,
        link["interfaces"][0],
        link["addresses"],
        shape,
    ]


@click.command()
@json_option
def show(as_json: bool) -> None:
    """Print the lab's routers, hosts, links and coordinators."""
    shown = attach().show()
    if as_json:
        print_json(shown)
        return
    print_records(shown["routers"], ("name", "state", "address", "address6", "prefixes", "pid", "daemon_pid"))
    if shown["hosts"]:
        click.echo()
        print_table(
            ("host", "router", "address", "pid"),
            ([h["name"], h["router"], h["address"], h["pid"]] for h in shown["hosts"]),
        )
    click.echo()
    print_table(
        ("a", "b", "ordinal", "cost", "state", "interface", "addresses", "shape"),
        map(_link_row, shown["links"]),
    )
    click.echo()
    print_table(
        ("coordinator", "state", "daemon_pid"),
        ([c["rank"], c["state"], c["daemon_pid"]] for c in shown["coordinators"]),
    )


@click.command()
@click.argument("file")
@click.option("--force", is_flag=True, help="Publish even what disconnects the network.")
@clients_option
def apply(file: str, force: bool, clients_as_hosts: bool) -> None:
    """Publish an edited network file as the next revision.

    Routers, links and hosts are added and removed to match; those that stay keep their keys and
    addresses. Returns once the live routers use it.
    """
    with progress_bar() as progress:
        revision = attach(progress).apply(_load(file, clients_as_hosts), force=force)
    click.echo(f"revision {revision} is in use")
