"""The `fcp-coordinator` command."""

from __future__ import annotations

import argparse
import signal
from collections.abc import Sequence
from pathlib import Path

from fcprouterd import __version__
from fcprouterd.service import command

DEFAULT_CONFIG = Path("/etc/fcprouterd/coordinator.yaml")
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="fcp-coordinator",
        description="Keep, sign and publish a network's map. SIGHUP reloads; SIGTERM and SIGINT stop.",
    )
    parser.add_argument("-c", "--config", type=Path, default=DEFAULT_CONFIG, help="default: %(default)s")
    parser.add_argument(
        "--check", action="store_true", help="check the configuration and its files, and exit"
    )
    parser.add_argument(
        "--reload", action="store_true", help="have the running replica reload, and fail if it refuses"
    )
    parser.add_argument("--version", action="version", version=f"fcp-coordinator {__version__}")
    arguments = parser.parse_args(argv)
    with command.fatal_errors("fcp-coordinator"):
        if arguments.check:
            from coordinator.config import read_config

            read_config(arguments.config).read_seed()
            print(f"{arguments.config}: ok")
        elif arguments.reload:
            from coordinator.config import DEFAULT_SOCKET

            command.reload(arguments.config, DEFAULT_SOCKET)
        else:
            # Held back over the slow imports: as PID 1, a signal with no handler is lost.
            signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
            from coordinator.replica import serve

            serve(arguments.config, SIGNALS)
