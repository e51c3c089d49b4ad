"""What an ingress believes about one path, and the scouts that it believes.

    asking --a scout met failures--> detour     packets carry them as suspects
    any --it left its policy--> fallback        packets leave it at the same point
    any --only silent links, or no path--> held packets wait here
    any --SILENCE with no answer--> asking
    any --a scout met nothing, or the traffic stopped--> over

* A round starts with a scout that knows nothing, so a repair shows at once. The way round what it met may
  have failures too, so another follows with those as suspects, until one meets nothing new. A round adds
  suspects as it goes, and takes them away only at its end. One whose scout had to clear its suspects
  knows too little for that, unless no round has done better for SILENCE.
* Scouts guess as the traffic does. While they do, a thorough round that does not guess runs now and then.
  If it reaches the router, the lease is *sure*: neither its traffic nor its scouts guess.
* Scouts are *brief*: they turn back from trying a large router's links one by one. One scout at a time then
  makes that search, and traffic that knows no way waits for it.
* A suspect that joins settled ones may be a router's short stall, so the next round comes early.
* Good news is believed at once. Bad news counts only from a scout that left after the last good news.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from fcprouterd.protocol.forwarding import scouts
from fcprouterd.protocol.wire.packet import GUESS, Packet

ROUND_EVERY = 0.4
SECOND_LOOK = 0.05
SLOW_ROUND_EVERY = 1.0  # while no packet has come since the last
MAX_DEPTH = 6  # scouts in a round
SILENCE = 3.0
SCOUT_LIFE = 90.0
BACK_OFF = 5.0  # after an answer that says nothing, such as a released router's
THOROUGH_EVERY = 2.0
THOROUGH_PAUSE = 0.1  # for each failure that the last one met, since it walked to them all
MAX_SUSPECTS = 1536  # leaves room in the header for what a packet finds by itself
RENEW_AFTER = 2.0  # a shortcut hides its traffic, so it lasts only this long
IDLE_AFTER = 1.5  # beyond that


@dataclass(slots=True)
class Scout:
    round: float  # when its round began
    thorough: bool
    known: tuple[int, ...] = ()
    depth: int = 1
    brief: bool = False
    token: int = 0
    sent_at: float = 0.0
    waited: bool = False


class Lease:
    def __init__(self, model: Packet, hops: int, now: float) -> None:
        """`model` is the header that the traffic starts with, and `hops` the length of its plain way."""
        self.model = model
        self.hops = hops
        self.since = self.due = self.heard_at = now
        self.asked_at = self.used_until = -math.inf
        self.suspects: tuple[int, ...] = ()
        self.route = model.route  # for traffic whose policy plans its routes: the plan, round the suspects
        self.sure = False
        self.waypoints: int | None = None  # after how many the traffic leaves its policy
        self.holding = False
        self.confirmed = False  # a scout has tried the silent links too
        self.doomed_before = -math.inf  # packets held since before this are to be dropped
        self.over = False
        self.held: deque[tuple[float, Packet]] = deque()
        self.held_bytes = 0
        self.out: dict[bytes, Scout] = {}  # by name, oldest first
        self._through_at = self._settled_round = -math.inf
        self._settled: frozenset[int] = frozenset()  # what the last whole round met
        self._guessing = False
        self._thorough_at = self._hurry_at = now

    @property
    def terms(self) -> tuple[object, ...]:
        """All that decides what is done to a packet."""
        return self.suspects, self.sure, self.waypoints, self.holding

    @property
    def believes(self) -> bool:
        return bool(self.suspects) or self.holding or self.waypoints is not None

    def bears_on(self, way: tuple[int, ...]) -> bool:
        """Whether another path to the same egress is likely to meet what this one has."""
        return self.holding or self.waypoints is not None or not set(way).isdisjoint(self.suspects)

    def use(self, now: float) -> None:
        if now > self.used_until:
            self.used_until = now + RENEW_AFTER

    def write(self, packet: Packet) -> None:
        """Flows that shared a path go on sharing one, since only one flow number is scouted."""
        packet.waypoints = self.waypoints
        if self.suspects:
            packet.suspect, packet.flow, packet.route = self.suspects, self.model.flow, self.route
            if self.sure:
                packet.flags &= ~GUESS

    def lapse(self, now: float) -> None:
        if now > self.heard_at + SCOUT_LIFE or (now > self.used_until + IDLE_AFTER and not self.held):
            self.end(now)
        elif now > self.heard_at + SILENCE:
            self._forget()

    def end(self, not_again_before: float) -> None:
        self._forget()
        self.over, self.due = True, max(self.due, not_again_before)

    def wants_round(self, now: float) -> bool:
        """A search for a dead router is long, so held traffic causes few more of them than it has packets."""
        if not self.holding:
            return True
        return bool(self.held) and (
            self.held[-1][0] >= self.asked_at or now >= self.asked_at + SLOW_ROUND_EVERY
        )

    def start_round(self, now: float) -> list[Scout]:
        self.asked_at, self.due = now, now + ROUND_EVERY
        first = Scout(now, self.sure, brief=True)
        if self._guessing and not (self.sure or self.holding) and now >= self._thorough_at:
            self._thorough_at = now + SCOUT_LIFE
            return [first, Scout(now, True)]
        return [first]

    def hear(self, scout: Scout, outcome: int, met: tuple[int, ...], now: float) -> Scout | None:
        """The scout kept its policy, or had none. Return the next of its round, if one is needed."""
        if outcome == scouts.SEARCHING:
            return self._search(scout, now)
        if scout.thorough:
            self._thorough_at = now + max(THOROUGH_EVERY, THOROUGH_PAUSE * len(met))
        if outcome in (scouts.WAITING, scouts.NO_PATH):
            self._blocked(scout, outcome == scouts.NO_PATH, now)
            return None
        met = tuple(sorted(set(met[:MAX_SUSPECTS])))
        more = scout.depth < MAX_DEPTH and not set(met) <= set(scout.known)
        if scout.thorough and not self.sure:
            if not more and outcome == scouts.REACHED and self._guessing:
                self.suspects, self.sure, self._settled_round = met, True, now
        elif scout.round >= self._settled_round:
            self.heard_at = self._through_at = now
            self.holding, self.confirmed, self.waypoints = False, False, None
            if outcome == scouts.RETRIED and self.suspects and scout.round < self._settled_round + SILENCE:
                return None
            if more:
                self.suspects = tuple(sorted([*dict.fromkeys(met + self.suspects)][:MAX_SUSPECTS]))
            elif met:
                if self._settled and not self._settled.issuperset(met) and now >= self._hurry_at:
                    self.due, self._hurry_at = min(self.due, now + SECOND_LOOK), now + 2 * ROUND_EVERY
                self.suspects, self._settled, self._settled_round = met, frozenset(met), scout.round
                self.sure = self.sure and outcome == scouts.REACHED
                self._guessing = outcome in (scouts.GUESSED, scouts.REACHED)
            else:
                self.end(now)
        else:
            return None
        return Scout(scout.round, scout.thorough, met, scout.depth + 1, scout.brief) if more else None

    def fall_back(self, scout: Scout, waypoints: int, now: float) -> None:
        """The scout arrived, but had to leave its policy."""
        if self._is_news(scout):
            self._forget()
            self.heard_at, self.waypoints = now, waypoints

    def _search(self, scout: Scout, now: float) -> Scout | None:
        self.heard_at, self.holding = now, self.holding or not self.believes
        self.doomed_before = max(self.doomed_before, scout.sent_at - SCOUT_LIFE)
        searching = (out for out in self.out.values() if not out.brief and out.thorough == scout.thorough)
        if any(now < out.sent_at + SCOUT_LIFE for out in searching):
            return None
        return Scout(scout.round, scout.thorough, scout.known, scout.depth)

    def _blocked(self, scout: Scout, confirmed: bool, now: float) -> None:
        if self._is_news(scout):
            self.heard_at, self.holding = now, True
            self.confirmed = self.confirmed or confirmed
            # Trying each silent link of a large router takes longer than a packet is worth.
            self.doomed_before = max(self.doomed_before, scout.sent_at - (0 if confirmed else SILENCE))

    def _is_news(self, scout: Scout) -> bool:
        """A thorough scout may fail where a guess gets through, so its bad news only brings guessing back."""
        if scout.thorough:
            self.sure = False
        return not scout.thorough and scout.sent_at >= self._through_at

    def _forget(self) -> None:
        self.suspects, self.waypoints = (), None
        self.sure = self.holding = self.confirmed = self._guessing = False
