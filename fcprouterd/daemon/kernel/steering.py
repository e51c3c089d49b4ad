"""Keeps the TUN, its addresses, the routes and the rules as the maps want them."""

from __future__ import annotations

import socket
from collections.abc import Callable

from fcprouterd.daemon.jobs import Job
from fcprouterd.daemon.kernel import interfaces, routes
from fcprouterd.daemon.kernel.layout import Layout
from fcprouterd.daemon.kernel.monitor import Listener
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.routes import Route
from fcprouterd.daemon.kernel.routing import Routing, Wishes
from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.logs import Log
from fcprouterd.service.threads import in_thread

log = Log("kernel")


class Steering(Listener):
    def __init__(
        self,
        netlink: Netlink,
        layout: Layout,
        wishes: Wishes,
        reopen_tun: Callable[[], None],
        on_made: Callable[[Wishes], None],
    ) -> None:
        self.wishes = wishes
        self.stay_closed = False
        self.routing = Routing(netlink, layout)
        self.job = Job("routes", self._run, rest=0.02)
        self._netlink = netlink
        self._layout = layout
        self._reopen_tun = reopen_tun
        self._on_made = on_made
        self._made: Wishes | None = None
        self._tun = 0
        self._doubt = False  # the tables may not be as they were left
        self._moved = True  # nor the host's own addresses and routes

    @property
    def settled(self) -> bool:
        return self._made == self.wishes and self.job.problem is None

    def want(self, wishes: Wishes) -> None:
        if wishes != self.wishes:
            self.wishes = wishes
            self.job.poke()

    async def close(self, ending: str) -> None:
        """`ending` is "open", "closed", or "failed", which leaves whatever closes the map's prefixes."""
        await self.job.close(finish=True)
        routing = self.routing
        try:
            if ending == "closed":
                await in_thread(routing.leave_closed)
            elif ending == "open" or not any(table.lasting for table in routing.tables):
                await in_thread(routing.clear)
        except OSError as error:
            log.warning("cleanup_failed", error=str(error))

    def interface_changed(self, ifindex: int) -> None:
        # IPv4 routes go with their interface, unannounced.
        self._doubt |= ifindex == self._tun or any(
            target.ifindex == ifindex for target in self.wishes.live_exits.values()
        )
        self.host_changed()

    def route_changed(self, route: Route) -> None:
        if any(route.table == table.number for table in self.routing.tables):
            self.anything_changed()
        elif route.table == routes.MAIN and route.protocol in routes.CONFIGURED:
            self.host_changed()

    def host_changed(self) -> None:
        self._moved = True
        self.job.poke()

    def anything_changed(self) -> None:
        self._doubt = True
        self.host_changed()

    async def _run(self) -> None:
        tun = await in_thread(interfaces.interface_named, self._netlink, self._layout.tun)
        if tun is None or (self._tun and tun.ifindex != self._tun):
            self._reopen_tun()
            self._tun = 0
            self.anything_changed()
            log.warning("tun_recreated", interface=self._layout.tun)
            return
        self._tun = tun.ifindex
        wishes, doubt, moved = self.wishes, self._doubt, self._moved
        self._doubt = self._moved = False
        try:
            failures = await in_thread(self._make, tun, wishes, doubt, moved)
        except OSError:
            self._doubt = self._moved = True
            raise
        self._made = wishes
        self._on_made(wishes)
        if failures:
            raise FcpError("the kernel refused " + "; ".join(failures))

    def _make(self, tun: interfaces.Interface, wishes: Wishes, doubt: bool, moved: bool) -> list[str]:
        routing = self.routing
        if moved:
            routing.survey(tun.ifindex)
        if (routing.inherited or self.stay_closed) and not any(plan.lists_me for plan in wishes.plans):
            # What is closed stays so until a map says which prefixes there are now.
            interfaces.prepare_tun(self._netlink, tun, tun.mtu)
            routing.make_rules(wishes, keep_from=0)
            return []
        interfaces.prepare_tun(self._netlink, tun, wishes.plans[0].mtu)
        families: list[int] = [socket.AF_INET]
        if interfaces.setting("ipv6", tun.name, "disable_ipv6") == 0:
            families.append(socket.AF_INET6)
        on_tun = [a for a in interfaces.addresses(self._netlink) if a.ifindex == tun.ifindex and a.is_global]
        wanted = {text for plan in wishes.plans for f, text in plan.addresses.items() if f in families}
        for text in wanted - {address.local for address in on_tun}:
            interfaces.add_address(self._netlink, tun.ifindex, text)
            doubt = True  # routes go with their preferred source, unannounced
        if doubt:
            routing.reread()
        failures = routing.make(wishes, tun.ifindex, families)
        for address in on_tun:
            if address.local not in wanted:
                interfaces.remove_address(self._netlink, address)
        return failures
