"""The soak's judge: the reasons in docs/loss.md for which a packet may be lost or repeated, and no others."""

import bisect
import math
from collections import Counter
from dataclasses import dataclass

import networkx as nx

# A packet is taken to be on its way for this long: it may wait a second for a silent link.
LIFETIME = 1.5
# A repaired link or restarted router is taken to be broken for this much longer, until hellos have crossed.
RECOVERY = 1.0
# Drops that docs/loss.md states as limits. `no_path` is not one: only a real partition excuses that.
LIMITS = ("too_many_failures", "computation_budget", "tun_overload")
HOLD_LIMITS = ("hold_overflow", "hold_expired")


@dataclass
class Outage:
    kind: str  # down, blackhole, kill or stop
    target: str | frozenset  # a router, or a link's ends
    start: float
    end: float = math.inf


@dataclass
class Rise:
    """By how much a limit's counter rose between two readings. Each count excuses one packet."""

    counter: str
    start: float
    end: float
    left: int


class Judge:
    def __init__(self, links, outages, rises=()):
        self.graph, self.outages, self.rises = nx.Graph(links), outages, list(rises)
        starts = [outage.start - LIFETIME for outage in outages]
        ends = [time for outage in outages for time in (outage.start + RECOVERY, outage.end + RECOVERY)]
        self._edges, self._known = sorted(starts + ends), {}

    def excuses(self, source, destination, sent_at):
        """Why a packet sent then may be lost, and why it may be repeated; None where it may not."""
        key = source, destination, bisect.bisect(self._edges, sent_at)
        if key not in self._known:
            self._known[key] = self._work_out(source, destination, sent_at)
        return self._known[key]

    def _work_out(self, source, destination, sent_at):
        met = [o for o in self.outages if o.start - LIFETIME <= sent_at < o.end + RECOVERY]
        crashed = {o.target for o in met if o.kind == "kill" and sent_at < o.start + RECOVERY}
        routers = {o.target for o in met if isinstance(o.target, str)}
        links = {o.target for o in met} - routers
        repeat = "egress crashed" if destination in crashed else None
        if source in routers:
            return "ingress down", repeat
        if destination in routers:
            return "egress down", repeat
        if not nx.has_path(
            nx.restricted_view(self.graph, routers, [tuple(ends) for ends in links]), source, destination
        ):
            return "partition", repeat
        for router in crashed:
            if any(near in routers or frozenset((router, near)) in links for near in self.graph[router]):
                return "holder crashed beside a failed link", repeat
        return None, repeat

    def _limit(self, sent_at):
        for rise in self.rises:
            if rise.left and rise.start - LIFETIME <= sent_at <= rise.end:
                rise.left -= 1
                return f"limit: {rise.counter}"
        return None

    def judge(self, source, destination, packets):
        """Counts by verdict, and the packets that nothing explains."""
        counts, unexplained = Counter(), []
        for packet in packets:
            loss, repeat = self.excuses(source, destination, packet.sent_at)
            counts["sent"] += 1
            counts["had to arrive"] += loss is None
            if packet.copies != 1:
                reason = repeat if packet.copies else loss or self._limit(packet.sent_at)
                counts[f"{'repeated' if packet.copies else 'lost'}, {reason or 'UNEXPLAINED'}"] += 1
                unexplained += [packet] * (reason is None)
        return counts, unexplained
