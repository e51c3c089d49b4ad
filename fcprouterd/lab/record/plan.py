"""From a network as its author wrote it to one that a lab can run: addresses, wires and endpoints. No I/O."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

from msgspec import structs

from fcprouterd.lab.record.state import State, Wire
from fcprouterd.netmap.addresses import address_in, free_blocks, pack, span, unpack
from fcprouterd.netmap.build import draft_map, with_addresses
from fcprouterd.netmap.endpoint import canonical_endpoint, join_endpoint
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.ids import assign_ordinals
from fcprouterd.netmap.model import DEFAULT_PORT, Link
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.validate import validate_network

CORE = ""  # the keeper's namespace, where the coordinators run
_POOLS = {
    4: ("198.18.0.0/15", "100.96.0.0/14", "172.20.0.0/14"),
    6: ("fdfc:ab::/104", "fdab::/104", "fc00:ab::/104"),
}


class Plan(NamedTuple):
    network: Network  # routers that are new have no key yet
    wires: list[Wire]

    @property
    def nodes(self) -> list[str]:
        routers = self.network.routers
        return [*routers, *(host for router in routers.values() for host in router.hosts)]


def plan(wanted: Network, state: State) -> Plan:
    """What exists keeps its key, addresses and wires. Takes numbers for new wires from `state`."""
    validate_network(wanted)
    running = state.network if state.nodes else None
    network = copy.deepcopy(wanted)
    # The file's keys and endpoints are those of real hosts; the lab has its own.
    network.coordinators = running.coordinators if running else []
    network.revision = None
    network.name = running.name if running else network.name
    taken = {span(a) for router in network.routers.values() for a in (router.address, router.address6) if a}
    for name, router in network.routers.items():
        old = running.routers.get(name) if running else None
        router.key, router.endpoint = old.key if old else None, None
        if old and old.address and not router.address and span(old.address) not in taken:
            router.address = old.address
        if old and old.address6 and not router.address6 and span(old.address6) not in taken:
            router.address6 = old.address6
    network = _with_fresh_addresses(network, running)
    wiring = _Wiring(network, state)
    parallel = Counter(frozenset(link.ends) for link in network.links)
    for link, ordinal in zip(network.links, _ordinals(network, running), strict=True):
        link.ordinal = ordinal if ordinal or parallel[frozenset(link.ends)] > 1 else None
        near, far = wiring.wire("link", link.ends, ordinal).addresses
        link.endpoints = join_endpoint(near, DEFAULT_PORT), join_endpoint(far, DEFAULT_PORT)
        if wiring.wires[-1].ends != link.ends:
            link.endpoints = link.endpoints[1], link.endpoints[0]
    for name, router in network.routers.items():
        if state.options.daemons:
            router.endpoint = join_endpoint(
                wiring.wire("management", (name, CORE)).addresses[0], DEFAULT_PORT
            )
        for host, address in router.hosts.items():
            gateway = router.address6 if ":" in address else router.address
            assert gateway
            wiring.wire("host", (name, host), addresses=(unpack(pack(gateway)), unpack(pack(address))))
    validate_network(network)
    return Plan(network, wiring.wires)


def _with_fresh_addresses(network: Network, running: Network | None) -> Network:
    """Not those of routers that are leaving: both maps are in use for a while."""
    leaving = {f"/{name}": router for name, router in running.routers.items()} if running else {}
    filled = with_addresses(structs.replace(network, routers=network.routers | leaving))
    return structs.replace(network, routers={name: filled.routers[name] for name in network.routers})


def _ordinals(network: Network, running: Network | None) -> list[int]:
    previous = draft_map(running) if running else None
    ids = {router.name: router.id for router in previous.routers} if previous else {}
    for name in network.routers:
        ids.setdefault(name, -1 - len(ids))
    drafts = [
        Link(
            id=0,
            ends=(ids[spec.ends[0]], ids[spec.ends[1]]),
            costs=spec.costs,
            delay_us=None if spec.delay is None else round(spec.delay * 1000),
            endpoints=spec.endpoints
            and (canonical_endpoint(spec.endpoints[0]), canonical_endpoint(spec.endpoints[1])),
            drained=spec.drained,
            groups=tuple(sorted(set(spec.groups))),
        )
        for spec in network.links
    ]
    return assign_ordinals(drafts, [spec.ordinal for spec in network.links], previous)


class _Wiring:
    def __init__(self, network: Network, state: State) -> None:
        self.wires: list[Wire] = []
        self._state = state
        self._existing = {wire.key: wire for wire in state.wires}
        used = [
            text
            for router in network.routers.values()
            for text in (router.address, router.address6, *router.prefixes, *router.hosts.values())
            if text
        ]
        used += [way_out.prefix for way_out in network.exits]
        used += [wire.addresses[0] for wire in state.wires]
        self._subnets = _free_subnets(_POOLS[state.options.underlay], sorted(map(span, used)))

    def wire(
        self,
        kind: Literal["link", "management", "host"],
        ends: tuple[str, str],
        ordinal: int = 0,
        addresses: tuple[str, str] | None = None,
    ) -> Wire:
        wire = self._existing.get((kind, frozenset(ends), ordinal))
        if wire is None or addresses not in (None, wire.addresses):
            wire = Wire(kind, self._state.take_number(), ends, addresses or next(self._subnets), ordinal)
        self.wires.append(wire)
        return wire


def _free_subnets(pools: tuple[str, ...], spans: list[tuple[int, int]]) -> Iterator[tuple[str, str]]:
    """The two usable addresses of each subnet of four."""
    for pool in pools:
        for offset in free_blocks(pool, spans, 4):
            yield address_in(pool, offset + 1), address_in(pool, offset + 2)
    raise FcpError(f"the network leaves no addresses for the lab's wires; keep {pools[0]} free")
