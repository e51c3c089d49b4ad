"""Decisions kept, so that the next packet like the last is not decoded and routed again (thesis 2.5).

* A shortcut only repeats what `switch` did to an earlier packet: one of the same flow from the TUN, or with
  the same header from the same link, whether it came in by that link or is being rescued from it. Its
  packets are numbered, held and checked for copies as any other.
* Whoever changes what the decision read calls a `forget`: maps, settings, exits, a link's condition, its
  neighbour's maps, its labels. What lapses by itself is in `until`.
* Whatever is unusual has no shortcut, and goes the long way each time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from fcprouterd.protocol.forwarding.identifiers import Checker, Stamper
from fcprouterd.protocol.link.parcel import Parcel
from fcprouterd.protocol.link.sender import Sender
from fcprouterd.protocol.link.station import NEVER, Station
from fcprouterd.protocol.outputs import Deliver
from fcprouterd.protocol.wire.glance import flow_key, frames_for, header_key, header_like, lane_of
from fcprouterd.protocol.wire.ip import VNET
from fcprouterd.protocol.wire.packet import MAX_PAYLOAD, UNHELD

MAX_SHORTCUTS: Final = 16_384
MAX_RUN: Final = 64  # frames in one packet
MAX_RUN_BYTES: Final = 60_000
_VNET: Final[int] = VNET
_MAX_PAYLOAD: Final[int] = MAX_PAYLOAD
_UNHELD: Final[int] = UNHELD


class Shortcut:
    """With a sender it sends, with a checker it delivers, and with neither it leaves a packet where it is."""

    def __init__(self, consulted: list[bytes]) -> None:
        self.consulted = consulted  # the links whose state decided it
        self.until = NEVER
        self.sender: Sender | None = None
        self.model: object = None  # the packet as forwarding left it, with no payload
        self.header = b""  # as it goes on the link, but for the spare identifiers at its end
        self.detoured = False
        self.stampers: list[Stamper] = []  # at the ingress
        self.largest = 0  # frame, at the ingress
        self.checker: Checker | None = None
        self.ours: set[bytes] | None = None  # destinations that have passed the egress's check
        self.ttl = 0
        self.congested = False


def parcel_of(header: bytes, payload: bytes, lane: int, model: object) -> Parcel:
    return Parcel(header, payload, header[2], header[4], lane, not header[1] & _UNHELD, model)


class Shortcuts:
    def __init__(self, station: Station, long_way: Callable[[list[bytes], float], None]) -> None:
        self._station = station
        self._long_way = long_way
        self.by_flow: dict[bytes, Shortcut] = {}  # some of the ingress's flows
        self.by_header: dict[bytes, Shortcut] = {}
        self.by_rescue: dict[bytes, Shortcut] = {}

    # Keeping and forgetting

    def new(self, consulted: list[bytes]) -> Shortcut:
        return Shortcut(consulted)

    def forget(self) -> None:
        self.by_flow, self.by_header, self.by_rescue = {}, {}, {}

    def forget_link(self, tag: bytes) -> None:
        """Those that use the link or avoid it."""
        for table in (self.by_flow, self.by_header, self.by_rescue):
            for key in [key for key, shortcut in table.items() if tag in shortcut.consulted]:
                del table[key]

    def forget_from(self, tag: bytes) -> None:
        """Those for what comes in by the link."""
        for key in [key for key in self.by_header if key.startswith(tag)]:
            del self.by_header[key]

    def keep(self, tag: bytes, data: bytes, spare: int, shortcut: Shortcut) -> None:
        """`spare` is how many bytes of spare identifiers were read from this header."""
        self._keep(self.by_header, tag, data, spare, shortcut)

    def keep_rescue(self, tag: bytes, why: int, header: bytes, spare: int, shortcut: Shortcut) -> None:
        shortcut.consulted.append(tag)
        self._keep(self.by_rescue, tag + why.to_bytes(1, "big"), header, spare, shortcut)

    def _keep(
        self, table: dict[bytes, Shortcut], prefix: bytes, data: bytes, spare: int, kept: Shortcut
    ) -> None:
        found = header_key(prefix, data)
        if found is not None and found[2] - found[1] == spare:
            if len(table) >= MAX_SHORTCUTS:
                table.clear()
            table[found[0]] = kept

    # From the TUN

    def from_tun(self, frames: list[bytes], now: float) -> None:
        """Consecutive frames of one flow and one size travel as one packet."""
        keys = [flow_key(frame) for frame in frames]
        done = at = packets = size = 0
        while at < len(frames):
            key, frame = keys[at], frames[at]
            shortcut = None if key is None else self.by_flow.get(key)
            if shortcut is None or now > shortcut.until or (len(frame) > shortcut.largest and not frame[1]):
                at += 1
            elif done < at:
                self._long_way(frames[done:at], now)  # it may end the shortcut, so look again
                done = at
            else:
                at += 1
                if at < len(frames) and keys[at] == key:
                    end = min(
                        len(frames), done + self.run_limit(len(frame), shortcut.largest, shortcut.sender)
                    )
                    while at < end and keys[at] == key and len(frames[at]) == len(frame):
                        at += 1
                self.launch(shortcut, frame if at == done + 1 else b"".join(frames[done:at]), at - done, now)
                packets, size, done = packets + at - done, size + (at - done) * (len(frame) - _VNET), at
        self._station.counts["ingress_packets"] += packets
        self._station.counts["ingress_bytes"] += size
        if done < at:
            self._long_way(frames[done:], now)

    def run_limit(self, size: int, largest: int, sender: Sender | None) -> int:
        """How many frames of this size may travel as one packet. Only the ingress can split a run."""
        most = MAX_RUN_BYTES if sender is None else min(MAX_RUN_BYTES, sender.longest_run())
        return max(1, min(MAX_RUN, most // size)) if size <= largest else 1

    def launch(self, shortcut: Shortcut, payload: bytes, count: int, now: float) -> None:
        sender, lane = shortcut.sender, lane_of(payload)
        assert sender is not None
        if sender.refuses(lane, now):
            self._station.drops["congestion"] += count
            return
        stampers = shortcut.stampers
        identifier = stampers[0].stamp()
        spare = b"".join([stamper.stamp() for stamper in stampers[1:]]) if len(stampers) > 1 else b""
        self._send(shortcut, header_like(shortcut.header, count, identifier, spare), payload, lane, now)

    # From a link

    def follow(self, tag: bytes, data: bytes, now: float) -> int:
        """Pass on a packet, and return its count. With no shortcut, do nothing and return 0."""
        found = header_key(tag, data)
        if found is None:
            return 0
        key, spare_at, payload_at = found
        shortcut, count, size = self.by_header.get(key), data[2], len(data) - payload_at
        if (
            shortcut is None
            or now > shortcut.until
            or not (0 < size <= _MAX_PAYLOAD and count)
            or size % count
        ):
            return 0
        station, checker, ours = self._station, shortcut.checker, shortcut.ours
        if checker is None or ours is None:
            header = header_like(shortcut.header, count, data[20:36], data[spare_at:payload_at])
            payload = data[payload_at:]
            self._send(shortcut, header, payload, lane_of(payload), now)
            station.counts["transit_packets"] += count
            return count
        frames = frames_for(ours, data, payload_at, count, shortcut.ttl, shortcut.congested)
        new = None if frames is None else checker.is_new(data[20:36], now)
        if new is None:
            return 0
        if new:
            station.outbox.append(tuple.__new__(Deliver, (frames,)))
            station.counts["egress_packets"] += count
            station.counts["egress_bytes"] += size - _VNET * count
        else:
            station.drops["duplicate"] += count
        return count

    def redirect(self, tag: bytes, why: int, parcel: Parcel, now: float) -> bool | None:
        """Rescue a packet, and return whether it has left its link. With no shortcut, return None."""
        header = parcel.header
        found = header_key(tag + why.to_bytes(1, "big"), header)
        shortcut = None if found is None else self.by_rescue.get(found[0])
        if found is None or shortcut is None or now > shortcut.until:
            return None
        if shortcut.sender is None:
            return False
        header = header_like(shortcut.header, parcel.count, header[20:36], header[found[1] :])
        self._send(shortcut, header, parcel.payload, parcel.lane, now)
        self._station.counts["rescued"] += parcel.count
        return True

    def _send(self, shortcut: Shortcut, header: bytes, payload: bytes, lane: int, now: float) -> None:
        sender = shortcut.sender
        assert sender is not None
        sender.offer(parcel_of(header, payload, lane, shortcut.model), now)
        if shortcut.detoured:
            self._station.counts["detoured"] += header[2]
