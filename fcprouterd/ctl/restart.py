"""fcpctl restart."""

from __future__ import annotations

import contextlib
import time

import click

from fcprouterd.ctl.client import TIMEOUT, Unreachable
from fcprouterd.ctl.output import json_option, print_json
from fcprouterd.ctl.target import ask
from fcprouterd.netmap.errors import FcpError


@click.command()
@json_option
def restart(as_json: bool) -> None:
    """Have the router run the code and configuration that are now on disk, and lose no packet.

    It keeps its process id and its TUN. If the file has a fault, the router runs on and the fault is printed.
    """
    socket = ask("restart")["socket"]
    asked = time.monotonic()
    if socket:
        click.get_current_context().find_root().params["socket"] = socket
    while time.monotonic() < asked + TIMEOUT:
        with contextlib.suppress(Unreachable):
            status = ask("status")
            if status["uptime_s"] < time.monotonic() - asked and status["routes_settled"]:
                print_json({"version": status["version"]}) if as_json else click.echo("restarted")
                return
        time.sleep(0.05)
    raise FcpError(f"the router has not come back in {TIMEOUT:g} s; see its log")
