"""Routes as the kernel reports them, and questions about the host's own."""

from __future__ import annotations

import errno
import socket
import struct
from functools import lru_cache
from typing import NamedTuple

from fcprouterd.daemon.kernel import netlink as nl
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.messages import rtmsg
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.prefixes import Prefix

MAIN = 254
UNICAST, LOCAL, UNREACHABLE, THROWN = 1, 2, 7, 9
# Protocols: kernel, boot, static, router advertisement, DHCP, OSPF. Not BGP, whose table may be the world's.
CONFIGURED = (2, 3, 4, 9, 16, 188)
LINK_DOWN, WHOLE_ROUTE = 0x10, 0x2000  # RTNH_F_LINKDOWN, RTM_F_FIB_MATCH
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC, RTA_TABLE = 1, 4, 5, 6, 7, 15
NO_ROUTE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EINVAL, errno.EACCES, errno.EAFNOSUPPORT)

_FIXED = struct.Struct("=BBxxBBxBI")
ATTRIBUTES_AT = nl.HEADER.size + _FIXED.size


class Target(NamedTuple):
    """Where a route leads."""

    ifindex: int = 0
    gateway: str | None = None
    source: str | None = None
    type: int = UNICAST


THROW = Target(type=THROWN)  # "not in this table": the search goes on with the next rule
GUARD = Target(type=UNREACHABLE)


class Route(NamedTuple):
    table: int
    prefix: Prefix
    target: Target
    protocol: int
    link_down: bool
    metric: int


def parse_route(data: bytes) -> Route | None:
    """None unless it is IP. Not by pyroute2, which is too slow for a host that holds a full BGP table."""
    family, length, table, protocol, kind, flags = _FIXED.unpack_from(data, nl.HEADER.size)
    if family not in prefixes.FAMILIES:
        return None
    found = nl.attributes(data, ATTRIBUTES_AT)
    prefix = found[RTA_DST] + bytes([length]) if RTA_DST in found else prefixes.DEFAULT[family]
    table = nl.number(found[RTA_TABLE]) if RTA_TABLE in found else table
    target = _target(family, kind, found.get(RTA_OIF), found.get(RTA_GATEWAY), found.get(RTA_PREFSRC))
    metric = nl.number(found.get(RTA_PRIORITY, b""))
    return Route(table, prefix, target, protocol, bool(flags & LINK_DOWN), metric)


@lru_cache(maxsize=64)
def _target(family: int, kind: int, oif: bytes | None, gateway: bytes | None, source: bytes | None) -> Target:
    if kind in (THROWN, UNREACHABLE):  # IPv6 reports these as leaving by the loopback
        return Target(type=kind)
    return Target(
        nl.number(oif) if oif else 0,
        socket.inet_ntop(family, gateway) if gateway else None,
        socket.inet_ntop(family, source) if source else None,
        kind,
    )


def routes_in(netlink: Netlink, table: int, family: int, protocol: int = 0) -> list[Route]:
    dump = netlink.dump(
        nl.question(rtmsg, nl.GETROUTE, nl.DUMP, family=family, proto=protocol, RTA_TABLE=table)
    )
    return [route for route in map(parse_route, dump) if route and route.table == table]


def configured_routes(netlink: Netlink) -> list[Route]:
    return [
        route
        for family in prefixes.FAMILIES
        for protocol in CONFIGURED
        for route in routes_in(netlink, MAIN, family, protocol)
        if route.target.type == UNICAST
    ]


def lookup(netlink: Netlink, address: str, mark: int, source: str | None = None) -> Route | None:
    """How the kernel would send a packet with this mark to `address`."""
    try:
        return _ask(netlink, address, mark, 0, source)
    except OSError as error:
        if error.errno in NO_ROUTE:
            return None
        raise


def has_route(netlink: Netlink, prefix: Prefix, mark: int) -> bool:
    """Whether the host has a usable route of its own to exactly this prefix.

    The kernel answers only about addresses, and a longer prefix can hide the one in question. So
    ask about a few, and read the whole table only if every one of them is hidden.
    """
    for address in prefixes.samples(prefix, 6):
        try:
            route = _ask(netlink, address, mark, WHOLE_ROUTE)
        except OSError as error:
            if error.errno not in NO_ROUTE:
                raise
            if error.errno == errno.ENETUNREACH:
                return False
            continue  # a blackhole or the like, of unknown length
        if route and route.target.type == UNICAST and route.prefix[-1] <= prefix[-1]:
            return route.prefix == prefix and not route.link_down
    return any(
        route.prefix == prefix and route.target.type == UNICAST and not route.link_down
        for route in routes_in(netlink, MAIN, prefixes.family_of(prefix))
    )


def _ask(netlink: Netlink, address: str, mark: int, flags: int, source: str | None = None) -> Route | None:
    request = nl.question(
        rtmsg,
        nl.GETROUTE,
        family=prefixes.family_of_text(address),
        dst_len=prefixes.parse(address)[-1],
        flags=flags,
        src_len=prefixes.parse(source)[-1] if source else 0,
        RTA_DST=address,
        RTA_SRC=source,
        RTA_MARK=mark,
    )
    return parse_route(netlink.get(request))
