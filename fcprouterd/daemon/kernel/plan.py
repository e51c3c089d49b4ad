"""Which routes the kernel should hold. No I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.prefixes import Prefix
from fcprouterd.daemon.kernel.routes import GUARD, THROW, Target
from fcprouterd.netmap.model import DEFAULT_MTU, NetworkMap, Router, VirtualLink

MAX_KEPT_LOCAL = 16_384

Routes = dict[Prefix, Target]


@dataclass(frozen=True, eq=False)
class MapPlan:
    """What one map asks of this host."""

    mtu: int = DEFAULT_MTU
    addresses: Mapping[int, str] = field(default_factory=dict)  # by family
    remote: frozenset[Prefix] = frozenset()  # every shared prefix too
    attached: frozenset[Prefix] = frozenset()
    exits: Mapping[str, VirtualLink] = field(default_factory=dict)  # by prefix, as the map spells it
    lists_me: bool = False

    @cached_property
    def behind(self) -> frozenset[Prefix]:
        return self.attached | {prefixes.parse(prefix) for prefix in self.exits}


class Surroundings(NamedTuple):
    """The host's own addresses and routes."""

    connected: frozenset[Prefix] = frozenset()  # the subnets of working cards
    subnets: frozenset[Prefix] = frozenset()  # and of the others too
    routed: frozenset[Prefix] = frozenset()  # but for defaults
    uplinks: frozenset[tuple[int, str]] = frozenset()


def plan_map(netmap: NetworkMap, me: Router | None) -> MapPlan:
    if me is None:
        return MapPlan(netmap.mtu)
    remote = frozenset(
        prefixes.parse(text)
        for router in netmap.routers
        if router.id != me.id
        for text in (router.address, router.address6, *router.prefixes)
        if text
    )
    own = [prefixes.parse(text) for text in (me.address, me.address6) if text]
    return MapPlan(
        netmap.mtu,
        {prefixes.family_of(address): prefixes.address_of(address) for address in own},
        remote | {prefixes.parse(shared.prefix) for shared in netmap.shared},
        frozenset(map(prefixes.parse, me.prefixes)),
        {s.prefix: virtual for s in netmap.shared for virtual in s.exits if virtual.router == me.id},
        lists_me=True,
    )


def keep_local(plans: Sequence[MapPlan], around: Surroundings, before: Iterable[Prefix]) -> set[Prefix]:
    """The parts of the prefixes behind this router that must never take the host's default route.

    Some do lie behind the default gateway, as in a cloud. So these are the parts that the host has a card or
    another route for, or has had one for: a card that goes down takes its routes with it.
    """
    behind = {prefix for plan in plans for prefix in plan.behind if prefix[-1]}
    is_behind, is_routed = prefixes.inside(behind), prefixes.inside(around.routed | around.subnets)
    local = {prefix for prefix in behind if is_routed(prefix)}
    is_kept = prefixes.inside(frozenset(local))
    parts = dict.fromkeys((*around.subnets, *around.routed, *before))
    return local.union([part for part in parts if is_behind(part) and not is_kept(part)][:MAX_KEPT_LOCAL])


def plan_routes(
    plans: Sequence[MapPlan],
    tun: int,
    connected: Collection[Prefix],
    kept_local: Collection[Prefix],
    excluded: Collection[Prefix],
    live_exits: Mapping[str, Target],
) -> tuple[Routes, Routes, Routes]:
    """The tables: for the map's prefixes, for what came out of the TUN, and the last before a default route.

    `plans` has the map in use first. A newer one only adds to it, so that its routes are
    there before the switch. The longest prefix wins; among equals, the later step below does.
    """
    into_tun = {family: Target(tun, source=plans[0].addresses.get(family)) for family in prefixes.FAMILIES}
    routes: Routes = {}
    for plan in reversed(plans):
        routes.update((prefix, into_tun[prefixes.family_of(prefix)]) for prefix in plan.remote)
        routes.update(dict.fromkeys(plan.attached, THROW))
    local, exits = dict.fromkeys(connected, THROW), set()
    for plan in plans:
        local.update(dict.fromkeys(plan.attached, THROW))
        for text in plan.exits:
            exits.add(prefix := prefixes.parse(text))
            routes[prefix] = live_exits.get(text, into_tun[prefixes.family_of(prefix)])
            local[prefix] = live_exits.get(text, THROW)
    last = {default: routes.pop(default) for default in prefixes.DEFAULT.values() if default in routes}
    if last:
        last.update((prefix, THROW) for prefix, target in routes.items() if target == THROW)
    last.update(dict.fromkeys(kept_local, GUARD))
    # A hole outlasts its card by an instant, or for good if the daemon is dead. So it has a guard too.
    for subnet in sorted(set(connected) - exits, key=lambda subnet: -subnet[-1]):
        if (cover := next(prefixes.covering(subnet, routes), None)) and routes[cover] != THROW:
            routes[subnet], last[subnet] = THROW, GUARD
    if excluded:
        is_excluded = prefixes.inside(excluded)
        routes, last = (
            {prefix: target for prefix, target in table.items() if not is_excluded(prefix)}
            | dict.fromkeys(excluded, THROW)
            for table in (routes, last)
        )
    # An IPv6 hole upsets a firewall's reverse path check, so none is made where there is nothing to cut.
    is_covered = prefixes.inside({p for p, t in routes.items() if t != THROW and prefixes.is_ipv6(p)})
    routes = {p: t for p, t in routes.items() if t != THROW or not prefixes.is_ipv6(p) or is_covered(p)}
    return routes, _unless_all_holes(local), _unless_all_holes(last)


def _unless_all_holes(routes: Routes) -> Routes:
    return routes if any(target != THROW for target in routes.values()) else {}
