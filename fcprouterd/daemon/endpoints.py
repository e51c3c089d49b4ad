"""Turns the endpoints of links into addresses, and follows the DNS names among them."""

from __future__ import annotations

import asyncio
import contextlib
import json
import socket
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from fcprouterd.daemon.jobs import Job
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.carrier import Ends, Socket
from fcprouterd.netmap.atomic import write_atomically
from fcprouterd.netmap.endpoint import split_endpoint
from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.threads import in_thread

WHILE_DOWN = 5.0


def _literal(host: str) -> str | None:
    try:
        return prefixes.address_of(prefixes.parse(host))
    except (OSError, ValueError):
        return None


def _recall(memory: Path) -> dict[str, str]:
    try:
        stored = json.loads(memory.read_bytes())
        return {name: address for name, text in stored.items() if (address := _literal(text))}
    except (OSError, ValueError, AttributeError, TypeError, RecursionError):
        return {}


class Endpoints:
    """A name keeps its last address while lookups fail, and while that address works and is still listed.

    The file `memory` keeps it across a restart too: the resolver may lie beyond the link.
    """

    def __init__(
        self,
        family: int,
        is_up: Callable[[bytes], bool],
        on_change: Callable[[], None],
        interval: float,
        memory: Path,
    ) -> None:
        self.interval = interval
        self.lookups: dict[str, Job] = {}
        self._family = family
        self._is_up = is_up
        self._on_change = on_change
        self._links: dict[bytes, tuple[Socket | None, Socket]] = {}
        self._own: str | None = None
        self._own_listed: list[str] = []
        self._addresses: dict[str, str] = {}
        self._memory = memory
        self._remembered = _recall(memory)
        self._saving = Job("addresses", self._save, rest=1.0)
        self._closing: set[asyncio.Task[None]] = set()

    def follow(self, links: Mapping[bytes, tuple[str | None, str]], own: str | None) -> None:
        self._own = split_endpoint(own)[0] if own else None
        self._links = {
            tag: (split_endpoint(local) if local else None, split_endpoint(remote))
            for tag, (local, remote) in links.items()
        }
        names = {end[0] for ends in self._links.values() for end in ends if end and not _literal(end[0])}
        if self._own and not _literal(self._own):
            names.add(self._own)
        for name in self.lookups.keys() - names:
            self._addresses.pop(name, None)
            task = asyncio.create_task(self.lookups.pop(name).close())
            self._closing.add(task)
            task.add_done_callback(self._closing.discard)
        for name in names - self.lookups.keys():
            if name in self._remembered:
                self._addresses[name] = self._remembered[name]
            self.lookups[name] = Job("resolve", partial(self._resolve, name), rest=1.0, slowest=WHILE_DOWN)
            self.lookups[name].poke()

    def resolved(self) -> Ends:
        """Leaves out the links whose names have no address yet."""
        ends = {}
        for tag, (local, remote) in self._links.items():
            near, far = local and self._socket(local), self._socket(remote)
            if far and (near or not local):
                ends[tag] = near, far
        return ends

    def own(self) -> list[str]:
        """The addresses of this router's endpoint."""
        first = self._socket((self._own, 0)) if self._own else None
        return [first[0], *self._own_listed * (self._own in self.lookups)] if first else []

    def retry(self) -> None:
        """The host's network has changed, so what failed may work now, and its own name may be new."""
        for name, lookup in self.lookups.items():
            if lookup.problem or name == self._own:
                lookup.poke()

    def refresh(self) -> None:
        for lookup in self.lookups.values():
            lookup.poke()

    async def close(self) -> None:
        await self._saving.close(finish=True)
        await self._save()
        await asyncio.gather(*self._closing, *(lookup.close() for lookup in self.lookups.values()))

    def _socket(self, end: Socket) -> Socket | None:
        address = self._addresses.get(end[0]) or _literal(end[0])
        return (address, end[1]) if address else None

    async def _save(self) -> None:
        if self._addresses and (addresses := dict(self._addresses)) != self._remembered:
            self._remembered = addresses
            with contextlib.suppress(OSError, FcpError):  # the map's store reports a disk that fails
                await in_thread(write_atomically, self._memory, json.dumps(addresses).encode(), 0o600)

    async def _resolve(self, name: str) -> float:
        try:
            answers = await in_thread(socket.getaddrinfo, name, None, self._family, socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            if name == self._own:  # only the neighbours must know it
                return self.interval
            raise FcpError(f"cannot resolve {name}: {getattr(error, 'strerror', None) or error}") from None
        listed = list(dict.fromkeys(str(answer[4][0]) for answer in answers))
        working = any(
            self._is_up(tag) for tag, ends in self._links.items() if any(e and e[0] == name for e in ends)
        )
        old, own_listed = self._addresses.get(name), self._own_listed
        if name == self._own:
            working, self._own_listed = any(map(self._is_up, self._links)), sorted(listed)
        if old not in listed:
            self._addresses[name] = listed[0]
        elif (
            not working and name != self._own
        ):  # take turns: the first may be of a family that does not get through
            ordered = sorted(listed)
            self._addresses[name] = ordered[(ordered.index(self._addresses[name]) + 1) % len(ordered)]
        if (self._addresses[name], self._own_listed) != (old, own_listed):
            self._saving.poke()
            self._on_change()
        return self.interval if working else min(self.interval, WHILE_DOWN)
