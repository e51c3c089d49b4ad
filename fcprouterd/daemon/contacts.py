"""Whom a router dials for maps, and where it listens for them."""

from __future__ import annotations

import ipaddress
from collections.abc import Sequence
from typing import NamedTuple

from fcprouterd.netmap.endpoint import split_endpoint
from fcprouterd.netmap.model import NetworkMap, Router
from fcprouterd.service.flood.dialler import Target
from fcprouterd.service.flood.listener import Address


class Contacts(NamedTuple):
    preferred: list[Target]
    others: list[Target]  # for while none of those answers
    wires: list[Address]  # this router's ends of them
    calls: bool  # some neighbour cannot dial this router


def contacts(netmap: NetworkMap | None, me: Router | None, join: Sequence[Target]) -> Contacts:
    """A router that can be dialled needs only its neighbours: if its map is stale, its new ones find it."""
    if netmap is None or me is None:
        return Contacts(list(join), [], [], bool(join))
    endpoints: dict[int, list[str]] = {}
    wires, calls = [], False
    for link in netmap.links:
        if me.id in link.ends:
            far = endpoints.setdefault(link.other(me.id), [])
            if link.endpoints:
                near = link.ends.index(me.id)
                far.append(link.endpoints[1 - near])
                wires.append(_bindable(*split_endpoint(link.endpoints[near])))
            calls = calls or not (link.endpoints or me.endpoint)
    neighbours = []
    for id, far in endpoints.items():
        router = netmap.router_by_id[id]
        if reachable := (*far, router.endpoint) if router.endpoint else tuple(far):
            neighbours.append(Target(router.name, router.key, reachable))
    if not calls and (wires or me.endpoint):
        return Contacts(neighbours, [], wires, False)
    keys = {target.key for target in neighbours}
    others = [Target(r.name, r.key, (r.endpoint,)) for r in netmap.routers if r.endpoint]
    return Contacts([*neighbours, *(t for t in join if t.key in keys)], [*others, *join], wires, True)


def _bindable(host: str, port: int) -> Address:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return "::", port  # a DNS name may stand for any of the host's addresses
    return host, port
