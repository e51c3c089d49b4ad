"""How fast a link may send. A link that resends is a transport, so it must yield to others (RFC 8085).

    unpaced --congestion, or a backlog--> hurried --congestion twice more--> polite
    hurried, polite --nothing has had to wait for a while--> unpaced

* Unpaced, a link only bounds what is in flight, so that it cannot overrun a slow neighbour.
* Paced, it sends `window` bytes in each round trip, evenly. Congestion cuts the window.
* Hurried, the window grows back within a few round trips, so a wrong guess at congestion costs a short
  wait and no packet.
* Polite, it takes a queue on the path for congestion too, for as long as it has most of the path. So alone
  it loses nothing, and a newcomer finds room. After a loss it grows along the rising half of CUBIC's curve
  (RFC 9438), and faster only once the path has long shown no queue.

A loss is congestion if the path shows a queue, or if there is more loss than the link has anyway. What a
cut does not cure is the path's own: delay that stays is no queue, and loss that stays is chance.
"""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.meter import COMMON_LOSS, Meter
from fcprouterd.protocol.link.roundtrip import ACK_DELAY, RoundTrip
from fcprouterd.protocol.link.station import NEVER

UNLIMITED: Final = 1 << 40
SEGMENT: Final = 1400.0
LEAST_WINDOW: Final = 512.0
LEAST_ROUND: Final = 0.01  # added to the round trip, which on a short link is mostly noise
LEAST_FLIGHT: Final = 1 << 20  # well within a neighbour's socket buffer
ASSUMED_RATE: Final = 125e6  # bytes a second, until a link has shown more or less
TICK: Final = 0.001  # of sending, in one burst
DEEPEST_CUT: Final = 0.55
SHARING_CUT: Final = 0.7
MILDEST_CUT: Final = 0.93
FAIR_SHARE: Final = 0.5
CUBIC: Final = 0.4
RENO: Final = 0.53  # segments in a round
HURRIED_STEP: Final = 1 / 8  # of the window, in a round
POLITE_STEP: Final = 1 / 48
STRIKES: Final = 2
QUIET: Final = 2.0  # with no queue on the path for this long, nobody else is using the rest of it
STANDING: Final = 0.5  # after a cut, a queue on the path for this long is congestion even if hurried
FEW_LOST: Final = 0.05
TRIAL: Final = 3  # rounds, in which it shows whether a cut has cured the loss
FORGET: Final = 10.0
OWN_QUEUE: Final = 4000.0  # bytes; with less of ours queued, a longer round trip is not our doing
FIRST_WINDOW: Final = 14_000.0


class Pace:
    def __init__(self, trip: RoundTrip, now: float) -> None:
        self._trip = trip
        self.meter = Meter(now)
        self.window = 0.0  # 0 while unpaced
        self.rate = 0.0  # bytes a second
        self.flight_limit = LEAST_FLIGHT
        self._tokens = 0.0
        self._filled_at = self._needed_until = now
        self._waited = 0.0  # for the pace, in this round
        self._waiting_since = 0.0  # 0 while nothing waits
        self._was_full = False  # something waited throughout the last round
        self._strikes = 0
        # Since the last cut.
        self._plateau = self._floor = 0.0  # the window before it, and after it
        self._step = 0.0  # in the next round, as a share
        self._age = self._quiet = self._standing = 0.0
        self._calm = 0.0  # the least round trip
        self._first_rate, self._first_delivered, self._first_lost = 0.0, 0.0, NEVER  # in a series of cuts

    def round(self) -> float:
        return self._trip.smoothed + LEAST_ROUND

    def is_queued(self) -> bool:
        return self._trip.lately > self._calm + self._trip.noise()

    def is_settled(self) -> bool:
        """False while a queue of our own may be only the pace's doing."""
        on_trial = self._first_rate > 0 and self._age < TRIAL * self.round()
        return not self.window or (self._strikes >= STRIKES and not on_trial)

    # Sending

    def allowance(self, lateness: float, now: float) -> int:
        """Bytes that may go now. A router that wakes late must send more each time."""
        if not self.window:
            return UNLIMITED
        burst = max(self.rate * (TICK + 2 * lateness), 2 * SEGMENT)
        self._tokens = min(burst, self._tokens + (now - self._filled_at) * self.rate)
        self._filled_at = now
        return int(self._tokens)

    def spend(self, size: int, waiting: bool, now: float) -> float:
        """After sending. Returns when more may go."""
        if self._waiting_since:
            self._waited += now - self._waiting_since
        self._waiting_since = now if waiting else 0.0
        if not self.window:
            return now
        self._tokens -= size
        return now + max(2 - self._tokens, self.rate * TICK / 2) / self.rate

    def expect_backlog(self, rate: float, now: float) -> None:
        """A finite backlog has come, of traffic that ran at `rate` bytes a second beside our own."""
        own = self.meter.best() if now - self.meter.since < 1 + 4 * self.round() else 0.0
        if rate and not self._strikes:
            self._resize(max(self.window, 1.25 * (own + rate) * self.round()), now)
            self._needed_until = max(self._needed_until, now + 4 * self.round())

    # What the neighbour reports

    def note_lost(self, runs: int, datagrams: int, flying: int, now: float) -> bool:
        """So many datagrams sent since the last cut are lost. Return whether a full queue did that."""
        meter = self.meter
        meter.round.runs += runs
        meter.round.lost += datagrams
        if self._is_full():
            self._make_room(not meter.is_lossy(), now)
            return True
        if meter.is_heavy():
            self._shed_loss(flying, now)
        return False

    def review(self, lag: float, now: float) -> None:
        """After each report."""
        trip, elapsed = self._trip, now - self.meter.since
        self._calm = max(trip.base, min(self._calm, trip.lately))
        if elapsed >= self.round() and (self.meter.round.arrived >= 4 or elapsed >= 4 * self.round()):
            self._end_round(elapsed, now)
        if self._gives_way() and now > self.meter.cut_at + 1.5 * self.round():
            self._make_room(False, now)
        limit = LEAST_FLIGHT + ASSUMED_RATE * trip.least
        limit += self.meter.best() * (2 * trip.base + 4 * ACK_DELAY + lag)
        if self.window:
            self.rate = self.window / self.round()
            late = 2 * ACK_DELAY + 4 * trip.jitter + 2 * lag
            limit = min(limit, 1.5 * self.window + self.rate * late + 4 * SEGMENT)
        self.flight_limit = int(limit)

    def _has_queue(self, least: float) -> bool:
        delay = self._trip.lately - self._calm
        return delay > least and delay * self.meter.best() > OWN_QUEUE

    def _is_full(self) -> bool:
        """Whether a loss now would be from a full queue."""
        noise = self._trip.noise()
        if self.meter.is_lossy():  # a loss is no news, so only a long queue counts
            return self._has_queue(max(noise, self._calm / 4 + LEAST_ROUND / 2))
        return self._has_queue(noise / 2 if self._strikes >= STRIKES else noise)

    def _has_most(self) -> bool:
        return self.meter.best() > FAIR_SHARE * self.meter.capacity

    def _gives_way(self) -> bool:
        is_sure = self._strikes >= STRIKES or self._standing > STANDING
        return is_sure and self._has_most() and self._has_queue(self._trip.noise())

    def _end_round(self, elapsed: float, now: float) -> None:
        self.spend(0, self._waiting_since > 0, now)
        tally = self.meter.round
        self.meter.end_round(self._waited > 0, self.is_queued(), now)
        self._was_full = self._waited > 0.9 * elapsed
        self._quiet = 0.0 if self.is_queued() and self._quiet < QUIET else self._quiet + elapsed
        self._standing = self._standing + elapsed if self._plateau and self.is_queued() else 0.0
        spared, _, runs = self.meter.lately()
        goes_on = runs > 3 + spared * max(COMMON_LOSS, self.meter.chance(), min(self._first_lost, 1.0) / 2)
        if goes_on and not self.is_queued() and self._slowed_in_vain(now):
            self._undo_cuts(now)
        elif self.window and (self._waited > elapsed / 4 or tally.bytes > 0.9 * self.rate * elapsed):
            self._needed_until = max(self._needed_until, now + (FORGET if self._plateau else elapsed))
            if now > self.meter.cut_at + 1.5 * self.round():  # the cut shows in the reports
                self._grow(min(elapsed, 2 * self.round()), now)
        elif self.window and now > self._needed_until:
            self.window = self.rate = self._plateau = 0.0
            self._strikes = 0
        self._waited = 0.0

    def _make_room(self, overflowed: bool, now: float) -> None:
        """Cut just deep enough to empty the path's queue, or as TCP does if others have filled it."""
        meter, trip, carried = self.meter, self._trip, self._carried(now)
        window = self.window or max(2 * carried, FIRST_WINDOW)
        share = 0.97 * (self._calm + LEAST_ROUND) / (trip.lately + LEAST_ROUND)
        if overflowed and meter.best() < 0.9 * meter.capacity:
            share = min(share, SHARING_CUT) if self._has_most() else SHARING_CUT
        self._first_rate = 0.0
        self._cut(min(window, max(carried, window / 2)), max(share, DEEPEST_CUT), now)
        self._quiet = 0.0 if overflowed else QUIET

    def _shed_loss(self, flying: int, now: float) -> None:
        """Cut by the share that was lost. What was delivered may say little, since a repair stalls TCP."""
        meter, delivered = self.meter, self._delivered(now)
        among, lost, _ = meter.lately()
        rate, share_lost = self.rate or delivered * (1 + lost / (among + 1)), lost / (among + lost)
        if now > self.meter.cut_at + 20 * self.round() or share_lost < 0.5 * self._first_lost:
            self._first_rate, self._first_delivered, self._first_lost = rate, delivered, share_lost
        elif self._slowed_in_vain(now):
            self._undo_cuts(now)
            return
        else:
            self._first_rate = max(self._first_rate, rate if self._was_full else 0.0)
            self._first_delivered = max(self._first_delivered, delivered)
        window = self.window or max(2 * self._carried(now), flying, FIRST_WINDOW)
        # A few losses from a queue too short to show are no reason to fall far below what it carries.
        meter.capacity *= 0.99
        least = min(window, meter.capacity * self.round()) if share_lost < FEW_LOST else 0.0
        self._cut(max(window * max(1 - share_lost, 0.5), least), MILDEST_CUT, now)
        self._quiet = QUIET if meter.is_lossy() else 0.75 * QUIET

    def _slowed_in_vain(self, now: float) -> bool:
        """Whether slowing down has cost as much as it saved. If loss goes on, it was never our doing."""
        slower = self._was_full and self.rate <= 0.9 * self._first_rate
        return slower and self._delivered(now) <= 0.9 * self._first_delivered

    def _undo_cuts(self, now: float) -> None:
        self.meter.blame_chance()
        self._cut(self._first_rate * self.round(), 1.0, now)
        self._strikes = 0

    def _delivered(self, now: float) -> float:
        return max(self.meter.best(), self.meter.round.bytes / max(now - self.meter.since, self.round()))

    def _carried(self, now: float) -> float:
        """The window that the path holds, with its queue."""
        return self._delivered(now) * (max(self._trip.lately, self._trip.smoothed) + LEAST_ROUND)

    def _cut(self, plateau: float, share: float, now: float) -> None:
        self._strikes += self.window > 0
        self._resize(plateau * share, now)
        self._plateau, self._floor, self._calm = plateau, self.window, self._trip.lately
        self._age = self._step = self._standing = 0.0
        self.meter.note_cut(now)
        self._needed_until = now + FORGET

    def _grow(self, elapsed: float, now: float) -> None:
        self._age += elapsed
        polite, queued = self._strikes >= STRIKES, self.is_queued()
        if polite and (queued or self._quiet < QUIET):
            self._step = 0.0
        elif self.window > 1.25 * self._plateau and self._step and not queued:
            self._step = min(2 * self._step, 1.0)
        else:
            self._step = POLITE_STEP if polite else HURRIED_STEP
        curve = min(self._floor + CUBIC * SEGMENT * self._age**3, 1.5 * self.window)
        window = max(self.window * (1 + self._step), self.window + SEGMENT * RENO, curve)
        proven = 2.5 * self.meter.best() * self.round() + SEGMENT
        self._resize(min(window, max(proven, self.window)), now)

    def _resize(self, window: float, now: float) -> None:
        if not self.window:
            self._tokens, self._filled_at = 2 * SEGMENT, now
        self.window = min(max(window, LEAST_WINDOW), float(UNLIMITED))
        self.rate = self.window / self.round()
        self.flight_limit = max(self.flight_limit, int(self.window))
