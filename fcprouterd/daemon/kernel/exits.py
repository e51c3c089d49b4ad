"""Whether each of this router's virtual links is up: every condition that it names must hold."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from fcprouterd.daemon.jobs import Job
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.interfaces import Interface
from fcprouterd.daemon.kernel.monitor import Listener, Monitor
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.nexthop import NextHop
from fcprouterd.daemon.kernel.prefixes import Prefix
from fcprouterd.daemon.kernel.routes import THROW, UNICAST, Route, Target, has_route, lookup
from fcprouterd.netmap.model import VirtualLink
from fcprouterd.service.threads import in_thread

PROBE_INTERVAL = 0.2
FIRST_PROBE = 0.05


class Verdict(NamedTuple):
    target: Target | None  # where delivered packets go; None while the exit is down
    reason: str | None = None


class Exits(Listener):
    def __init__(
        self,
        monitor: Monitor,
        netlink: Netlink,
        mark: int,
        report: Callable[[dict[str, Verdict]], None],
    ) -> None:
        self.probe_interval = PROBE_INTERVAL
        self.verdicts: dict[str, Verdict] = {}
        self._monitor = monitor
        self._netlink = netlink
        self._mark = mark
        self._report = report
        self._exits: Mapping[str, VirtualLink] = {}
        self._relevant: set[Prefix] = set()
        self._next_hops: dict[tuple[int, str], NextHop] = {}
        self._probed = 0.0
        self._job = Job("exits", self._survey, rest=0.002)

    def watch(self, exits: Mapping[str, VirtualLink]) -> None:
        self._exits = exits
        self._relevant = {prefixes.parse(prefix) for prefix, link in exits.items() if link.follow_route}
        for address in {prefixes.parse(link.next_hop) for link in exits.values() if link.next_hop}:
            self._relevant.update(prefixes.shorten(address, length) for length in range(address[-1] + 1))
        self.anything_changed()

    async def settle(self) -> None:
        """Return once each exit has had its chance to be up."""
        if self._exits:
            await self._job.run()
        if self._next_hops:
            await asyncio.sleep(FIRST_PROBE)
            self._probed = 0.0
            await self._job.run()

    async def close(self) -> None:
        await self._job.close()

    def anything_changed(self) -> None:
        if self._exits or self.verdicts:
            self._job.poke()

    host_changed = anything_changed

    def interface_changed(self, ifindex: int) -> None:
        self.anything_changed()  # IPv4 routes go with their interface, unannounced

    def route_changed(self, route: Route) -> None:
        if route.prefix in self._relevant:
            self._job.poke()

    async def _survey(self) -> float | None:
        verdicts = await in_thread(self._judge_all, self._exits, dict(self._monitor.interfaces))
        if verdicts != self.verdicts:
            self.verdicts = verdicts
            self._report(verdicts)
        return self._probed + self.probe_interval - time.monotonic() if self._next_hops else None

    def _judge_all(
        self, exits: Mapping[str, VirtualLink], interfaces: dict[int, Interface]
    ) -> dict[str, Verdict]:
        verdicts = {prefix: self._judge(prefix, link, interfaces) for prefix, link in exits.items()}
        hops = {prefix: (t.ifindex, t.gateway) for prefix, (t, _) in verdicts.items() if t and t.gateway}
        self._next_hops = {
            hop: self._next_hops.get(hop) or NextHop(self._netlink, *hop) for hop in set(hops.values())
        }
        if time.monotonic() >= self._probed + self.probe_interval:
            for next_hop in self._next_hops.values():
                next_hop.probe()
            self._probed = time.monotonic()
        for prefix, hop in hops.items():
            if not self._next_hops[hop].answers:
                verdicts[prefix] = Verdict(None, f"the next hop {hop[1]} does not answer")
        return verdicts

    def _judge(self, prefix: str, link: VirtualLink, interfaces: dict[int, Interface]) -> Verdict:
        interface = None
        if link.interface:
            interface = next((i for i in interfaces.values() if i.name == link.interface), None)
            if interface is None:
                return Verdict(None, f"there is no interface {link.interface}")
        elif link.next_hop:
            route = lookup(self._netlink, link.next_hop, self._mark)
            if route and route.target.type == UNICAST and not route.target.gateway:
                interface = interfaces.get(route.target.ifindex)
            if interface is None:
                return Verdict(None, f"the next hop {link.next_hop} is on no connected subnet")
        if interface and not interface.carrier:
            return Verdict(None, f"{interface.name} has no carrier")
        if link.follow_route and not has_route(self._netlink, prefixes.parse(prefix), self._mark):
            return Verdict(None, f"the host has no route to {prefix}")
        if interface and link.next_hop:
            return Verdict(Target(interface.ifindex, prefixes.address_of(prefixes.parse(link.next_hop))))
        return Verdict(THROW)
