"""When to doubt a link: hellos are missing, or what was sent is not reported.

Before it gives up, a link asks for an answer several times, since loss alone should not do it. And slow
is not dead: both deadlines stretch by how far behind either router is (as in Lifeguard, Dadgar et al., 2018).
"""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.roundtrip import RoundTrip
from fcprouterd.protocol.link.station import LONGEST_LAG, NEVER, Station

MISSED_HELLOS: Final = 3
LAGS_TO_SILENCE: Final = 6
BRIEF_LAG: Final = 0.01  # any busy host has this much
FEW_PACKETS: Final = 64
DOUBT_PER_PACKET: Final = 0.0002
LONGEST_DOUBT: Final = 0.3
TIMER_LAG: Final = 0.002  # even an idle host has this much
SHORTEST_INTERVAL: Final = 0.001  # that a neighbour may claim
LONGEST_INTERVAL: Final = 60.0

FINE: Final = 0
ASK: Final = 1
OVERDUE: Final = 2


class Watch:
    def __init__(self, station: Station, trip: RoundTrip, interval: float, now: float) -> None:
        self._station = station
        self._trip = trip
        self._interval = interval
        self._peer_lag = self._doubt = 0.0
        self.heard_at = -NEVER
        self.asked_at = -NEVER
        self.waiting_since = now  # for a sign that our datagrams arrive
        self.due = NEVER

    def note_neighbour(self, interval: float, lag: float) -> None:
        self._interval = min(max(interval, SHORTEST_INTERVAL), LONGEST_INTERVAL)
        self._peer_lag = min(lag, LONGEST_LAG)

    def note_load(self, held: int) -> None:
        """Where the routers lag at all, a link that holds many packets is likelier slow than dead."""
        doubt = min((held - FEW_PACKETS) * DOUBT_PER_PACKET, 30 * (self.lag() - TIMER_LAG))
        self._doubt = min(max(doubt, 0.0), LONGEST_DOUBT)

    def lag(self) -> float:
        return max(self._station.lag, self._peer_lag)

    def dead_interval(self) -> float:
        return (MISSED_HELLOS + 0.1) * self._interval + LAGS_TO_SILENCE * self.lag() + 2 * self._trip.jitter

    def check_hellos(self, holds: bool, now: float) -> int:
        """A host that is overloaded may leave a router waiting far longer than it has so far. A link that
        holds can wait for that, since it is the missing reports that move its packets.
        """
        if now - self.heard_at < 1.5 * self._interval:
            return FINE
        doubt = max(self._doubt, min(30 * (self.lag() - BRIEF_LAG), LONGEST_DOUBT) if holds else 0.0)
        return self._ask(self._interval / 4, self.heard_at + self.dead_interval() + doubt, now)

    def check_reports(self, oldest_sent_at: float, now: float) -> int:
        timeout = self._trip.timeout
        # Acknowledgements that ride on data cannot report a gap, so an old packet is asked about too.
        late = min(self.waiting_since, oldest_sent_at + timeout) + timeout
        if now < late:
            self.due = min(self.due, late)
            return FINE
        stretch = self.lag() + 3 * max(self.lag() - BRIEF_LAG, 0.0)
        return self._ask(timeout / 2, self.waiting_since + 2 * timeout + stretch + self._doubt, now)

    def keep_asking(self, now: float) -> int:
        return self._ask(self._trip.timeout, NEVER, now)

    def _ask(self, period: float, deadline: float, now: float) -> int:
        deadline = max(deadline, self._station.blame_from)
        if now >= deadline:
            return OVERDUE
        asks = now >= self.asked_at + period
        self.due = min(self.due, min((now if asks else self.asked_at) + period, deadline))
        return ASK if asks else FINE
