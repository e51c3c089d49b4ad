"""The receiving half of a link. It joins pieces, and keeps apart what has arrived and what was passed on."""

from __future__ import annotations

from heapq import heappop, heappush
from typing import Final

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.link.datagram import BUNDLE, FORM, MAX_REPORTED, MAX_SEQUENCE, ORDERED
from fcprouterd.protocol.link.order import Order, Waiter
from fcprouterd.protocol.link.owner import Owner
from fcprouterd.protocol.link.parcel import Receipt
from fcprouterd.protocol.link.station import NEVER, Station
from fcprouterd.protocol.ranges import Ranges

MAX_ARRIVED_RANGES: Final = 4096
MAX_PARTIALS: Final = 1024
MAX_PARTIAL_BYTES: Final = 8 << 20
PARTIAL_GRACE: Final = 0.5
MAX_RECEIPTS: Final = 1 << 17


class Partial:
    def __init__(self, pieces: int, now: float) -> None:
        self.pieces: list[bytes | None] = [None] * pieces
        self.missing = pieces
        self.bytes = 0
        self.started = now
        self.marked = False


class Receiver:
    def __init__(self, station: Station, owner: Owner) -> None:
        self._station = station
        self._owner = owner
        self.ack = 0  # all below has arrived, or was given up by the sender
        self.sender_holds = True
        self.sender_backlog = 0
        self._ahead = Ranges(MAX_ARRIVED_RANGES)
        self._gaps = False
        self._skipped_to = 0
        self._sent = 0
        self._partials: dict[int, Partial] = {}
        self._partial_bytes = 0
        self._order = Order()
        self._receipts: dict[int, Receipt] = {}  # by first sequence number
        self._receipt_heap: list[int] = []

    def receive(
        self,
        number: int,
        pieces: int,
        sequence: int,
        word: int,
        data: bytes,
        size: int,
        marked: bool,
        now: float,
    ) -> None:
        """Take one piece, or several of `size` bytes that follow each other."""
        taken = (len(data) + size - 1) // size if data else 0
        if not taken or number + taken > pieces or sequence > MAX_SEQUENCE or sequence < number:
            raise Drop("malformed_packet")
        if sequence == self.ack and not self._gaps:
            self.ack += taken
        elif taken > 1:
            for step in range(taken):
                piece = data[step * size : (step + 1) * size]
                self.receive(number + step, pieces, sequence + step, word, piece, size, marked, now)
            return
        elif not self._is_new(sequence):
            self._station.drops["duplicate"] += 1
            return
        first = sequence - number
        if taken < pieces:
            partial = self._join(first, number, pieces, taken, data, marked, now)
            if partial is None:
                return
            data, marked = b"".join([part for part in partial.pieces if part]), partial.marked

        receipt = Receipt()
        waits = word & FORM == ORDERED and self._is_awaited(word - ORDERED)
        if not (waits and self._order.keep(Waiter(first, word - ORDERED, data, marked, receipt, now))):
            self._pass_on(data, word & FORM == BUNDLE, marked, receipt, now)
            if self._order.waiting:
                self._pass_followers(first, now)
        if receipt.open and first not in self._receipts:
            self._receipts[first] = receipt
            heappush(self._receipt_heap, first)
            if len(self._receipts) > MAX_RECEIPTS:
                del self._receipts[heappop(self._receipt_heap)]

    def skips(self, sequence: int) -> bool:
        """Whether this piece would open a gap."""
        return sequence > (self._ahead.edges[-1] if self._gaps else self.ack)

    def note_sender(self, floor: int, sent: int, now: float) -> None:
        """From a hello: the sender has sent all below `sent`, and will never resend below `floor`."""
        if not floor <= sent <= MAX_SEQUENCE:
            raise Drop("malformed_packet")
        self._sent = max(self._sent, sent)
        if floor > self.ack:
            self._skipped_to = floor
            self._advance(floor)
            for first in self._order.awaited_below(floor):
                self._pass_followers(first, now)
        for first, partial in list(self._partials.items()):
            if first < floor and now - partial.started > PARTIAL_GRACE:
                self._abandon(first)

    def stop_waiting(self, patience: float, now: float) -> float:
        """Pass on what has waited this long behind a gap. Return when to do so again."""
        while (first := self._order.overdue(now - patience)) >= 0:
            self._pass_followers(first, now)
        oldest = self._order.oldest()
        return NEVER if oldest is None else oldest.since + patience + 1e-6

    def has_waiters(self) -> bool:
        return bool(self._order.waiting)

    def passed(self) -> int:
        """All below this has reached the next router too, or has been delivered or dropped."""
        heap = self._receipt_heap
        while heap and not self._receipts[heap[0]].open:
            del self._receipts[heappop(heap)]
        return min(heap[0], self.ack) if heap else self.ack

    def report(self, most: int) -> tuple[int, tuple[int, ...]]:
        """Return the horizon, and at most so many gaps below it."""
        if not self._gaps and self._sent <= self.ack:
            return self.ack, ()
        edges = self._ahead.edges
        bounds = [self.ack, *edges[: 2 * most]]
        horizon = bounds.pop()
        if len(edges) < 2 * most and self._sent > horizon:
            bounds += (horizon, self._sent)
            horizon = self._sent
        limit = self.ack + MAX_REPORTED
        if horizon > limit:
            horizon, bounds = limit, [edge for edge in bounds if edge < limit]
            bounds += [limit] * (len(bounds) % 2)
        return horizon, tuple(bounds)

    def _is_new(self, sequence: int) -> bool:
        if sequence == self.ack:
            self._advance(sequence + 1)
            return True
        if sequence > self.ack:
            self._gaps = True
            return self._ahead.add(sequence)
        return sequence < self._skipped_to  # it may be a late original, so the egress is left to judge

    def _advance(self, ack: int) -> None:
        self.ack = self._ahead.take_through(ack)
        self._gaps = len(self._ahead.edges) > 0

    def _join(
        self, first: int, number: int, pieces: int, taken: int, data: bytes, marked: bool, now: float
    ) -> Partial | None:
        """Return the packet's pieces once it has them all."""
        partial = self._partials.get(first)
        if partial is None:
            partial = self._partials[first] = Partial(pieces, now)
        if len(partial.pieces) != pieces or partial.pieces[number : number + taken].count(None) < taken:
            self._station.drops["duplicate"] += 1
            return None
        partial.pieces[number : number + taken] = [data] + [b""] * (taken - 1)
        partial.missing -= taken
        partial.marked = partial.marked or marked
        partial.bytes += len(data)
        self._partial_bytes += len(data)
        if not partial.missing:
            self._partial_bytes -= self._partials.pop(first).bytes
            return partial
        while self._partial_bytes > MAX_PARTIAL_BYTES or len(self._partials) > MAX_PARTIALS:
            self._abandon(next(iter(self._partials)))
        return None

    def _abandon(self, first: int) -> None:
        self._partial_bytes -= self._partials.pop(first).bytes
        if first >= self._skipped_to or not self.sender_holds:  # or the sender has sent it another way
            self._station.drops["incomplete"] += 1

    def _is_awaited(self, first: int) -> bool:
        if first in self._order.waiting:
            return True
        if first < self._skipped_to:
            return False
        return first in self._partials or (first >= self.ack and not self._ahead.has(first))

    def _pass_followers(self, first: int, now: float) -> None:
        while (waiter := self._order.follower(first)) is not None:
            self._pass_on(waiter.packet, False, waiter.marked, waiter.receipt, now)
            first = waiter.first

    def _pass_on(self, data: bytes, bundle: bool, marked: bool, receipt: Receipt, now: float) -> None:
        self._station.receipt, self._station.backlog = receipt, self.sender_backlog
        try:
            if not bundle:
                self._owner.take(data, marked, now)
                return
            at, end = 0, len(data)
            while at + 2 < end:
                start = at + 2
                at = start + (data[at] << 8 | data[at + 1])
                if start < at <= end:
                    self._owner.take(data[start:at], marked, now)
            if at != end:
                self._station.drops["malformed_packet"] += 1
        finally:
            self._station.receipt, self._station.backlog = None, 0
            receipt.open -= 1
