"""The revisions that this replica has seen, in SQLite. A row is on the disk when `record` returns."""

from __future__ import annotations

import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from coordinator.lineage import Ancestor, ancestors_of, descends, is_lost
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.flood.edition import MAX_MAP_SIZE, Edition, restore
from fcprouterd.protocol.flood.messages import FloodError

VERSION = 1
APPLICATION_ID = int.from_bytes(b"FCPC")

_SCHEMA = """
CREATE TABLE revisions (
    digest    BLOB PRIMARY KEY,
    revision  INTEGER NOT NULL,
    author    INTEGER NOT NULL,
    time      REAL NOT NULL,     -- for people only
    origin    TEXT NOT NULL,     -- here, flood or etcd
    note      TEXT NOT NULL,
    lost_to   INTEGER,           -- the revision that won without this one
    statement BLOB NOT NULL,
    body      BLOB NOT NULL      -- zlib
)"""
_COLUMNS = "digest, revision, author, time, origin, note, lost_to"
_GREATEST_FIRST = "ORDER BY revision DESC, author, digest DESC"

Origin = Literal["here", "flood", "etcd"]


class StoreError(FcpError):
    """The database cannot be read or written."""


class Entry(NamedTuple):
    digest: bytes
    revision: int
    author: int
    time: float
    origin: Origin
    note: str
    lost_to: int | None


class Record(NamedTuple):
    edition: Edition
    time: float
    origin: Origin
    note: str = ""


def inflate(data: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, MAX_MAP_SIZE + 1)
    except zlib.error as error:
        raise FloodError("map_altered", str(error)) from None


class History:
    """Its methods block, so call them in a thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.keep: int | None = None  # of the greatest revisions, and as many lost ones
        self._lock = threading.Lock()
        with self._using():
            self._db = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def record(self, record: Record, head: NetworkMap) -> list[Entry]:
        """Returns the revisions that have now turned out to be lost to `head`, the greatest map known."""
        edition, time, origin, note = record
        seal, body = edition.seal, zlib.compress(edition.body, 1)
        with self._using(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            # The flood may outrun etcd, which knows the author's note. A damaged row is made whole.
            self._db.execute(
                "INSERT INTO revisions VALUES (?, ?, ?, ?, ?, ?, NULL, ?, ?) ON CONFLICT (digest) "
                "DO UPDATE SET statement = excluded.statement, body = excluded.body",
                (seal.digest, seal.revision, seal.author, time, origin, note, seal.encoded, body),
            )
            self._db.execute(
                "UPDATE revisions SET time = ?, origin = ?, note = ? WHERE digest = ? AND origin = 'flood'",
                (time, origin, note, seal.digest),
            )
            lost = self._judge(head)
            self._prune()
            return lost

    def prune(self) -> None:
        with self._using():
            self._prune()

    def entries(self, limit: int = -1) -> list[Entry]:
        return self._select(f"{_GREATEST_FIRST} LIMIT ?", limit)

    def numbered(self, revision: int) -> list[Entry]:
        return self._select(f"WHERE revision = ? {_GREATEST_FIRST}", revision)

    def lost(self) -> list[Entry]:
        return self._select(f"WHERE lost_to IS NOT NULL {_GREATEST_FIRST}")

    def rivals(self, netmap: NetworkMap) -> list[NetworkMap]:
        others = [entry for entry in self.numbered(netmap.revision) if entry.digest != netmap.digest]
        return [self.edition(entry).netmap for entry in others]

    def led_to(self, head: NetworkMap, entry: Entry) -> bool | None:
        """Whether `head` was made from it. None if the revisions between them are not here."""

        def find(tip: Ancestor) -> NetworkMap | None:
            entries = (e for e in self.numbered(tip.revision) if e.digest.startswith(tip.digest))
            return next((self.edition(entry).netmap for entry in entries), None)

        verdict = descends(head, entry.revision, entry.author, entry.digest, find)
        return False if verdict is None and entry.lost_to else verdict

    def edition(self, entry: Entry) -> Edition:
        with self._using():
            query = "SELECT statement, body FROM revisions WHERE digest = ?"
            row = self._db.execute(query, (entry.digest,)).fetchone()
        if row is None:
            raise StoreError(f"revision {entry.revision} has just left the history; see `fcpctl map history`")
        try:
            return restore(row[0], inflate(row[1]))
        except (FloodError, TypeError) as error:
            raise StoreError(
                f"revision {entry.revision} in {self.path} is damaged ({error}); {_CURE}"
            ) from None

    def _prepare(self) -> None:
        # A rollback journal, since a write-ahead log cannot even be read on a full disk.
        self._db.execute("PRAGMA synchronous = EXTRA")
        (application,), (version,), (tables,) = (
            self._db.execute(query).fetchone()
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if not tables:
            self._db.executescript(
                f"BEGIN; {_SCHEMA}; PRAGMA application_id = {APPLICATION_ID}; "
                f"PRAGMA user_version = {VERSION}; COMMIT"
            )
        elif application != APPLICATION_ID:
            raise StoreError(f"{self.path} is another program's database; move it, or set another `state`")
        elif version != VERSION:
            raise StoreError(f"{self.path} has format {version}, and this release reads {VERSION}; upgrade")

    def _judge(self, head: NetworkMap) -> list[Entry]:
        tips = ancestors_of(head)
        newly_lost = []
        for entry in map(Entry._make, self._db.execute(f"SELECT {_COLUMNS} FROM revisions").fetchall()):
            lost = is_lost(entry.revision, entry.author, entry.digest, head, tips)
            if lost is not None and lost != (entry.lost_to is not None):
                entry = entry._replace(lost_to=head.revision if lost else None)
                self._db.execute(
                    "UPDATE revisions SET lost_to = ? WHERE digest = ?", (entry.lost_to, entry.digest)
                )
                newly_lost += [entry] if lost else []
        return newly_lost

    def _prune(self) -> None:
        for kind in ("lost_to IS NULL", "lost_to IS NOT NULL") if self.keep else ():
            oldest = f"SELECT digest FROM revisions WHERE {kind} {_GREATEST_FIRST} LIMIT -1 OFFSET ?"
            self._db.execute(f"DELETE FROM revisions WHERE digest IN ({oldest})", (self.keep,))

    def _select(self, rest: str, *values: int) -> list[Entry]:
        with self._using():
            return list(
                map(Entry._make, self._db.execute(f"SELECT {_COLUMNS} FROM revisions {rest}", values))
            )

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.Error as error:
            damaged = getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))
            cure = _CURE if damaged else "check that its disk has room and that this user may write there"
            raise StoreError(f"{self.path}: {error}; {cure}") from None


_CURE = "restore the file from a backup, or move it away and the replica learns the map from its routers"
