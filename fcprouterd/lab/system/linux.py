"""The system calls that Python 3.11 does not wrap. Each raises OSError."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import signal
import struct
from collections.abc import Iterator
from pathlib import Path

NEWNS, NEWUTS, NEWUSER, NEWNET = 0x20000, 0x4000000, 0x10000000, 0x40000000
MS_BIND, MS_REC, MS_SLAVE = 0x1000, 0x4000, 0x80000
_MNT_DETACH = 2
_SYS_PIDFD_SEND_SIGNAL, _SYS_PIDFD_OPEN = 424, 434
_SYS_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274}.get(os.uname().machine)
_PR_SET_PDEATHSIG, _PR_SET_NAME, _PR_SET_CHILD_SUBREAPER = 1, 15, 36

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags))


def mount(source: str | Path, target: str | Path, kind: str | None, flags: int = 0) -> None:
    paths = os.fsencode(source), os.fsencode(target)
    _check(_libc.mount(*paths, kind and kind.encode(), ctypes.c_ulong(flags), None))


def unmount(target: Path) -> None:
    _check(_libc.umount2(os.fsencode(target), _MNT_DETACH))


def join(pid: int, *kinds: str) -> None:
    """Moves this process into namespaces of another: `net`, `mnt` or `uts`."""
    for kind in kinds:
        with open(f"/proc/{pid}/ns/{kind}", "rb") as namespace:
            _enter(namespace.fileno())


def _enter(namespace: int) -> None:
    _check(_libc.setns(namespace, 0))


@contextlib.contextmanager
def returning(*kinds: str) -> Iterator[None]:
    """Afterwards, this thread is back in the namespaces of these kinds that it is in now."""
    with contextlib.ExitStack() as stack:
        for kind in kinds:
            home = stack.enter_context(open(f"/proc/thread-self/ns/{kind}", "rb", 0))
            stack.callback(_enter, home.fileno())
        yield


@contextlib.contextmanager
def visiting(pid: int) -> Iterator[None]:
    """In another process's network namespace for a while. Sockets made meanwhile stay there."""
    with returning("net"):
        join(pid, "net")
        yield


def pidfd_open(pid: int) -> int:
    """Python has this and the next, but not in builds made against old headers, such as uv's."""
    descriptor: int = _libc.syscall(_SYS_PIDFD_OPEN, pid, 0)
    _check(descriptor)
    return descriptor


def pidfd_send_signal(descriptor: int, number: int) -> None:
    _check(_libc.syscall(_SYS_PIDFD_SEND_SIGNAL, descriptor, number, None, 0))


def take_long_turns(pid: int, seconds: float) -> None:
    """Its threads take the CPU from nobody when they wake, and may keep it this long. 0 undoes that."""
    if _SYS_SCHED_SETATTR is None or struct.calcsize("P") != 8:
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    policy, nice = os.SCHED_BATCH if seconds else os.SCHED_OTHER, os.getpriority(os.PRIO_PROCESS, pid)
    attributes = struct.pack("=II8xi4xQ16x", 48, policy, nice, round(seconds * 1e9))
    for thread in os.listdir(f"/proc/{pid}/task"):
        with contextlib.suppress(ProcessLookupError):
            _check(_libc.syscall(_SYS_SCHED_SETATTR, int(thread), attributes, 0))


def die_with(parent: int) -> None:
    _check(_libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL), 0, 0, 0))
    if os.getppid() != parent:
        os._exit(1)


def adopt_orphans() -> None:
    _check(_libc.prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1), 0, 0, 0))


def retitle(argv: list[str]) -> None:
    """What `ps` shows for a forked child, cut to the length of its parent's command line."""
    _check(_libc.prctl(_PR_SET_NAME, os.fsencode(argv[0]), 0, 0, 0))
    fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    start, end = int(fields[45]), int(fields[46])
    if start:
        title = b"\0".join(map(os.fsencode, argv))[: end - start - 1]
        ctypes.memmove(start, title.ljust(end - start, b"\0"), end - start)
