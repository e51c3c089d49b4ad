"""What a link has sent and still holds.

    sent --all its pieces are reported--> arrived --the neighbour has passed it on--> let go
    sent --a report shows a gap that is no mere overtaking--> lost --resent--> sent

A link is blamed only for what has not arrived. A packet is let go only once the router after the
neighbour has it too, or it has left the network. So two routers hold it at all times.
"""

from __future__ import annotations

from collections import deque
from typing import Final

from fcprouterd.protocol.link.datagram import OVERHEAD
from fcprouterd.protocol.link.meter import Meter
from fcprouterd.protocol.link.parcel import Parcel
from fcprouterd.protocol.link.roundtrip import RoundTrip
from fcprouterd.protocol.link.station import NEVER

PROMPT_RESENDS: Final = 3  # later ones wait longer each time


class Shipment:
    """One packet, or a bundle of small ones, in pieces with consecutive sequence numbers."""

    __slots__ = (
        *("parcels", "header", "payload", "room", "first", "pieces", "end", "word", "tos", "size"),
        *("flying", "got", "missing", "owed", "first_sent_at", "sent_at", "resends", "over"),
    )

    def __init__(self, parcels: list[Parcel], header: bytes, payload: bytes, room: int, first: int) -> None:
        self.parcels = parcels
        self.header = header
        self.payload = payload
        self.room = room  # bytes in a piece
        self.first = first
        self.pieces = (len(header) + len(payload) + room - 1) // room
        self.end = first + self.pieces
        self.word = 0
        self.tos = parcels[0].tos
        self.size = self.flying = len(header) + len(payload) + self.pieces * OVERHEAD
        self.got = 0  # pieces
        self.missing: list[int] | None = None  # their numbers, by the latest report
        self.owed: list[int] | None = None  # those still to be sent again
        self.sent_at = self.first_sent_at = NEVER
        self.resends = 0
        self.over = False  # it has arrived, or never will

    def is_wanted(self) -> bool:
        return any(not parcel.gone for parcel in self.parcels)


class Flight:
    def __init__(self, meter: Meter, trip: RoundTrip) -> None:
        self._trip = trip
        self._meter = meter
        self.held: deque[Shipment] = deque()
        self.bytes = 0  # that have not arrived
        self.judge_at = NEVER
        self._unreported: deque[Shipment] = deque()
        self._gapped: list[Shipment] = []
        self._proof = 0.0  # something that was sent this late has arrived

    def add(self, shipment: Shipment) -> None:
        self.held.append(shipment)
        self._unreported.append(shipment)
        self.bytes += shipment.size

    def oldest(self) -> Shipment | None:
        """Of those that have not arrived."""
        for shipment in self._gapped:
            if not shipment.over:
                return shipment
        unreported = self._unreported
        while unreported and unreported[0].over:
            unreported.popleft()
        return unreported[0] if unreported else None

    def acknowledge(self, ack: int) -> bool:
        """All below `ack` has arrived. Return whether that is news."""
        before, unreported = self.bytes, self._unreported
        while unreported and unreported[0].end <= ack:
            shipment = unreported.popleft()
            self._reach(shipment, shipment.pieces)
        return self.bytes != before

    def take_report(self, horizon: int, gaps: tuple[int, ...], now: float) -> None:
        """Below `horizon`, all has arrived but the gaps."""
        self._proof = max(self._proof, self._trip.echoed_at())
        if not gaps and not self._gapped:
            self.acknowledge(horizon)
            return
        shipments, unreported = self._gapped, self._unreported
        while unreported and unreported[0].first < horizon:
            shipments.append(unreported.popleft())
        at, edges = 0, len(gaps)
        for shipment in shipments:
            first, end = shipment.first, min(shipment.end, horizon)
            if first >= end:
                break
            while at < edges and gaps[at + 1] <= first:
                at += 2
            missing: list[int] = []
            gap = at
            while gap < edges and gaps[gap] < end:
                missing.extend(range(max(gaps[gap], first) - first, min(gaps[gap + 1], end) - first))
                gap += 2
            if shipment.missing and first + shipment.missing[-1] >= end:
                break  # a short report, which says less than an earlier one did
            if shipment.missing and not missing and not shipment.over:
                self._note_overtaken(shipment, now)
            shipment.missing = missing
            self._reach(shipment, end - first - len(missing))
        self._gapped = [shipment for shipment in shipments if not shipment.over]

    def find_lost(self, now: float) -> list[Shipment]:
        """Gaps too old for overtaking. A resend is lost only once something sent after it has arrived."""
        lost, wait, timeout = [], self._trip.loss_wait(), self._trip.timeout
        self.judge_at = NEVER
        for shipment in self._gapped:
            if shipment.over or shipment.owed or not shipment.missing:
                continue
            if shipment.resends and self._proof <= shipment.sent_at:
                continue
            due = shipment.sent_at + wait + timeout * max(0, shipment.resends - PROMPT_RESENDS)
            if due <= now:
                lost.append(shipment)
            else:
                self.judge_at = min(self.judge_at, due)
        return lost

    def abandon(self, shipment: Shipment) -> None:
        if not shipment.over:
            self.bytes -= shipment.flying
            shipment.over = True

    def purge(self) -> None:
        """Forget the shipments of which every packet is gone."""
        kept: deque[Shipment] = deque()
        for shipment in self.held:
            if shipment.is_wanted():
                kept.append(shipment)
            else:
                self.abandon(shipment)
        self.held = kept
        self._gapped = [shipment for shipment in self._gapped if not shipment.over]
        self._unreported = deque([shipment for shipment in self._unreported if not shipment.over])

    def _note_overtaken(self, shipment: Shipment, now: float) -> None:
        """A gap has closed. Unless a resend can have done that, the path reorders."""
        if not shipment.resends or (shipment.resends == 1 and now - shipment.sent_at < self._trip.base):
            self._trip.note_overtaken(now - shipment.first_sent_at)

    def _reach(self, shipment: Shipment, got: int) -> None:
        if shipment.over or got <= shipment.got:
            return
        flying = shipment.size * (shipment.pieces - got) // shipment.pieces
        sent_at = 0.0 if shipment.resends else shipment.sent_at
        self._meter.note_arrived(shipment.flying - flying, got - shipment.got, sent_at)
        self.bytes -= shipment.flying - flying
        shipment.flying, shipment.got = flying, got
        if not flying:
            shipment.over = True
            if not shipment.resends and self._proof < shipment.sent_at < NEVER:
                self._proof = shipment.sent_at
            for parcel in shipment.parcels:
                parcel.arrived = parcel.copy = True
                parcel.settle()
