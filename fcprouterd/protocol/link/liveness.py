"""Whether a link may be used.

The state is the first row of STATES whose fact holds. Forwarding sees only its condition:

* UP: use it.
* SUSPECT: it probably works. Steer round it, but try it when nothing else reaches the destination.
* SILENT: it probably does not. Try it only when the suspect links do not reach either: the neighbour
  may be stalled, or the link repaired an instant ago.
* DOWN: nothing can be sent.

A link that keeps failing is held down when it returns, for a time that doubles with each failure.
"""

from __future__ import annotations

from collections.abc import Callable

from fcprouterd.protocol.wire.packet import LAST_RESORT, RETRY

UP, SUSPECT, DOWN, SILENT = range(4)

FLAP_HALF_LIFE = 10.0
FREE_FLAPS = 2.0
FIRST_HOLD_DOWN = 0.25
LONGEST_HOLD_DOWN = 5.0


def admits(condition: int, flags: int) -> bool:
    """Whether a packet with these flags may take a link in this condition."""
    if condition == SUSPECT:
        return bool(flags & RETRY)
    return condition == UP or (condition == SILENT and bool(flags & LAST_RESORT))


class Liveness:
    def __init__(self, now: float) -> None:
        self.carrier = True
        self.keyed = False  # a session is current, and has carried a hello
        self.new = True  # it has not worked yet under these keys
        self.hears = False
        self.is_heard = False
        self.given_up = False  # set only by a router that does not hold packets, and so cannot wait
        self.leaving = False
        self.suspicion = ""
        self.held_down = False
        self.held_until = now
        self.down_since: float | None = now
        self._flaps = 0.0
        self._flapped_at = now
        self.state, self.reason, self.condition = "down", "no handshake", DOWN

    def settle(self, now: float) -> bool:
        """Bring the state in line with the facts. Return whether it changed."""
        working = self.carrier and self.keyed and self.hears and self.is_heard
        if working and self.down_since is not None:
            self.down_since = None
            self.given_up = self.new = False
            if (excess := self._flaps_at(now) - FREE_FLAPS) > 0:
                self.held_until = now + min(FIRST_HOLD_DOWN * 2 ** min(excess, 8), LONGEST_HOLD_DOWN)
        elif not working and self.down_since is None:
            self.down_since = now
            self._flaps, self._flapped_at = self._flaps_at(now) + 1, now
        self.new |= not self.keyed
        self.held_down = now < self.held_until
        before = self.state, self.reason
        self.state, reason, self.condition = next(row[1:] for row in STATES if row[0](self))
        self.reason = reason or self.suspicion
        return (self.state, self.reason) != before

    def _flaps_at(self, now: float) -> float:
        return float(self._flaps * 0.5 ** ((now - self._flapped_at) / FLAP_HALF_LIFE))


STATES: tuple[tuple[Callable[[Liveness], bool], str, str, int], ...] = (
    (lambda link: not link.carrier, "down", "no carrier", DOWN),
    (lambda link: not link.keyed, "down", "no handshake", DOWN),
    (lambda link: link.given_up and not link.hears, "down", "silent", DOWN),
    (lambda link: link.given_up, "down", "one-way", DOWN),
    (lambda link: link.new, "down", "no handshake", SILENT),
    (lambda link: not link.hears, "down", "silent", SILENT),
    (lambda link: not link.is_heard, "down", "one-way", SILENT),
    (lambda link: link.leaving, "leaving", "the neighbour is stopping", SUSPECT),
    (lambda link: bool(link.suspicion), "suspect", "", SUSPECT),
    (lambda link: link.held_down, "held-down", "flapping", SUSPECT),
    (lambda link: True, "up", "", UP),
)
