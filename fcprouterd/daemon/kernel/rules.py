"""Reading and changing policy rules. `ruleplan` says which there should be.

systemd-networkd deletes every rule that it did not make, unless its protocol is `kernel`. So that is the
protocol of ours, and each is signed in a field that nothing else uses: the group of interfaces whose routes
it ignores, a group which does not exist. The signature also holds the rule's step within its priority.
"""

from __future__ import annotations

import errno
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from fcprouterd.daemon.kernel import netlink as nl
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.layout import MAIN_PRIORITY, PRIORITIES, Layout, signer
from fcprouterd.daemon.kernel.messages import fibmsg
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.prefixes import Prefix

LOOKUP, GOTO, NOP = 1, 2, 3
WHOLE_MARK = _UNSET = 0xFFFFFFFF
FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_GOTO, FRA_PRIORITY, FRA_FWMARK = 1, 2, 3, 4, 6, 10
FRA_SUPPRESS_IFGROUP, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE, FRA_FWMASK, FRA_OIFNAME = 13, 14, 15, 16, 17
FRA_PROTOCOL, FRA_IP_PROTO, FRA_SPORT_RANGE, FRA_DPORT_RANGE = 21, 22, 23, 24
_INVERT = 0x2
_FIXED, _PORTS = struct.Struct("=16xBBB4xBI"), struct.Struct("=HH")  # the first with netlink's own header

T = TypeVar("T")
Ports = tuple[int, int]


class Rule(NamedTuple):
    family: int
    priority: int
    action: int
    operand: int = 0  # the table, or the priority to go to
    step: int = 0  # rules of one priority stand in the order of their steps
    iif: str | None = None
    oif: str | None = None
    mark: int | None = None
    mask: int = WHOLE_MARK
    inverted: bool = False
    source: Prefix | None = None
    to: Prefix | None = None
    protocol: int | None = None
    source_ports: Ports | None = None
    ports: Ports | None = None
    suppress: int | None = None


class Installed:
    """The namespace's rules, by whose they are."""

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self.signed: dict[int, list[Rule]] = defaultdict(list)  # by their daemon's base priority, in order
        self.unsigned: list[Rule] = []  # of version 1, which had a protocol of its own
        self.foreign: list[Rule] = []
        self._overtaken: set[tuple[int, int]] = set()  # where a rule of the host's stands behind a signed one
        seen = set()
        for data in netlink.dump(nl.question(fibmsg, nl.GETRULE, nl.DUMP)):
            if data[nl.HEADER.size] not in prefixes.FAMILIES:
                continue
            rule, protocol, base = _decode(data)
            if base:
                self.signed[base].append(rule)
                seen.add(rule[:2])
            elif protocol == nl.PROTOCOL:
                self.unsigned.append(rule)
            else:
                self.foreign.append(rule)
                if rule[:2] in seen and rule.priority == MAIN_PRIORITY - 1:
                    self._overtaken.add(rule[:2])

    def claims(self) -> set[Layout]:
        """Of each daemon that has rules here, living or not. The marks are not filled in."""
        return {
            Layout(rule.iif, rule.operand - 1, rule.priority - 1, 0)
            for base, rules in (*self.signed.items(), (None, self.unsigned))
            for rule in rules
            if rule.iif and rule.action == LOOKUP and base in (None, rule.priority - 1)
        }

    def make(self, layout: Layout, wanted: set[Rule]) -> set[Rule]:
        """Returns the rules that were missing.

        The kernel puts a rule behind the others of its priority, and deletes the first that fits. So those
        that belong behind a new one are added again, and their first copies deleted.
        """
        present = self.signed[layout.priority]
        missing = wanted.difference(present)
        kept_until: dict[tuple[int, int], int] = dict.fromkeys(
            self._overtaken, -1
        )  # the last step that stays
        for rule in missing:
            kept_until[rule[:2]] = min(rule.step, kept_until.get(rule[:2], rule.step))
        for n, rule in enumerate(present[1:]):
            if rule[:2] == present[n][:2] and (rule.step < present[n].step or rule in present[: n + 1]):
                kept_until[rule[:2]] = -1  # a run was killed half-way
        moved = {rule for rule in wanted if rule.step > kept_until.get(rule[:2], rule.step)}
        # No packet may meet the map's routes while an exception is missing: those come first, and go last.
        for rule in sorted(missing | moved, key=_order):
            self._netlink.change(_encode(rule, nl.NEWRULE, nl.CREATE, layout))
        self._delete([rule for rule in present if rule in moved or rule not in wanted], layout)
        return missing

    def remove_unsigned(self, layout: Layout) -> None:
        self._delete([r for r in self.unsigned if 0 <= r.priority - layout.priority < PRIORITIES], None)

    def _delete(self, rules: Iterable[Rule], layout: Layout | None) -> None:
        for rule in sorted(rules, key=_order, reverse=True):
            self._netlink.change(_encode(rule, nl.DELRULE, 0, layout), tolerate=(errno.ENOENT,))


def _order(rule: Rule) -> tuple[bool, int, int, int]:
    """Deleted backwards, a rule that fits many others of its step goes after them."""
    return rule.action != NOP, rule.priority, rule.step, -rule.count(None)


def _decode(data: bytes) -> tuple[Rule, int | None, int | None]:
    """With its protocol, and the base priority of the daemon that signed it."""
    family, to_length, source_length, action, flags = _FIXED.unpack_from(data)
    found = nl.attributes(data, _FIXED.size)

    def read(name: int, convert: Callable[[bytes], T]) -> T | None:
        return convert(found[name]) if name in found else None

    protocol, suppress = read(FRA_PROTOCOL, nl.number), read(FRA_SUPPRESS_PREFIXLEN, nl.number)
    signed = signer(read(FRA_SUPPRESS_IFGROUP, nl.number) or 0) if protocol == nl.KERNEL else None
    base, step = signed or (None, 0)
    rule = Rule(
        family,
        read(FRA_PRIORITY, nl.number) or 0,
        action,
        read(FRA_GOTO, nl.number) or read(FRA_TABLE, nl.number) or 0,
        step,
        read(FRA_IIFNAME, nl.text),
        read(FRA_OIFNAME, nl.text),
        read(FRA_FWMARK, nl.number),
        read(FRA_FWMASK, nl.number) or WHOLE_MARK,
        bool(flags & _INVERT),
        read(FRA_SRC, lambda address: address + bytes([source_length])),
        read(FRA_DST, lambda address: address + bytes([to_length])),
        read(FRA_IP_PROTO, nl.number),
        read(FRA_SPORT_RANGE, _PORTS.unpack),
        read(FRA_DPORT_RANGE, _PORTS.unpack),
        None if suppress == _UNSET else suppress,
    )
    return rule, protocol, base


def _encode(rule: Rule, kind: int, flags: int, layout: Layout | None) -> bytes:
    return nl.encode(
        fibmsg,
        kind,
        flags,
        family=rule.family,
        action=rule.action,
        src_len=rule.source[-1] if rule.source else 0,
        dst_len=rule.to[-1] if rule.to else 0,
        FRA_PROTOCOL=nl.KERNEL if layout else nl.PROTOCOL,
        FRA_SUPPRESS_IFGROUP=layout and layout.tag + rule.step,
        FRA_PRIORITY=rule.priority,
        FRA_TABLE=rule.operand if rule.action == LOOKUP else None,
        FRA_GOTO=rule.operand if rule.action == GOTO else None,
        FRA_IIFNAME=rule.iif,
        FRA_OIFNAME=rule.oif,
        FRA_FWMARK=rule.mark,
        FRA_SRC=rule.source and prefixes.address_of(rule.source),
        FRA_DST=rule.to and prefixes.address_of(rule.to),
        FRA_IP_PROTO=rule.protocol,
        FRA_SPORT_RANGE=rule.source_ports and "{}:{}".format(*rule.source_ports),
        FRA_DPORT_RANGE=rule.ports and "{}:{}".format(*rule.ports),
        FRA_SUPPRESS_PREFIXLEN=rule.suppress,
    )
