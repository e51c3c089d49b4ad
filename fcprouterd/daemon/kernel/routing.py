"""Puts one daemon's routes and rules into the kernel, and takes them out. Its methods block."""

from __future__ import annotations

import socket
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fcprouterd.daemon.kernel import interfaces, prefixes, routes, ruleplan
from fcprouterd.daemon.kernel.layout import MAIN_PRIORITY, PRIORITIES, Layout
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.plan import MapPlan, Routes, Surroundings, keep_local, plan_routes
from fcprouterd.daemon.kernel.prefixes import Prefix
from fcprouterd.daemon.kernel.routes import GUARD, THROW, Target
from fcprouterd.daemon.kernel.ruleplan import Underlay
from fcprouterd.daemon.kernel.rules import Installed, Rule
from fcprouterd.daemon.kernel.table import RouteTable
from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.logs import Log

MOST_RULES = 128  # of one kind, since the kernel tries them one by one
RESOLVER_FILES = (Path("/etc/resolv.conf"), Path("/run/systemd/resolve/resolv.conf"))

log = Log("kernel")


@dataclass(frozen=True)
class Wishes:
    plans: Sequence[MapPlan] = (MapPlan(),)
    live_exits: Mapping[str, Target] = field(default_factory=dict)
    excluded: frozenset[Prefix] = frozenset()
    local_ports: frozenset[int] = frozenset()
    dialled: frozenset[tuple[str, int]] = frozenset()
    sources: frozenset[str] = frozenset()  # the addresses that links and maps may come to
    uses_names: bool = False
    avoid_chance_rules: bool = False


class Routing:
    def __init__(self, netlink: Netlink, layout: Layout) -> None:
        self.repairs = 0
        self.inherited = False  # an earlier run's routes are there, and no map has replaced them yet
        self.after_crash = False
        self.unrouted: list[Prefix] = []  # behind this router, and guarded since the host lost its route
        self.tables = _tables(netlink, layout)
        self._netlink = netlink
        self._layout = layout
        self._earlier: set[Layout] = set()
        self._rules: set[Rule] = set()
        self._planned: object = None  # what the tables were last made from
        self._around = Surroundings()
        self._holes = Underlay()
        self._families = [socket.AF_INET] + [socket.AF_INET6] * _has_ipv6()

    def claim(self, last_tun: str | None = None) -> None:
        """Take over what earlier runs left. Refuse a table or priorities that a running daemon uses."""
        mine, installed = self._layout, Installed(self._netlink)
        for claim in installed.claims():
            if claim.tun not in (mine.tun, last_tun):
                if abs(claim.table - mine.table) >= 2 and abs(claim.priority - mine.priority) >= PRIORITIES:
                    continue
                if (other := interfaces.interface_named(self._netlink, claim.tun)) and other.carrier:
                    raise FcpError(
                        f"the router on {claim.tun} uses tables {claim.table} and {claim.table + 1} and rule "
                        f"priorities from {claim.priority}; give this one its own `routing.table` and "
                        "`routing.priority`"
                    )
            self._earlier.add(claim)
            self.after_crash |= ruleplan.planned_stop(claim) not in installed.signed[claim.priority]
        self.inherited = bool(self._earlier)
        self.reread()

    def reread(self) -> None:
        self._planned = None
        self._repaired("routes", sum(table.reread() for table in self.tables))

    def survey(self, tun: int) -> None:
        """Read what the host's own routing has to say."""
        own = routes.configured_routes(self._netlink)
        working = {(route.prefix, route.target.ifindex) for route in own if not route.link_down}
        cards = [a for a in interfaces.addresses(self._netlink) if a.ifindex != tun and a.is_global]
        uplinks = set()
        for route in own:
            if not route.prefix[-1] and (
                card := interfaces.interface_at(self._netlink, route.target.ifindex)
            ):
                uplinks.add((prefixes.family_of(route.prefix), card.name))
        self._around = Surroundings(
            connected=frozenset(a.subnet for a in cards if (a.subnet, a.ifindex) in working),
            subnets=frozenset(a.subnet for a in cards if a.subnet[-1] < 8 * (len(a.subnet) - 1)),
            routed=frozenset(route.prefix for route in own if route.prefix[-1]),
            uplinks=frozenset(uplinks),
        )

    def make(self, wishes: Wishes, tun: int, live: Collection[int] | None) -> list[str]:
        """Returns what failed. With `live` None it only closes, and version 1 keeps its routes."""
        table, exits, last = self.tables
        inputs = (tun, wishes.plans, wishes.live_exits, wishes.excluded, live, self._around)
        failures = []
        if inputs != self._planned:
            self._planned = None
            guards = [prefix for prefix, target in last.lasting.items() if target == GUARD]
            local = keep_local(wishes.plans, self._around, guards)
            is_routed = prefixes.inside(self._around.routed)
            self.unrouted = sorted(prefix for prefix in local if not is_routed(prefix))
            planned = plan_routes(
                wishes.plans, tun, self._around.connected, local, wishes.excluded, wishes.live_exits
            )
            for_table, for_exits, for_last = (
                {p: t for p, t in wanted.items() if prefixes.family_of(p) in self._families}
                for wanted in planned
            )
            self._holes = _list_holes(for_table, for_last, self._around.routed)
            # The last table guards the holes in the first, so it gains before that and loses after it.
            last.make(for_last, live, prune=False)
            self.make_rules(wishes, keep_from=self._layout.priority + ruleplan.LAST_OFFSET)
            for each, wanted in ((exits, for_exits), (table, for_table), (last, for_last)):
                failures += each.make(wanted, live, prune=True)
            self._planned = None if failures else inputs
        self.make_rules(wishes)
        if live is not None:
            self._forget_earlier()
        return failures

    def make_rules(self, wishes: Wishes, keep_from: int = MAIN_PRIORITY + 1) -> None:
        """From the priority `keep_from` on, no rule is removed."""
        installed, layout, last = Installed(self._netlink), self._layout, self.tables[2].lasting
        underlay = self._underlay(wishes)
        wanted = ruleplan.detours(layout, installed.foreign) if wishes.avoid_chance_rules else set()
        for family in self._families:
            needed = any(t != THROW and prefixes.family_of(p) == family for p, t in last.items())
            default = last.get(prefixes.DEFAULT[family]) == GUARD
            wanted |= ruleplan.wanted_rules(layout, family, underlay, needed, default)
        kept = {r for r in installed.signed[layout.priority] if r.priority >= keep_from}
        kept.discard(ruleplan.planned_stop(layout))
        self._repaired("rules", len(installed.make(layout, wanted | kept) & self._rules))
        self._rules = wanted

    def leave_closed(self) -> None:
        installed, layout = Installed(self._netlink), self._layout
        installed.make(layout, {*installed.signed[layout.priority], ruleplan.planned_stop(layout)})

    def clear(self) -> None:
        self._forget_earlier()
        Installed(self._netlink).make(self._layout, set())
        _empty(self.tables)

    def _forget_earlier(self) -> None:
        ours = {table.number for table in self.tables}
        for layout in self._earlier:
            installed = Installed(self._netlink)
            installed.remove_unsigned(layout)
            if layout.priority != self._layout.priority:
                installed.make(layout, set())
            _empty([table for table in _tables(self._netlink, layout) if table.number not in ours])
        self._earlier, self.inherited = set(), False

    def _underlay(self, wishes: Wishes) -> Underlay:
        plans = wishes.plans

        def covers(address: str) -> list[Prefix]:
            return [p for plan in plans for p in prefixes.covering(prefixes.parse(address), plan.remote)]

        dialled = {end: found for end in wishes.dialled if (found := covers(end[0]))}
        reverse: set[tuple[str, str | None]] = set()
        for near in wishes.sources:
            if not any(any(prefixes.covering(prefixes.parse(near), plan.behind)) for plan in plans):
                reverse.add((near, None))
            else:  # packets come to it out of the TUN too, and their way back is the TUN
                family = prefixes.family_of_text(near)
                reverse.update((near, far) for far, _ in dialled if prefixes.family_of_text(far) == family)
        covered = {prefixes.family_of(p) for found in dialled.values() for p in found if p[-1]}
        resolvers = _resolvers() if wishes.uses_names else ()
        return replace(
            self._holes,
            ports=wishes.local_ports,
            dialled=dialled,
            resolvers=resolvers,
            uplinks=self._around.uplinks,
            reverse=reverse,
            covered=covered,
        )

    def _repaired(self, what: str, count: int) -> None:
        if count:
            self.repairs += count
            log.warning("restored", what=what, count=count)


def _list_holes(table: Routes, last: Routes, routed: frozenset[Prefix]) -> Underlay:
    """The prefixes that need rules of their own."""

    def widest(found: Iterable[Prefix]) -> list[Prefix]:
        return sorted(found, key=lambda prefix: (prefix[-1], prefix))[:MOST_RULES]

    holes = {prefix for prefix, target in table.items() if target == THROW}
    holes6 = set(filter(prefixes.is_ipv6, holes))
    # A rule cannot stand for a hole that has a route of the map inside it.
    for length in {hole[-1] for hole in holes6}:
        holes6 -= {prefixes.shorten(p, length) for p in table if length < p[-1] and p not in holes}
    is_routed = prefixes.inside(routed)
    subnets = [hole for hole in routed if last.get(hole) == GUARD]
    return Underlay(
        holes6=widest(holes6),
        routed6=widest(filter(prefixes.is_ipv6, routed.union(p for p, t in last.items() if t == THROW))),
        shadowed=widest(hole for hole in subnets if is_routed(prefixes.shorten(hole, hole[-1] - 1))),
    )


def _has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).close()
    except OSError:
        return False
    return True


def _tables(netlink: Netlink, layout: Layout) -> list[RouteTable]:
    """For the map's prefixes, for exits, and the last."""
    return [RouteTable(netlink, number) for number in (layout.table, layout.table + 1, layout.tag)]


def _empty(tables: Sequence[RouteTable]) -> None:
    for table in tables:
        table.reread()
        table.make({}, (), prune=True)


def _resolvers() -> set[str]:
    found = set()
    for path in RESOLVER_FILES:
        try:
            lines = [line.split() for line in path.read_text(errors="replace").splitlines()]
            for words in lines:
                if len(words) > 1 and words[0] == "nameserver":
                    found.add(prefixes.address_of(prefixes.parse(words[1].partition("%")[0])))
        except (OSError, ValueError):
            continue
    return found
