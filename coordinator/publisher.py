"""Makes a revision durable, and only then floods it and acknowledges it.

With SQLite alone, durable means committed to the history. With etcd it means committed there, and
the history is this replica's copy, which also lets it start while etcd is down.
"""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable

from coordinator.edits import Plan
from coordinator.history import History, Record, StoreError
from coordinator.shared import SharedLog
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.flood.edition import Edition
from fcprouterd.protocol.flood.messages import FloodError
from fcprouterd.service.envelope import RequestError
from fcprouterd.service.flood.driver import Driver
from fcprouterd.service.logs import Log
from fcprouterd.service.threads import in_thread

ATTEMPTS = 8
RETRY_SECONDS = 1.0
MAX_UNRECORDED = 32

log = Log("coordinator")

Edit = Callable[[Edition | None], Plan]


class Publisher:
    def __init__(self, driver: Driver, history: History, shared: SharedLog | None) -> None:
        self._driver, self._node = driver, driver.node
        self.history, self.shared = history, shared
        self.store_error: str | None = None
        self.etcd_error: str | None = None
        self._editing = asyncio.Lock()
        self._recording = asyncio.Lock()
        self._holding = False
        self._unrecorded: deque[Record] = deque(maxlen=MAX_UNRECORDED)
        self._to_record = asyncio.Event()
        self._read_up_to = b""

    async def restore(self) -> None:
        for entry in await in_thread(self.history.entries, 1):
            self._hold(await in_thread(self.history.edition, entry))

    async def publish(self, edit: Edit, note: str) -> Plan:
        """`edit` runs in a thread on the current map, and again if another replica gets in first."""
        async with self._editing:
            for _ in range(ATTEMPTS):
                try:
                    head_version = await self._catch_up()
                except FcpError as error:
                    raise RequestError(
                        "store", f"nothing was published, and routing goes on: {error}"
                    ) from None
                base = self._node.held
                plan = await in_thread(edit, base)
                if plan.edition is None:
                    return plan
                record = Record(plan.edition, time.time(), "here", note)
                if self._node.held is base and await self._commit(record, head_version):
                    log.info("published", revision=plan.edition.netmap.revision, note=note or None)
                    return plan
        raise RequestError(
            "outdated", "other replicas kept publishing first; nothing was published, try again"
        )

    def adopted(self, edition: Edition) -> None:
        if not self._holding:
            log.info("learned", revision=edition.netmap.revision, author=edition.netmap.author)
            self._record_later(Record(edition, time.time(), "flood"))

    async def settle(self) -> None:
        """Bring the history up to date, as far as the disk allows."""
        async with self._recording:
            while self._unrecorded:
                record = self._unrecorded[0]
                try:
                    await self._record(record)
                except StoreError:
                    return
                if self._unrecorded[0] is record:
                    self._unrecorded.popleft()

    async def keep_recording(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RETRY_SECONDS if self._unrecorded else None):
                    await self._to_record.wait()
            self._to_record.clear()
            await self.settle()

    async def bound(self, keep: int | None) -> None:
        self.history.keep = keep
        try:
            await in_thread(self.history.prune)
        except StoreError as error:  # the next revision tries again
            log.warning("history_not_pruned", error=str(error))

    async def follow(self) -> None:
        """Take each revision that other replicas put into etcd."""
        assert self.shared is not None
        while True:
            try:
                await self._look()
                async for _ in self.shared.changes():
                    await self._look()
            except FcpError as error:
                log.warning("etcd_failed", error=str(error))
            await asyncio.sleep(RETRY_SECONDS)

    async def _look(self) -> None:
        # Not under the lock: while etcd hangs, an apply would wait behind this before it failed itself.
        assert self.shared is not None
        try:
            head = await self.shared.head()
        except FcpError as error:
            self.etcd_error = str(error)
            raise
        if head.data != self._read_up_to or self.etcd_error:
            async with self._editing:
                await self._catch_up()

    async def _catch_up(self) -> int:
        """Returns the version of etcd's head, to swap it against."""
        if self.shared is None:
            return 0
        try:
            head = await self.shared.head()
            if head.data < self._read_up_to:  # etcd was restored from a backup
                self._read_up_to = b""
            if head.data > self._read_up_to:
                await self._read(self.shared, head.data)
        except FcpError as error:
            self.etcd_error = str(error)
            raise
        self.etcd_error = None
        return head.version

    async def _read(self, shared: SharedLog, head: bytes) -> None:
        entries = await in_thread(self.history.entries)
        known = {shared.key(entry.revision, entry.digest) for entry in entries if entry.origin != "flood"}
        async for key in shared.keys_after(self._read_up_to):
            try:
                if key not in known:
                    record = await shared.read(key, self._node.trust)
                    held = self._node.held
                    if held is None or record.edition.seal.order > held.seal.order:
                        self._hold(await in_thread(record.edition.after, held))
                    self._record_later(record)
                    await self.settle()
            except FloodError as error:
                if key >= head:
                    cure = "list its author's key under `coordinators`, or give each network its own `prefix`"
                    raise FcpError(f"the latest revision in etcd is refused: {error}; {cure}") from None
                log.warning("etcd_revision_skipped", key=key.decode(errors="replace"), error=str(error))
            self._read_up_to = key

    async def _commit(self, record: Record, head_version: int) -> bool:
        if self.shared is None:
            try:
                await self._record(record)
            except StoreError as error:
                raise RequestError("store", f"nothing was published, and routing goes on: {error}") from None
            self._hold(record.edition)
            return True
        try:
            if not await self.shared.append(record, head_version, self.history.keep):
                return False
        except FcpError as error:
            cure = "see `fcpctl map history` once etcd works, to learn whether it took the revision"
            raise RequestError("store", f"the revision was not confirmed: {error}; {cure}") from None
        self._hold(record.edition)
        self._record_later(record)
        await self.settle()
        return True

    async def _record(self, record: Record) -> None:
        held, netmap = self._node.held, record.edition.netmap
        head = held.netmap if held and held.netmap.order > netmap.order else netmap
        try:
            lost = await in_thread(self.history.record, record, head)
        except StoreError as error:
            self.store_error = str(error)
            log.error("store_failed", error=str(error))
            raise
        self.store_error = None
        for entry in lost:
            log.warning(
                "revision_lost",
                revision=entry.revision,
                digest=entry.digest[:6],
                lost_to=entry.lost_to,
                cure="another replica published meanwhile; see `fcpctl map history` and apply the edit again",
            )

    def _record_later(self, record: Record) -> None:
        self._unrecorded.append(record)
        self._to_record.set()

    def _hold(self, edition: Edition) -> None:
        self._holding = True
        try:
            self._driver.run(lambda now: self._node.hold(edition, now))
        finally:
            self._holding = False
