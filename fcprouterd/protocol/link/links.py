"""All the links of one router: which of them a datagram is for, and whose timer is due."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.link.datagram import INITIATION, OUTER_SIZE, OVERHEAD, RESPONSE, TRANSPORT
from fcprouterd.protocol.link.keying import TAG_END, TAG_START, Slot
from fcprouterd.protocol.link.link import Link
from fcprouterd.protocol.link.owner import Owner, Terms
from fcprouterd.protocol.link.station import NEVER, Station
from fcprouterd.protocol.outputs import Origin

CONGESTED: Final = 3  # the ECN field


class Links:
    def __init__(self, station: Station, on_alarm: Callable[[float], None]) -> None:
        self._station = station
        self._on_alarm = on_alarm
        self._links: dict[bytes, Link] = {}
        self._slots: dict[int, Slot] = {}
        self._latest: Link | None = None
        self.stranger = "bad_handshake"  # how to count a handshake for no link of ours

    def add(self, tag: bytes, prologue: bytes, terms: Terms, owner: Owner, now: float) -> Link:
        link = self._links[tag] = Link(self._station, self._slots, tag, prologue, terms, owner, now)
        return link

    def remove(self, tag: bytes, now: float) -> None:
        self._links.pop(tag).allow([], now)

    def receive(self, data: bytes, now: float, segment: int, tos: int, origin: Origin | None = None) -> None:
        """Take one datagram, or several of `segment` bytes laid end to end."""
        marked, end = tos & CONGESTED == CONGESTED, len(data)
        segment = segment or end or 1
        at = 0
        while at < end or not at:
            start, at = at, at + segment
            try:
                if min(at, end) - start < OUTER_SIZE:
                    raise Drop("malformed_datagram")
                slot = self._slots.get(data[start + 1] << 16 | data[start + 2] << 8 | data[start + 3])
                if data[start] != TRANSPORT:
                    self._handshake(data[start:at], slot, origin, now)
                    continue
                if slot is None or slot.session is None:
                    raise Drop("unknown_session")
                frame = slot.session.read(data, start, segment)
                at = start + frame[5] * segment
                link = self._latest = self._links[slot.link]
                heard = link.trip.heard
                link.receive(slot, frame, max(segment - OVERHEAD, 1), marked, now)
                # `heard` changes with a hello that is later than all before it, or the first after a restart.
                if link.roaming.follows and origin is not None and link.trip.heard not in (0, heard):
                    counter = int.from_bytes(data[start + 4 : start + OUTER_SIZE])
                    if counter + 1 == slot.session.expected:
                        link.follow(origin, now)
            except Drop as drop:
                self._station.drops[drop.reason] += 1

    def note_unread(self, now: float) -> None:
        """More waits behind the last datagram, perhaps the very report that its link is waiting for."""
        if self._latest is not None:
            self._latest.watch.waiting_since = now

    def flush(self, now: float) -> None:
        """Send what the links have been offered since the last call."""
        busy = self._station.busy
        while busy:
            link = self._links.get(busy.pop())
            if link is not None:
                link.flush(now)

    def wake(self, now: float) -> None:
        station = self._station
        station.woke(now)
        if now >= station.alarm:
            station.alarm = NEVER
            self._on_alarm(now)
        station.wake_by(station.alarm)
        for link in self._links.values():
            if link.due <= now:
                link.wake(now)
            station.wake_by(link.due)

    def _handshake(self, datagram: bytes, slot: Slot | None, origin: Origin | None, now: float) -> None:
        if datagram[0] == INITIATION:
            link = self._links.get(datagram[TAG_START:TAG_END])
            if link is None:
                raise Drop(self.stranger)
            link.answer_handshake(datagram, origin, now)
        elif datagram[0] != RESPONSE:
            raise Drop("malformed_datagram")
        elif slot is None:
            raise Drop("unknown_session")
        else:
            self._links[slot.link].finish_handshake(slot, datagram, now)
