"""`fcplab exec`, `shell`, `ctl`, `logs`, `pingall` and `iperf`."""

from __future__ import annotations

import os
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import click

from fcprouterd.ctl.output import json_option, print_json, print_table, printable
from fcprouterd.lab.cli.terminal import attach, progress_bar
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.spellings import Spellings

_PASS_THROUGH = {"ignore_unknown_options": True, "allow_interspersed_args": False}
_ipv6 = click.option("-6", "--ipv6", is_flag=True, help="Use IPv6.")


def _become(node: str, argv: Sequence[str], extra: Mapping[str, str] | None = None) -> NoReturn:
    """So that signals, the terminal and the exit status are the command's own."""
    words, environment = attach().command(node, argv, {**os.environ, **(extra or {})})
    os.execve(words[0], words, environment)


def _after_dashes(words: tuple[str, ...]) -> tuple[str, ...]:
    return words[1:] if words[:1] == ("--",) else words


@click.command("exec", context_settings=_PASS_THROUGH)
@click.argument("node", metavar="ROUTER")
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def exec_(node: str, command: tuple[str, ...]) -> None:
    """Run a command on a router or host: fcplab exec seattle -- ping denver"""
    _become(node, _after_dashes(command))


@click.command()
@click.argument("node", metavar="ROUTER")
def shell(node: str) -> None:
    """Open a shell on a router or host."""
    _become(node, [os.environ.get("SHELL") or shutil.which("bash") or "/bin/sh"])


@click.command(context_settings=_PASS_THROUGH)
@click.argument("router")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def ctl(router: str, arguments: tuple[str, ...]) -> None:
    """Run fcpctl at a router: fcplab ctl seattle trace new-york

    With a rank in place of the router, as in `fcplab ctl @1 map history`, it talks to that coordinator.
    """
    from fcprouterd.ctl.main import fcpctl, main

    if router in fcpctl.list_commands(click.get_current_context()) and router not in _programs():
        raise FcpError(f"name the router first: fcplab ctl ROUTER {router} ...")
    main(["--socket", _program(router)["socket"], *_after_dashes(arguments)])


def _programs() -> dict[str, dict[str, str]]:
    shown = attach().show()
    return {f"@{c['rank']}": c for c in shown["coordinators"]} | {r["name"]: r for r in shown["routers"]}


def _program(name: str) -> dict[str, str]:
    known = _programs()
    if name in known:
        return known[name]
    network = attach().network
    node = Spellings.of(network, hosts=True).find(
        name, "the lab has no router or coordinator", "; see `fcplab show`"
    )
    for router, spec in network.routers.items():
        if node in spec.hosts:
            raise FcpError(f"{quote(node)} is a host and runs no daemon; its router is {quote(router)}")
    if node not in known:
        raise FcpError("the lab is still starting")
    return known[node]


@click.command()
@click.argument("names", metavar="[ROUTER]...", nargs=-1)
@click.option("-f", "--follow", is_flag=True, help="Keep printing until the lab goes down.")
@click.option("-n", "--lines", type=click.IntRange(0), help="Only the last so many.")
def logs(names: tuple[str, ...], follow: bool, lines: int | None) -> None:
    """Print the logs of routers, or of all, in order of time. A coordinator is @RANK."""
    programs = {name: _program(name) for name in names} or _programs()
    paths = {name: Path(program["log"]) for name, program in programs.items()}
    width = max(map(len, paths))
    offsets = dict.fromkeys(paths, 0)
    while True:
        entries = []
        for name, path in paths.items():
            stamp = ""
            for line in _new_lines(path, offsets, name):
                stamp = _time_of(line) or stamp  # a traceback stays with its entry
                entries.append((stamp, f"{name:<{width}}  {line}" if len(paths) > 1 else line))
        entries.sort(key=lambda entry: entry[0])
        for _, line in entries[0 if lines is None else max(0, len(entries) - lines) :]:
            click.echo(printable(line))
        if not follow or not any(path.exists() for path in paths.values()):
            return
        lines = None
        time.sleep(0.2)


def _time_of(line: str) -> str:
    word = line.removeprefix('{"time": "').removeprefix("time=").partition(" ")[0]
    return word if word[:4].isdigit() else ""


def _new_lines(path: Path, offsets: dict[str, int], name: str) -> list[str]:
    try:
        with path.open("rb") as file:
            file.seek(offsets[name])
            data = file.read()
    except FileNotFoundError:
        return []
    data = data[: data.rfind(b"\n") + 1]
    offsets[name] += len(data)
    return data.decode(errors="replace").split("\n")[:-1]


@click.command()
@_ipv6
@click.option("-s", "--size", type=int, default=56, show_default=True, help="Bytes of payload.")
@click.option("--attempts", type=click.IntRange(1, 100), default=3, show_default=True, help="For each pair.")
@json_option
def pingall(ipv6: bool, size: int, attempts: int, as_json: bool) -> None:
    """Ping from every router and host to every other. Fails if any pair is not reached."""
    with progress_bar() as progress:
        result = attach(progress).pingall(6 if ipv6 else 4, size, attempts=attempts)
    reached = result.pairs - len(result.unreached)
    if as_json:
        unreached = [{"from": source, "to": destination} for source, destination in result.unreached]
        print_json({"pairs": result.pairs, "reached": reached, "unreached": unreached})
    else:
        missing = defaultdict(list)
        for source, destination in result.unreached:
            missing[source].append(destination)
        if missing:
            rows = (
                [source, [*to[:8], f"and {len(to) - 8} more"] if len(to) > 9 else to]
                for source, to in missing.items()
            )
            print_table(("from", "does not reach"), rows)
        click.echo(f"{reached} of {result.pairs} pairs reached")
    sys.exit(0 if result else 1)


@click.command()
@click.argument("source")
@click.argument("destination")
@_ipv6
@click.option("-t", "--seconds", type=click.FloatRange(0.1, 600), default=3.0, show_default=True)
@json_option
def iperf(source: str, destination: str, ipv6: bool, seconds: float, as_json: bool) -> None:
    """Measure TCP throughput between two routers or hosts. It needs no iperf installed."""
    from fcprouterd.lab.traffic.throughput import measure

    result = measure(attach(), source, destination, 6 if ipv6 else 4, seconds)
    if as_json:
        print_json({"from": source, "to": destination, **result._asdict()})
    else:
        click.echo(
            f"{printable(source)} -> {printable(destination)}: {result.bits_per_second / 1e6:.1f} Mbit/s "
            f"({result.bytes / 1e6:.1f} MB in {result.seconds:.1f} s, {result.retransmits} retransmits)"
        )
