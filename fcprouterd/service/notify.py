"""systemd's readiness, reload and watchdog messages, as sd_notify(3) describes them."""

from __future__ import annotations

import asyncio
import contextlib
import os
import socket
import time
from array import array
from collections.abc import Sequence

PATIENCE = 1.0


def notify(*assignments: str, descriptors: Sequence[int] = ()) -> None:
    """Does nothing unless a supervisor asked for it, and waits only to hand over descriptors."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    message = "\n".join(assignment.replace("\n", " ") for assignment in assignments)
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", descriptors))] if descriptors else []
        supervisor.settimeout(PATIENCE if descriptors else 0)
        supervisor.connect(address)
        supervisor.sendmsg([message.encode(errors="replace")], rights)


def ready() -> None:
    notify("READY=1")


def reloading() -> None:
    """Follow with `ready`, whether or not the reload worked."""
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def stopping() -> None:
    notify("STOPPING=1")


def status(text: str) -> None:
    notify(f"STATUS={text}")


async def watchdog() -> None:
    """Run as a task of the main loop, so that a stuck loop is noticed. Returns if there is no watchdog."""
    period = os.environ.get("WATCHDOG_USEC", "")
    mine = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while mine and period.isdecimal() and int(period):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(period) / 1e6 / 3)
