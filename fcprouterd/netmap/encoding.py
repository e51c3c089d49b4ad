"""A map's one encoding, and what a decoded map is sure to satisfy. docs/map-format.md specifies both.

The body is MessagePack. Its format's version travels in the signed statement in front of it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import msgspec
from msgspec import msgpack

from fcprouterd.netmap import model
from fcprouterd.netmap.addresses import canonical_prefix, host_prefix, unicast_address
from fcprouterd.netmap.endpoint import canonical_endpoint
from fcprouterd.netmap.errors import MapError, quote
from fcprouterd.netmap.model import MAX_COST, MAX_ID, MAX_TIME_US, NetworkMap, Policy, Router
from fcprouterd.netmap.names import MAX_NAME_BYTES, check_interface, check_label, check_name

FORMAT_VERSION = 1
MAX_MAP_SIZE = 16 << 20
KNOWN_EXTENSIONS: frozenset[int] = frozenset()

_decoder = msgpack.Decoder(NetworkMap)
_preloaded: dict[bytes, NetworkMap] = {}


def encode_map(netmap: NetworkMap) -> bytes:
    body = msgpack.encode(netmap)
    _check_size(body)
    return body


def decode_map(body: bytes) -> NetworkMap:
    """Raises nothing but MapError, whatever the bytes. Check their signature first: see signed.py."""
    _check_size(body)
    if _preloaded and body in _preloaded:
        return _preloaded[body]
    try:
        netmap = _decoder.decode(body)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise MapError(f"the map is malformed: {str(error)[:200]}") from None
    if msgpack.encode(netmap) != body:
        raise MapError("the map is not in its canonical encoding")
    validate_map(netmap)
    netmap.__dict__["digest"] = hashlib.sha256(body).digest()  # saves encoding it a third time
    return netmap


def preload_map(body: bytes) -> NetworkMap:
    """Keeps the result for good, so that processes forked from this one share it, and its index and graph."""
    return _preloaded.setdefault(body, decode_map(body))


def _check_size(body: bytes) -> None:
    if len(body) > MAX_MAP_SIZE:
        raise MapError(f"the map has {len(body):,} bytes, more than the limit of {MAX_MAP_SIZE:,}")


def validate_map(netmap: NetworkMap) -> None:
    for extension in netmap.extensions:
        if extension.critical and extension.type not in KNOWN_EXTENSIONS:
            raise MapError(f"the map needs extension {extension.type}, which this release lacks; upgrade")
    try:
        _check_settings(netmap)
        _check_ids(netmap)
        _check_routers(netmap)
        _check_links(netmap)
        _check_shared(netmap)
        _need(len(netmap.policies) <= model.MAX_POLICIES, "too many policies")
        _distinct([policy.name for policy in netmap.policies], "policy names")
        for policy in netmap.policies:
            _check_policy(policy, netmap)
    except ValueError as error:
        raise MapError(f"the map is invalid: {error}") from None


def _need(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _distinct(values: Sequence[Hashable], what: str) -> None:
    _need(len(set(values)) == len(values), f"{what} are repeated")


def _ascending(values: Iterable[Any], what: str) -> None:
    _need(all(a < b for a, b in pairwise(values)), f"{what} are repeated or out of order")


def _optional(value: int | None, low: int, high: int, what: str) -> None:
    _need(value is None or low <= value <= high, f"{what} is out of range")


def _check_prefixes(prefixes: tuple[str, ...]) -> None:
    for prefix in prefixes:
        if canonical_prefix(prefix) != prefix:
            raise ValueError(f"the prefix {quote(prefix)} is not in its canonical spelling")


def _check_endpoints(endpoints: Iterable[str]) -> None:
    for endpoint in endpoints:
        if canonical_endpoint(endpoint) != endpoint:
            raise ValueError(f"the endpoint {quote(endpoint)} is not in its canonical spelling")


def _check_groups(groups: Iterable[tuple[str, ...]]) -> None:
    for names in set(groups):
        _ascending(map(check_name, names), "groups")


def _check_settings(netmap: NetworkMap) -> None:
    check_label(netmap.name, MAX_NAME_BYTES)
    _optional(netmap.revision, 1, model.MAX_REVISION, "the revision")
    _optional(netmap.author, 1, model.MAX_RANK, "the author's rank")
    _optional(netmap.mtu, model.MIN_MTU, model.MAX_MTU, "the MTU")
    _ascending([0, *(entry.rank for entry in netmap.coordinators), model.MAX_RANK + 1], "ranks")
    keys = [router.key for router in netmap.routers] + [entry.key for entry in netmap.coordinators]
    _need(all(len(key) == 32 for key in keys), "a key is not 32 bytes long")
    _distinct(keys, "keys")
    _ascending([-1, *(extension.type for extension in netmap.extensions), 1 << 16], "extension types")


def _check_ids(netmap: NetworkMap) -> None:
    _need(netmap.routers, "there is no router")
    nodes: list[Sequence[Any]] = [netmap.routers, netmap.shared, netmap.retired_nodes]
    links: list[Sequence[Any]] = [netmap.links, netmap.retired_links, *(s.exits for s in netmap.shared)]
    for what, tables in (("router and prefix ids", nodes), ("link ids", links)):
        ids = [[record.id for record in table] for table in tables]
        for column in ids:
            _ascending([0, *column, MAX_ID + 1], what)
        _distinct([number for column in ids for number in column], what)
    for retired in (*netmap.retired_nodes, *netmap.retired_links):
        _optional(retired.revision, 1, netmap.revision, "the revision of a retired id")


def _check_routers(netmap: NetworkMap) -> None:
    claimed = [shared.prefix for shared in netmap.shared]
    for router in netmap.routers:
        _check_router(router)
        claimed += router.prefixes
        claimed += [host_prefix(address) for address in (router.address, router.address6) if address]
    _distinct(claimed, "addresses or prefixes")
    _need(len(netmap.router_by_name) == len(netmap.routers), "router names are repeated")
    endpoints = [router.endpoint for router in netmap.routers if router.endpoint is not None]
    _check_endpoints(endpoints)
    _distinct(endpoints, "routers' endpoints")
    _check_groups(router.groups for router in netmap.routers)


def _check_router(router: Router) -> None:
    check_name(router.name)
    for version, address in ((4, router.address), (6, router.address6)):
        if address is not None and unicast_address(address, version) != address:
            raise ValueError(f"the address {quote(address)} is not in its canonical spelling")
    _check_prefixes(router.prefixes)
    if len(router.prefixes) > 1:
        _ascending(router.prefixes, "a router's prefixes")
    if router.label is not None:
        check_label(router.label)
    if router.position is not None:
        longitude, latitude = router.position
        _need(abs(longitude) <= 180_000_000 and abs(latitude) <= 90_000_000, "a position is out of range")


def _check_links(netmap: NetworkMap) -> None:
    routers = netmap.router_by_id
    identities = set()
    for link in netmap.links:
        a, b = link.ends
        if a == b or a not in routers or b not in routers:
            raise ValueError(f"link {link.id} does not join two routers of the map")
        if not (0 < link.costs[0] <= MAX_COST and 0 < link.costs[1] <= MAX_COST):
            raise ValueError(f"a cost of link {link.id} is out of range")
        if not (0 <= link.ordinal <= MAX_ID and 0 <= (link.delay_us or 0) <= MAX_TIME_US):
            raise ValueError(f"the ordinal or delay of link {link.id} is out of range")
        if link.endpoints is not None:
            _check_endpoints(link.endpoints)
            _need(link.endpoints[0] != link.endpoints[1], "a link's two endpoints are the same")
        identities.add((a << 16 | b if a < b else b << 16 | a) << 16 | link.ordinal)
    _need(len(identities) == len(netmap.links), "parallel links share an ordinal")
    _check_groups(link.groups for link in netmap.links)


def _check_shared(netmap: NetworkMap) -> None:
    for shared in netmap.shared:
        _check_prefixes((shared.prefix,))
        _need(shared.exits, "a shared prefix has no exit")
        _distinct([virtual.router for virtual in shared.exits], "the routers of a shared prefix")
        for virtual in shared.exits:
            _need(virtual.router in netmap.router_by_id, "an exit is at no router of the map")
            _optional(virtual.cost, 1, MAX_COST, "an exit's cost")
            if virtual.interface is not None:
                check_interface(virtual.interface)
            if virtual.next_hop is not None:
                spelling = unicast_address(virtual.next_hop, link_local=True)
                _need(spelling == virtual.next_hop, "a next hop is not in its canonical spelling")


def _check_policy(policy: Policy, netmap: NetworkMap) -> None:
    check_name(policy.name)
    match = policy.match
    for ids in (match.from_routers, match.to_routers, policy.avoid_routers, tuple(sorted(policy.via))):
        _ascending(ids, "a policy's routers")
        _need(all(number in netmap.router_by_id for number in ids), "a policy names an unknown router")
    _ascending(policy.avoid_links, "a policy's links")
    _need(all(number in netmap.link_by_id for number in policy.avoid_links), "a policy names an unknown link")
    _need(len(policy.via) <= model.MAX_VIA, "a policy has too many routers in 'via'")
    for prefixes in (match.from_prefixes, match.to_prefixes):
        _check_prefixes(prefixes)
        _ascending(prefixes, "a policy's prefixes")
    _ascending(match.ports, "a policy's ports")
    _need(all(0 <= low <= high <= 0xFFFF for low, high in match.ports), "a port is out of range")
    _optional(match.protocol, 0, 255, "a protocol")
    _optional(match.dscp, 0, 63, "a DSCP")
    _optional(policy.rate_bps, 1, 10**13, "a rate")
    _optional(policy.max_rtt_us, 1, MAX_TIME_US, "a limit on RTT")
    _optional(policy.max_loss_ppm, 0, 1_000_000, "a limit on loss")
    if (wording := policy.wording) is not None:
        _check_groups((wording.from_names, wording.to_names, wording.avoid_names))
        _ascending(((check_name(a), check_name(b)) for a, b in wording.avoid_ends), "a policy's links")
