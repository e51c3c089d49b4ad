"""Where labs keep their files: one folder each, under the state folder.

A lab's folder is known by `id`, a symbolic link to its token, made first and removed last. The
keeper holds a lock on the folder for as long as it lives, so a folder with no lock is stale.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from fcprouterd.lab.system import linux, processes
from fcprouterd.netmap.errors import FcpError, quote

STATE_VARIABLE, LAB_VARIABLE = "FCPLAB_STATE", "FCPLAB_LAB"
DEFAULT_NAME = "default"

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}")
_TOKEN = re.compile(r"[0-9a-f]{32}")


def state_folder() -> Path:
    if chosen := os.environ.get(STATE_VARIABLE):
        return Path(chosen).absolute()
    if os.geteuid() == 0 and os.access("/run", os.W_OK):
        return Path("/run/fcplab")
    # Not under XDG_RUNTIME_DIR, which differs between a login, su and cron, and goes at logout.
    return Path(f"/tmp/fcplab-{os.geteuid()}")


def _check_owner(root: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        if root.lstat().st_uid != os.geteuid() and not os.environ.get(STATE_VARIABLE):
            raise FcpError(f"{root} belongs to another user; set {STATE_VARIABLE} to a folder of your own")


def lab_folders() -> list[Folder]:
    root = state_folder()
    _check_owner(root)
    try:
        names = sorted(os.listdir(root))
    except FileNotFoundError:
        return []
    return [folder for name in names if _NAME.fullmatch(name) and (folder := Folder(root / name)).token]


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield descriptor
    finally:
        os.close(descriptor)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.name = path, path.name
        self.keeper_socket = path / "keeper.sock"
        self.relay_socket = path / "relay.sock"
        self.keeper_log = path / "keeper.log"
        self.mark = path / "mark"
        self.hosts = path / "hosts"
        self.state = path / "lab.json"

    @classmethod
    def named(cls, name: str) -> Folder:
        if not _NAME.fullmatch(name):
            raise FcpError(f"{quote(name)} cannot name a lab; use up to 64 letters, digits, '.', '_' and '-'")
        _check_owner(state_folder())
        return cls(state_folder() / name)

    def router(self, number: int) -> Path:
        """By number: a name may be longer than a socket's path."""
        return self.path / f"r{number}"

    def coordinator(self, rank: int) -> Path:
        return self.path / f"c{rank}"

    @property
    def token(self) -> str | None:
        with contextlib.suppress(OSError):
            if not self.path.is_symlink() and _TOKEN.fullmatch(token := os.readlink(self.path / "id")):
                return token
        return None

    @property
    def is_kept(self) -> bool:
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError:
            return False
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(descriptor)
        return False

    def editing(self, what: str) -> contextlib.AbstractContextManager[int]:
        """Keeps out other threads and other processes alike."""
        path = self.path / f"{what}.lock"
        path.touch()
        return _locked(path)

    def claim(self, token: str) -> int:
        """Makes the folder, in place of a stale one. Returns its lock, for the keeper."""
        if self.token and not self.is_kept:
            self.remove(self.token)
        with self._root():
            if self.token:
                raise FcpError(
                    f"the lab {quote(self.name)} is already up; run `{self.command} down`, "
                    "or start another with `fcplab --lab NAME up`"
                )
            with contextlib.suppress(OSError):
                self.path.rmdir()
            try:
                self.path.mkdir()
            except FileExistsError:
                raise FcpError(f"{self.path} exists and is not a lab's; choose another --lab") from None
            self.path.chmod(0o755)  # programs on a node may drop their privileges
            lock = os.open(self.path, os.O_RDONLY)
            fcntl.flock(lock, fcntl.LOCK_EX)
            os.symlink(token, self.path / "id")
            return lock

    def remove(self, token: str | None) -> None:
        """Ends the lab with this token, and leaves alone a later one of the same name."""
        if token:
            processes.end_lab(token)
        if not self.path.parent.is_dir():
            return
        with self._root():
            if token and self.token == token:
                self._empty()
            with contextlib.suppress(OSError):
                self.path.rmdir()  # also what a crash left before `id` was made
            if not os.environ.get(STATE_VARIABLE):
                with contextlib.suppress(OSError):
                    self.path.parent.rmdir()

    @property
    def command(self) -> str:
        return "fcplab" if self.name == DEFAULT_NAME else f"fcplab --lab {self.name}"

    def _empty(self) -> None:
        if self.mark.is_mount():  # only for a caller inside the lab
            linux.unmount(self.mark)
        while entries := [entry for entry in self.path.iterdir() if entry.name != "id"]:
            for entry in entries:
                if entry.is_dir() and not entry.is_symlink():
                    shutil.rmtree(entry)
                else:
                    entry.unlink(missing_ok=True)
        (self.path / "id").unlink()

    @contextlib.contextmanager
    def _root(self) -> Iterator[None]:
        root = self.path.parent
        while True:  # the last lab to go takes the state folder with it
            with contextlib.ExitStack() as stack:
                try:
                    root.mkdir(0o755, parents=True, exist_ok=True)
                    descriptor = stack.enter_context(_locked(root))
                    if not os.path.samestat(os.fstat(descriptor), root.stat()):
                        continue
                except FileNotFoundError:
                    if not root.parent.is_dir() or root.parent.is_relative_to("/proc"):
                        raise
                    continue
                yield
                return


def new_token() -> str:
    return secrets.token_hex(16)
