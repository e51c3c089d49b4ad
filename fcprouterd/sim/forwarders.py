"""The protocol's own forwarding decision at every router, on links whose state is given."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.forwarding.steering import Forwarder
from fcprouterd.protocol.link.liveness import UP
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.paths import Graph
from fcprouterd.protocol.settings import Settings

Condition = Callable[[int, int], int]  # of (link, router): UP, SUSPECT or DOWN


@dataclass(slots=True)
class _GivenLink:
    _ask: Condition
    _link: int
    _router: int
    peer_maps: tuple[bytes, ...]
    last_wait: float = math.inf

    @property
    def condition(self) -> int:
        return self._ask(self._link, self._router)


def build_forwarder(
    netmap: NetworkMap, router: int, settings: Settings, condition: Condition, *, shared_map: bool = True
) -> Forwarder:
    """Without `shared_map`, no neighbour holds this router's map.

    There is no budget: packets are followed one at a time, so a router does not see them in order.
    """
    settings = replace(settings, computation_budget=None)
    tables = Tables(netmap, (), settings, router=router, lazy=True)
    maps = Maps()
    maps.learn(tables)
    tags, peer_maps = tables.index.link_tags, (tables.name,) * shared_map
    own = [link for _, _, link in Graph.of(netmap).leaving[router]]
    wires = netmap.link_by_id
    links = {tags[link]: _GivenLink(condition, link, router, peer_maps) for link in own if link in wires}
    forwarder = Forwarder(maps, links, settings)
    forwarder.exits = {tags[link] for link in own if link not in wires and condition(link, router) == UP}
    return forwarder


def tables_of(forwarder: Forwarder) -> Tables:
    assert forwarder.maps.active
    return forwarder.maps.active
