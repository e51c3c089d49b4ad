"""Descriptors that outlast a restart, so that packets wait in the kernel's queues and no route changes.

They wait in systemd's store, or stay open across an exec. Either way the next run finds them as
sd_listen_fds(3) describes.
"""

from __future__ import annotations

import fcntl
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

from fcprouterd.netmap.errors import FcpError
from fcprouterd.service import notify

FIRST_FD = 3
TUN, UDP = "tun", "udp"


def inherit() -> dict[str, int]:
    """The caller now owns them."""
    pid, count, names = (os.environ.pop(f"LISTEN_{word}", "") for word in ("PID", "FDS", "FDNAMES"))
    found: dict[str, int] = {}
    if pid == str(os.getpid()) and count.isdecimal():
        for fd, name in enumerate(names.split(":")[: int(count)], FIRST_FD):
            if name in found:
                os.close(found[name])
            if name in (TUN, UDP):
                os.set_inheritable(fd, False)
                found[name] = fd
    for name in found:  # or they would outlast a plain stop too
        notify.notify("FDSTOREREMOVE=1", f"FDNAME={name}")
    return found


def store(descriptors: Mapping[str, int]) -> None:
    for name, fd in descriptors.items():
        notify.notify("FDSTORE=1", f"FDNAME={name}", "FDPOLL=0", descriptors=[fd])


def own_command(config: Path) -> list[str]:
    """By the script's name if there is one, since after an upgrade that may lead to another Python."""
    is_script = Path(sys.argv[0]).name == "fcprouterd"
    command = sys.argv[:1] if is_script else [sys.executable, "-m", "fcprouterd.daemon"]
    if not os.access(command[0], os.X_OK):
        raise FcpError(f"{command[0]} is gone, so it cannot be run again; install it, or stop and start")
    return [*command, "--config", str(config)]


def run_again(command: list[str], descriptors: Mapping[str, int]) -> NoReturn:
    clear = [
        fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, FIRST_FD + len(descriptors)) for fd in descriptors.values()
    ]
    for place, fd in enumerate(clear, FIRST_FD):
        os.dup2(fd, place)
    passed = {"LISTEN_PID": str(os.getpid()), "LISTEN_FDS": str(len(clear))}
    try:
        os.execve(command[0], command, os.environ | passed | {"LISTEN_FDNAMES": ":".join(descriptors)})
    except OSError as error:
        raise FcpError(f"cannot run {command[0]} again: {error.strerror}") from None
