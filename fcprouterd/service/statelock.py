"""One process to a state folder."""

from __future__ import annotations

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fcprouterd.netmap.errors import FcpError

UNWRITABLE = (errno.EROFS, errno.ENOSPC, errno.EDQUOT)


@contextmanager
def locked_state(folder: Path, *, must_write: bool = True) -> Iterator[None]:
    """Make the folder and hold its lock. The kernel drops the lock of a process that crashes."""
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.close(os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600))
        except OSError as error:
            if must_write or error.errno not in UNWRITABLE:
                raise FcpError(
                    f"cannot use the state folder {folder}: {error.strerror}; "
                    "set `state` to a folder that this user may write"
                ) from None
        try:
            fcntl.flock(stack.enter_context((folder / "lock").open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FcpError(
                f"another process uses the state folder {folder}; stop it, or set another `state`"
            ) from None
        except (FileNotFoundError, PermissionError):
            pass  # on a disk that nobody can write, there is nothing to guard
        yield
