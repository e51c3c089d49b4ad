"""Whether a link may be used.

The state is the first row of STATES whose fact holds. Forwarding sees only its condition:

* UP: use it.
* SUSPECT: it probably works. Steer round it, but try it when nothing else reaches the destination.
* SILENT: it probably does not. Try it only when the suspect links do not reach either: the neighbour
  may be stalled, the link repaired an instant ago, or its first handshake still under way.
* DOWN: nothing can be sent.

A link that keeps failing is held down when it returns, for a time that doubles with each failure.
`watch` is what notices the facts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

UP: Final = 0
SUSPECT: Final = 1
DOWN: Final = 2
SILENT: Final = 3

PATIENCE: Final = 1.0  # how long a link may be silent before packets with no other path stop waiting for it
YOUTH: Final = 2.5  # the same for a link that has just been made
RESTART: Final = 8.0  # and for a neighbour that said it would be back
FLAP_HALF_LIFE: Final = 10.0
FREE_FLAPS: Final = 2.0
FIRST_HOLD_DOWN: Final = 0.25
LONGEST_HOLD_DOWN: Final = 5.0


class Liveness:
    def __init__(self, young: bool, now: float) -> None:
        self.carrier = True
        self.keyed = False  # a session is current, and has carried a hello
        self.young = young
        self.new = True  # it has not worked yet under these keys
        self.hears = False
        self.is_heard = False
        self.given_up = False  # set only by a router that does not hold packets, and so cannot wait
        self.leaving = self.returning = False
        self.suspicion = ""
        self.held_down = False
        self.held_until = now
        self.working = False
        self.down_since = now
        self._flaps = 0.0
        self._flapped_at = now
        self.state, self.reason, self.condition = "down", "no handshake", SILENT if young else DOWN

    def is_dead(self) -> bool:
        return self.condition == DOWN

    def settle(self, now: float) -> bool:
        """Bring the state in line with the facts. Return whether it changed."""
        working = self.carrier and self.keyed and self.hears and self.is_heard
        if working and not self.working:
            self.given_up = self.new = self.young = False
            self.hold_down(now)
        elif self.working and not working:
            self.down_since = now
            self.flap(now)
        self.working = working
        self.new = self.new or not self.keyed
        self.held_down = now < self.held_until
        before = self.state, self.reason, self.condition
        for holds, state, reason, condition in STATES:
            if holds(self):
                self.state, self.reason, self.condition = state, reason or self.suspicion, condition
                break
        return (self.state, self.reason, self.condition) != before

    def flap(self, now: float) -> None:
        self._flaps, self._flapped_at = self._flaps_at(now) + 1, now

    def hold_down(self, now: float) -> None:
        excess = self._flaps_at(now) - FREE_FLAPS
        if excess > 0:
            self.held_until = now + min(FIRST_HOLD_DOWN * 2.0 ** min(excess, 8.0), LONGEST_HOLD_DOWN)

    def _flaps_at(self, now: float) -> float:
        return float(self._flaps * 0.5 ** ((now - self._flapped_at) / FLAP_HALF_LIFE))


STATES: Final[tuple[tuple[Callable[[Liveness], bool], str, str, int], ...]] = (
    (lambda link: not link.carrier, "down", "no carrier", DOWN),
    (lambda link: not link.keyed and link.young, "down", "no handshake", SILENT),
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
