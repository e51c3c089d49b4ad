"""fcpctl ready: for health checks, and for scripts that restart one router after another."""

from __future__ import annotations

import time
from typing import Any

import click

from fcprouterd.ctl.client import Unreachable, request
from fcprouterd.ctl.target import daemon_socket
from fcprouterd.netmap.errors import FcpError

POLL = 0.2
PATIENCE = 10.0  # for one answer


@click.command()
@click.option("--all-links", is_flag=True, help="Want every link up, and not just one.")
@click.option(
    "--wait", type=click.FloatRange(0, 86400), default=0.0, metavar="SECONDS", help="Keep asking for so long."
)
def ready(all_links: bool, wait: float) -> None:
    """Succeed if the daemon is ready for work.

    A router needs a map, its routes and a link. A coordinator needs a map.
    """
    deadline = time.monotonic() + wait
    while True:
        try:
            obstacle = _obstacle(request(daemon_socket(), "status", timeout=PATIENCE), all_links)
        except Unreachable as error:
            if error.reason in ("denied", "unusable"):
                raise
            obstacle = error.cause
        if obstacle is None:
            return
        if not time.monotonic() < deadline:
            raise FcpError(f"not ready: {obstacle}; `fcpctl doctor` says more")
        time.sleep(POLL)


def _obstacle(status: dict[str, Any], all_links: bool) -> str | None:
    if not status["map"]:
        return "there is no map yet"
    if "router" not in status:  # a coordinator
        return None
    if not status["router"]:
        return "this router is not in the map"
    if not status["routes_settled"]:
        return "the map's routes are not in place"
    up, total = status["links_up"], status["links_total"]
    return f"{up} of {total} links are up" if up < (total if all_links else min(total, 1)) else None
