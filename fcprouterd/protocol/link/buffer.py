"""The memory that one link's packets take, from the moment that it accepts them until it lets them go."""

from __future__ import annotations

from fcprouterd.protocol.link.flight import Flight
from fcprouterd.protocol.link.owner import Terms
from fcprouterd.protocol.link.parcel import PARCEL_OVERHEAD, Parcel
from fcprouterd.protocol.link.station import Station


class Buffer:
    def __init__(self, station: Station, terms: Terms, flight: Flight) -> None:
        self._station = station
        self._flight = flight
        self.terms = terms
        self.bytes = 0
        self.packets = 0

    def is_full(self) -> bool:
        return self.bytes > (self.terms.hold_bytes or self._station.share())

    def accept(self, parcel: Parcel, now: float) -> None:
        station = self._station
        rescued, receipt = station.rescued, station.receipt
        parcel.born, parcel.offered_at = now, now
        if rescued is not None:
            parcel.born, parcel.copy, receipt = rescued.born, rescued.copy, rescued.receipt
        if receipt is not None:
            parcel.receipt = receipt
            receipt.open += 1
        self.bytes += parcel.size + PARCEL_OVERHEAD
        station.held += parcel.size + PARCEL_OVERHEAD
        self.packets += parcel.count

    def release(self, parcel: Parcel) -> int:
        """Returns how many packets that was."""
        if parcel.gone:
            return 0
        parcel.gone = True
        parcel.settle()
        self.bytes -= parcel.size + PARCEL_OVERHEAD
        self._station.held -= parcel.size + PARCEL_OVERHEAD
        self.packets -= parcel.count
        return parcel.count

    def release_below(self, passed: int) -> None:
        held = self._flight.held
        while held and held[0].end <= passed and held[0].over:
            self._release_oldest()

    def expire(self, sent_before: float) -> None:
        """A neighbour that has a packet, and never says that it has passed it on, is believed at last."""
        held = self._flight.held
        while held and held[0].over and held[0].sent_at < sent_before:
            self._station.counts["hold_expired"] += self._release_oldest()

    def make_room(self, unarrived_too: bool) -> None:
        """What is let go was sent, and is lost only if the link or the neighbour then fails."""
        held = self._flight.held
        while self.is_full() and held and (unarrived_too or held[0].over):
            self._station.counts["hold_overflow"] += self._release_oldest()

    def _release_oldest(self) -> int:
        shipment = self._flight.held.popleft()
        self._flight.abandon(shipment)
        count = 0
        for parcel in shipment.parcels:
            count += self.release(parcel)
        return count
