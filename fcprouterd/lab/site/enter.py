"""`python -IS enter.py PID COMMAND...` runs a command in a process's namespaces, as nsenter would.

A script of its own, since only a process with one thread may enter a user namespace. It imports
nothing of the package, so that it starts quickly.
"""

import ctypes
import os
import signal
import sys


def enter(pid: str) -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    try:
        folder = os.getcwd()
    except OSError:
        folder = "/"
    theirs = {kind: os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY) for kind in ("user", "net", "uts", "mnt")}
    for kind, descriptor in theirs.items():
        same = os.path.samestat(os.fstat(descriptor), os.stat(f"/proc/self/ns/{kind}"))
        if not same and libc.setns(descriptor, 0):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    try:
        os.chdir(folder)  # entering a mount namespace moves to its root
    except OSError:
        os.chdir("/")


def main() -> int:
    _, pid, *argv = sys.argv
    try:
        enter(pid)
    except OSError as error:
        print(f"fcplab: cannot enter the namespace: {error.strerror}", file=sys.stderr)
        return 125
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and exec would keep that
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvp(argv[0], argv)
    except (FileNotFoundError, ValueError):
        print(f"fcplab: {argv[0]!r}: command not found", file=sys.stderr)
        return 127
    except OSError as error:
        print(f"fcplab: {argv[0]!r}: {error.strerror}", file=sys.stderr)
        return 126


if __name__ == "__main__":
    sys.exit(main())
