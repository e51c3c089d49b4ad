"""The fcplab command."""

from __future__ import annotations

from collections.abc import Sequence

import click

from fcprouterd import __version__
from fcprouterd.ctl.output import run
from fcprouterd.lab.cli.misses import Group
from fcprouterd.lab.record.folder import DEFAULT_NAME, LAB_VARIABLE

# Each gets the lab's name as click's `obj`.
_COMMANDS = {
    "apply": "fcprouterd.lab.cli.lifecycle:apply",
    "compare": "fcprouterd.lab.cli.compare:compare",
    "coordinator": "fcprouterd.lab.cli.faults:coordinator",
    "ctl": "fcprouterd.lab.cli.nodes:ctl",
    "demo": "fcprouterd.lab.cli.demo:demo",
    "down": "fcprouterd.lab.cli.lifecycle:down",
    "exec": "fcprouterd.lab.cli.nodes:exec_",
    "export": "fcprouterd.lab.cli.export:export",
    "graph": "fcprouterd.lab.cli.topologies:graph",
    "import": "fcprouterd.lab.cli.topologies:import_",
    "iperf": "fcprouterd.lab.cli.nodes:iperf",
    "link": "fcprouterd.lab.cli.faults:link",
    "list": "fcprouterd.lab.cli.lifecycle:list_",
    "logs": "fcprouterd.lab.cli.nodes:logs",
    "paths": "fcprouterd.lab.cli.paths:paths",
    "pingall": "fcprouterd.lab.cli.nodes:pingall",
    "reproduce": "fcprouterd.lab.cli.sim:reproduce",
    "router": "fcprouterd.lab.cli.faults:router",
    "run": "fcprouterd.lab.cli.run:run",
    "shell": "fcprouterd.lab.cli.nodes:shell",
    "show": "fcprouterd.lab.cli.lifecycle:show",
    "sim": "fcprouterd.lab.cli.sim:sim",
    "topologies": "fcprouterd.lab.cli.topologies:topologies",
    "up": "fcprouterd.lab.cli.lifecycle:up",
    "web": "fcprouterd.lab.cli.web:web",
}


@click.group(cls=Group, lazy=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--lab",
    metavar="NAME",
    default=DEFAULT_NAME,
    envvar=LAB_VARIABLE,
    show_envvar=True,
    show_default=True,
    help="Which lab, when several run at once.",
)
@click.version_option(__version__)
@click.pass_context
def fcplab(ctx: click.Context, lab: str) -> None:
    """Run a network of real FCP routers on this machine, and break it.

    Start with `fcplab demo`, or `fcplab up topozoo/Abilene`.
    """
    ctx.obj = lab


def main(argv: Sequence[str] | None = None) -> None:
    run(fcplab, "fcplab", argv)
