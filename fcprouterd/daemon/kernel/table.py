"""One of this daemon's routing tables.

A route goes with its interface, and the search would then go on to the host's default route. So under
each one lies a *guard*: an unreachable route with a worse metric, which needs no interface and outlasts the
daemon. A hole, which sends the search on by design, takes the guard's place. All but the routes into the
TUN have the protocol `kernel`, or systemd-networkd would delete them.
"""

from __future__ import annotations

import errno
import os
import socket
from collections.abc import Collection, Mapping
from functools import lru_cache

from fcprouterd.daemon.kernel import netlink as nl
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.messages import rtmsg
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.prefixes import Prefix
from fcprouterd.daemon.kernel.routes import ATTRIBUTES_AT, GUARD, THROW, UNICAST, Target, routes_in

GUARD_METRIC = 47474747
_IPV6_METRIC = 1024
_SCOPE_NOWHERE = 255

Routes = dict[Prefix, Target]
Change = tuple[Routes, Prefix, Target, bool]  # the last is False for a removal


class RouteTable:
    def __init__(self, netlink: Netlink, number: int) -> None:
        self._netlink = netlink
        self.number = number
        self.live: Routes = {}
        self.lasting: Routes = {}  # guards and holes

    def reread(self) -> int:
        """Forget what was believed to be installed, and say how much of that was not."""
        believed = self.live, self.lasting
        self.live, self.lasting = {}, {}
        for family in prefixes.FAMILIES:
            for route in routes_in(self._netlink, self.number, family):
                if route.protocol == nl.KERNEL and route.metric == GUARD_METRIC:
                    self.lasting[route.prefix] = route.target
                elif route.protocol == _protocol(route.target, lasting=False):
                    self.live[route.prefix] = route.target
                elif route.protocol == nl.PROTOCOL:  # an exit's, of version 1
                    self.live[route.prefix] = Target()
        return sum(
            found.get(prefix) != target
            for routes, found in zip(believed, (self.live, self.lasting), strict=True)
            for prefix, target in routes.items()
        )

    def make(self, wanted: Mapping[Prefix, Target], live: Collection[int] | None, prune: bool) -> list[str]:
        """Replace in place and add before removing, so that no packet meets a gap. Returns what failed.

        Only the families in `live` get more than guards. With None, the routes that there are stay.
        """
        holes = {prefix for prefix, target in wanted.items() if target == THROW}
        ways = {
            prefix: target
            for prefix, target in wanted.items()
            if target.type == UNICAST and (target.gateway or prefixes.family_of(prefix) in (live or ()))
        }
        changes: list[Change] = [
            (self.lasting, p, THROW, True) for p in holes if self.lasting.get(p) != THROW
        ]
        changes += [(self.live, p, target, True) for p, target in ways.items() if self.live.get(p) != target]
        changes += [
            (self.lasting, p, GUARD, True) for p in wanted if p not in holes and self.lasting.get(p) != GUARD
        ]
        if prune:
            stale = [
                (self.lasting, p, target, False) for p, target in self.lasting.items() if p not in wanted
            ]
            if live is not None:
                stale += [(self.live, p, target, False) for p, target in self.live.items() if p not in ways]
            changes += sorted(stale, key=lambda change: (change[2] == THROW, change[2] != GUARD))
        return self._change(changes)

    def _change(self, changes: list[Change]) -> list[str]:
        requests = (_request(self.number, change[0] is self.lasting, *change[1:]) for change in changes)
        refused = dict(self._netlink.change_all(requests))
        failures: dict[int, str] = {}
        for position, (routes, prefix, target, add) in enumerate(changes):
            number = refused.get(position, 0)
            if not add and number in (0, errno.ESRCH):
                del routes[prefix]
            elif not number:
                routes[prefix] = target
            elif number not in failures:
                failures[number] = f"route {prefixes.show(prefix)}: {os.strerror(number)}"
        return list(failures.values())


def _protocol(target: Target, lasting: bool) -> int:
    return nl.KERNEL if lasting or target.gateway else nl.PROTOCOL


@lru_cache(maxsize=64)
def _template(table: int, lasting: bool, family: int, target: Target, add: bool) -> bytes:
    """A request for the default route, for `_request` to rewrite: encoding each one is too slow."""
    common = {
        "family": family,
        "proto": _protocol(target, lasting),
        "type": target.type,
        "RTA_DST": prefixes.address_of(prefixes.DEFAULT[family]),
        "RTA_TABLE": table,
        "RTA_PRIORITY": GUARD_METRIC if lasting else _IPV6_METRIC if family == socket.AF_INET6 else None,
    }
    if not add:
        return nl.encode(rtmsg, nl.DELROUTE, scope=_SCOPE_NOWHERE, **common)
    return nl.encode(
        rtmsg,
        nl.NEWROUTE,
        nl.CREATE | nl.REPLACE,
        **common,
        RTA_OIF=target.ifindex or None,
        RTA_GATEWAY=target.gateway,
        RTA_PREFSRC=target.source,
    )


def _request(table: int, lasting: bool, prefix: Prefix, target: Target, add: bool) -> bytes:
    request = bytearray(_template(table, lasting, prefixes.family_of(prefix), target, add))
    request[nl.HEADER.size + 1] = prefix[-1]
    request[ATTRIBUTES_AT + 4 : ATTRIBUTES_AT + 3 + len(prefix)] = prefix[:-1]
    return bytes(request)
