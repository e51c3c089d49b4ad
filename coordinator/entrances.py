"""The few routers that a replica pushes to: those that its configuration names, and stand-ins for them."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from coordinator.config import Entrance
from fcprouterd.netmap.endpoint import EndpointError, canonical_endpoint
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.service.flood.dialler import Target
from fcprouterd.service.flood.standins import StandIns


class Entrances(StandIns):
    def __init__(self, rank: int) -> None:
        super().__init__(bytes([rank]))
        self.unknown: list[str] = []  # entries that name no router of the map

    def follow(self, entries: Sequence[Entrance], netmap: NetworkMap | None) -> None:
        routers = _targets(netmap) if netmap else {}
        resolved = [(entry, _resolve(entry, routers)) for entry in entries]
        self.unknown = [entry.text for entry, target in resolved if target is None]
        self.set([target for _, target in resolved if target], routers.values())


def _targets(netmap: NetworkMap) -> dict[str, Target]:
    """A router's own endpoint comes first, then its ends of wires."""
    endpoints = {router.id: [router.endpoint] if router.endpoint else [] for router in netmap.routers}
    for link in netmap.links:
        for end, endpoint in zip(link.ends, link.endpoints or (), strict=False):
            endpoints[end].append(endpoint)
    return {r.name: Target(r.name, r.key, tuple(endpoints[r.id])) for r in netmap.routers}


def _resolve(entry: Entrance, routers: dict[str, Target]) -> Target | None:
    if entry.key and entry.endpoint:
        name = next((router.name for router in routers.values() if router.key == entry.key), entry.endpoint)
        return Target(name, entry.key, (entry.endpoint,))
    if router := routers.get(entry.name or entry.text):
        endpoints = (entry.endpoint,) if entry.endpoint else router.endpoints
        return router._replace(endpoints=endpoints) if endpoints else None
    with contextlib.suppress(EndpointError):
        endpoint = canonical_endpoint(entry.text)
        for router in routers.values():
            if endpoint in router.endpoints:
                return router._replace(endpoints=(endpoint,))
    return None
