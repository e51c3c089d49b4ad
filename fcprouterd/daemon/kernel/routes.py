"""Routes: this daemon's tables, and questions about the host's own."""

from __future__ import annotations

import errno
import os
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
UNICAST, LOCAL, THROWN = 1, 2, 9
SCOPE_NOWHERE = 255
LINK_DOWN, WHOLE_ROUTE = 0x10, 0x2000  # RTNH_F_LINKDOWN, RTM_F_FIB_MATCH
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PREFSRC, RTA_TABLE = 1, 4, 5, 7, 15
NO_ROUTE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EINVAL, errno.EACCES, errno.EAFNOSUPPORT)

_FIXED = struct.Struct("=BBxxBBxBI")
_ATTRIBUTES_AT = nl.HEADER.size + _FIXED.size


class Target(NamedTuple):
    """Where a route leads."""

    ifindex: int = 0
    gateway: str | None = None
    source: str | None = None
    type: int = UNICAST


THROW = Target(type=THROWN)  # "not in this table": the search goes on with the next rule


class Route(NamedTuple):
    table: int
    prefix: Prefix
    target: Target
    protocol: int
    link_down: bool


def parse_route(data: bytes) -> Route | None:
    """None unless it is IP. Not by pyroute2, which is too slow for a host that holds a full BGP table."""
    family, length, table, protocol, kind, flags = _FIXED.unpack_from(data, nl.HEADER.size)
    if family not in prefixes.FAMILIES:
        return None
    found = nl.attributes(data, _ATTRIBUTES_AT)
    prefix = found[RTA_DST] + bytes([length]) if RTA_DST in found else prefixes.DEFAULT[family]
    table = nl.number(found[RTA_TABLE]) if RTA_TABLE in found else table
    target = _target(family, kind, found.get(RTA_OIF), found.get(RTA_GATEWAY), found.get(RTA_PREFSRC))
    return Route(table, prefix, target, protocol, bool(flags & LINK_DOWN))


@lru_cache(maxsize=64)
def _target(family: int, kind: int, oif: bytes | None, gateway: bytes | None, source: bytes | None) -> Target:
    if kind == THROWN:  # IPv6 reports these as leaving by the loopback
        return THROW
    return Target(
        nl.number(oif) if oif else 0,
        socket.inet_ntop(family, gateway) if gateway else None,
        socket.inet_ntop(family, source) if source else None,
        kind,
    )


def routes_in(netlink: Netlink, table: int, family: int) -> list[Route]:
    dump = netlink.dump(nl.question(rtmsg, nl.GETROUTE, nl.DUMP, family=family, RTA_TABLE=table))
    return [route for route in map(parse_route, dump) if route and route.table == table]


def lookup(netlink: Netlink, address: str, mark: int) -> Route | None:
    """How the kernel would send a packet with this mark to `address`."""
    try:
        return _ask(netlink, address, mark, 0)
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


def _ask(netlink: Netlink, address: str, mark: int, flags: int) -> Route | None:
    request = nl.encode(
        rtmsg,
        nl.GETROUTE,
        family=prefixes.family_of_text(address),
        dst_len=prefixes.parse(address)[-1],
        flags=flags,
        RTA_DST=address,
        RTA_MARK=mark,
    )
    return parse_route(netlink.get(request))


@lru_cache(maxsize=64)
def _template(table: int, family: int, target: Target | None) -> bytes:
    """A request for the default route, for `_request` to rewrite: encoding each one is too slow."""
    common = {"RTA_DST": prefixes.address_of(prefixes.DEFAULT[family]), "RTA_TABLE": table}
    if target is None:
        return nl.encode(rtmsg, nl.DELROUTE, family=family, proto=nl.PROTOCOL, scope=SCOPE_NOWHERE, **common)
    return nl.encode(
        rtmsg,
        nl.NEWROUTE,
        nl.CREATE | nl.REPLACE,
        family=family,
        proto=nl.PROTOCOL,
        type=target.type,
        **common,
        RTA_OIF=target.ifindex or None,
        RTA_GATEWAY=target.gateway,
        RTA_PREFSRC=target.source,
    )


def _request(table: int, prefix: Prefix, target: Target | None) -> bytes:
    request = bytearray(_template(table, prefixes.family_of(prefix), target))
    request[nl.HEADER.size + 1] = prefix[-1]
    request[_ATTRIBUTES_AT + 4 : _ATTRIBUTES_AT + 3 + len(prefix)] = prefix[:-1]
    return bytes(request)


class RouteTable:
    """One kernel table, of which this daemon owns the routes that carry its protocol number."""

    def __init__(self, netlink: Netlink, number: int) -> None:
        self._netlink = netlink
        self.number = number
        self.installed: dict[Prefix, Target] = {}

    def reread(self) -> int:
        """Forget what was believed to be installed, and say how much of that was not."""
        believed = self.installed
        self.installed = {
            route.prefix: route.target
            for family in prefixes.FAMILIES
            for route in routes_in(self._netlink, self.number, family)
            if route.protocol == nl.PROTOCOL
        }
        return sum(self.installed.get(prefix) != target for prefix, target in believed.items())

    def make(self, wanted: dict[Prefix, Target]) -> list[str]:
        """Replace in place and add before removing, so that no packet meets a gap. Returns what failed."""
        changes: list[tuple[Prefix, Target | None]] = [
            (prefix, target) for prefix, target in wanted.items() if self.installed.get(prefix) != target
        ]
        changes.sort(key=lambda change: change[1] != THROW)  # an exception before the route it excepts from
        stale = [prefix for prefix in self.installed if prefix not in wanted]
        changes += [(prefix, None) for prefix in sorted(stale, key=lambda p: self.installed[p] == THROW)]
        refused = dict(self._netlink.change_all(_request(self.number, *change) for change in changes))
        failures: dict[int, str] = {}
        for position, (prefix, target) in enumerate(changes):
            number = refused.get(position, 0)
            if target is None and number in (0, errno.ESRCH):
                del self.installed[prefix]
            elif target is not None and not number:
                self.installed[prefix] = target
            elif number not in failures:
                failures[number] = f"route {prefixes.show(prefix)}: {os.strerror(number)}"
        return list(failures.values())
