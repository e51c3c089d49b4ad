"""Joins the router to its packets, its maps and its host."""

from __future__ import annotations

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import AsyncExitStack
from enum import IntEnum
from typing import Any

from fcprouterd import __version__
from fcprouterd.daemon import handover
from fcprouterd.daemon.config import Config, read_config
from fcprouterd.daemon.datapath.driver import DataPath
from fcprouterd.daemon.datapath.tun import Tun
from fcprouterd.daemon.endpoints import Endpoints
from fcprouterd.daemon.flooding import Flooding
from fcprouterd.daemon.kernel.host import Host
from fcprouterd.daemon.kernel.monitor import Listener
from fcprouterd.daemon.kernel.plan import MapPlan, plan_map
from fcprouterd.daemon.lag import LoopLag
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol import report
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import Event
from fcprouterd.protocol.router import Router
from fcprouterd.service import logs, notify
from fcprouterd.service.control import ControlServer
from fcprouterd.service.streams import Feed
from fcprouterd.service.threads import in_thread

EVENTS_REMEMBERED = 256
TRACE_SECONDS = 3.0

log = logs.Log("daemon")


class Ending(IntEnum):
    """A greater one that is asked for overrides a lesser."""

    NONE = 0
    RUN_AGAIN = 1
    HAND_OVER = 2  # to the run that a supervisor will start
    STOP = 3


class Daemon(Listener):
    """Whatever it opens is closed by `stack`, in reverse, also when the start fails half-way."""

    def __init__(self, config: Config, stack: AsyncExitStack, inherited: Mapping[str, int]) -> None:
        self.config = config
        self.started = time.monotonic()
        self.stopping = asyncio.Event()
        self.ending = Ending.NONE
        self.events = Feed(EVENTS_REMEMBERED)
        self.lag = LoopLag()
        self.reload_problem: str | None = None
        self.restart_needed: list[str] = []
        self.router = Router(config.keys, config.settings, self.started)
        self.control = ControlServer(config.socket, config.access)
        self._tun = Tun(config.layout.tun, config.offloads, inherited.get(handover.TUN))
        stack.callback(lambda: self._tun.close())
        self.datapath = DataPath(
            self.router,
            self._tun,
            listen=config.listen,
            mark=config.layout.mark,
            on_event=self._on_event,
            offloads=config.offloads,
            extension=config.extension,
            inherited=inherited.get(handover.UDP),
        )
        self.host = Host(
            config.layout,
            config.listen,
            reopen_tun=self._reopen_tun,
            is_up=self._is_up,
            on_sources=self._on_sources,
            on_carrier=self._on_carrier,
            on_exit=self._on_exit,
        )
        self.flooding = Flooding(
            config.keys,
            list(config.coordinators),
            config.state,
            config.listen,
            config.layout.mark,
            self._on_map,
            self.router.counters,
            self.links,
            config.join,
            lambda address: self.host.carrier.source_to.get(address),
        )
        family = socket.AF_UNSPEC if ":" in config.listen[0] else socket.AF_INET
        self.endpoints = Endpoints(
            family, self._is_up, self._connect, config.resolve_interval, config.state / "addresses"
        )
        self._stack = stack
        self._plans: dict[bytes, MapPlan] = {}  # by digest
        self._arriving: MapPlan | None = None
        self._learning = asyncio.Lock()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._soon: dict[Callable[[], None], asyncio.Handle] = {}
        self._traces: dict[int, asyncio.Future[dict[str, Any]]] = {}
        self._closed = False
        self._leave_routes = "failed"

    async def open(self) -> None:
        """Takes the sockets and the host's routing. With no map yet, no neighbour hears of this router."""
        stack = self._stack
        stack.push_async_callback(self.control.close)
        await self.control.start()
        self.datapath.start()
        stack.callback(self.datapath.close)
        stack.push_async_callback(lambda: self.host.close(self._leave_routes))
        self._configure_host()
        await self.host.start(self, self._tun.last_name)
        stack.push_async_callback(self.endpoints.close)

    async def start(self) -> None:
        config, stack = self.config, self._stack
        stack.push_async_callback(self._cancel_tasks)
        self._spawn(self.lag.measure())
        self._spawn(notify.watchdog())
        log.info(
            "started",
            version=__version__,
            interface=config.layout.tun,
            port=config.listen[1],
            key=encode_key(config.keys[0].public),
        )
        stack.push_async_callback(self.flooding.close)
        await self.flooding.start()
        if not self._tun.inherited:
            self.datapath.read_tun(True)
        self._summarise()

    def end(self, ending: Ending) -> None:
        self.ending = max(self.ending, ending)
        self.stopping.set()

    async def restart(self) -> Config:
        """Run again in this process, unless that is sure to fail. Returns what the next run will read."""
        try:
            config = await in_thread(read_config, self.config.path)
            self._check_keys(config)
            handover.own_command(config.path)
        except FcpError as error:
            log.error("restart_refused", error=str(error))
            raise FcpError(f"{error} (the router runs on as it was)") from None
        self.end(Ending.RUN_AGAIN)
        return config

    async def leave(self) -> dict[str, int]:
        """Returns the descriptors for the next run, if there is to be one."""
        returning = self.ending != Ending.STOP
        log.info("restarting" if returning else "stopping")
        self._leave_routes = "closed" if returning or self.config.stay_closed else "open"
        if returning:
            self.datapath.read_tun(False)
        self.datapath.run(lambda now: self.router.leave(now, returning))
        while not self.datapath.run(self.router.left):
            await asyncio.sleep(0.01)
        named = zip((handover.TUN, handover.UDP), self.datapath.descriptors(), strict=True)
        return {name: os.dup(fd) for name, fd in named if returning}

    def links(self) -> list[dict[str, Any]]:
        return report.links(self.router, time.monotonic())

    def notices(self) -> list[dict[str, Any]]:
        return report.notices(self.router, time.monotonic())

    async def trace(self, target: str, policy: str | None, current: bool = False) -> dict[str, Any]:
        token = self.datapath.run(lambda now: self.router.trace(target, now, policy, current))
        self._traces[token] = asyncio.get_running_loop().create_future()
        try:
            return await asyncio.wait_for(self._traces[token], TRACE_SECONDS)
        except TimeoutError:  # the probe or its report was lost, or has no way back
            return {"delivered": False, "path": [], "failed": [], "reason": "no_answer"}
        finally:
            del self._traces[token]

    def _traced(self, fields: dict[str, Any]) -> None:
        waiting = self._traces.get(fields["token"])
        if waiting and not waiting.done():
            waiting.set_result({name: value for name, value in fields.items() if name != "token"})

    def publish(self, kind: str, **fields: Any) -> None:
        self.events.publish({"time": round(time.time(), 6), "kind": kind, **fields})
        quiet = kind == "links_changed" or fields.get("state") == "suspect"
        (log.debug if quiet else log.info)(kind, **fields)

    def soon(self, action: Callable[[], Awaitable[object]]) -> None:
        async def quietly() -> None:
            with contextlib.suppress(FcpError):  # it has been logged
                await action()

        self._spawn(quietly())

    async def reload(self) -> list[str]:
        """Returns the settings that differ in the file and wait for a restart."""
        async with self._learning:
            notify.reloading()
            try:
                config = await in_thread(read_config, self.config.path)
                waiting = await self._reconfigure(config)
            except FcpError as error:
                self.reload_problem = str(error)
                log.error("reload_failed", error=str(error))
                raise FcpError(f"{error} (the previous configuration stays in use)") from None
            finally:
                notify.ready()
        self.reload_problem, self.restart_needed = None, waiting
        self.publish("reloaded", restart_needed=waiting)
        return waiting

    def _check_keys(self, config: Config) -> None:
        for tables in (self.router.maps.active, self.router.maps.newest):
            if tables and tables.me and tables.me.key not in (key.public for key in config.keys):
                raise FcpError(
                    f"{config.path}: `key` no longer lists the key that map {tables.netmap.revision} has for "
                    "this router; list the old key and the new one until the new map is in use"
                )

    def _configure_host(self) -> None:
        config = self.config
        self.host.configure(
            config.excluded, config.next_hop_interval, config.stay_closed, config.default_mark
        )

    async def _reconfigure(self, config: Config) -> list[str]:
        config, waiting = config.after(self.config)
        self._check_keys(config)
        newest = self.router.maps.newest
        previous, self.config = self.config, config
        logs.configure(config.log.level, config.log.format)
        self.control.grant(config.access)
        self._configure_host()
        self.endpoints.interval = config.resolve_interval
        self.endpoints.refresh()
        new_keys = [key.public for key in config.keys] != [key.public for key in previous.keys]
        self.router.keys, self.router.settings = config.keys, config.settings
        if new_keys or (config.coordinators, config.join) != (previous.coordinators, previous.join):
            self.flooding.reconfigure(config.keys, list(config.coordinators), config.join)
        if newest and (new_keys or config.settings != previous.settings):
            await self._learn(newest.netmap)
        return waiting

    async def _on_map(self, netmap: NetworkMap) -> None:
        async with self._learning:
            await self._learn(netmap)

    async def _learn(self, netmap: NetworkMap) -> None:
        tables, plan = await in_thread(_prepare, netmap, self.config)
        if tables.me is None:
            log.error(
                "not_in_map",
                revision=netmap.revision,
                key=encode_key(self.config.keys[0].public),
                cure="put this key in the network file, or correct `key`",
            )
        active = self.router.maps.active
        if active is None or active.me is None:
            # The first packet from a neighbour must find the addresses and the routes for its answer.
            self._arriving = plan
            self._follow_maps()
            await self.host.settle()
            self._arriving = None
        self._plans[netmap.digest] = plan
        self.datapath.run(lambda now: self.router.learn(tables, now))
        self._follow_maps()
        self._follow_links()
        if tables.me and not self.ending:
            self.datapath.read_tun(True)

    def _follow_maps(self) -> None:
        maps = self.router.maps
        digests = dict.fromkeys(tables.netmap.digest for tables in (maps.active, maps.newest) if tables)
        held = {tables.netmap.digest for tables in maps.held}
        self._plans = {digest: plan for digest, plan in self._plans.items() if digest in held}
        self.host.use_maps([self._arriving] if self._arriving else [self._plans[d] for d in digests])

    def _follow_links(self) -> None:
        links = self.router.links.items()
        me = self.router.maps.newest.me if self.router.maps.newest else None
        self.endpoints.follow(
            {tag: (link.local_endpoint, link.remote_endpoint) for tag, link in links if link.remote_endpoint},
            me.endpoint if me else None,
        )
        self._connect()
        for tag in [tag for tag, link in links if not link.remote_endpoint]:
            self._on_carrier(tag, True)  # it may be heard on any interface

    def _connect(self) -> None:
        if not self._closed:
            ends = self.endpoints.resolved()
            self.host.use_links(ends, self.endpoints.own(), uses_names=bool(self.endpoints.lookups))
            self._reconnect()

    def _reconnect(self) -> None:
        if not self._closed:
            self.datapath.connect(self.endpoints.resolved(), self.host.carrier.source_to)

    def _on_sources(self) -> None:
        self._reconnect()
        self.flooding.sources_changed()

    def host_changed(self) -> None:
        self._once(self._reconnect)  # a wire's address may have appeared
        self.endpoints.retry()

    anything_changed = host_changed

    def interface_changed(self, ifindex: int) -> None:
        self._once(self._reconnect)  # its MTU may be new

    def _reopen_tun(self) -> None:
        old, self._tun = self._tun, Tun(self.config.layout.tun, self.config.offloads)
        self.datapath.replace_tun(self._tun)
        old.close()

    def _is_up(self, tag: bytes) -> bool:
        return tag in self.router.links and self.router.links[tag].state != "down"

    def _on_carrier(self, tag: bytes, up: bool) -> None:
        if tag in self.router.links:
            self.datapath.run(lambda now: self.router.set_carrier(tag, up, now))

    def _on_exit(self, prefix: str, up: bool) -> None:
        self.datapath.run(lambda _: self.router.set_exit(prefix, up))

    def _on_event(self, event: Event) -> None:
        if event.kind == "trace":  # a probe that goes nowhere is answered before its token is known
            asyncio.get_running_loop().call_soon(self._traced, event.fields)
            return
        if event.kind == "exit" and (verdict := self.host.exits.verdicts.get(event.fields["prefix"])):
            event.fields["reason"] = verdict.reason
        elif event.kind == "link":
            event.fields["reason"] = event.fields["reason"] or None  # as in `links`
        self.publish(event.kind, **event.fields)
        self._once(self._summarise)
        if event.kind == "links_changed":
            self._once(self._follow_links)
        elif event.kind == "map_active":
            self._once(self._follow_maps)
        elif event.kind == "link" and event.fields["state"] == "up":
            self.flooding.neighbour_up(event.fields["neighbour"])
        elif event.kind == "link" and event.fields["state"] == "down":
            self.endpoints.refresh()

    def _summarise(self) -> None:
        status = report.status(self.router, time.monotonic())
        links = f"{status['links_up']} of {status['links_total']} links up"
        notify.status(f"map {status['map']['revision']}, {links}" if status["map"] else "waiting for a map")

    def _once(self, action: Callable[[], None]) -> None:
        """Once however often it is asked for, and not from inside the data path, which sends the events."""

        def run() -> None:
            del self._soon[action]
            action()

        if action not in self._soon and not self._closed:
            self._soon[action] = asyncio.get_running_loop().call_soon(run)

    def _spawn(self, work: Coroutine[Any, Any, object]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _cancel_tasks(self) -> None:
        self._closed = True
        for handle in self._soon.values():
            handle.cancel()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def _prepare(netmap: NetworkMap, config: Config) -> tuple[Tables, MapPlan]:
    tables = Tables(netmap, config.keys, config.settings)
    return tables, plan_map(netmap, tables.me)
