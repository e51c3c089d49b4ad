"""Which processes are a lab's. A pid alone never says: it may have been reused.

Every mount namespace of a lab holds a mount named after the lab's random token. Whatever the lab
starts inherits it, however it detaches, and nothing else has it. So `down` needs no list of pids,
and works after any crash and after a reboot.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from fcprouterd.lab.system import linux
from fcprouterd.netmap.errors import FcpError

END_SECONDS = 60.0


class Process(NamedTuple):
    pid: int
    started: int  # clock ticks since boot

    @classmethod
    def of(cls, pid: int) -> Process:
        fields = _stat(pid)
        return cls(pid, int(fields[19]) if fields else 0)

    @property
    def state(self) -> str:
        """running, frozen or stopped."""
        fields = _stat(self.pid)
        if not fields or int(fields[19]) != self.started:
            return "stopped"
        if fields[0] in (b"Z", b"X") and int(fields[17]) <= 1:  # other threads may still hold its files
            return "stopped"
        return "frozen" if fields[0] == b"T" else "running"

    @property
    def alive(self) -> bool:
        return self.state != "stopped"

    def signal(self, number: int) -> None:
        with _handle(self.pid, lambda: self.alive) as handle:
            if handle is not None:
                linux.pidfd_send_signal(handle, number)

    def wait(self, seconds: float) -> bool:
        """Whether it has ended."""
        with _handle(self.pid, lambda: self.alive) as handle:
            if handle is not None:
                poll = select.poll()
                poll.register(handle, select.POLLIN)
                return bool(poll.poll(seconds * 1000))
        return True


def _read(pid: int, name: str) -> bytes:
    try:
        return Path(f"/proc/{pid}/{name}").read_bytes()
    except OSError:
        return b""


def _stat(pid: int) -> list[bytes]:
    return _read(pid, "stat").rpartition(b")")[2].split()


@contextlib.contextmanager
def _handle(pid: int, is_the_one: Callable[[], bool]) -> Iterator[int | None]:
    """Asks after it has the handle, so that the answer is about the process that the handle names."""
    try:
        handle = linux.pidfd_open(pid)
    except OSError:
        if is_the_one():
            raise
        yield None
        return
    try:
        with contextlib.suppress(ProcessLookupError):
            yield handle if is_the_one() else None
    finally:
        os.close(handle)


def mark(token: str) -> str:
    return f"fcplab-{token}"


def _is_keeper(pid: int, token: str) -> bool:
    """By its command line, since it has no mark yet while it starts. Its package differs between releases."""
    return f".keeper\0{token}\0".encode() in _read(pid, "cmdline")


def _is_marked(pid: int, token: str) -> bool:
    return f" tmpfs {mark(token)} ".encode() in _read(pid, "mountinfo")


def _others() -> list[int]:
    return [pid for name in os.listdir("/proc") if name.isdigit() and (pid := int(name)) != os.getpid()]


def members(token: str) -> list[Process]:
    found = (Process.of(pid) for pid in _others() if _is_marked(pid, token) or _is_keeper(pid, token))
    return [p for p in found if _is_marked(p.pid, token) or _is_keeper(p.pid, token)]


def in_mount_namespace_of(holder: Process) -> list[Process]:
    """What the lab started on one node, with the node's holder."""

    def namespace(pid: int) -> str | None:
        with contextlib.suppress(OSError):
            return os.readlink(f"/proc/{pid}/ns/mnt")
        return None

    wanted = namespace(holder.pid)
    found = [p for p in map(Process.of, _others()) if wanted and namespace(p.pid) == wanted]
    return found if holder.alive else []


def end(processes: list[Process]) -> None:
    for process in processes:
        with contextlib.suppress(PermissionError):  # reported below
            process.signal(signal.SIGKILL)
    deadline = time.monotonic() + END_SECONDS
    for process in processes:
        if not process.wait(max(0.0, deadline - time.monotonic())):
            raise FcpError(f"process {process.pid} of the lab will not end; end it, and run `fcplab down`")


def end_lab(token: str) -> None:
    """The keeper goes last, since it reaps the others."""
    while found := members(token):
        end([process for process in found if not _is_keeper(process.pid, token)] or found)
