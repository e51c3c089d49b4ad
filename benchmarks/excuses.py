"""The soak's judge: a packet may be lost only if an end is down or no path is left, whatever was counted."""

import bisect
import math
from collections import Counter
from dataclasses import dataclass

import networkx as nx

# A packet is taken to be on its way for this long: it may wait a second for a silent link.
LIFETIME = 1.5
# A repaired link or restarted router is taken to be broken for this much longer, until hellos have crossed.
RECOVERY = 1.0


@dataclass
class Outage:
    kind: str  # down, blackhole, kill or stop
    target: str | frozenset  # a router, or a link's ends
    start: float
    end: float = math.inf


class Judge:
    def __init__(self, links, outages):
        self.graph, self.outages = nx.Graph(links), outages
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
        return None, repeat

    def judge(self, source, destination, packets):
        """Counts by verdict, and the packets that nothing explains."""
        counts, unexplained = Counter(), []
        for packet in packets:
            loss, repeat = self.excuses(source, destination, packet.sent_at)
            counts["sent"] += 1
            counts["had to arrive"] += loss is None
            if packet.copies != 1:
                reason = repeat if packet.copies else loss
                counts[f"{'repeated' if packet.copies else 'lost'}, {reason or 'UNEXPLAINED'}"] += 1
                unexplained += [packet] * (reason is None)
        return counts, unexplained
