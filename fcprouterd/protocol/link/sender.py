"""The sending half of a link: from the queue onto the wire, at the link's pace, and again if lost.

Packets are offered one by one and sent at `flush`, so small ones that came together share a datagram.
Gaps are filled before anything new is sent, and a shipment that is begun is finished: congestion drops
whole packets, in the queue.
"""

from __future__ import annotations

from collections import deque
from typing import Final

from fcprouterd.protocol.link.buffer import Buffer
from fcprouterd.protocol.link.datagram import BUNDLE, ORDERED, OVERHEAD
from fcprouterd.protocol.link.flight import Flight, Shipment
from fcprouterd.protocol.link.owner import Owner, Terms
from fcprouterd.protocol.link.pace import LEAST_ROUND, UNLIMITED, Pace
from fcprouterd.protocol.link.parcel import Parcel
from fcprouterd.protocol.link.queue import INTERVAL, TARGET, Queue
from fcprouterd.protocol.link.roundtrip import RoundTrip
from fcprouterd.protocol.link.session import Session
from fcprouterd.protocol.link.size import SMALLEST, Size
from fcprouterd.protocol.link.station import NEVER, Station

MAX_RESENDS: Final = 20
MAX_ORDERED_FLOWS: Final = 16_384
LONG_RUN: Final = 8  # datagrams lost in a row, which are not to be sent again all at once
OUTAGE: Final = 0.02  # seconds of sending of which nothing arrived
RUN_SECONDS: Final = 0.004  # the longest that a run should keep a paced link to itself
ROUNDS_IN_PERIOD: Final = 4
BACKLOG_HOPS: Final = (
    12  # a slower link further on gets the same backlog; counting down keeps it from circling
)


class Sender:
    def __init__(
        self,
        station: Station,
        tag: bytes,
        terms: Terms,
        owner: Owner,
        trip: RoundTrip,
        size: Size,
        now: float,
    ) -> None:
        self._station = station
        self._tag = tag
        self._owner = owner
        self._trip = trip
        self._size = size
        self.pace = Pace(trip, now)
        self.flight = Flight(self.pace.meter, trip)
        self.buffer = Buffer(station, terms, self.flight)
        self.queue = Queue(self._signal)
        self.extended = False  # the neighbour takes bundles and keeps order
        self.listed = False  # in `station.busy`
        self.backlog = 0  # what hellos say of it
        self.next = 0  # sequence number
        self.packets = self.datagrams = self.resent = 0
        self._upcoming: Parcel | None = None  # it did not fit the last bundle
        self._begun: Shipment | None = None
        self._cursor = 0  # its next piece
        self._repairs: deque[Shipment] = deque()
        self._latest: dict[int, int] = {}  # the last shipment of each flow that stays in order
        self._run_end = self._run_length = self._run_bytes = 0  # of the latest run of losses
        self._run_since = 0.0
        self._backlog_at = -NEVER

    # Taking packets

    def refuses(self, lane: int, now: float) -> bool:
        if not self.queue.bytes:
            return False
        if self.buffer.is_full():
            self.buffer.make_room(False)
        return self.queue.refuses(lane, self.buffer.is_full(), now)

    def offer(self, parcel: Parcel, now: float) -> None:
        station, buffer = self._station, self.buffer
        if station.rescued is not None and self._backlog_at != now:
            self.expect_backlog(station.rescued_rate, BACKLOG_HOPS, now)
        elif station.backlog and now > self._backlog_at + INTERVAL:
            self.expect_backlog(0.0, station.backlog - 1, now)
        if self.refuses(parcel.lane, now):
            if station.rescued is None or not station.rescued.copy:
                station.drops["congestion"] += parcel.count
            return
        buffer.accept(parcel, now)
        self.queue.push(parcel)
        self.hurry()

    def hurry(self) -> None:
        if not self.listed:
            self.listed = True
            self._station.busy.append(self._tag)

    def expect_backlog(self, rate: float, hops: int, now: float) -> None:
        self._backlog_at, self.backlog = now, hops
        self.pace.expect_backlog(rate, now)
        self.queue.forgive()

    def longest_run(self) -> int:
        """Bytes."""
        return int(self.pace.rate * RUN_SECONDS) if self.pace.window else UNLIMITED

    # Sending

    def floor(self) -> int:
        oldest = self.flight.oldest()
        return self.sent() if oldest is None else oldest.first

    def sent(self) -> int:
        return self.next if self._begun is None else self._begun.first + self._cursor

    def is_waiting(self) -> bool:
        return (
            self.queue.bytes > 0
            or self._upcoming is not None
            or self._begun is not None
            or bool(self._repairs)
        )

    def flush(self, session: Session | None, ack: int, working: bool, now: float) -> float:
        """Send what may be sent. Return when to do so again, if no report comes first."""
        pace, queue = self.pace, self.queue
        left = allowed = 0 if session is None else pace.allowance(self._station.lateness, now)
        while session is not None and left > 0:
            if self._repairs:
                left -= self._repair(session, now)
            elif self._begun is not None or (self.flight.bytes < pace.flight_limit and self._begin(ack, now)):
                left -= self._go_on(session, left, now)
            else:
                break
        waiting = self.is_waiting()
        due = pace.spend(allowed - left, waiting and working, now)
        queue.wait(ROUNDS_IN_PERIOD * self._round(), working and pace.is_settled(), now)
        if queue.strict or not waiting:
            self.backlog = 0
        if self.buffer.is_full():
            self.buffer.make_room(not waiting)
        if not waiting or left > 0 or session is None:
            return NEVER
        self._station.paced_at = now
        return due

    def _round(self) -> float:
        """Unpaced, a queue on the way is a neighbour that is behind, and no reason to be more patient."""
        return self.pace.round() if self.pace.window else self._trip.base + LEAST_ROUND

    def _take(self, now: float) -> Parcel | None:
        parcel, self._upcoming = self._upcoming, None
        return self.queue.pop(now) if parcel is None or parcel.gone else parcel

    def _begin(self, ack: int, now: float) -> bool:
        parcel = self._take(now)
        if parcel is None:
            return False
        parcels, room = [parcel], self._size.size - OVERHEAD
        space = room - 2 - parcel.size
        while self.extended and space > 0 and not parcel.lane & 1:
            other = self._take(now)
            if other is None:
                break
            space -= 2 + other.size
            if space < 0 or other.lane & 1 or other.tos != parcel.tos or other.held != parcel.held:
                self._upcoming = other
                break
            parcels.append(other)
        if len(parcels) > 1:
            parts: list[bytes] = []
            for each in parcels:
                parts += (each.size.to_bytes(2, "big"), each.header, each.payload)
            shipment = Shipment(parcels, b"", b"".join(parts), room, self.next)
            shipment.word = BUNDLE | ack
        else:
            shipment = Shipment(parcels, parcel.header, parcel.payload, room, self.next)
            shipment.word = ack
        holds = parcel.held and self.buffer.terms.hold
        if holds and self.extended and parcel.lane & 1:
            before = self._latest.get(parcel.lane)
            if before is not None:
                shipment.word = ORDERED | before
            elif len(self._latest) >= MAX_ORDERED_FLOWS:
                self._latest.clear()
            self._latest[parcel.lane] = self.next
        for each in parcels:
            self.packets += each.count
            if not holds:
                self.buffer.release(each)
        if holds:
            self.flight.add(shipment)
        self.next, self._begun, self._cursor = shipment.end, shipment, 0
        return True

    def _go_on(self, session: Session, allowed: int, now: float) -> int:
        shipment, start = self._begun, self._cursor
        assert shipment is not None
        stop = self._cursor = min(shipment.pieces, start + max(1, allowed // (shipment.room + OVERHEAD)))
        if stop == shipment.pieces:
            shipment.first_sent_at, shipment.sent_at, self._begun = now, now, None
        return self._seal(session, shipment, start, stop)

    def _repair(self, session: Session, now: float) -> int:
        shipment = self._repairs[0]
        owed, size = shipment.owed, 0
        if owed and not shipment.over:
            number = owed.pop(0)
            size = self._seal(session, shipment, number, number + 1)
            shipment.sent_at = now
            self.resent += 1
            self._station.counts["resent"] += 1
        if not owed or shipment.over:
            self._repairs.popleft()
        return size

    def _seal(self, session: Session, shipment: Shipment, start: int, stop: int) -> int:
        room = shipment.room
        data = session.seal_pieces(
            shipment.header, shipment.payload, room, shipment.first, shipment.word, start, stop
        )
        self._station.send(self._tag, data, room + OVERHEAD if stop - start > 1 else 0, shipment.tos)
        self.datagrams += stop - start
        return len(data)

    def _signal(self, parcel: Parcel) -> bool:
        if self._owner.mark(parcel):
            self._station.counts["ecn_marked"] += parcel.count
            return True
        self._station.drops["congestion"] += self.buffer.release(parcel)
        return False

    # Losses

    def judge(self, now: float) -> bool:
        """Have what is lost sent again. Return whether that shows an outage."""
        pace = self.pace
        lost = self.flight.find_lost(now)
        runs, datagrams, outage = 0, 0, False
        for shipment in lost:
            missing = shipment.missing
            assert missing is not None
            if not shipment.resends:
                fresh = shipment.sent_at > pace.meter.cut_at
                datagrams += fresh * len(missing)
                for number in missing:
                    if shipment.first + number != self._run_end:
                        self._run_length, self._run_bytes, self._run_since = 0, 0, shipment.sent_at
                        runs += fresh
                    self._run_end = shipment.first + number + 1
                    self._run_length += 1
                    self._run_bytes += shipment.size // shipment.pieces
                # Time alone would not do: repairs that did arrive, or a stall, may have taken most of it.
                lasted = min(shipment.sent_at - self._run_since, self._run_bytes / (pace.meter.best() + 1))
                if self._run_length >= LONG_RUN and lasted >= OUTAGE:
                    outage, self._run_since = not pace.is_queued(), NEVER
            elif shipment.resends > 1 and shipment.size > SMALLEST:
                self._size.doubt(now)
            shipment.resends += 1
            if shipment.resends <= MAX_RESENDS:
                shipment.owed = missing.copy()
                self._repairs.append(shipment)
                continue
            self.flight.abandon(shipment)
            for parcel in shipment.parcels:
                self._station.drops["resend_limit"] += self.buffer.release(parcel)
        if datagrams and pace.note_lost(runs, datagrams, self.flight.bytes, now) and not self.backlog:
            self.queue.alert(now)
        if outage or (lost and self._run_length >= LONG_RUN and not pace.window):
            self.expect_backlog(0.0 if pace.window else self.speed(now), BACKLOG_HOPS, now)
        if lost:
            self.hurry()
        return outage

    def review(self, lag: float, now: float) -> None:
        """After each hello."""
        self.pace.review(lag, now)
        # Each repair stalls a TCP flow for a round trip, and its sender then catches up in one burst.
        stall = self._trip.smoothed if self.pace.meter.is_lossy() else 0.0
        self.queue.target = TARGET + 2 * self._station.lateness + stall
        self.queue.interval = max(INTERVAL, 2 * self._round()) + 2 * stall
        if self.is_waiting():
            self.hurry()

    def speed(self, now: float) -> float:
        """Bytes a second that this link was sending, whether or not they arrived."""
        oldest = self.flight.oldest()
        since = now if oldest is None else min(oldest.sent_at, now)
        return max(self.pace.meter.best(), self.flight.bytes / max(now - since, self.pace.round()))

    # Taking packets back

    def parcels(self, in_flight: bool, arrived: bool) -> list[Parcel]:
        """Oldest first within each flow."""
        found: list[Parcel] = []
        for shipment in self.flight.held if in_flight else ():
            if arrived or not shipment.over:
                found += shipment.parcels
        if self._upcoming is not None:
            found.append(self._upcoming)
        return [parcel for parcel in found if not parcel.gone] + self.queue.parcels()

    def purge(self) -> None:
        self.flight.purge()
        self.queue.purge()

    def withdraw(self, larger_than: int) -> list[Parcel]:
        """Take back what was sent in larger pieces and has not arrived; with 0, all that the link has."""
        found: list[Parcel] = []
        for shipment in self.flight.held:
            largest = min(shipment.room + OVERHEAD, shipment.size)
            if not larger_than or (largest > larger_than and not shipment.over):
                found += shipment.parcels
                shipment.parcels = []
        self.flight.purge()
        if self._begun is not None and self._begun.over:
            self._begun = None
        if not larger_than:
            found += self.parcels(False, False)
            self.queue.drain()
            self._upcoming, self._latest = None, {}
        return [parcel for parcel in found if not parcel.gone]

    def tidy(self, now: float) -> None:
        self.queue.tidy(now)
        if self._latest and not self.flight.held:
            self._latest = {}
