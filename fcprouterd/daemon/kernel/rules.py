"""The policy rules that decide which packets meet the map's routes. With base priority P:

    P    the tunnel's own traffic, by mark and by port          goto P+7
    P+1  came out of the TUN                                    lookup EXITS
    P+2  came out of the TUN                                    goto P+7
    P+3  the map's routes, but not a default                    lookup TABLE suppress_prefixlength 0
    P+4  the host's routes, but not a default                   lookup main suppress_prefixlength 0
    P+5  DNS to the host's resolvers, if endpoints are names    goto P+7
    P+6  the map's default                                      lookup TABLE
    P+7  nothing: on to the host's remaining rules

The mark alone would not do. A strict rp_filter looks up the reverse of each *arriving* packet,
which has no mark but does have ports; without the port rules that lookup would name the TUN.
"""

from __future__ import annotations

import errno
import socket
import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from fcprouterd.daemon.kernel import netlink as nl
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.layout import PRIORITIES, Layout
from fcprouterd.daemon.kernel.messages import fibmsg
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.routes import MAIN

LOOKUP, GOTO, NOP = 1, 2, 3
DNS_PORT = 53
FRA_DST, FRA_IIFNAME, FRA_GOTO, FRA_PRIORITY, FRA_FWMARK, FRA_SUPPRESS_PREFIXLEN = 1, 3, 4, 6, 10, 14
FRA_TABLE, FRA_PROTOCOL, FRA_IP_PROTO, FRA_SPORT_RANGE, FRA_DPORT_RANGE = 15, 21, 22, 23, 24
_NOT_SUPPRESSED = 0xFFFFFFFF
_FIXED = struct.Struct("=16xB6xB4x")  # with netlink's own header


class Rule(NamedTuple):
    family: int
    priority: int
    action: int
    operand: int = 0  # the table, or the priority to go to
    iif: str | None = None
    mark: int | None = None
    to: str | None = None
    protocol: int | None = None
    source_port: int | None = None
    port: int | None = None
    suppress: int | None = None


def wanted_rules(
    layout: Layout,
    families: Iterable[int],
    local_ports: Iterable[int],
    dialled: Iterable[tuple[str, int]],
    resolvers: Iterable[str],
) -> set[Rule]:
    first, last = layout.priority, layout.priority + PRIORITIES - 1
    rules = set()
    for family in families:
        skip = Rule(family, first, GOTO, last)
        own = skip._replace(iif="lo")
        rules |= {
            skip._replace(mark=layout.mark),
            Rule(family, first + 1, LOOKUP, layout.table + 1, iif=layout.tun),
            skip._replace(priority=first + 2, iif=layout.tun),
            Rule(family, first + 3, LOOKUP, layout.table, suppress=0),
            Rule(family, first + 4, LOOKUP, MAIN, suppress=0),
            Rule(family, first + 6, LOOKUP, layout.table),
            # The reverse lookup sees ports only while some rule that is not `iif lo` asks about them.
            Rule(family, last, NOP, protocol=socket.IPPROTO_UDP if family == socket.AF_INET else None),
        }
        for port in local_ports:
            rules.add(own._replace(protocol=socket.IPPROTO_UDP, source_port=port))
            rules.add(own._replace(protocol=socket.IPPROTO_TCP, source_port=port))
        for address, port in dialled:
            if prefixes.family_of_text(address) == family:
                rules.add(own._replace(to=address, protocol=socket.IPPROTO_TCP, port=port))
        for address in resolvers:
            if prefixes.family_of_text(address) == family:
                rules.add(own._replace(priority=first + 5, to=address, port=DNS_PORT))
    return rules


def installed_rules(netlink: Netlink) -> list[Rule]:
    """The rules of every fcprouterd in this namespace, living or not."""
    dump = netlink.dump(nl.question(fibmsg, nl.GETRULE, nl.DUMP))
    return [rule for rule in map(parse_rule, dump) if rule]


def parse_rule(data: bytes) -> Rule | None:
    """None if another program made it."""
    family, action = _FIXED.unpack_from(data)
    found = nl.attributes(data, _FIXED.size)

    def number(name: int, size: int = 4) -> int | None:
        return nl.number(found[name][:size]) if name in found else None

    if number(FRA_PROTOCOL) != nl.PROTOCOL:
        return None
    suppress = number(FRA_SUPPRESS_PREFIXLEN)
    return Rule(
        family,
        number(FRA_PRIORITY) or 0,
        action,
        number(FRA_GOTO) or number(FRA_TABLE) or 0,
        nl.text(found[FRA_IIFNAME]) if FRA_IIFNAME in found else None,
        number(FRA_FWMARK),
        socket.inet_ntop(family, found[FRA_DST]) if FRA_DST in found else None,
        number(FRA_IP_PROTO),
        number(FRA_SPORT_RANGE, 2),
        number(FRA_DPORT_RANGE, 2),
        None if suppress == _NOT_SUPPRESSED else suppress,
    )


def claims(rules: Iterable[Rule]) -> set[tuple[str, int, int]]:
    """The TUN, table and base priority of each daemon that the rules belong to."""
    return {(r.iif, r.operand - 1, r.priority - 1) for r in rules if r.iif and r.action == LOOKUP}


def make_rules(netlink: Netlink, layout: Layout, wanted: set[Rule]) -> set[Rule]:
    """Returns the rules that had to be added. Also removes those of a crashed run at another priority."""
    rules = installed_rules(netlink)
    bases = {layout.priority} | {base for tun, _, base in claims(rules) if tun == layout.tun}
    ours = {rule for rule in rules if any(0 <= rule.priority - base < PRIORITIES for base in bases)}
    # No packet may meet the map's routes while an exception is missing: add those first, remove them last.
    for rule in sorted(wanted - ours, key=lambda rule: (rule.action != NOP, rule.priority)):
        netlink.change(_encode(rule, nl.NEWRULE, nl.CREATE))
    for rule in sorted(ours - wanted, key=lambda rule: (rule.action == NOP, -rule.priority)):
        netlink.change(_encode(rule, nl.DELRULE, 0), tolerate=(errno.ENOENT,))
    return wanted - ours


@lru_cache(maxsize=64)
def _encode(rule: Rule, kind: int, flags: int) -> bytes:
    return nl.encode(
        fibmsg,
        kind,
        flags,
        family=rule.family,
        action=rule.action,
        dst_len=prefixes.parse(rule.to)[-1] if rule.to else 0,
        FRA_PROTOCOL=nl.PROTOCOL,
        FRA_PRIORITY=rule.priority,
        FRA_TABLE=rule.operand if rule.action == LOOKUP else None,
        FRA_GOTO=rule.operand if rule.action == GOTO else None,
        FRA_IIFNAME=rule.iif,
        FRA_FWMARK=rule.mark,
        FRA_DST=rule.to,
        FRA_IP_PROTO=rule.protocol,
        FRA_SPORT_RANGE=f"{rule.source_port}:{rule.source_port}" if rule.source_port else None,
        FRA_DPORT_RANGE=f"{rule.port}:{rule.port}" if rule.port else None,
        FRA_SUPPRESS_PREFIXLEN=rule.suppress,
    )
