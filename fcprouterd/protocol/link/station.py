"""What the links of one router share: the outbox, the timer, memory, and how far behind the router is."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from fcprouterd.protocol.counters import Counters
from fcprouterd.protocol.link.parcel import Parcel, Receipt
from fcprouterd.protocol.outputs import Output, Send
from fcprouterd.protocol.secrets import Secrets

NEVER: Final = 1e300
POOL: Final = 128 << 20  # bytes, for all the links whose buffers size themselves
LEAST_SHARE: Final = 1 << 20
STALL: Final = 0.005  # a wake-up this late means that the router itself was not running
LONGEST_REPRIEVE: Final = 0.05
LONGEST_LAG: Final = 0.25
LAG_HALF_LIFE: Final = 1.0


class Station:
    def __init__(
        self, counters: Counters, random_bytes: Callable[[int], bytes], phase: float, now: float
    ) -> None:
        self.counts = counters.counts
        self.drops = counters.drops
        self.random_bytes = random_bytes
        self.secrets = Secrets(random_bytes)
        self.outbox: list[Output] = []
        self.wake_at = NEVER
        self.alarm = NEVER  # when the router itself wants waking
        self.leaving = self.returning = False
        # All links send their hellos in one wake-up, and routers that start together do not.
        self.phase = phase
        self.busy: list[bytes] = []  # the links that may have something to send
        self.held = 0  # bytes
        self.lag = 0.0  # the worst that a recent wake-up was late
        self.lateness = 0.0  # and how late they usually are
        self.blame_from = now
        self.paced_at = -NEVER  # while a link is pacing, a millisecond is too coarse for the timer
        self._woke_at = now
        # What the packets that are now being given to links stem from.
        self.receipt: Receipt | None = None
        self.backlog = 0  # as in the hellos of the link that they came by
        self.rescued: Parcel | None = None
        self.rescued_rate = 0.0  # bytes a second; 0 if they are too few to need pacing

    def send(self, link: bytes, data: bytes, segment: int, tos: int) -> None:
        self.outbox.append(tuple.__new__(Send, (link, data, segment, tos)))

    def wake_by(self, when: float) -> None:
        if when < self.wake_at:
            self.wake_at = when

    def woke(self, now: float) -> None:
        late = min(max(now - self.wake_at, 0.0), LONGEST_LAG)
        # Neighbours on the same host stall too. One reprieve must run out before the next is given.
        if late > STALL and self.wake_at > self.blame_from:
            self.blame_from = now + min(late, LONGEST_REPRIEVE)
        self.lag = max(late, self.lag * 0.5 ** ((now - self._woke_at) / LAG_HALF_LIFE))
        self.lateness += (late - self.lateness) / 32
        self._woke_at, self.wake_at = now, NEVER

    def share(self) -> int:
        """What one link may hold: as much as is still free, so a lone busy link gets half the pool."""
        return max(POOL - self.held, LEAST_SHARE)
