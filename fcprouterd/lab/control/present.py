"""The map that a lab's routers use now, and what is broken in it."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import msgspec

from fcprouterd.ctl import client
from fcprouterd.lab.control import programs, readiness
from fcprouterd.lab.record.state import State
from fcprouterd.lab.site.site import Site
from fcprouterd.netmap.network import LinkSpec, Network


class Faults(NamedTuple):
    routers: list[str]  # stopped or frozen
    links: list[LinkSpec]  # that carry nothing in at least one direction
    exits: list[tuple[str, str]]  # each a router and a prefix


def published(program: programs.Program, state: State) -> Network:
    """A router's or a coordinator's map, which `fcpctl` may have changed, with the lab's hosts and order."""
    network, own = msgspec.convert(program.request("map")["file"], Network), state.network
    for name in network.routers.keys() & own.routers.keys():
        network.routers[name].hosts = dict(own.routers[name].hosts)
    routers = {name: place for place, name in enumerate(own.routers)}
    links = {_key(link): place for place, link in enumerate(own.links)}
    network.routers = dict(sorted(network.routers.items(), key=lambda r: routers.get(r[0], len(routers))))
    network.links.sort(key=lambda link: links.get(_key(link), len(links)))
    return network


def _key(link: LinkSpec) -> tuple[frozenset[str], int]:
    return frozenset(link.ends), link.ordinal or 0


def network_in_use(site: Site) -> Network:
    """That of the largest part that faults have left, since it is the one that gets new maps."""
    state = site.state
    live = readiness.running(site, state.network.routers)
    wires = readiness.intact(site, state.links(), set(live))
    for piece in readiness.pieces(live, [wire.ends for wire in wires]):
        with contextlib.suppress(client.Unreachable, client.Refused):
            return published(programs.router(site.folder, state, piece[0]), state)
    return state.network


def faults(site: Site, network: Network) -> Faults:
    state = site.state
    live = set(readiness.running(site, network.routers.keys() & state.nodes.keys()))
    intact = {wire.key[1:] for wire in readiness.intact(site, state.links(), state.nodes)}
    exits = []
    for name in sorted(live.intersection(way.router for way in network.exits)):
        status = programs.router(site.folder, state, name).request("status")
        exits += [(name, way["prefix"]) for way in status["exits"] if way["state"] != "up"]
    return Faults(
        [name for name in network.routers if name not in live],
        [link for link in network.links if _key(link) not in intact],
        exits,
    )
