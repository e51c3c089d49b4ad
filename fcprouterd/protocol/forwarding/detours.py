"""What a detour does beyond figure 2.1, for a packet whose flags ask for it.

* It goes round a router that looks dead, rather than try each of its links.
* It keeps to the exit that a copy of the packet may have taken.
* It gives back the hops that it adds, before they use up the TTL.

The first two only choose among the paths that avoid the packet's failures, and find none only where figure
2.1 finds none, so lemma 1 holds. Other routers would choose otherwise, so the choice goes as a source route.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress

from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.paths import OverBudget
from fcprouterd.protocol.wire.packet import GUESS, NOTICES, RETRY, SAME_EXIT, Packet

GUESS_AFTER = 3  # neighbours that cannot reach the router
SEARCH_AFTER = 16  # and from this many on, trying the rest is a long search
NEARLY_FULL = (
    224  # failures; even traffic that was told not to guess does so, to fit a released router's lists
)
TTL_KEPT = 32
MAX_TTL = 255

Route = tuple[int, ...]
_NONE: frozenset[int] = frozenset()


def _cut_off(packet: Packet, tables: Tables) -> dict[int, set[int]]:
    """For each router, the neighbours from which the packet's failures part it."""
    cut_off: dict[int, set[int]] = defaultdict(set)
    for failure in packet.failed + packet.suspect:
        if link := tables.netmap.link_by_id.get(failure):
            a, b = link.ends
            cut_off[a].add(b)
            cut_off[b].add(a)
    return cut_off


def is_searching(packet: Packet, tables: Tables, first: int) -> bool:
    """Whether the packet, about to cross `first`, is trying the links of a large router one by one."""
    if len(packet.failed) + len(packet.suspect) < SEARCH_AFTER:
        return False
    cut_off, ahead = _cut_off(packet, tables), tables.index.visited(tables.id, (first, *packet.route))[1:]
    return any(len(cut_off[router]) >= SEARCH_AFTER for router in ahead)


def seeming_dead(packet: Packet, tables: Tables) -> list[int]:
    """The routers that the packet's failures speak against, the likeliest first. Never one it must visit."""
    cut_off = _cut_off(packet, tables)
    policy = tables.index.policies.get(packet.policy)
    needed = {packet.egress, *(policy.via if policy else ())}
    dead = [router for router, by in cut_off.items() if len(by) >= GUESS_AFTER and router not in needed]
    return sorted(dead, key=lambda router: -len(cut_off[router]))


def may_guess(packet: Packet) -> bool:
    failures = len(packet.failed) + len(packet.suspect)
    if failures < GUESS_AFTER or packet.flags & RETRY:
        return False
    return bool(packet.flags & GUESS or (packet.flags & NOTICES and failures >= NEARLY_FULL))


def take_exit(packet: Packet, tables: Tables) -> frozenset[int]:
    """Return the virtual links that a packet with SAME_EXIT keeps off: all but the one that ends its route.

    A recalled packet's route is that link alone. Unless it starts here it is no route, and is taken away.
    """
    shared = tables.index.shared.get(packet.egress) if packet.flags & SAME_EXIT else None
    kept = shared and next((v for v in shared.exits if v.id in packet.route[-1:]), None)
    if not (shared and kept):
        return _NONE
    if len(packet.route) == 1 and kept.router != tables.id:
        packet.route = ()
    return _NONE if packet.flags & RETRY else frozenset(v.id for v in shared.exits if v is not kept)


def choose(
    packet: Packet, tables: Tables, shunned: frozenset[int], payer: Hashable, now: float
) -> Route | None:
    """The shortest path that keeps off the `shunned` exits and the dead routers, as far as any path does."""
    path = tables.route(packet, payer, now, shunned)
    dead = [r for r in seeming_dead(packet, tables) if r != tables.id] if path and may_guess(packet) else []
    if path and dead and not set(dead).isdisjoint(tables.index.visited(tables.id, path)):
        arcs = tables.paths.graph.leaving
        # A live router with several dead links may be the only way round the one that is dead.
        for routers in (dead, dead[:1]):
            links = shunned.union(link for router in routers for _, _, link in arcs[router])
            with suppress(OverBudget):
                if around := tables.route(packet, payer, now, links):
                    return around
        if shunned:
            path = None
    return choose(packet, tables, _NONE, payer, now) if path is None and shunned else path


def spare_ttl(packet: Packet, planned: int, chosen: int) -> None:
    """The packet had `planned` hops to go, and now has `chosen`.

    It is to arrive with TTL_KEPT, or with what the planned way would have left if that is less. So the TTL
    that it will arrive with never rises. Each refund takes a failure, and a header holds only so many.
    """
    left = packet.ttl - planned
    if packet.is_spared() and left > 0 and min(left, packet.ttl - chosen) <= TTL_KEPT:
        packet.ttl = min(min(left, TTL_KEPT) + chosen, MAX_TTL)
