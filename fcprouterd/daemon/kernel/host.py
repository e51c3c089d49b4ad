"""The parts of this package, joined: what the daemon tells the kernel and hears from it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from fcprouterd.daemon.kernel.carrier import Carrier, Ends, Socket
from fcprouterd.daemon.kernel.exits import Exits, Verdict
from fcprouterd.daemon.kernel.layout import Layout
from fcprouterd.daemon.kernel.monitor import Listener, Monitor
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.plan import MapPlan
from fcprouterd.daemon.kernel.prefixes import Prefix
from fcprouterd.daemon.kernel.routing import Wishes
from fcprouterd.daemon.kernel.steering import Steering
from fcprouterd.service.threads import in_thread


class Host:
    def __init__(
        self,
        layout: Layout,
        listen: Socket,
        *,
        reopen_tun: Callable[[], None],
        is_up: Callable[[bytes], bool],
        on_carrier: Callable[[bytes, bool], None],
        on_sources: Callable[[], None],
        on_exit: Callable[[str, bool], None],
    ) -> None:
        # Two sockets, so that a question about an exit never waits behind a large map's routes.
        self._changes, self.questions = Netlink(), Netlink()
        self._port = listen[1]
        self._on_sources = on_sources
        self._on_exit = on_exit
        self._claimed = False
        self.announced: set[str] = set()
        self.monitor = Monitor(self.questions, self._changes.port)
        wishes = Wishes(local_ports=frozenset({self._port}))
        self.steering = Steering(self._changes, layout, wishes, reopen_tun, self._made)
        self.carrier = Carrier(
            self.monitor, self.questions, layout.tun, layout.mark, listen[0], is_up, on_carrier, self._sourced
        )
        self.exits = Exits(self.monitor, self.questions, layout.mark, self._judged)

    async def start(self, listener: Listener, last_tun: str | None) -> None:
        await in_thread(self.steering.routing.claim, last_tun)
        self._claimed = True
        await self.monitor.start()
        self.monitor.listeners += [self.carrier, self.exits, self.steering, listener]
        await self.steering.job.run()

    async def close(self, ending: str) -> None:
        await self.monitor.close()
        await self.carrier.close()
        await self.exits.close()
        if self._claimed:
            await self.steering.close(ending)
        self._changes.close()
        self.questions.close()

    def configure(
        self, excluded: frozenset[Prefix], probe_interval: float, stay_closed: bool, default_mark: bool
    ) -> None:
        self.exits.probe_interval, self.steering.stay_closed = probe_interval, stay_closed
        wishes = replace(self.steering.wishes, excluded=excluded, avoid_chance_rules=default_mark)
        if wishes != self.steering.wishes:
            self.steering.wishes = wishes
            if self._claimed:
                self.steering.job.poke()

    def use_maps(self, plans: Sequence[MapPlan]) -> None:
        """The map in use first, then any that is about to be."""
        self.steering.want(replace(self.steering.wishes, plans=tuple(plans)))
        self.exits.watch({prefix: link for plan in plans for prefix, link in plan.exits.items()})

    async def settle(self) -> None:
        await self.exits.settle()
        await self.steering.job.run()

    def use_links(self, ends: Ends, own: Collection[str], uses_names: bool) -> None:
        ports = frozenset({self._port, *(local[1] for local, _ in ends.values() if local)})
        dialled = frozenset(remote for _, remote in ends.values())
        wishes = replace(self.steering.wishes, local_ports=ports, dialled=dialled, uses_names=uses_names)
        self.steering.want(wishes)
        self.carrier.watch(ends, own)

    def _sourced(self) -> None:
        self.steering.want(replace(self.steering.wishes, sources=self.carrier.sources))
        self._on_sources()

    def _judged(self, verdicts: dict[str, Verdict]) -> None:
        """The router hears of a dead exit at once, and of a live one when the kernel is ready for it."""
        live = {prefix: target for prefix, (target, _) in verdicts.items() if target}
        for prefix in self.announced - live.keys():
            self.announced.remove(prefix)
            self._on_exit(prefix, False)
        self.steering.want(replace(self.steering.wishes, live_exits=live))

    def _made(self, wishes: Wishes) -> None:
        for prefix in wishes.live_exits.keys() & self.steering.wishes.live_exits.keys() - self.announced:
            self.announced.add(prefix)
            self._on_exit(prefix, True)
