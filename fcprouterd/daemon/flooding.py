"""The router's side of flooding: whom it dials, what it stores, and what it reports."""

from __future__ import annotations

import asyncio
import contextlib
import os
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fcprouterd.daemon.contacts import contacts
from fcprouterd.daemon.mapstore import DamagedMap, MapStore
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.counters import Counters
from fcprouterd.protocol.flood.edition import Edition
from fcprouterd.protocol.flood.messages import FloodError, Hello
from fcprouterd.protocol.flood.node import Node
from fcprouterd.protocol.flood.outputs import Adopted, Surveyed
from fcprouterd.protocol.flood.reports import MAX_DOUBTS, MAX_LINKS, Doubt, LinkReport, Report, seal_report
from fcprouterd.protocol.wire.noise import KeyPair
from fcprouterd.service.flood.dialler import Target
from fcprouterd.service.flood.driver import Driver, News
from fcprouterd.service.flood.listener import Address, Listener
from fcprouterd.service.flood.standins import TICK, StandIns
from fcprouterd.service.logs import Log
from fcprouterd.service.threads import in_thread

STORE_RETRY = 2.0

log = Log("flood")


class Flooding:
    """`on_map` gets verified, ever greater maps, one at a time, each after an attempt to store it.

    A map is passed on to the neighbours first, so no disk and no table slows the flood down.
    """

    def __init__(
        self,
        keys: Sequence[KeyPair],
        trusted: Sequence[bytes],
        state_dir: Path,
        listen: Address,
        mark: int,
        on_map: Callable[[NetworkMap], Awaitable[None]],
        counters: Counters,
        link_report: Callable[[], Sequence[Mapping[str, Any]]],
        join: Sequence[Target] = (),
        source_to: Callable[[str], str | None] = lambda address: None,
    ) -> None:
        self._source_to = source_to
        self._keys, self._trusted, self._join = list(keys), list(trusted), join
        self._listen, self._mark = listen, mark
        self._on_map, self._counters, self._link_report = on_map, counters, link_report
        self._store = MapStore(state_dir)
        self._node = Node(trusted)
        self._run = os.urandom(8)
        self._static = self._keys[0]
        self._driver: Driver | None = None
        self._listener: Listener | None = None
        self._stand_ins = StandIns(self._static.public)
        self._calls = False
        self._dialled: list[Target] = []
        self._tick: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = None
        # A router honours two maps, so in a burst the earlier ones are not worth building tables for.
        self._queue: deque[Edition] = deque(maxlen=2)
        self._queued = asyncio.Event()
        self._delivered: NetworkMap | None = None
        self._stored: Edition | None = None
        self._store_error: str | None = None

    async def start(self) -> None:
        counters = self._counters
        driver = Driver(
            self._node,
            lambda: self._static,
            self._news,
            counters.count,
            counters.drop,
            Hello(run=self._run),
            self._mark,
            self._source_to,
        )
        self._driver, self._listener = driver, Listener(driver, lambda: self._keys, self._mark)
        try:
            self._stored = await in_thread(self._store.load, self._trusted)
        except DamagedMap as error:
            counters.count("maps_set_aside")
            log.warning("stored_map_set_aside", error=str(error), cure="it is fetched again from a neighbour")
        self._listener.listen(self._listen)
        if stored := self._stored:
            driver.run(lambda now: self._node.hold(stored, now))
            await self._deliver(stored)
        else:
            self._follow()
        self._task = asyncio.create_task(self._keep_up(), name="maps")

    async def close(self) -> None:
        if self._listener and self._driver:
            await self._listener.close()
            await self._driver.close()
        if self._tick:
            self._tick.cancel()
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    def reconfigure(
        self, keys: Sequence[KeyPair], trusted: Sequence[bytes], join: Sequence[Target] = ()
    ) -> None:
        self._keys, self._trusted, self._join = list(keys), list(trusted), join
        self._static = self._keys[0]
        assert self._driver is not None
        self._driver.run(lambda now: self._node.configure(trusted, now))
        self._follow()

    def sources_changed(self) -> None:
        for dialler in self._driver.diallers.values() if self._driver else ():
            dialler.hurry()

    def neighbour_up(self, name: str) -> None:
        for dialler in self._driver.diallers.values() if self._driver else ():
            if dialler.target.name == name:
                dialler.hurry()

    def status(self) -> dict[str, Any]:
        held, driver = self._node.held, self._driver
        clones = driver.callers.clones(time.monotonic()) if driver else {}
        names = {router.key: router.name for router in held.netmap.routers} if held and clones else {}
        return {
            "revision": held and held.netmap.revision,
            "signer": held and encode_key(held.seal.signer),
            "stored": self._stored and self._stored.netmap.revision,
            "store_error": self._store_error,
            "replica": driver and driver.chosen_replica(),
            "trusted": sorted(encode_key(key) for key in self._node.trust.keys),
            "peers": [driver.describe(dialler) for dialler in driver.diallers.values()] if driver else [],
            "clones": [
                {"name": names[key], "addresses": pair} for key, pair in clones.items() if key in names
            ],
        }

    def _news(self, news: News) -> None:
        if isinstance(news, Adopted):
            self._follow()
            self._queue.append(news.edition)
            self._queued.set()
        elif isinstance(news, Surveyed):
            self._report(news)

    def _follow(self) -> None:
        """Dial the held map's neighbours, and listen on this router's ends of its wires."""
        assert self._driver is not None and self._listener is not None
        by_public = {key.public: key for key in self._keys}
        netmap = self._node.held.netmap if self._node.held else None
        me = next((router for router in netmap.routers if router.key in by_public), None) if netmap else None
        self._static = by_public[me.key] if me else self._keys[0]
        self._driver.callers.keep_only({router.key for router in netmap.routers} if netmap else ())
        preferred, others, wires, self._calls = contacts(netmap, me, self._join)
        self._stand_ins.set(preferred, [other for other in others if other.key not in by_public])
        self._dial(anew=True)
        host, port = self._listen
        extra = {wire for wire in wires if wire[1] != port or host not in ("::", "0.0.0.0", wire[0])}
        self._listener.keep_only({self._listen, *extra})
        for address in extra:
            try:
                self._listener.listen(address)
            except FcpError as error:
                log.warning("wire_not_listening", error=str(error))

    def _dial(self, anew: bool = False) -> None:
        assert self._driver is not None
        loop = asyncio.get_running_loop()
        chosen = self._stand_ins.choose(self._driver.connected(), loop.time())
        if anew or chosen != self._dialled:
            self._dialled = chosen
            self._driver.dial(target._replace(lifeline=self._calls) for target in chosen)
        if self._tick:
            self._tick.cancel()
        self._tick = loop.call_later(TICK, self._dial) if self._calls else None

    def _report(self, survey: Surveyed) -> None:
        netmap = self._delivered
        if netmap is None:
            return
        links = tuple(
            LinkReport(
                bytes.fromhex(link["tag"]),
                link["state"] in ("up", "suspect"),
                None if link["rtt_ms"] is None else round(link["rtt_ms"] * 1000),
                None if link["loss"] is None else round(link["loss"] * 1_000_000),
            )
            for link in self._link_report()[:MAX_LINKS]
        )
        report = Report(
            netmap.revision, netmap.digest, self._store_error is None, links, self._run, self._doubts()
        )
        with contextlib.suppress(FloodError):  # the replica sent a key that is none
            sealed = seal_report(report, self._static, survey.key, os.urandom(32))
            self._node.answer(survey.replica, sealed, asyncio.get_running_loop().time())
            self._counters.count("reports_sent")

    def _doubts(self) -> tuple[Doubt, ...]:
        assert self._driver is not None
        strays = {key: (address,) for key, address in self._driver.strays().items()}
        doubts = {**strays, **self._driver.callers.clones(time.monotonic())}
        return tuple(Doubt(*doubt) for doubt in doubts.items())[:MAX_DOUBTS]

    async def _keep_up(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(STORE_RETRY if self._store_error else None):
                    await self._queued.wait()
            self._queued.clear()
            held = self._node.held
            assert held is not None
            batch = list(self._queue)
            self._queue.clear()
            await self._save(held)
            for edition in batch:
                await self._deliver(edition)

    async def _save(self, edition: Edition) -> None:
        if self._stored and self._stored.seal == edition.seal:
            return
        try:
            await in_thread(self._store.save, edition)
        except (OSError, FcpError) as error:
            self._counters.count("map_store_failures")
            self._store_error = str(error)
            log.error(
                "map_not_stored", error=str(error), cure="routing goes on; make room in the state folder"
            )
        else:
            self._stored, self._store_error = edition, None

    async def _deliver(self, edition: Edition) -> None:
        if self._delivered and edition.netmap.order <= self._delivered.order:
            return
        try:
            await self._on_map(edition.netmap)
        except Exception:  # a later map may well work
            log.exception("map_not_used", revision=edition.netmap.revision)
        else:
            self._delivered = edition.netmap
