"""Clients of a lab as customer hosts, behind the routers that they are plugged into."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count

from fcprouterd.netmap.network import RouterSpec
from fcprouterd.topology.sketch import Edge, Sketch

_FIRST, _PER_PREFIX = 10, 240


def take_out_clients(
    sketch: Sketch, links: list[Edge], names: Mapping[str, str], as_hosts: bool
) -> tuple[dict[str, str], list[Edge]]:
    """The router of each client that is to be a host, by name, and the links that are left."""
    router_of: dict[str, str] = {}
    for link in links:
        for near, far in ((link.a, link.b), (link.b, link.a)):
            if sketch.nodes[near].client and not sketch.nodes[far].client:
                router_of.setdefault(near, far)
    clients = [names[key] for key in sketch.nodes if key in router_of]
    if not as_hosts:
        sketch.note_each("client(s)", clients, "made routers; --clients-as-hosts makes them hosts")
        return {}, links
    if not clients:
        sketch.notes.append("no node is known to be a client, so there are no hosts")
    sketch.note_each("client(s)", clients, "made hosts, with new addresses")
    kept, others = [], []
    for link in links:
        if link.a not in router_of and link.b not in router_of:
            kept.append(link)
        elif router_of.get(link.a) != link.b and router_of.get(link.b) != link.a:
            others.append(f"{names[link.a]} - {names[link.b]}")
    sketch.note_each("further link(s) of a client", others, "dropped, since a host has one router")
    hosts = {names[key]: names[router_of[key]] for key in sketch.nodes if key in router_of}
    sketch.nodes = {key: node for key, node in sketch.nodes.items() if key not in router_of}
    return hosts, kept


def add_hosts(routers: Mapping[str, RouterSpec], router_of: Mapping[str, str]) -> None:
    """Each router that has hosts gets a /24 for them, from 10.1.0.0 up."""
    subnets = (f"10.{1 + number // 256}.{number % 256}" for number in count())
    for host, name in router_of.items():
        router = routers[name]
        place = len(router.hosts) % _PER_PREFIX
        if not place:
            router.prefixes.append(f"{next(subnets)}.0/24")
        router.hosts[host] = f"{router.prefixes[-1].removesuffix('.0/24')}.{_FIRST + place}"
