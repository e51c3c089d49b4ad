"""A model of FCP with notices, for pairs whose traffic is steady.

The engine follows a sample of each pair's packets, so here the unseen rest causes the notices and keeps
the scouts going. A packet starts with what the latest finished round of scouts met. Scouts and packets are
steered by the protocol's own code. The ingress's table, its bounds and guessing are left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from math import ceil, floor

from fcprouterd.protocol.forwarding.lease import MAX_DEPTH, ROUND_EVERY, SILENCE
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.fcp import Fcp, Optimisations
from fcprouterd.sim.scheme import Fate, Packet
from fcprouterd.sim.timeline import NEVER, Timeline
from fcprouterd.sim.world import World

_GOLDEN = 0.6180339887  # spreads the pairs' rounds evenly over their interval


class FcpWithNotices(Fcp):
    def __init__(self, world: World, hello: float, dead: float, options: Optimisations) -> None:
        super().__init__(world, hello, dead, True, options)
        stale = SILENCE + ROUND_EVERY
        self.disturbed = {
            link: Timeline((start, end + stale) for start, end in (*down, *self.disturbed[link]))
            for link, down in world.down.items()
        }
        self._round = lru_cache(maxsize=4096)(self._scout)

    def carry(self, packet: Packet) -> Fate:
        time, source, destination, flow = packet
        began, suspects = self._latest_round(packet)
        for prompted in () if suspects else self._notices(packet, began):
            answered, met = self._round(packet._replace(time=prompted))
            suspects = met if answered <= time else suspects
        own = self._world.wiring.links_at[source]  # which the ingress sees for itself
        header = wire.Packet(self._index.name, source, destination, flow=flow)
        header.suspect = tuple(link for link in suspects if link not in own)
        return self._follow(header, time)

    def _latest_round(self, packet: Packet) -> tuple[float, tuple[int, ...]]:
        """When it began, and what it met."""
        phase = (packet.source << 16 | packet.destination) * _GOLDEN % 1
        latest = floor(packet.time / ROUND_EVERY - phase)
        for number in range(latest, latest - ceil(SILENCE / ROUND_EVERY), -1):
            began = (number + phase) * ROUND_EVERY
            answered, met = self._round(packet._replace(time=began))
            if answered <= packet.time:
                return began, met
        return packet.time, ()

    def _notices(self, packet: Packet, since: float) -> Iterator[float]:
        """When the ingress heard of each failure on its plain way that began after `since`."""
        world, back = self._world, 0.0
        for link in (
            world.wiring.paths(packet.source).route(packet.destination, frozenset(), packet.flow) or ()
        ):
            for start, _ in world.down.get(link, NEVER).within(since, packet.time):
                if start > since:
                    seen = world.no_carrier[link].covers(start)
                    yield start + (0 if seen else 2 * self._timeout(link)) + back
            back += world.wiring.delay[link]

    def _scout(self, scout: Packet) -> tuple[float, tuple[int, ...]]:
        """When the round ends, and the failures on the plain way and on each best way round those."""
        time, source, destination, flow = scout
        known: tuple[int, ...] = ()
        for _ in range(MAX_DEPTH):
            header = wire.Packet(self._index.name, source, destination, flow=flow, suspect=known)
            fate = self._follow(header, time)
            if fate.loss:
                return fate.time, ()
            time = fate.time + sum(self._world.wiring.delay[link] for link in fate.links)
            met = tuple(dict.fromkeys((*known, *header.failed, *header.suspect)))
            if met == known:
                break
            known = met
        return time, known
