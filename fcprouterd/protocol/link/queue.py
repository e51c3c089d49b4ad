"""Packets that wait for a link: a queue for each flow, served in turn, as in fq_codel (RFC 8290).

Congestion is dropped here, where it can be counted and shared fairly, and nowhere on the wire. But a queue
need not mean congestion: a rescue, an outage or a pace that is still rising leaves a backlog that drains.

    lenient --two periods in which it neither shrinks nor is served faster--> strict
    strict --`forgive`, or a long time with no drop--> lenient

* Lenient, nothing is dropped for waiting.
* Strict, each flow's delay is kept near TARGET by CoDel (RFC 8289). A flow that does not slow down has
  its new packets refused, before any work is spent on them.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import Final

from fcprouterd.protocol.link.parcel import Parcel
from fcprouterd.protocol.link.station import NEVER

MAX_LANES: Final = 4096  # further flows share one
QUANTUM: Final = 1500
FULL_QUEUE: Final = 64 << 10  # when memory is short, even a light flow finds no room behind this
LIGHT: Final = 8  # packets
TARGET: Final = 0.006
INTERVAL: Final = 0.1
DEAF_AFTER: Final = 4  # drops
LEAST_PERIOD: Final = 0.2
STRICT_FOR: Final = 10.0
LONGEST_WAIT: Final = 4.0


class Lane:
    def __init__(self) -> None:
        self.parcels: deque[Parcel] = deque()
        self.listed = False
        self.credit = QUANTUM  # a flow goes first until it has used this up, and gets more in its turn
        self.drop_at = NEVER
        self.drops = 0
        self.signalled_at = -NEVER
        self.burst = 0.0  # packets that came at once; with room for fewer, the link would idle till the next

    def is_light(self) -> bool:
        """So little waits that the flow is not what holds the link up, however long that has been."""
        count = len(self.parcels)
        return not count or (count <= LIGHT and count * self.parcels[0].size <= QUANTUM)


class Queue:
    def __init__(self, signal: Callable[[Parcel], bool]) -> None:
        """`signal` marks or drops a packet, and returns whether it is still to be sent."""
        self._signal = signal
        self.bytes = 0
        self.strict = False
        self.delay = 0.0  # smoothed, of the packets that have left
        self.interval = INTERVAL  # time for a flow to slow down, and for the queue to show it
        self.target = TARGET
        self._fresh: deque[Parcel] = deque()  # while nothing has had to wait, there are no lanes
        self._lanes: dict[int, Lane] = {}
        self._new: deque[Lane] = deque()
        self._old: deque[Lane] = deque()
        self._listed = 0
        self._judge_at = NEVER
        self._stuck = 0
        self._bytes_before = self._served = self._most_served = 0
        self._dropped_at = 0.0
        self._alerted_at = -NEVER

    def refuses(self, lane: int, full: bool, now: float) -> bool:
        """Whether a new packet of this flow is to be dropped. `full` means that memory is short."""
        if not self._listed:
            return False
        found = self._lanes.get(self._key(lane))
        if found is None or found.is_light():
            return full and self.bytes > FULL_QUEUE
        waited = now - found.parcels[0].offered_at
        if not self.strict:
            return full or waited > LONGEST_WAIT + 16 * self.interval
        if waited <= (2 * self.target if found.drops >= DEAF_AFTER else 2 * self.interval):
            found.burst = float(len(found.parcels)) if waited < self.target else found.burst
        elif len(found.parcels) >= found.burst:
            found.drops, found.signalled_at, self._dropped_at = max(found.drops, DEAF_AFTER), now, now
            found.burst -= 0.125
            return True
        return full

    def push(self, parcel: Parcel) -> None:
        self.bytes += parcel.size
        if self._listed:
            self._file(parcel)
        else:
            self._fresh.append(parcel)

    def pop(self, now: float) -> Parcel | None:
        while self._fresh:
            parcel = self._fresh.popleft()
            self.bytes -= parcel.size
            if not parcel.gone:
                self.delay *= 0.875
                return parcel
        while self._listed:
            turn = self._new or self._old
            lane = turn[0]
            if lane.credit <= 0:
                lane.credit += QUANTUM
                self._old.append(turn.popleft())
            elif not lane.parcels:
                turn.popleft()
                lane.listed = False
                self._listed -= 1
            else:
                parcel = lane.parcels.popleft()
                self.bytes -= parcel.size
                if not parcel.gone and (not self._is_late(lane, parcel, now) or self._signal(parcel)):
                    lane.credit -= parcel.size
                    self._served += parcel.size
                    self.delay += (now - parcel.offered_at - self.delay) / 8
                    return parcel
        return None

    def wait(self, period: float, judging: bool, now: float) -> None:
        """No more can be sent for now."""
        while self._fresh:
            self._file(self._fresh.popleft())
        if self.strict and now > self._dropped_at + STRICT_FOR:
            self.forgive()
        if not self.bytes or not judging:
            self._judge_at, self._stuck, self._most_served = NEVER, 0, 0
        elif self._judge_at == NEVER or now >= self._judge_at:
            shrinks = self.bytes < self._bytes_before - self._served // 50
            if self._judge_at == NEVER:
                self._served = 0
            elif shrinks or (self._most_served and self._served > 1.1 * self._most_served):
                self._stuck = 0
            else:
                self._stuck += 1
            if self._stuck >= 2:
                self.strict, self._dropped_at = True, now
            self._most_served = max(self._most_served, self._served)
            self._judge_at, self._bytes_before, self._served = now + max(period, LEAST_PERIOD), self.bytes, 0

    def alert(self, now: float) -> None:
        """The path has dropped a packet from a full queue, and the repair hides that from TCP."""
        self._alerted_at = now

    def forgive(self) -> None:
        self._alerted_at = -NEVER
        self.strict, self._judge_at, self._stuck, self._most_served = False, NEVER, -1, 0

    def parcels(self) -> list[Parcel]:
        found = [parcel for lane in self._lanes.values() for parcel in lane.parcels]
        return [parcel for parcel in (*found, *self._fresh) if not parcel.gone]

    def purge(self) -> None:
        """Take out the packets that are gone, which `pop` would skip."""
        for lane in self._lanes.values():
            self.bytes -= sum([parcel.size for parcel in lane.parcels if parcel.gone])
            lane.parcels = deque([parcel for parcel in lane.parcels if not parcel.gone])

    def drain(self) -> list[Parcel]:
        parcels = self.parcels()
        self._fresh, self._lanes, self._new, self._old = deque(), {}, deque(), deque()
        self.bytes = self._listed = 0
        return parcels

    def tidy(self, now: float) -> None:
        if self._lanes:
            recent, lanes = now - 4 * self.interval, self._lanes.items()
            self._lanes = {key: lane for key, lane in lanes if lane.listed or lane.signalled_at > recent}

    def _key(self, lane: int) -> int:
        key = lane >> 1
        return key if len(self._lanes) < MAX_LANES or key in self._lanes else -1

    def _file(self, parcel: Parcel) -> None:
        key = self._key(parcel.lane)
        lane = self._lanes.get(key)
        if lane is None:
            lane = self._lanes[key] = Lane()
        lane.parcels.append(parcel)
        if not lane.listed:
            lane.listed = True
            self._listed += 1
            self._new.append(lane)

    def _is_late(self, lane: Lane, parcel: Parcel, now: float) -> bool:
        waited = now - parcel.offered_at
        policed = self.strict or (parcel.lane & 1 and now < self._alerted_at + STRICT_FOR)
        if lane.drops and now > lane.signalled_at + 4 * self.interval:
            lane.drops = 0
        if not policed or waited < self.target or lane.is_light():
            lane.drop_at = NEVER
            return False
        if lane.drop_at == NEVER:
            lane.drop_at = now + self.interval
        alerted = lane.signalled_at + self.interval < self._alerted_at > now - self.interval
        if now < lane.drop_at and not alerted:
            return lane.drops >= DEAF_AFTER and waited > 2 * self.interval
        lane.drops += 1
        lane.drop_at = now + self.interval / math.sqrt(lane.drops)
        lane.signalled_at = self._dropped_at = now
        return True
