"""A planned stop, in three steps that each wait for the neighbours that can be reached.

1. Tell them, and go on forwarding until they have heard.
2. Hand on what came before that. What comes later had no other way, and stays with its sender.
3. Tell them that it was passed on, or they would send it to this router's successor again.
"""

from __future__ import annotations

from fcprouterd.protocol.context import Context
from fcprouterd.protocol.link.link import Link

LONGEST = 2.0  # and four round trips
POLL = 0.005


class Departure:
    def __init__(self, context: Context, links: list[Link], now: float) -> None:
        context.station.leaving = True
        context.wake_by(now + POLL)
        self._context = context
        self._links = links
        self._deadline = now + LONGEST + 4 * max((link.trip.smoothed for link in links), default=0.0)
        self._announce(now)
        self._heard_at: float | None = None
        self._handed_on = self._over = False

    def wake(self, now: float) -> None:
        self._context.wake_by(now + POLL)
        if any(link.liveness.working and not link.has_heard(said) for link, said in self._said.items()):
            return
        self._over = self._handed_on
        before = self._heard_at = self._heard_at or now
        if not self._handed_on and not any(
            parcel.born <= before and not parcel.arrived
            for link in self._links
            for parcel in link.rescue.parcels()
        ):
            self._handed_on = True
            self._announce(now)

    def is_over(self, now: float) -> bool:
        return self._over or now >= self._deadline

    def _announce(self, now: float) -> None:
        self._said = {link: link.announce(now) for link in self._links}
