"""Which policy rules the kernel should hold. No I/O. With base priority P:

    P      the tunnel's own traffic, by mark and by port         goto P+7
    P+1    came out of the TUN                                   lookup EXITS
    P+2    came out of the TUN                                   goto P+7
    P+3    the map's prefixes                                    lookup TABLE
    P+7    nothing: on to the host's own rules

If the last table has a default route or a guard, these stand after the host's rules and before `main`:

    32765  the tunnel's own traffic                              goto 32766
           a guarded subnet under a wider route                  its own route in main, or else LAST
           the host's routes, but not a default                  lookup main suppress_prefixlength 0
           came out of the TUN                                   lookup LAST, but not a default; goto 32766
           DNS for endpoints, and sockets bound to an uplink     goto 32766
           the map's default, and the guards                     lookup LAST

The mark alone would not do, since reverse path checks look up the way back for *arriving* packets, which
have no mark. The kernel's check sees their ports. A firewall's sees only addresses, so a lookup from an
underlay address that has no ports and is not ICMP also misses the map. For IPv6, Linux 6.18's firewall lookup
also takes a hole for a refusal, and ignores suppress_prefixlength. So there the holes and the host's routes
get rules of their own.
"""

from __future__ import annotations

import socket
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.layout import DEFAULT_PRIORITY, MAIN_PRIORITY, PRIORITIES, Layout
from fcprouterd.daemon.kernel.prefixes import Prefix
from fcprouterd.daemon.kernel.routes import MAIN
from fcprouterd.daemon.kernel.rules import GOTO, LOOKUP, NOP, WHOLE_MARK, Rule

DNS_PORT = 53
ANY_PORT = (1, 0xFFFE)  # the most that the kernel takes
PLANNED_STEP = 99
LAST_OFFSET = 4  # from the base priority, where the last table's rules stand at the earliest


@dataclass(frozen=True)
class Underlay:
    """The traffic that must miss the map's routes."""

    ports: Collection[int] = ()
    dialled: Collection[tuple[str, int]] = ()  # only those that a route of the map covers
    resolvers: Collection[str] = ()
    uplinks: Collection[tuple[int, str]] = ()  # family and name of each interface with a default route
    reverse: Collection[tuple[str, str | None]] = ()  # an address of this host, and perhaps a neighbour's
    covered: Collection[int] = ()  # the families in which a prefix other than a default holds a neighbour
    holes6: Collection[Prefix] = ()  # in the map's prefixes
    routed6: Collection[Prefix] = ()  # in its default
    shadowed: Collection[Prefix] = ()  # guarded subnets that a wider route of the host's covers too


def wanted_rules(layout: Layout, family: int, underlay: Underlay, last: bool, default: bool) -> set[Rule]:
    """`last` says that the last table is needed, and `default` that it has a default route."""
    first, end = layout.priority, layout.priority + PRIORITIES - 1
    skip = Rule(family, first, GOTO, end)
    lookup = Rule(family, first + 3, LOOKUP, layout.table, step=11, suppress=0)
    rules = {
        *_own_traffic(skip, layout.mark, underlay),
        Rule(family, first + 1, LOOKUP, layout.table + 1, iif=layout.tun),
        skip._replace(priority=first + 2, iif=layout.tun),
        *_spare_firewalls(lookup, end, underlay.reverse if family in underlay.covered else ()),
        lookup,
        # The reverse lookup sees ports only while some rule that is not `iif lo` asks about them.
        Rule(family, end, NOP, protocol=socket.IPPROTO_UDP if family == socket.AF_INET else None),
    }
    if family == socket.AF_INET6:
        rules.update(skip._replace(priority=first + 3, iif="lo", to=hole) for hole in underlay.holes6)
    if not last:
        return rules
    # An operator who lowers the priority wants the map's default before the host's rules too.
    skip = Rule(family, first + LAST_OFFSET, GOTO, end)
    if not (default and first < DEFAULT_PRIORITY):
        skip = Rule(family, MAIN_PRIORITY - 1, GOTO, MAIN_PRIORITY)
        rules.add(Rule(family, MAIN_PRIORITY, NOP))  # a goto needs a target, even if `main` was moved
    return rules.union(_own_traffic(skip, layout.mark, underlay), _last(skip, layout, underlay, default))


def _last(skip: Rule, layout: Layout, underlay: Underlay, default: bool) -> Iterator[Rule]:
    family = skip.family
    lookup = Rule(family, skip.priority, LOOKUP, layout.tag, step=11)
    for hole in underlay.shadowed:
        if prefixes.family_of(hole) == family:
            yield lookup._replace(step=1, to=hole, operand=MAIN, suppress=hole[-1] - 1)
            yield lookup._replace(step=2, to=hole)
    main = lookup._replace(step=3, operand=MAIN, suppress=0)
    if default and family == socket.AF_INET6:
        yield from _with_ports(main)
        yield from (main._replace(iif="lo", to=prefix) for prefix in underlay.routed6)
        yield lookup._replace(step=7, iif="lo")
        main = main._replace(step=8)
    if default:
        own = skip._replace(step=4, iif="lo")
        yield from (own._replace(oif=name) for of, name in underlay.uplinks if of == family)
        for resolver in _of(family, underlay.resolvers):
            yield own._replace(to=resolver, ports=(DNS_PORT, DNS_PORT))
        yield from _spare_firewalls(lookup, skip.operand, underlay.reverse)
    yield main
    yield lookup._replace(step=9, iif=layout.tun, suppress=0)
    yield skip._replace(step=10, iif=layout.tun)
    yield lookup


def planned_stop(layout: Layout) -> Rule:
    """It does nothing but tell the next run that the rules were left on purpose."""
    return Rule(socket.AF_INET, layout.priority + PRIORITIES - 1, NOP, step=PLANNED_STEP)


def detours(layout: Layout, foreign: Iterable[Rule]) -> set[Rule]:
    """Take the mark past the host's rules that match some of its bits by chance, as one of Cilium's does."""
    traps = {
        (rule.family, rule.priority)
        for rule in foreign
        if rule.mark and rule.mark != layout.mark and rule.mask != WHOLE_MARK and not rule.inverted
        if not (rule.mark ^ layout.mark) & rule.mask and 0 < rule.priority < MAIN_PRIORITY
    }
    rules = set()
    for family, priority in traps:
        if (family, priority - 1) not in traps:
            after = next(n for n in range(priority, MAIN_PRIORITY + 1) if (family, n) not in traps)
            rules.add(Rule(family, priority - 1, GOTO, after, step=12, mark=layout.mark))
            rules.add(Rule(family, after, NOP))
    return rules


def _own_traffic(skip: Rule, mark: int, underlay: Underlay) -> Iterator[Rule]:
    yield skip._replace(mark=mark)
    own = skip._replace(iif="lo")
    for port in underlay.ports:
        for protocol in (socket.IPPROTO_UDP, socket.IPPROTO_TCP):
            yield own._replace(protocol=protocol, source_ports=(port, port))
    for address, port in underlay.dialled:
        for to in _of(skip.family, [address]):
            yield own._replace(to=to, protocol=socket.IPPROTO_TCP, ports=(port, port))


def _spare_firewalls(lookup: Rule, end: int, reverse: Collection[tuple[str, str | None]]) -> Iterator[Rule]:
    skip = Rule(lookup.family, lookup.priority, GOTO, end, step=6, iif="lo")
    for near, far in reverse:
        for source in _of(lookup.family, [near]):
            yield from _with_ports(lookup._replace(step=5))
            yield skip._replace(source=source, to=prefixes.parse(far) if far else None)


def _with_ports(rule: Rule) -> Iterator[Rule]:
    """For the host's real packets. An ICMP type counts as a port, and only IPv4 has a type 0."""
    yield rule._replace(iif="lo", ports=ANY_PORT)
    yield rule._replace(iif="lo", source_ports=ANY_PORT)
    if rule.family == socket.AF_INET:
        yield rule._replace(iif="lo", protocol=socket.IPPROTO_ICMP)


def _of(family: int, addresses: Iterable[str]) -> list[Prefix]:
    return [prefixes.parse(address) for address in addresses if prefixes.family_of_text(address) == family]
