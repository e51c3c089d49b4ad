"""How fast a link may send. A link that resends is a transport, so it must yield to others (RFC 8085).

    unpaced --congestion, or a backlog--> hurried --congestion twice at full use--> polite
    hurried, polite --nothing has had to wait for a while--> unpaced

* Unpaced, a link only bounds what is in flight, so that it cannot overrun a slow neighbour.
* Paced, it sends `window` bytes in each round trip, evenly. Congestion cuts the window.
* Hurried, the window grows back within a few round trips. So a backlog drains, and a wrong guess at
  congestion costs a short wait and no packet.
* Polite, it grows along the rising half of CUBIC's curve (RFC 9438): as much as a plain flow's in the end,
  but later, so a newcomer finds room. It gives way by itself while it has most of a path on which others
  queue, and grows faster only once the path has long shown no queue.

A loss is congestion if the path shows a queue, or if there is more loss than the link has anyway. The
rounds after a cut test that: delay that stays is the path's own, and so is loss that stays.
"""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.meter import Meter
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
SHARING_CUT: Final = 0.6
MILDEST_CUT: Final = 0.93
FAIR_SHARE: Final = 0.55
CUBIC: Final = 0.4
RENO: Final = 0.53  # segments in a round
TRIAL_ROUNDS: Final = 3
STRIKES: Final = 2
QUIET: Final = 2.0  # with no queue on the path for this long, nobody else is using the rest of it
BRIEF_QUIET: Final = 0.5  # enough where a queue never showed
FEW_LOST: Final = 0.05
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
        self.cut_at = now  # losses of what was sent before this are accounted for
        self._tokens = 0.0
        self._filled_at = self._needed_until = now
        self._waited = 0.0  # for the pace, in this round
        self._waiting_since = 0.0  # 0 while nothing waits
        self._was_full = False  # something waited throughout the last round
        self._strikes = 0
        self._backlog = False
        self._tested = False  # congestion has come while the window was in full use
        # Growth since the last cut.
        self._plateau = self._floor = 0.0  # the window before it, and after it
        self._step = 0.0  # in the next round, as a share
        self._age = self._reno = self._quiet = 0.0
        # Its trial.
        self._trial = self._trial_runs = 0  # rounds left, and losses so far
        self._on_trial = self._trial_full = False
        self._trial_delay = 0.0
        self._first_rate, self._first_delivered, self._first_lost = 0.0, 0.0, NEVER  # in a series of cuts

    def round(self) -> float:
        return self._trip.smoothed + LEAST_ROUND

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
        self._strikes, self._backlog, self._tested, self._step = 0, True, False, 0.125

    def end_backlog(self, saturated: bool) -> None:
        self._backlog = False
        if saturated and self.window:
            self._strikes = STRIKES

    def is_settled(self) -> bool:
        """False while a queue may be only the pace's own doing."""
        return not self.window or self._tested or self._strikes >= STRIKES

    # What the neighbour reports

    def note_lost(self, runs: int, datagrams: int, now: float) -> bool:
        """So many datagrams sent since the last cut are lost. Return whether a full queue did that."""
        meter, trip = self.meter, self._trip
        meter.round.runs += runs
        meter.round.lost += datagrams
        self._trial_runs += runs
        ours = (trip.lately - trip.base) * self.meter.best() > OWN_QUEUE
        # Where most rounds have losses, a loss is no news, and only a long queue counts.
        lengthy = trip.lately > 1.25 * trip.base + LEAST_ROUND / 2
        queued = ours and trip.is_queued() and (lengthy or not self.meter.is_lossy())
        if meter.is_heavy() or (queued and not self._trial):
            self._cut(queued, now)
            return queued and not self._backlog
        return False

    def review(self, lag: float, now: float) -> None:
        """After each report."""
        elapsed = now - self.meter.since
        if elapsed >= self.round() and (self.meter.round.arrived >= 4 or elapsed >= 4 * self.round()):
            self._end_round(elapsed, now)
        trip = self._trip
        limit = LEAST_FLIGHT + ASSUMED_RATE * trip.least
        limit += self.meter.best() * (2 * trip.base + 4 * ACK_DELAY + lag)
        if self.window:
            self.rate = self.window / self.round()
            late = 2 * ACK_DELAY + 4 * trip.jitter + 2 * lag
            limit = min(limit, 1.5 * self.window + self.rate * late + 4 * SEGMENT)
        self.flight_limit = int(limit)

    def _end_round(self, elapsed: float, now: float) -> None:
        self.spend(0, self._waiting_since > 0, now)
        meter, tally = self.meter, self.meter.round
        meter.end_round(self._waited > 0, self._trip.is_queued(), now)
        self._was_full = self._waited > 0.9 * elapsed
        if self._trial:
            self._trial -= 1
            if not self._trial and self._trip.lately > self._trial_delay:
                self._trip.rebase()
            usual = TRIAL_ROUNDS * tally.arrived * meter.chance()
            if not self._trial and self._trial_runs <= 1 + 2 * usual:
                self._confirm()
        self._quiet = 0.0 if self._trip.is_queued() else self._quiet + elapsed
        if self.window and (self._waited > elapsed / 4 or tally.bytes > 0.9 * self.rate * elapsed):
            self._needed_until = max(self._needed_until, now + (FORGET if self._plateau else elapsed))
            # The rate stays down through a trial, and on a tested path until the cut shows in reports.
            waits = self._trial > 0 and self._on_trial and self._trial_full
            if not waits and not (self._tested and self._trial >= TRIAL_ROUNDS - 1):
                self._grow(min(elapsed, 2 * self.round()), now)
        elif self.window and now > self._needed_until:
            self.window = self.rate = self._plateau = 0.0
            self._strikes, self._tested = 0, False
        self._waited = 0.0

    def _cut(self, queued: bool, now: float) -> None:
        meter, trip = self.meter, self._trip
        among, lost, _ = meter.lately()
        delivered = max(self.meter.best(), meter.round.bytes / max(now - self.meter.since, self.round()))
        carried = delivered * (max(trip.lately, trip.smoothed) + LEAST_ROUND)
        rate, share_lost = self.rate or delivered * (1 + lost / (among + 1)), lost / (among + lost)
        if queued or now > self.cut_at + 20 * self.round() or share_lost < 0.5 * self._first_lost:
            self._first_rate, self._first_lost = 0.0 if queued else rate, share_lost
            self._first_delivered = delivered
        elif self._was_full and rate <= 0.9 * self._first_rate and delivered <= 0.9 * self._first_delivered:
            # Slowing down has cost as much as it saved, so the loss was never our doing.
            meter.blame_chance()
            self._strikes, self._tested, self._on_trial, self._step = 0, False, False, 0.125
            self._resize(self._first_rate * self.round(), now)
            self._forget_losses(now)
            return
        else:
            self._first_rate = max(self._first_rate, rate if self._was_full else 0.0)
            self._first_delivered = max(self._first_delivered, delivered)
        self._on_trial, self._trial_full, self._trial_runs = self.window > 0, self._was_full, 0
        if queued:
            self._confirm()
        window = self.window or max(2 * carried, FIRST_WINDOW)
        if queued:  # just deep enough to empty the path's queue
            self._plateau = min(window, max(carried, window / 2))
            share = (trip.base + LEAST_ROUND) / (trip.lately + LEAST_ROUND)
            if delivered < 0.95 * self.meter.capacity and not self.meter.is_lossy():  # others have joined
                share, self.meter.capacity = min(share, SHARING_CUT), 0.97 * self.meter.capacity
            self._resize(self._plateau * min(max(share, DEEPEST_CUT), MILDEST_CUT), now)
        else:  # a repair stalls TCP, so what was delivered may say little; the share that was lost says more
            self._plateau = window * max(among / (among + lost), 0.5)
            # A few losses from a queue too short to show are no reason to fall far below what it carries.
            meter.capacity *= 0.99
            least = min(window, meter.capacity * self.round()) if share_lost < FEW_LOST else 0.0
            self._resize(max(self._plateau, least) * MILDEST_CUT, now)
        self._floor = self._reno = self.window
        self._age, self._quiet = 0.0, 0.0 if queued else QUIET - BRIEF_QUIET
        self._step = 0.125 if self._strikes < STRIKES else 0.0
        self._trial, self._trial_delay = TRIAL_ROUNDS, trip.lately - trip.noise() / 2
        self._forget_losses(now)

    def _confirm(self) -> None:
        """The last cut was for congestion indeed."""
        if self._on_trial:
            self._strikes += not self._backlog
            self._on_trial, self._tested = False, self._tested or self._trial_full

    def _forget_losses(self, now: float) -> None:
        self.meter.forget_losses()
        self.cut_at, self._needed_until = now, now + FORGET

    def _grow(self, elapsed: float, now: float) -> None:
        queued = self._trip.is_queued()
        window = self.window
        if self._strikes >= STRIKES:
            if queued and self.meter.usual > FAIR_SHARE * self.meter.capacity and not self.meter.is_lossy():
                # Growth would only lengthen the queue. And if others have joined, they need room in it.
                joined = self.meter.best() < 0.97 * self.meter.capacity
                self._floor = self._reno = window * (0.98 if joined else 1.0)
                self._age = 0.0
                self._resize(self._floor, now)
                return
            self._age += elapsed
            self._reno += SEGMENT * RENO
            curve = self._floor + CUBIC * SEGMENT * self._age**3
            window = min(max(window, max(curve, self._reno)), 1.5 * window)
            self._step = max(self._step, 1 / 128) if self._quiet > QUIET else 0.0
        self._resize(window * (1 + self._step), now)
        if not queued and (self.window > 1.25 * self._plateau or self._step < 0.125):
            self._step = min(2 * self._step, 1.0)

    def _resize(self, window: float, now: float) -> None:
        if not self.window:
            self._tokens, self._filled_at = 2 * SEGMENT, now
        self.window = min(max(window, LEAST_WINDOW), float(UNLIMITED))
        self.rate = self.window / self.round()
        self.flight_limit = max(self.flight_limit, int(self.window))
