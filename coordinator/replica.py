"""One running replica."""

from __future__ import annotations

import asyncio
import os
import signal
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from coordinator import edits
from coordinator.config import Config, read_config
from coordinator.entrances import Entrances
from coordinator.history import History
from coordinator.publisher import RETRY_SECONDS, Publisher
from coordinator.requests import MAX_LINE, Requests, summary
from coordinator.shared import SharedLog
from coordinator.survey import Survey
from coordinator.withdrawal import Withdrawal
from fcprouterd import __version__
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.keys import decode_key, encode_key
from fcprouterd.netmap.network import Network
from fcprouterd.protocol.flood.gossip import Voice
from fcprouterd.protocol.flood.messages import Hello
from fcprouterd.protocol.flood.node import Node
from fcprouterd.protocol.flood.outputs import Adopted, Answered, Dismissed
from fcprouterd.protocol.flood.replicas import Schedule
from fcprouterd.protocol.flood.trust import Identity
from fcprouterd.service import logs, notify
from fcprouterd.service.control import ControlServer
from fcprouterd.service.flood.driver import Driver, News
from fcprouterd.service.flood.standins import TICK
from fcprouterd.service.statelock import locked_state
from fcprouterd.service.threads import in_thread

DATABASE = "history.sqlite"
WITHDRAWN = "withdrawn"
_FIXED = {"private": "key", "rank": "rank", "state": "state", "socket": "socket", "etcd": "etcd"}

log = logs.Log("coordinator")


class Replica:
    """Use as `async with Replica(path) as replica`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.config: Config = read_config(path)
        self._identity = Identity(self.config.private)
        self._voice = Voice(self._identity, Schedule(self.config.rank, self.config.period), os.urandom(8))
        self._node = Node((), self._voice)
        self._counts: Counter[str] = Counter()
        self._drops: Counter[str] = Counter()
        self._entrances = Entrances(self.config.rank)
        self._dialled: object = None
        self._seed: Network | None = None
        self._exit = AsyncExitStack()
        self.tasks: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Replica:
        try:
            await self._start()
        except BaseException:
            await self._exit.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exit.aclose()

    async def _start(self) -> None:
        config, identity = self.config, self._identity
        self._exit.enter_context(locked_state(config.state))
        history = await in_thread(History, config.state / DATABASE)
        self._exit.callback(history.close)
        self._driver = Driver(
            self._node,
            lambda: identity.static,
            self._news,
            lambda name: self._counts.update([name]),
            lambda name: self._drops.update([name]),
            Hello(identity.credential),
        )
        self._exit.push_async_callback(self._driver.close)
        self._publisher = Publisher(self._driver, history, self._open_shared())
        self._survey = Survey(self._driver)
        self._withdrawal = Withdrawal(config.state / WITHDRAWN, identity.public, self._driver.connected)
        self._exit.push_async_callback(self._stop_tasks)
        await self._publisher.restore()
        await self._publisher.bound(config.history)
        if self._node.held is None:
            self._seed = await in_thread(config.read_seed)
        self._configure()
        if config.etcd is None:
            await self._publish_seed()
        else:
            self.tasks += map(asyncio.create_task, (self._publisher.follow(), self._seed_through_etcd()))
        self.tasks += map(asyncio.create_task, (self._publisher.keep_recording(), self._do_chores()))
        self._server = ControlServer(config.socket, config.access, max_line=MAX_LINE)
        editor = edits.Editor(identity, config.rank, history.rivals)
        connected = self._driver.connected
        requests = Requests(self._node, self._publisher, self._survey, editor, connected, self._withdrawal)
        requests.serve_on(self._server)
        self._server.add("status", lambda _: self.status())
        self._server.add("reload", lambda _: self.reload(), admin=True)
        await self._server.start()
        self._exit.push_async_callback(self._server.close)

    def reload(self) -> dict[str, Any]:
        """A bad file changes nothing."""
        notify.reloading()
        try:
            new = read_config(self._path)
        except FcpError as error:
            log.error("reload_failed", error=str(error), cure="the old configuration stays in force")
            raise
        finally:
            notify.ready()
        kept = {field: getattr(self.config, field) for field in _FIXED}
        restart_needed = [key for field, key in _FIXED.items() if getattr(new, field) != kept[field]]
        self.config = replace(new, **kept)
        logs.configure(*new.log)
        self._server.grant(new.access)
        self._voice.schedule.period, self._voice.schedule.due = new.period, 0.0
        self._configure()
        log.info("reloaded", restart_needed=",".join(restart_needed) or None)
        return {"restart_needed": restart_needed}

    async def status(self) -> dict[str, Any]:
        held, publisher = self._node.held, self._publisher
        lost = await in_thread(publisher.history.lost)
        unknown = "it names no router with an endpoint in the map" + ("" if held else "; write KEY@ENDPOINT")
        return {
            "version": __version__,
            "pid": os.getpid(),
            "rank": self.config.rank,
            "public_key": encode_key(self._identity.public),
            "withdrawn": self._withdrawal.holds() or self._identity.public in self._node.trust.withdrawn,
            "network": held and held.netmap.name,
            "map": held and summary(held.netmap),
            "store": "etcd" if publisher.shared else "sqlite",
            "store_error": publisher.etcd_error or publisher.store_error,
            "trusted": sorted(map(encode_key, self._node.trust.keys)),
            "other_replica": self._driver.chosen_replica(),
            "routers": [self._driver.describe(dialler) for dialler in self._driver.diallers.values()]
            + [
                {"name": text, "connected": False, "revision": None, "problem": unknown}
                for text in self._entrances.unknown
            ],
            "lost": [{"revision": e.revision, "digest": e.digest.hex(), "lost_to": e.lost_to} for e in lost],
            "counts": self._counts,
            "drops": self._drops,
        }

    def _open_shared(self) -> SharedLog | None:
        if self.config.etcd is None:
            return None
        from coordinator.etcd import Etcd

        etcd = Etcd(self.config.etcd)
        self._exit.push_async_callback(etcd.close)
        return SharedLog(etcd, self.config.etcd.prefix)

    def _configure(self) -> None:
        trusted = [self._identity.public, *self.config.coordinators]
        if self._seed:  # with etcd, another replica's signature may be on the first revision
            trusted += [decode_key(listed.key) for listed in self._seed.coordinators]
        explicit = [entrance.key for entrance in self.config.routers if entrance.key]
        self._driver.run(lambda now: self._node.configure(trusted, now, explicit))
        self._follow()

    async def _publish_seed(self) -> None:
        if seed := self._seed:
            await self._publisher.publish(
                lambda base: edits.seed(seed, base, self._identity), "first revision"
            )

    async def _seed_through_etcd(self) -> None:
        while self._seed and self._node.held is None:
            try:
                await self._publish_seed()
            except FcpError as error:
                log.warning("first_revision_waits", error=str(error))
                await asyncio.sleep(RETRY_SECONDS)

    def _news(self, news: News) -> None:
        if isinstance(news, Adopted):
            self._publisher.adopted(news.edition)
            self._follow()
            notify.status(f"revision {news.edition.netmap.revision}")
        elif isinstance(news, Answered):
            self._survey.answered(news.report)
        elif isinstance(news, Dismissed):
            self._withdrawal.told()

    def _follow(self) -> None:
        held = self._node.held
        self._entrances.follow(self.config.routers, held.netmap if held else None)
        self._dial()

    def _dial(self) -> None:
        targets = self._entrances.choose(self._driver.connected(), asyncio.get_running_loop().time())
        if targets != self._dialled:
            self._dialled = targets
            self._driver.dial(targets)

    async def _do_chores(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            self._dial()
            self._withdrawal.review()
            if self.config.history != self._publisher.history.keep:  # after a reload
                await self._publisher.bound(self.config.history)

    async def _stop_tasks(self) -> None:
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)
        await self._publisher.settle()


def serve(path: Path, blocked: Sequence[signal.Signals]) -> None:
    """Run until SIGTERM or SIGINT. The caller has blocked the signals, to be delivered once they can be."""
    replica = Replica(path)
    logs.configure(*replica.config.log)
    asyncio.run(_run(replica, blocked))


async def _run(replica: Replica, blocked: Sequence[signal.Signals]) -> None:
    def reload() -> None:
        with suppress(FcpError):  # it has been logged
            replica.reload()

    def stop_if_failed(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            failures.append(error)
            stop.set()

    stop = asyncio.Event()
    failures: list[BaseException] = []
    async with replica:
        for number in blocked:
            asyncio.get_running_loop().add_signal_handler(
                number, reload if number == signal.SIGHUP else stop.set
            )
        signal.pthread_sigmask(signal.SIG_UNBLOCK, blocked)
        replica.tasks.append(asyncio.create_task(notify.watchdog()))
        for task in replica.tasks:
            task.add_done_callback(stop_if_failed)
        log.info("started", rank=replica.config.rank, socket=replica.config.socket)
        notify.ready()
        await stop.wait()
        notify.stopping()
    if failures:
        raise failures[0]
    log.info("stopped")
