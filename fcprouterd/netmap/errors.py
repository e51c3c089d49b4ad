"""The errors that commands print as one message, without a traceback."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable


class FcpError(Exception):
    """Something the user can put right. The text names the cause and, where known, the cure."""


class FileError(FcpError):
    """A fault in a user's file, printed as `file:line: cause`. Lines count from 1."""

    def __init__(self, path: str | os.PathLike[str], line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path = os.fspath(path)
        self.line = line
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}:{self.line}: {self.cause}" if self.line else f"{self.path}: {self.cause}"


class MapError(FcpError):
    """Bytes that are not a valid map, statement or delta."""


class SignatureError(MapError):
    """Not what a trusted coordinator signed."""


def to_stderr(note: str) -> None:
    print(f"note: {note}", file=sys.stderr)


def quote(value: object) -> str:
    """A user's value for a message: short, and with no control characters."""
    text = str(value)
    return repr(text if len(text) <= 70 else text[:67] + "...")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt word, or nothing if no known word is close."""
    import difflib

    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word[:80].casefold(), folded, n=1, cutoff=0.6)
    return f"; did you mean {quote(folded[close[0]])}?" if close else ""
