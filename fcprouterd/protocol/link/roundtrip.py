"""A link's round trip, from hellos that echo each other's times, and what follows from it."""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.station import NEVER

ACK_DELAY: Final = 0.004
SLACK: Final = 0.004  # timers at both ends fire late
FIRST_GUESS: Final = 0.25
PEAK_HALF_LIFE: Final = 0.5
REORDERING_HALF_LIFE: Final = 5.0
LARGEST_STEP: Final = 0.2
BASE_WINDOW: Final = 30.0
LEAST_QUEUE: Final = 0.002


class RoundTrip:
    def __init__(self, now: float) -> None:
        self.known = False
        self.smoothed = 0.0
        self.jitter = 0.0  # between one sample and the next, so a queue that fills slowly is none
        self.timeout = FIRST_GUESS  # by when an acknowledgement is overdue
        self.least = 0.0  # ever
        self.base = 0.0  # the least lately: the path with no queue
        self.lately = 0.0  # one stall raises one sample, and a queue raises all, so the least of three
        self._variation = 0.0
        self._scatter = 0.0  # the jitter, less what a stall now and then adds to it
        self._peak = 0.0
        self._reordering = 0.0
        self._last = self._before_last = 0.0
        self._sampled_at = now
        self._next_base = NEVER
        self._base_until = now
        # Times in hellos are microseconds from `_origin`, and 0 means none.
        self._origin = now - 1
        self.stamped = 0  # our latest hello
        self.echoed = 0  # the latest of ours that the neighbour has heard
        self.heard = 0  # the neighbour's latest
        self._heard_at = now

    def stamp(self, now: float) -> int:
        self.stamped = max(self.stamped + 1, int((now - self._origin) * 1e6))
        return self.stamped

    def echo_delay(self, now: float) -> int:
        return int(min(now - self._heard_at, 4000.0) * 1e6)

    def echoed_at(self) -> float:
        """When the hello that the neighbour last heard was sent, rounded up."""
        return self._origin + (self.echoed + 1) / 1e6

    def hear(self, time: int, echo: int, echo_delay: int, now: float) -> bool:
        """Take a hello's times. Return whether it echoes a later hello than any before."""
        self.heard, self._heard_at = time, now
        if not self.echoed < echo <= self.stamped:
            return False
        self.echoed = echo
        self._sample(max(0.0, now - self._origin - (echo + echo_delay) / 1e6), now)
        return True

    def note_overtaken(self, age: float) -> None:
        """A datagram that later ones had overtaken was reported after all, at this age."""
        self._reordering = max(
            self._reordering, min(max(age - self.smoothed, 0.001), self.smoothed + LARGEST_STEP)
        )

    def loss_wait(self) -> float:
        """How old a missing datagram must be to count as lost."""
        return self.smoothed + 1.25 * self._reordering + self.jitter if self._reordering > 1e-4 else 0.0

    def noise(self) -> float:
        """A change of less than this says nothing about a queue."""
        return max(LEAST_QUEUE, self.base / 16) + min(
            max(3 * self._scatter, self._reordering), 8 * self.jitter
        )

    def _sample(self, rtt: float, now: float) -> None:
        """Smooth as TCP does (RFC 6298), and remember a recent stall for a little longer."""
        if self.known:
            rtt = min(rtt, 2 * self.timeout + LARGEST_STEP)  # a suspend says nothing of the link
            self._variation += (abs(rtt - self.smoothed) - self._variation) / 4
            self.smoothed += (rtt - self.smoothed) / 8
            step = abs(rtt - self._last)
            self.jitter += (step - self.jitter) / 16
            self._scatter += (min(step, 3 * self._scatter + LEAST_QUEUE / 2) - self._scatter) / 16
        else:
            self.known, self._variation = True, rtt / 2
            self.smoothed = self.least = self.base = self._last = self._before_last = rtt
        self._peak = max(rtt, self._peak * 0.5 ** ((now - self._sampled_at) / PEAK_HALF_LIFE))
        self._reordering *= 0.5 ** ((now - self._sampled_at) / REORDERING_HALF_LIFE)
        self.lately = min(rtt, min(self._last, self._before_last))
        self._before_last, self._last, self._sampled_at = self._last, rtt, now
        if now > self._base_until:
            self.base, self._next_base, self._base_until = self._next_base, NEVER, now + BASE_WINDOW
        self.least = min(self.least, rtt)
        self.base, self._next_base = min(self.base, rtt), min(self._next_base, rtt)
        self.timeout = max(self.smoothed + 4 * self._variation, self._peak) + ACK_DELAY + SLACK
