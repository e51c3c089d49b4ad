"""Structured logs: one line for each event, as `name=value` text or as JSON.

Every line has `time`, `level`, `source` and `event`; an event's name is a constant, and all that
varies is in fields. That is also what lets repeats of one event be counted instead of written.
"""

from __future__ import annotations

import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

Level = Literal["debug", "info", "warning", "error"]
Format = Literal["text", "json"]

WINDOW_SECONDS = 60.0
PROBLEMS_PER_WINDOW = 5
NEWS_PER_WINDOW = 200
MAX_EVENTS = 256

_BARE = re.compile(r"[\w.:/@+\[\]-]+")
_JOURNAL_PRIORITY = {"debug": 7, "info": 6, "warning": 4, "error": 3}


class Log:
    """`Log("kernel").warning("route_failed", prefix=prefix, error=text)`."""

    def __init__(self, source: str) -> None:
        self._logger = logging.getLogger(source)

    def debug(self, event: str, /, **fields: object) -> None:
        self._logger.debug(event, extra={"fields": fields})

    def info(self, event: str, /, **fields: object) -> None:
        self._logger.info(event, extra={"fields": fields})

    def warning(self, event: str, /, **fields: object) -> None:
        self._logger.warning(event, extra={"fields": fields})

    def error(self, event: str, /, **fields: object) -> None:
        self._logger.error(event, extra={"fields": fields})

    def exception(self, event: str, /, **fields: object) -> None:
        self._logger.exception(event, extra={"fields": fields})


@dataclass
class _Window:
    opened: float
    written: int = 0
    suppressed: int = 0


class RepeatLimit(logging.Filter):
    """Passes a few lines a minute of each event; the next one passed says how many were not."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self.suppressed = 0
        self._clock = clock
        self._windows: dict[tuple[str, str, int], _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG:
            return True
        # Libraries put what varies into the message, so theirs are told apart by logger alone.
        key = record.name, str(record.msg) if hasattr(record, "fields") else "", record.levelno
        now = self._clock()
        window = self._windows.get(key)
        if window is None or now - window.opened >= WINDOW_SECONDS:
            record.suppressed = window.suppressed if window else 0
            if window is None and len(self._windows) >= MAX_EVENTS:
                del self._windows[next(iter(self._windows))]
            window = self._windows[key] = _Window(now)
        if window.written >= (PROBLEMS_PER_WINDOW if record.levelno >= logging.WARNING else NEWS_PER_WINDOW):
            window.suppressed += 1
            self.suppressed += 1
            return False
        window.written += 1
        return True


class LineFormat(logging.Formatter):
    def __init__(self, form: Format, journal: bool = False) -> None:
        super().__init__()
        self.form = form
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created)) + f".{int(record.msecs):03}Z"
        level = "error" if record.levelno > logging.ERROR else record.levelname.lower()
        ours = hasattr(record, "fields")
        event = str(record.msg) if ours else "message"
        fields: dict[str, Any] = dict(record.__dict__["fields"]) if ours else {"text": record.getMessage()}
        if suppressed := getattr(record, "suppressed", 0):
            fields["suppressed"] = suppressed
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self.form == "json":
            fixed = {"time": stamp, "level": level, "source": record.name, "event": event}
            line = json.dumps(fixed | fields | fixed, default=_plain)
        else:
            words = [] if self._journal else [stamp, level]
            words += [f"{record.name}:", event]
            words += [f"{name}={_word(value)}" for name, value in fields.items() if value is not None]
            line = " ".join(words)
        return f"<{_JOURNAL_PRIORITY.get(level, 6)}>{line}" if self._journal else line


def _plain(value: object) -> str:
    return value.hex() if isinstance(value, bytes) else str(value)


def _word(value: object) -> str:
    """Quoted where needed, so that no name from a file or a peer can forge a line or a field."""
    text = _plain(value)
    return text if _BARE.fullmatch(text) else json.dumps(text, ensure_ascii=not text.isprintable())


def _writes_to_journal() -> bool:
    try:
        stderr = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stderr.st_dev}:{stderr.st_ino}"


_handler = logging.StreamHandler()
_limit = RepeatLimit()
_handler.addFilter(_limit)


def fatal(program: str, text: str) -> NoReturn:
    """Exit, with words that whatever reads the log takes for an error. For a terminal they are plain."""
    form = _handler.formatter
    if isinstance(form, LineFormat) and form.form == "json":
        Log(program).error("fatal", error=text)
        sys.exit(1)
    mark = f"<{_JOURNAL_PRIORITY['error']}>" if _writes_to_journal() else ""
    sys.exit("\n".join(mark + line for line in f"{program}: {text}".split("\n")))


def suppressed_lines() -> int:
    return _limit.suppressed


def configure(level: Level = "info", form: Format = "text") -> None:
    """Send all logging to standard error. May be called again, on a reload."""
    _handler.stream = sys.stderr
    _handler.setFormatter(LineFormat(form, _writes_to_journal()))
    root = logging.getLogger()
    root.addHandler(_handler)
    root.setLevel(level.upper())
