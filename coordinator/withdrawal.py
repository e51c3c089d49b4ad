"""Whether this replica's key has been withdrawn. It is never sent the map that says so.

A router's word is no proof, so it counts only while no other router takes the key: one that lies cannot
keep the operator from removing it. The word is stored, since routers may be out of reach after a restart.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sized
from pathlib import Path

from fcprouterd.netmap.atomic import write_atomically
from fcprouterd.netmap.keys import encode_key
from fcprouterd.service.logs import Log

CURE = "use another replica, or give this one a new key"

log = Log("coordinator")


class Withdrawal:
    def __init__(self, path: Path, key: bytes, connected: Callable[[], Sized]) -> None:
        self._path, self._text, self._connected = path, f"{encode_key(key)}\n".encode(), connected
        self._told = self._stored = False
        with contextlib.suppress(OSError):
            self._told = self._stored = path.read_bytes() == self._text

    def holds(self) -> bool:
        return self._told and not self._connected()

    def told(self) -> None:
        self._told = True
        if self.holds() and not self._stored:
            log.error("key_withdrawn", cure=CURE)
            self._stored = True
            with contextlib.suppress(OSError):  # then it is told again after a restart
                write_atomically(self._path, self._text)

    def review(self) -> None:
        """Forget a word that another router belies."""
        if self._told and self._connected():
            self._told = self._stored = False
            with contextlib.suppress(OSError):
                self._path.unlink()
