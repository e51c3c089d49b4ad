"""The fcpctl command."""

from __future__ import annotations

from collections.abc import Sequence

import click

from fcprouterd import __version__
from fcprouterd.ctl.client import ROUTER_SOCKET
from fcprouterd.ctl.output import LazyGroup, json_option, run

_COMMANDS = {
    "capture": "fcprouterd.ctl.capture:capture",
    "completion": "fcprouterd.ctl.completion:completion",
    "counters": "fcprouterd.ctl.show:counters",
    "dissector": "fcprouterd.ctl.capture:dissector",
    "doctor": "fcprouterd.ctl.doctor:doctor",
    "drain": "fcprouterd.ctl.map:drain",
    "events": "fcprouterd.ctl.events:events",
    "init": "fcprouterd.ctl.init:init",
    "keygen": "fcprouterd.ctl.keygen:keygen",
    "links": "fcprouterd.ctl.show:links",
    "map": "fcprouterd.ctl.map:map_group",
    "notices": "fcprouterd.ctl.show:notices",
    "policies": "fcprouterd.ctl.show:policies",
    "pubkey": "fcprouterd.ctl.keygen:pubkey",
    "ready": "fcprouterd.ctl.ready:ready",
    "reload": "fcprouterd.ctl.reload:reload",
    "restart": "fcprouterd.ctl.restart:restart",
    "route": "fcprouterd.ctl.route:route",
    "routes": "fcprouterd.ctl.show:routes",
    "status": "fcprouterd.ctl.summary:status",
    "top": "fcprouterd.ctl.top:top",
    "trace": "fcprouterd.ctl.route:trace",
    "undrain": "fcprouterd.ctl.map:undrain",
}


@click.group(
    cls=LazyGroup,
    lazy=_COMMANDS,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "-s",
    "--socket",
    type=click.Path(readable=False),
    envvar="FCPCTL_SOCKET",
    show_envvar=True,
    help=f"The daemon's socket. The default is {ROUTER_SOCKET}, or the coordinator's for its commands.",
)
@json_option
@click.version_option(__version__)
@click.pass_context
def fcpctl(ctx: click.Context, socket: str | None, as_json: bool) -> None:
    """Look inside a router, publish maps, and set networks up. With no command, print a summary."""
    ctx.obj = socket
    if ctx.invoked_subcommand is None:
        from fcprouterd.ctl.summary import print_summary

        print_summary(as_json)
    elif as_json:
        raise click.UsageError("put --json after the command")


def main(argv: Sequence[str] | None = None) -> None:
    run(fcpctl, "fcpctl", argv)
