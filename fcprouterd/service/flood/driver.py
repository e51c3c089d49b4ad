"""Joins a flood node to the loop: its clock, its streams, and a thread for whatever is slow."""

from __future__ import annotations

import asyncio
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

from fcprouterd.netmap.keys import encode_key
from fcprouterd.protocol.flood.edition import Edition, Load, unpack
from fcprouterd.protocol.flood.messages import FloodError, Hello, Message
from fcprouterd.protocol.flood.node import Node
from fcprouterd.protocol.flood.outputs import (
    Adopted,
    Answered,
    Close,
    Dismissed,
    Output,
    Refused,
    Send,
    Surveyed,
)
from fcprouterd.protocol.wire.noise import KeyPair
from fcprouterd.service.flood.callers import Callers
from fcprouterd.service.flood.connection import Connection
from fcprouterd.service.flood.dialler import Dialler, Target
from fcprouterd.service.flood.turns import Turns
from fcprouterd.service.logs import Log
from fcprouterd.service.threads import in_thread

log = Log("flood")

News = Adopted | Surveyed | Answered | Dismissed


class Driver:
    def __init__(
        self,
        node: Node,
        static: Callable[[], KeyPair],
        on_news: Callable[[News], None],
        count: Callable[[str], None],
        drop: Callable[[str], None],
        hello: Hello | None = None,
        mark: int = 0,
        source_to: Callable[[str], str | None] = lambda address: None,
    ) -> None:
        self._source_to = source_to
        self.node = node
        self.turns = Turns()
        self.callers = Callers()
        self.diallers: dict[bytes, Dialler] = {}
        self._static, self._hello, self._mark = static, hello or Hello(), mark
        self._on_news, self._count, self._drop = on_news, count, drop
        self._loop = asyncio.get_running_loop()
        self._connections: dict[int, Connection] = {}
        self._ids = itertools.count(1)
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._flushing = self._closed = False

    def run(self, call: Callable[[float], None]) -> None:
        """Make a call into the node, and do what it then asks."""
        call(self._loop.time())
        self.flush()

    def dial(self, targets: Iterable[Target]) -> None:
        """Keep streams to exactly these."""
        wanted = {target.key: target for target in targets}
        for key in self.diallers.keys() - wanted.keys():
            self.diallers.pop(key).task.cancel()
        for key, target in wanted.items():
            if dialler := self.diallers.get(key):
                dialler.aim(target)
            elif not self._closed:
                self.diallers[key] = Dialler(
                    self, target, self._static, self._hello, self._mark, self._source_to
                )
                self._keep(self.diallers[key].task)

    def connected(self) -> list[bytes]:
        """The keys of the members that take this node for one too."""
        return [peer.key for peer in self.node.peers if peer.greeted]

    def strays(self) -> dict[bytes, str]:
        """By key, the address of each peer that calls with the held map, and cannot be dialled."""
        held, found = self.node.held, {}
        for key, dialler in self.diallers.items():
            for peer in self.node.peers.by_key.get(key, ()) if dialler.unanswered and dialler.problem else ():
                connection = self._connections.get(peer.id)
                if connection and not peer.dialled and held and peer.claim == held.seal.order:
                    found[key] = connection.address
        return found

    def describe(self, dialler: Dialler) -> dict[str, Any]:
        peer = self.node.peers.primary(dialler.target.key)
        claim = self.node.peers.claim(dialler.target.key)
        connected = peer is not None and any(twin.greeted for twin in self.node.peers.by_key[peer.key])
        waiting = "it says nothing; is this key in its map, or trusted?" if dialler.connection else "dialling"
        return {
            "name": dialler.target.name,
            "connected": connected,
            "revision": claim.revision if claim else None,
            "problem": None if connected else dialler.problem or waiting,
        }

    def chosen_replica(self) -> dict[str, Any] | None:
        now = self._loop.time()
        heard = self.node.gossip.replicas.chosen(now)
        if heard is None:
            return None
        return {"rank": heard.rank, "revision": heard.revision, "heard_s": round(now - heard.at, 1)}

    async def close(self) -> None:
        self._closed = True
        if self._timer:
            self._timer.cancel()
        for task in self._tasks:
            task.cancel()
        for connection in list(self._connections.values()):
            connection.close()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    # What connections call.

    def is_member(self, connection: Connection) -> bool:
        peer = self.node.peers.by_id.get(connection.id)
        return peer is not None and peer.member

    def opened(self, connection: Connection, hello: Hello | None) -> None:
        connection.id = next(self._ids)
        self._connections[connection.id] = connection
        key, credential = connection.stream.peer, hello.credential if hello else None
        now = self._loop.time()
        self.node.opened(connection.id, key, connection.dialled, credential, now)
        if hello and hello.run and self.is_member(connection):
            self.callers.called(key, hello.run, connection.address, now)
            if addresses := self.callers.clones(now).get(key):
                cure = "give each host a key of its own"
                log.warning("key_cloned", key=encode_key(key), hosts=",".join(addresses), cure=cure)
        if not connection.dialled and (dialler := self.diallers.get(key)):
            dialler.hurry()

    def received(self, connection: Connection, message: Message) -> None:
        self.node.received(connection.id, message, self._loop.time())

    def refused(self, connection: Connection | None, reason: str, detail: str) -> None:
        self._drop(reason)
        log.warning(reason, peer=connection and connection.address, detail=detail)
        if connection:
            connection.problem = detail

    def lost(self, connection: Connection) -> None:
        if self._connections.pop(connection.id, None):
            self.node.closed(connection.id, self._loop.time())
            self.flush()

    def flush(self) -> None:
        if self._flushing or self._closed:
            return
        self._flushing = True
        try:
            while outputs := self.node.take():
                written: set[Connection] = set()
                for output in outputs:
                    self._do(output, written)
                for connection in written:
                    connection.write()
        finally:
            self._flushing = False
        wake_at = self.node.wake_at
        if wake_at < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(wake_at, self._wake)

    def _wake(self) -> None:
        self._timer = None
        self.run(self.node.wake)

    def _do(self, output: Output, written: set[Connection]) -> None:
        if isinstance(output, Send):
            if connection := self._connections.get(output.peer):
                written.add(connection)
                if not connection.send(output.message):
                    self._drop("report_refused")
        elif isinstance(output, Close):
            if connection := self._connections.pop(output.peer, None):
                connection.write()  # a last word, as far as the kernel takes it at once
                connection.close()
        elif isinstance(output, Refused):
            self.refused(self._connections.get(output.peer), output.reason, output.detail)
        elif isinstance(output, Load):
            self._keep(asyncio.create_task(self._load(output)))
        else:
            self._on_news(output)

    async def _load(self, load: Load) -> None:
        result: Edition | FloodError
        try:
            result = await in_thread(unpack, load)
            self._count("deltas_received" if load.deltas else "maps_received")
        except FloodError as error:
            result = error
        except Exception as error:  # the node takes no other map until it hears of this one
            log.exception("load_failed")
            result = FloodError("map_altered", repr(error))
        self.run(lambda now: self.node.loaded(load, result, now))

    def _keep(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
