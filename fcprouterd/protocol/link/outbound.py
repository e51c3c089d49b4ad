"""The sending half of a link: packets held until the neighbour has passed them on.

A held packet leaves the buffer in one of three ways: it is acknowledged; it is rescued, that is,
forwarded again on another link; or it is given up, and counted. What a gap swallowed is sent again
only if the link shows no queue, so that congestion stays visible to the sender and is not fed, or if
the gap was an outage: a full queue still lets some packets in, and a dead link none.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from fcprouterd.protocol.context import Context
from fcprouterd.protocol.forwarding.shortcuts import packet_like
from fcprouterd.protocol.wire.packet import UNHELD, Packet

ENTRY_OVERHEAD = 512  # bytes of Python objects for each held packet
MAX_RESENDS = 5
RESEND_SHARE = 1 / 32  # datagrams of budget earned by each one sent
RESEND_RATE = 20.0  # and by each second
RESEND_BURST = 256
BURST_WINDOW = 0.1  # a faster link may save up what it sends in this time
OUTAGE = 0.02  # seconds of sending of which nothing arrived


@dataclass(slots=True, eq=False)
class Held:
    first: int
    end: int  # one past its last sequence number
    model: Packet  # the packet, or a shortcut's model of it
    header: bytes
    payload: bytes
    piece_size: int
    born: float
    sent_at: float
    weight: int
    resends: int = 0
    met_outage: bool = False

    @property
    def packet(self) -> Packet:
        if self.model.payload is not self.payload:
            self.model = packet_like(self.model, self.header, self.payload, self.born)
        return self.model


def _mark_outages(lost: list[tuple[Held, list[int]]]) -> None:
    runs: list[list[Held]] = []
    for entry, missing in lost:
        if len(missing) == entry.end - entry.first and not entry.resends:
            if not runs or runs[-1][-1].end != entry.first:
                runs.append([])
            runs[-1].append(entry)
    for run in runs:
        if run[-1].born - run[0].born >= OUTAGE:
            for entry in run:
                entry.met_outage = True


class Outbound:
    __slots__ = ("__dict__", "bytes", "held", "next")  # for native/fields.h

    def __init__(self, context: Context) -> None:
        self._context = context
        self.next = 0
        self.held: deque[Held] = deque()
        self.bytes = 0
        self._budget = float(RESEND_BURST)
        self._earned_through = 0
        self._earned_at: float | None = None
        self._speed = 0.0  # datagrams a second

    @property
    def floor(self) -> int:
        return self.held[0].first if self.held else self.next

    @property
    def in_flight(self) -> int:
        """Bytes."""
        return self.bytes - len(self.held) * ENTRY_OVERHEAD

    def add(
        self, packet: Packet, header: bytes, payload: bytes, pieces: int, piece_size: int, now: float
    ) -> int:
        """Number a packet's pieces, and hold it. Return the first sequence number."""
        first = self.next
        self.next += pieces
        settings = self._context.settings
        if settings.hold and not packet.flags & UNHELD:
            weight = len(header) + len(payload) + ENTRY_OVERHEAD
            self.held.append(Held(first, self.next, packet, header, payload, piece_size, now, now, weight))
            self.bytes += weight
            while self.bytes > settings.hold_bytes:
                entry = self.held.popleft()
                self.bytes -= entry.weight
                self._context.counters.count("hold_overflow", entry.packet.count)
        return first

    def acknowledge(self, ack: int) -> bool:
        """Return whether anything was released."""
        held, before = self.held, self.bytes
        while held and held[0].end <= ack:
            self.bytes -= held.popleft().weight
        return self.bytes != before

    def take_report(self, horizon: int, gaps: tuple[int, ...]) -> list[tuple[Held, list[int]]]:
        """Release what a hello reports as arrived. Return the rest, each with its missing pieces."""
        lost = []
        at = 0
        while self.held and self.held[0].end <= horizon:
            entry = self.held.popleft()
            while at < len(gaps) and gaps[at + 1] <= entry.first:
                at += 2
            missing: list[int] = []
            for gap in range(at, len(gaps), 2):
                if gaps[gap] >= entry.end:
                    break
                missing += range(max(gaps[gap], entry.first), min(gaps[gap + 1], entry.end))
            if missing:
                lost.append((entry, missing))
            else:
                self.bytes -= entry.weight
        self.held.extendleft(entry for entry, _ in reversed(lost))
        # With more gaps than a hello can list, the horizon may fall inside a packet.
        if len(self.held) > len(lost) and (entry := self.held[len(lost)]).first < horizon:
            spans = zip(gaps[::2], gaps[1::2], strict=True)
            missing = [n for start, end in spans for n in range(max(start, entry.first), min(end, entry.end))]
            if missing:
                lost.append((entry, missing))
        _mark_outages(lost)
        return lost

    def release(self, leaves: Callable[[Held], bool]) -> None:
        """Offer every held packet to `leaves`, which may send on this link again."""
        entries, self.held = self.held, deque()
        self.bytes = 0
        kept = [entry for entry in entries if not leaves(entry)]
        self.held.extendleft(reversed(kept))
        self.bytes += sum(entry.weight for entry in kept)

    def give_up(self, entry: Held, reason: str) -> None:
        self.held.remove(entry)
        self.bytes -= entry.weight
        self._context.counters.drop(reason, entry.packet.count)

    def expire(self, born_before: float) -> None:
        while self.held and self.held[0].born < born_before:
            entry = self.held.popleft()
            self.bytes -= entry.weight
            self._context.counters.count("hold_expired", entry.packet.count)

    def earn(self, now: float) -> None:
        """Called at each timed hello."""
        sent, self._earned_through = self.next - self._earned_through, self.next
        if self._earned_at is not None and now > self._earned_at:
            elapsed = now - self._earned_at
            self._speed += (sent / elapsed - self._speed) / 4
            burst = max(RESEND_BURST, self._speed * BURST_WINDOW)
            if self._budget < burst or not self.held:
                self._budget = min(burst, self._budget + sent * RESEND_SHARE + elapsed * RESEND_RATE)
        self._earned_at = now

    def forgive(self) -> None:
        """After an outage: what was sent into it as a last resort may all go again."""
        self._budget = max(self._budget, sum(entry.end - entry.first for entry in self.held))
        for entry in self.held:
            entry.met_outage = True

    def afford(self, datagrams: int) -> bool:
        if self._budget < datagrams:
            return False
        self._budget -= datagrams
        return True
