"""From a network to the next revision of its map, and back."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import replace

from fcprouterd.netmap.addresses import (
    address_in,
    canonical_prefix,
    free_blocks,
    is_address,
    span,
    unicast_address,
)
from fcprouterd.netmap.endpoint import canonical_endpoint, split_endpoint
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.ids import assign_ids, assign_ordinals
from fcprouterd.netmap.keys import decode_key, encode_key
from fcprouterd.netmap.model import (
    MAX_REVISION,
    NO_NOTICES,
    Coordinator,
    Link,
    NetworkMap,
    Router,
    SharedPrefix,
    VirtualLink,
)
from fcprouterd.netmap.network import CoordinatorSpec, ExitSpec, LinkSpec, Network, RouterSpec
from fcprouterd.netmap.policies import Resolver, policy_spec
from fcprouterd.netmap.validate import validate_network

_MICRODEGREES = 1_000_000
_POOLS = ("10.255.0.0/16", "100.100.0.0/16", "172.31.0.0/16")
_POOLS6 = ("fdfc::/104", "fdfc:1::/104", "fd7f::/104")

# A router or shared prefix by its name or prefix, which never look alike; a link by its ends' ids and its
# ordinal; a virtual link by its router's id and its prefix.
LinkKey = tuple[frozenset[int], int] | tuple[int, str]


def build_map(
    network: Network, previous: NetworkMap | None = None, *, author: int = 1, revision: int | None = None
) -> NetworkMap:
    """The revision after `previous`. The file's own `revision` is the caller's to compare."""
    validate_network(network, need_keys=True)
    before = previous or NetworkMap(network.name, 0, (), ())
    revision = before.revision + 1 if revision is None else revision
    if not 1 <= revision <= MAX_REVISION:
        raise FcpError(f"a revision must be from 1 to {MAX_REVISION}")

    prefixes = [canonical_prefix(spec.prefix) for spec in network.exits]
    old_nodes = {router.name: router.id for router in before.routers} | {
        s.prefix: s.id for s in before.shared
    }
    nodes, retired_nodes = assign_ids(
        [*network.routers, *dict.fromkeys(prefixes)], old_nodes, before.retired_nodes, revision
    )
    routers = [_router(nodes[name], name, spec) for name, spec in network.routers.items()]

    drafts = [_link(spec, nodes) for spec in network.links]
    ordinals = assign_ordinals(drafts, [spec.ordinal for spec in network.links], previous)
    keys: list[LinkKey] = [(frozenset(link.ends), n) for link, n in zip(drafts, ordinals, strict=True)]
    exit_keys = [(nodes[spec.router], prefix) for spec, prefix in zip(network.exits, prefixes, strict=True)]
    ids, retired_links = assign_ids([*keys, *exit_keys], _link_ids(before), before.retired_links, revision)
    links = [replace(link, id=ids[key], ordinal=key[1]) for link, key in zip(drafts, keys, strict=True)]

    exits: dict[str, list[VirtualLink]] = defaultdict(list)
    for spec, key in zip(network.exits, exit_keys, strict=True):
        next_hop = spec.next_hop and unicast_address(spec.next_hop, link_local=True)
        exits[key[1]].append(
            VirtualLink(ids[key], key[0], spec.cost, spec.interface, next_hop, spec.follow_route)
        )
    shared = [SharedPrefix(nodes[p], p, tuple(sorted(ways, key=_id))) for p, ways in exits.items()]

    coordinators = sorted(network.coordinators, key=lambda spec: spec.rank)
    return NetworkMap(
        name=network.name,
        revision=revision,
        routers=tuple(sorted(routers, key=_id)),
        links=tuple(sorted(links, key=_id)),
        author=author,
        mode=network.mode,
        mtu=network.mtu,
        shared=tuple(sorted(shared, key=_id)),
        policies=tuple(map(Resolver(routers, links).policy, network.policies)) if network.policies else (),
        coordinators=tuple(Coordinator(spec.rank, decode_key(spec.key)) for spec in coordinators),
        retired_nodes=retired_nodes,
        retired_links=retired_links,
        extensions=() if network.notices else (NO_NOTICES,),
    )


def _id(record: Router | Link | SharedPrefix | VirtualLink) -> int:
    return record.id


def _link_ids(netmap: NetworkMap) -> dict[LinkKey, int]:
    ids: dict[LinkKey, int] = {(frozenset(link.ends), link.ordinal): link.id for link in netmap.links}
    for shared in netmap.shared:
        for virtual in shared.exits:
            ids[virtual.router, shared.prefix] = virtual.id
    return ids


def _router(number: int, name: str, spec: RouterSpec) -> Router:
    assert spec.key is not None
    position = spec.position
    return Router(
        id=number,
        name=name,
        key=decode_key(spec.key),
        address=spec.address and unicast_address(spec.address),
        address6=spec.address6 and unicast_address(spec.address6),
        endpoint=spec.endpoint and canonical_endpoint(spec.endpoint),
        prefixes=tuple(sorted(map(canonical_prefix, spec.prefixes))),
        drained=spec.drained,
        groups=tuple(sorted(set(spec.groups))),
        label=spec.label,
        position=position and (round(position[0] * _MICRODEGREES), round(position[1] * _MICRODEGREES)),
    )


def _link(spec: LinkSpec, nodes: Mapping[str, int]) -> Link:
    wire = spec.endpoints
    return Link(
        id=0,
        ends=(nodes[spec.ends[0]], nodes[spec.ends[1]]),
        costs=spec.costs,
        delay_us=None if spec.delay is None else round(spec.delay * 1000),
        endpoints=wire and (canonical_endpoint(wire[0]), canonical_endpoint(wire[1])),
        drained=spec.drained,
        groups=tuple(sorted(set(spec.groups))),
    )


def network_of(netmap: NetworkMap) -> Network:
    """The file that would build this map again. Only the lab's `hosts` and comments are not in a map."""
    parallel = Counter(frozenset(link.ends) for link in netmap.links)
    return Network(
        name=netmap.name,
        revision=netmap.revision,
        mode=netmap.mode,
        mtu=netmap.mtu,
        notices=netmap.notices,
        routers={router.name: _router_spec(router) for router in netmap.routers},
        links=[
            LinkSpec(
                ends=netmap.link_names(link),
                cost=link.costs[0] if link.costs[0] == link.costs[1] else link.costs,
                delay=None if link.delay_us is None else link.delay_us / 1000,
                endpoints=link.endpoints,
                groups=list(link.groups),
                drained=link.drained,
                ordinal=link.ordinal if link.ordinal or parallel[frozenset(link.ends)] > 1 else None,
            )
            for link in netmap.links
        ],
        coordinators=[CoordinatorSpec(entry.rank, encode_key(entry.key)) for entry in netmap.coordinators],
        exits=[
            ExitSpec(
                s.prefix, netmap.router_by_id[v.router].name, v.cost, v.interface, v.next_hop, v.follow_route
            )
            for s, v in sorted(((s, v) for s in netmap.shared for v in s.exits), key=lambda pair: pair[1].id)
        ],
        policies=[policy_spec(policy, netmap) for policy in netmap.policies],
    )


def _router_spec(router: Router) -> RouterSpec:
    position = router.position
    return RouterSpec(
        key=encode_key(router.key),
        address=router.address,
        address6=router.address6,
        endpoint=router.endpoint,
        prefixes=list(router.prefixes),
        label=router.label,
        position=position and (position[0] / _MICRODEGREES, position[1] / _MICRODEGREES),
        groups=list(router.groups),
        drained=router.drained,
    )


def draft_map(
    network: Network, keys: Mapping[str, bytes] | None = None, previous: NetworkMap | None = None
) -> NetworkMap:
    """A map to compute on, not to publish. `keys` are public keys by router, and win over the file's.

    A router with none gets a made-up one whose private half nobody has.
    """
    validate_network(network)
    routers = {}
    for name, spec in with_addresses(network).routers.items():
        if keys and name in keys:
            spec = replace(spec, key=encode_key(keys[name]))
        elif spec.key is None:
            spec = replace(spec, key=encode_key(hashlib.sha256(b"draft\0" + name.encode()).digest()))
        routers[name] = spec
    return build_map(replace(network, routers=routers), previous)


def with_addresses(network: Network, subnets: Sequence[str] = ()) -> Network:
    """A copy of a valid network in which every router has both addresses, clear of all that the file uses.

    `subnets` take the place of the usual pools of their IP version.
    """
    specs = network.routers.values()
    used = [text for spec in specs for text in (spec.address, spec.address6, *spec.hosts.values()) if text]
    used += [text for spec in specs for text in spec.prefixes] + [spec.prefix for spec in network.exits]
    used += filter(is_address, (split_endpoint(spec.endpoint)[0] for spec in specs if spec.endpoint))
    spans = sorted(map(span, used))
    free = _free_addresses([subnet for subnet in subnets if ":" not in subnet] or _POOLS, spans)
    free6 = _free_addresses([subnet for subnet in subnets if ":" in subnet] or _POOLS6, spans)
    routers = {
        name: replace(spec, address=spec.address or next(free), address6=spec.address6 or next(free6))
        for name, spec in network.routers.items()
    }
    return replace(network, routers=routers)


def _free_addresses(pools: Sequence[str], spans: list[tuple[int, int]]) -> Iterator[str]:
    for pool in pools:
        first, last = whole = span(pool)
        # Not even a prefix that is the whole pool stands in the way: a router's address is the longer match.
        taken = [(first, first), *(other for other in spans if other != whole)]
        yield from (address_in(pool, offset) for offset in free_blocks(pool, taken) if first + offset < last)
    raise FcpError(f"{', '.join(pools)} has too few free addresses; give the routers their own")
