"""The `fcprouterd` command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from fcprouterd import __version__
from fcprouterd.netmap.errors import FcpError

DEFAULT_CONFIG = Path("/etc/fcprouterd/fcprouterd.yaml")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="fcprouterd",
        description="Route with Failure-Carrying Packets. SIGHUP reloads; SIGTERM and SIGINT stop.",
    )
    parser.add_argument("-c", "--config", type=Path, default=DEFAULT_CONFIG, help="default: %(default)s")
    parser.add_argument("--check", action="store_true", help="check the configuration and its keys, and exit")
    parser.add_argument("--version", action="version", version=f"fcprouterd {__version__}")
    arguments = parser.parse_args(argv)
    try:
        if arguments.check:
            from fcprouterd.daemon.config import read_config

            read_config(arguments.config)
            print(f"{arguments.config}: ok")
        else:
            from fcprouterd.daemon.signals import Signals

            signals = Signals()  # before the slow imports: as PID 1, a signal with no handler is lost
            from fcprouterd.daemon.serve import serve

            serve(arguments.config, signals)
    except FcpError as error:
        sys.exit(f"fcprouterd: {error}")
