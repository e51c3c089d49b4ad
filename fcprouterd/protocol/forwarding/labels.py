"""Labels: two bytes that stand for a packet's failure lists between two neighbours (thesis 2.2.5).

The sender defines a label beside the lists until a hello acknowledges it, and then sends it alone.
It relies on a definition for LIFETIME, and the receiver keeps one much longer, so the two agree
whatever is lost. The low byte is a slot and the high byte counts the slot's uses, so a late
acknowledgement or packet cannot be taken for the slot's next owner. A restart of either end clears both.
"""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.link.datagram import MAX_LABELS
from fcprouterd.protocol.link.station import NEVER
from fcprouterd.protocol.wire.packet import MAX_FAILURES, Packet

SLOTS: Final = 256
LIFETIME: Final = 10.0
KEPT_FOR: Final = 60.0

_Lists = tuple[tuple[int, ...], tuple[int, ...]]


class _Offer:
    def __init__(self, label: int, lists: _Lists, since: float) -> None:
        self.label = label
        self.lists = lists
        self.since = since
        self.acknowledged = False


class Labels:
    def __init__(self) -> None:
        self._offers: dict[_Lists, _Offer] = {}
        self._slots: dict[int, _Offer] = {}
        self._next = 0
        self._defined: dict[int, tuple[int, _Lists, float]] = {}
        self._to_acknowledge: dict[int, None] = {}

    def choose(self, packet: Packet, now: float) -> tuple[int | None, bool]:
        """Return the label to send, if any, and whether to define it."""
        if not 2 <= len(packet.failed) + len(packet.suspect) <= MAX_FAILURES:
            return None, False
        lists = packet.failed, packet.suspect
        offer = self._offers.get(lists)
        if offer is None or now - offer.since > LIFETIME:
            if old := self._slots.get(self._next % SLOTS):
                if now - old.since < KEPT_FOR:
                    return None, False  # the table is full, and nobody's label is evicted
                if self._offers.get(old.lists) is old:
                    del self._offers[old.lists]
            offer = self._offers[lists] = self._slots[self._next % SLOTS] = _Offer(self._next, lists, now)
            self._next = (self._next + 1) & 0xFFFF
        return offer.label, not offer.acknowledged

    def sent_until(self, packet: Packet) -> float:
        """Until when `choose` keeps to its last answer for this packet, unless that is acknowledged."""
        if not 2 <= len(packet.failed) + len(packet.suspect) <= MAX_FAILURES:
            return NEVER
        offer = self._offers.get((packet.failed, packet.suspect))
        return offer.since + LIFETIME if offer else -NEVER

    def known_until(self, label: int) -> float:
        """Until when a label that was just resolved keeps its meaning, unless it is defined anew."""
        return self._defined[label % SLOTS][2] + KEPT_FOR

    def acknowledged(self, labels: tuple[int, ...]) -> bool:
        """Return whether that is news."""
        news = False
        for label in labels:
            offer = self._slots.get(label % SLOTS)
            if offer and offer.label == label and not offer.acknowledged:
                offer.acknowledged = news = True
        return news

    def resolve(self, packet: Packet, label: int, now: float) -> bool:
        """Learn a definition, or fill in the lists. Return whether an earlier label has lost its meaning."""
        if packet.failed or packet.suspect:
            old = self._defined.get(label % SLOTS)
            self._defined[label % SLOTS] = label, (packet.failed, packet.suspect), now
            if len(self._to_acknowledge) < MAX_LABELS:
                self._to_acknowledge[label] = None
            return old is not None and (old[0], old[1]) != (label, (packet.failed, packet.suspect))
        known = self._defined.get(label % SLOTS)
        if known is None or known[0] != label or now - known[2] > KEPT_FOR:
            raise Drop("unknown_label")
        packet.failed, packet.suspect = known[1]
        return False

    def take_acknowledgements(self) -> tuple[int, ...]:
        if not self._to_acknowledge:
            return ()
        labels = tuple(self._to_acknowledge)
        self._to_acknowledge.clear()
        return labels
