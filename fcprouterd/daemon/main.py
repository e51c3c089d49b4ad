"""The `fcprouterd` command."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from fcprouterd import __version__
from fcprouterd.service import command

DEFAULT_CONFIG = Path("/etc/fcprouterd/fcprouterd.yaml")
ACTIONS = {
    "--check": "check the configuration and its keys, and exit",
    "--reload": "have the running router reload, and fail if it refuses",
    "--close": "have the kernel drop traffic for the stored map's prefixes while no router runs, and exit",
    "--open": "remove the routes and rules that a router has left, and exit",
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="fcprouterd",
        description="Route with Failure-Carrying Packets. SIGHUP reloads; SIGTERM and SIGINT stop; "
        "SIGUSR1 restarts in place; SIGUSR2 stops for a supervisor's restart.",
    )
    parser.add_argument("-c", "--config", type=Path, default=DEFAULT_CONFIG, help="default: %(default)s")
    actions = parser.add_mutually_exclusive_group()
    for flag, text in ACTIONS.items():
        actions.add_argument(flag, action="store_true", help=text)
    parser.add_argument("--version", action="version", version=f"fcprouterd {__version__}")
    arguments = parser.parse_args(argv)
    with command.fatal_errors("fcprouterd"):
        if arguments.check:
            from fcprouterd.daemon.config import read_config

            read_config(arguments.config)
            print(f"{arguments.config}: ok")
        elif arguments.reload:
            from fcprouterd.daemon.config import DEFAULT_SOCKET

            command.reload(arguments.config, DEFAULT_SOCKET)
        elif arguments.close or arguments.open:
            from fcprouterd.daemon.closing import close_prefixes, open_prefixes

            print((close_prefixes if arguments.close else open_prefixes)(arguments.config))
        else:
            from fcprouterd.daemon.signals import Signals

            signals = Signals()  # before the slow imports: as PID 1, a signal with no handler is lost
            from fcprouterd.daemon.serve import serve

            serve(arguments.config, signals)
