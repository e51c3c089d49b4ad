"""What each link runs over: its source address, its interface, and whether that has carrier."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fcprouterd.daemon.jobs import Job
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.interfaces import addresses
from fcprouterd.daemon.kernel.monitor import Listener, Monitor
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.routes import Route, lookup
from fcprouterd.service.threads import in_thread

Socket = tuple[str, int]
Ends = Mapping[bytes, tuple[Socket | None, Socket]]  # by link tag: local (of a wire) and remote

TURN = 2.0  # that a source address gets to bring its link up
PROVEN_TURN = 10.0  # and one that has done so before, since the neighbour may only be restarting
ANYWHERE = ("203.0.113.1", "2001:db8::1")  # to ask about the default routes; nothing is sent


class Way(NamedTuple):
    source: str | None = None
    ifindex: int | None = None


@dataclass
class _Choice:
    ways: list[Way]  # best first
    until: float
    turns: int = 0

    @property
    def way(self) -> Way:
        return self.ways[self.turns % len(self.ways)]


class Carrier(Listener):
    """A wire's interface holds its local endpoint; any other link's is on the route to its neighbour.

    Such a link sends from this router's endpoint if the host has that address, since firewalls expect it.
    If the route leaves by another card, whose provider may refuse that source, the kernel's choice gets turns
    while the link is down.
    """

    def __init__(
        self,
        monitor: Monitor,
        netlink: Netlink,
        tun: str,
        mark: int,
        listen: str,
        is_up: Callable[[bytes], bool],
        report: Callable[[bytes, bool], None],
        on_sources: Callable[[], None],
    ) -> None:
        self.interface_of: dict[bytes, int | None] = {}
        self.source_to: dict[str, str] = {}  # by the neighbour's address
        self.sources: frozenset[str] = frozenset()  # all that links and maps may come to
        self._monitor = monitor
        self._netlink = netlink
        self._tun, self._mark, self._listen = tun, mark, listen
        self._is_up, self._report, self._on_sources = is_up, report, on_sources
        self._ends: Ends = {}
        self._own: Collection[str] = ()
        self._choices: dict[bytes, _Choice] = {}
        self._reported: dict[bytes, bool] = {}
        self._job = Job("carrier", self._survey, rest=0.05)

    def watch(self, ends: Ends, own: Collection[str]) -> None:
        """`own` has the addresses of this router's endpoint."""
        self._ends, self._own = ends, own
        self._reported.clear()  # a tag may now stand for a new adjacency
        self._job.poke()

    async def close(self) -> None:
        await self._job.close()

    def interface_changed(self, ifindex: int) -> None:
        self._tell()  # at once: the survey waits for a thread, and packets are being lost
        self._job.poke()

    def route_changed(self, route: Route) -> None:
        if not route.prefix[-1] or any(local is None for local, _ in self._ends.values()):
            self._job.poke()

    def host_changed(self) -> None:
        self._job.poke()

    anything_changed = host_changed

    async def _survey(self) -> float | None:
        ends, tun = self._ends, self._monitor.named(self._tun)
        located, others = await in_thread(self._locate, ends, self._own, tun and tun.ifindex)
        now, old, self._choices = time.monotonic(), self._choices, {}
        for tag, ways in located.items():
            choice = old[tag] if tag in old and old[tag].ways == ways else _Choice(ways, now + TURN)
            if self._is_up(tag) and choice is old.get(tag):
                choice.until = now + PROVEN_TURN
            elif now >= choice.until:
                choice.turns, choice.until = choice.turns + 1, now + TURN
            self._choices[tag] = choice
        before = self.interface_of, self.source_to, self.sources
        self.interface_of = {tag: choice.way.ifindex for tag, choice in self._choices.items()}
        self.source_to = {ends[tag][1][0]: c.way.source for tag, c in self._choices.items() if c.way.source}
        self.sources = frozenset(
            way.source for ways in (*located.values(), others) for way in ways if way.source
        )
        if before != (self.interface_of, self.source_to, self.sources):
            self._on_sources()
        self._tell()
        return TURN / 4 if any(len(ways) > 1 for ways in located.values()) else None

    def _locate(
        self, ends: Ends, own: Collection[str], tun: int | None
    ) -> tuple[dict[bytes, list[Way]], list[Way]]:
        """The ways of each link, and those by which anybody else may call."""
        holders = {a.local: a.ifindex for a in addresses(self._netlink) if a.usable and a.ifindex != tun}
        bound = self._listen not in ("::", "0.0.0.0")
        held = [address for address in ([self._listen] if bound else own) if address in holders]

        def way(remote: str, source: str | None) -> Way | None:
            route = lookup(self._netlink, remote, self._mark, source)
            source = source or (route.target.source if route else None)
            return route and Way(source if source in holders else None, route.target.ifindex)

        def ways(remote: str) -> list[Way]:
            family = prefixes.family_of_text(remote)
            source = next((address for address in held if prefixes.family_of_text(address) == family), None)
            best, plain = way(remote, source) if source else None, way(remote, None)
            if source is None or best is None:
                return [plain or Way()]
            if bound or plain is None or plain.source == source or best.ifindex == holders[source]:
                return [best]
            return [best, plain] if self._monitor.has_carrier(holders[source]) else [plain, best]

        located = {
            tag: [Way(local[0], holders.get(local[0]))] if local else ways(remote[0])
            for tag, (local, remote) in ends.items()
        }
        return located, [*map(Way, held), *filter(None, (way(address, None) for address in ANYWHERE))]

    def _tell(self) -> None:
        for tag, ifindex in self.interface_of.items():
            up = self._monitor.has_carrier(ifindex)
            if tag in self._ends and self._reported.get(tag) != up:
                self._reported[tag] = up
                self._report(tag, up)
