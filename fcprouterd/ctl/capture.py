"""fcpctl capture, and fcpctl dissector."""

from __future__ import annotations

import contextlib
import math
import os
import signal
import socket
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from fcprouterd.ctl import pcap
from fcprouterd.ctl.client import Refused, stream
from fcprouterd.ctl.completion import names_in_map
from fcprouterd.ctl.output import note
from fcprouterd.ctl.target import ask, router_socket, routers_in
from fcprouterd.netmap.errors import FcpError

DISSECTOR = Path(__file__).with_name("fcprouterd.lua")
PLUGINS = ".local/lib/wireshark/plugins"  # in the user's home


def _finite(ctx: click.Context, parameter: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter("give a number of seconds")
    return value


@click.command()
@click.option(
    "-w",
    "--write",
    "path",
    type=click.Path(dir_okay=False, readable=False, allow_dash=True),
    default="-",
    help="The file to write. The default is -, standard output.",
)
@click.option("-c", "--count", type=click.IntRange(1, 2**63 - 1), help="Stop after this many packets.")
@click.option(
    "-d",
    "--duration",
    type=click.FloatRange(0, min_open=True),
    callback=_finite,
    metavar="SECONDS",
    help="Stop after this long.",
)
@click.option(
    "-i",
    "--neighbour",
    "--neighbor",
    "neighbours",
    multiple=True,
    metavar="NAME",
    shell_complete=names_in_map("routers"),
    help="Only the links to this router. May be repeated.",
)
@click.option(
    "-Q",
    "--direction",
    type=click.Choice(["in", "out", "inout"]),
    default="inout",
    help="Only what is received, or only what is sent.",
)
@click.option("--detoured", is_flag=True, help="Only packets that carry a failure.")
@click.option(
    "-s",
    "--snap-length",
    type=click.IntRange(0, pcap.LONGEST_RECORD),
    default=0,
    metavar="BYTES",
    help="Keep this much of each FCP packet. The default is 0, all of it.",
)
def capture(path: str, duration: float | None, snap_length: int, **filters: Any) -> None:
    """Write a pcap of the FCP packets on this router's links, decrypted.

    It needs administrative access, and runs until Ctrl-C. `fcpctl dissector` teaches Wireshark to read it.
    """
    if path == "-" and sys.stdout.isatty():
        raise click.UsageError("a pcap is not for a terminal; give -w FILE, or pipe it into `tshark -r -`")
    if filters["neighbours"]:
        with contextlib.suppress(Refused):  # with no map, the capture's own refusal says more
            routers = routers_in(ask("map")["file"])
            filters["neighbours"] = [routers.get(name) or name for name in filters["neighbours"]]
    arguments: dict[str, Any] = filters | {"duration_s": duration, "snap_length": snap_length or None}
    written, ended = 0, None
    with contextlib.ExitStack() as stack:
        lines = stream(
            router_socket(),
            "capture",
            on_connected=lambda connection: stack.enter_context(_ending_on_signals(connection)),
            **arguments,
        )
        started = next(lines, None)  # a refusal comes here, before any file is touched
        if started is None:
            raise FcpError("the router closed the connection; see its log")
        output = sys.stdout.fileno() if path == "-" else stack.enter_context(_private_file(path))
        try:
            _write(output, pcap.FILE_HEADER)
            note(f"capturing on {started['router'] or 'a router that has no map yet'}")
            for line in lines:
                if line["kind"] == "packet":
                    _write(output, pcap.record_of(line))
                    written += 1
                elif line["kind"] == "ended":
                    ended = line
        except BrokenPipeError:
            return  # as when Wireshark is closed
        except OSError as error:
            raise FcpError(f"cannot write {path} after {written} packets: {error.strerror}") from None
    if ended is None:
        raise FcpError(f"the router closed the connection after {written} packets; it has probably stopped")
    note(f"{written} packets captured, {ended['missed']} missed because they were read too slowly")


@contextlib.contextmanager
def _ending_on_signals(connection: socket.socket) -> Iterator[None]:
    """The first signal asks the router for the rest and the totals. A second one has its usual effect."""

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def end(*_: object) -> None:
        restore()
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_WR)

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number in handlers:
        signal.signal(number, end)
    try:
        yield
    finally:
        restore()


@contextlib.contextmanager
def _private_file(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            with contextlib.suppress(PermissionError):  # it is someone else's, who chose its mode
                os.fchmod(descriptor, 0o600)
        yield descriptor
    finally:
        os.close(descriptor)


def _write(descriptor: int, data: bytes) -> None:
    """Unbuffered, so that a live reader sees each packet at once."""
    while data:
        data = data[os.write(descriptor, data) :]


@click.command()
@click.option("--install", is_flag=True, help=f"Copy it to ~/{PLUGINS}, and print that path.")
def dissector(install: bool) -> None:
    """Print the path of the Wireshark dissector.

    Install it as the user who runs Wireshark, or give tshark: -X lua_script:$(fcpctl dissector)
    """
    path = DISSECTOR
    if install:
        path = Path.home() / PLUGINS / DISSECTOR.name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(DISSECTOR.read_bytes())
    click.echo(path)
