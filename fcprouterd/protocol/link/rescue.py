"""Handing a failed link's packets back to its owner, a slice in each round so that hellos still go.

A suspicion is only a guess, and its rescue is work that a router under load can ill afford. So guesses
have a budget, a share of what the link has carried. Without it the link waits for missed hellos.
"""

from __future__ import annotations

from collections import deque
from typing import Final

from fcprouterd.protocol.link.liveness import Liveness
from fcprouterd.protocol.link.owner import ANEW, FAILED, SUSPECTED, Owner
from fcprouterd.protocol.link.parcel import Parcel
from fcprouterd.protocol.link.sender import Sender
from fcprouterd.protocol.link.station import NEVER, Station

SLICE: Final = 256
SMALL_BACKLOG: Final = 16 << 10  # bytes, which any link's queue takes at once
BUDGET_SHARE: Final = 0.2
BUDGET_RATE: Final = 200.0  # packets a second, besides
MOST_BUDGET: Final = 4096.0


class Rescue:
    def __init__(
        self, station: Station, owner: Owner, sender: Sender, liveness: Liveness, now: float
    ) -> None:
        self._station = station
        self._owner = owner
        self._sender = sender
        self._liveness = liveness
        self._loose: deque[Parcel] = deque()  # withdrawn from the sender, so they must go somewhere
        self._asking: deque[Parcel] = deque()
        self._overdue_before = -NEVER
        self._rate = 0.0
        self._budget = MOST_BUDGET
        self._earned_through = 0
        self._earned_at = now

    def is_busy(self) -> bool:
        return bool(self._loose) or bool(self._asking)

    def parcels(self) -> list[Parcel]:
        """All that has not left the link's care, and has not arrived."""
        return [*self._loose, *self._sender.parcels(True, False)]

    def can_afford(self, now: float) -> bool:
        carried = self._sender.packets
        earned = (carried - self._earned_through) * BUDGET_SHARE + (now - self._earned_at) * BUDGET_RATE
        self._budget = min(self._budget + earned, MOST_BUDGET)
        self._earned_through, self._earned_at = carried, now
        return self._budget > 0

    def start(self, in_flight: bool, arrived: bool, now: float) -> None:
        """Ask about the queue, and as told about what is in flight and what the neighbour already has."""
        if in_flight or not self._asking:
            self._asking = deque(self._sender.parcels(in_flight, arrived))
            self._measure(self._asking, now)

    def give_up(self, offered_before: float, now: float) -> None:
        """These have waited long enough for a silent link."""
        self._overdue_before = offered_before
        if not self._asking:
            self.start(True, True, now)

    def start_anew(self, larger_than: int, now: float) -> None:
        self._loose.extend(self._sender.withdraw(larger_than))
        if not larger_than:
            self._asking.clear()
        self._measure(self._loose, now)

    def step(self, most: int, now: float) -> None:
        station, liveness = self._station, self._liveness
        station.rescued_rate = self._rate
        try:
            while most and self.is_busy():
                most -= 1
                why = ANEW if self._loose else SUSPECTED
                parcel = (self._loose or self._asking).popleft()
                if parcel.gone:
                    continue
                if liveness.is_dead() or (not liveness.working and parcel.offered_at < self._overdue_before):
                    why = max(why, FAILED)
                station.rescued = parcel
                if self._owner.take_back(parcel, why, now):
                    self._budget -= liveness.working
                    self._sender.buffer.release(parcel)
        finally:
            station.rescued = None
        if not self.is_busy():
            self._sender.purge()

    def _measure(self, parcels: deque[Parcel], now: float) -> None:
        size, since = 0, now
        for parcel in parcels:
            size, since = size + parcel.size, min(since, parcel.born)
        offered = size / max(now - since, self._sender.pace.round())
        self._rate = max(self._sender.pace.meter.best(), offered) if size > SMALL_BACKLOG else 0.0
