"""What a link delivers and loses, a round trip at a time, and how much it loses anyway."""

from __future__ import annotations

import math
from typing import Final

LOSS_MEMORY: Final = 3000.0  # datagrams
COMMON_LOSS: Final = 0.05  # more than this is taken for chance only after a cut has failed to cure it
MOST_LOSS: Final = 0.5


class Tally:
    def __init__(self) -> None:
        self.bytes = self.arrived = 0  # and datagrams
        # Datagrams first sent since the last cut, and runs of the lost ones. An outage is one run.
        self.spared = self.lost = self.runs = 0


class Meter:
    def __init__(self, now: float) -> None:
        self.since = self.cut_at = now
        self.round, self._before = Tally(), Tally()
        # In bytes a second: of the last two rounds, smoothed, and the most that that has been.
        self.delivered = self._delivered_before = self.usual = self.capacity = 0.0
        # The runs that chance causes, among so many datagrams. A new link gets the benefit of the doubt.
        self._chance_runs, self._chance_among = 2.0, 100.0
        self._most = COMMON_LOSS

    def note_arrived(self, size: int, datagrams: int, first_sent_at: float) -> None:
        """A repair has no `first_sent_at`: give 0."""
        self.round.spared += datagrams if first_sent_at > self.cut_at else 0
        self.round.bytes += size
        self.round.arrived += datagrams

    def best(self) -> float:
        return max(self.delivered, self._delivered_before)

    def lately(self) -> tuple[int, int, int]:
        """Spared, lost and runs, in this round and the last."""
        this, last = self.round, self._before
        return this.spared + last.spared, this.lost + last.lost, this.runs + last.runs

    def chance(self) -> float:
        """Runs for each datagram that arrives."""
        return self._chance_runs / self._chance_among

    def is_heavy(self) -> bool:
        """Whether chance can hardly explain the recent losses."""
        spared, _, runs = self.lately()
        usual = spared * self.chance()
        return runs > 1.5 + 1.5 * usual + 3 * math.sqrt(usual)

    def is_lossy(self) -> bool:
        """Whether most rounds have a repair."""
        return self.chance() * self._before.arrived > 0.5 and self._chance_runs > 4

    def end_round(self, busy: bool, queued: bool, now: float) -> None:
        tally, elapsed = self.round, now - self.since
        if tally.bytes or busy or elapsed > 1:
            self._delivered_before, self.delivered = self.delivered, tally.bytes / elapsed
        self.usual += (self.delivered - self.usual) / 8
        self.capacity = max(self.capacity, self.usual)
        # A full queue drops runs, and chance seldom does.
        if tally.lost <= 1.5 * tally.runs + 1 and not (tally.runs and queued):
            self._learn(tally.runs, tally.spared, self._most, 1.0)
            self._most = max(COMMON_LOSS, min(self._most, 2 * self.chance()))
        self.round, self._before, self.since = Tally(), tally, now

    def blame_chance(self) -> None:
        """For the recent losses, however many."""
        spared, _, runs = self.lately()
        self._most = MOST_LOSS
        self._learn(runs, spared, MOST_LOSS, min(1.0, spared / self._chance_among))

    def note_cut(self, now: float) -> None:
        """The losses of what was sent until now are accounted for."""
        self.cut_at = now
        for tally in (self.round, self._before):
            tally.spared = tally.lost = tally.runs = 0

    def _learn(self, runs: int, among: int, most: float, kept: float) -> None:
        kept *= math.exp(-among / LOSS_MEMORY)
        self._chance_among = max(self._chance_among * kept + among, 10.0)
        self._chance_runs = min(self._chance_runs * kept + runs, most * self._chance_among)
