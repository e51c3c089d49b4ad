"""A link as forwarding sees it: the router at its far end, the maps which that holds, and their labels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final

from fcprouterd.netmap.endpoint import join_endpoint
from fcprouterd.protocol.forwarding.labels import Labels
from fcprouterd.protocol.forwarding.shortcuts import Shortcut, Shortcuts, parcel_of
from fcprouterd.protocol.link.links import Links
from fcprouterd.protocol.link.owner import Owner, Terms
from fcprouterd.protocol.link.parcel import Parcel
from fcprouterd.protocol.link.station import Station
from fcprouterd.protocol.outputs import MOVED, Event
from fcprouterd.protocol.wire.glance import lane_of
from fcprouterd.protocol.wire.packet import IP, Packet, encode_header

ECN_FIELD: Final = 3


class Neighbour(Owner):
    def __init__(
        self,
        station: Station,
        links: Links,
        shortcuts: Shortcuts,
        long_way: Callable[[Any, bytes, bool, float], None],
        rescue: Callable[[Any, Parcel, int, float], bool],
        network: str,
        tag: bytes,
        terms: Terms,
        now: float,
    ) -> None:
        """`long_way` and `rescue` are given this neighbour first, and decide what no shortcut does."""
        self._station = station
        self._shortcuts = shortcuts
        self._long_way = long_way
        self._rescue = rescue
        self.tag = tag
        self.name = ""
        self.ordinal = 0
        self.local_endpoint: str | None = None
        self.remote_endpoint: str | None = None
        self.own_maps: tuple[bytes, ...] = ()
        self.told_maps: tuple[bytes, ...] | None = None
        self.labels = Labels()
        self.received = 0  # packets
        self.link = links.add(tag, b"fcp link 1\0" + network.encode() + b"\0" + tag, terms, self, now)
        self.condition = self.link.liveness.condition
        self._shown = self.link.liveness.state, self.link.liveness.reason

    @property
    def peer_maps(self) -> tuple[bytes, ...]:
        """Until it has said, ours: what waits for its first hello is routed again after that."""
        return self.own_maps if self.told_maps is None else self.told_maps

    @property
    def state(self) -> str:
        return self.link.liveness.state

    @property
    def endpoint(self) -> str | None:
        """Where its datagrams go."""
        origin = self.link.roaming.origin
        return self.remote_endpoint if origin is None else join_endpoint(origin.host, origin.port)

    @property
    def last_wait(self) -> float:
        return self.link.last_wait

    @property
    def sent(self) -> int:
        return self.link.sender.packets

    def send(self, packet: Packet, labelled: bool, now: float) -> None:
        lane = lane_of(packet.payload) if packet.kind == IP else 0
        parcel = parcel_of(self._header(packet, labelled, now), packet.payload, lane, packet)
        self.link.sender.offer(parcel, now)

    def shortcut(self, packet: Packet, labelled: bool, consulted: list[bytes], now: float) -> Shortcut | None:
        """A way to send more packets like this one, which has just been sent."""
        shortcut = Shortcut(consulted)
        if labelled:
            shortcut.until = self.labels.sent_until(packet)
        if now > shortcut.until:
            return None
        header, model = self._header(packet, labelled, now), packet.copy()
        model.payload = b""
        shortcut.sender, shortcut.model = self.link.sender, model
        shortcut.header = header[: len(header) - len(packet.spare_identifiers)]
        shortcut.detoured = bool(packet.failed or packet.suspect)
        return shortcut

    def _header(self, packet: Packet, labelled: bool, now: float) -> bytes:
        if labelled and (packet.failed or packet.suspect):
            label, define = self.labels.choose(packet, now)
            return encode_header(packet, label, define)
        return encode_header(packet)

    # What the link asks of its owner

    def take(self, packet: bytes, marked: bool, now: float) -> None:
        count = 0 if marked else self._shortcuts.follow(self.tag, packet, now)
        self.received += count
        if not count:
            self._long_way(self, packet, marked, now)

    def take_back(self, parcel: Parcel, why: int, now: float) -> bool:
        left = self._shortcuts.redirect(self.tag, why, parcel, now)
        return self._rescue(self, parcel, why, now) if left is None else left

    def mark(self, parcel: Parcel) -> bool:
        header = parcel.header
        if not header[4] & ECN_FIELD:
            return False
        parcel.header = header[:4] + bytes([header[4] | ECN_FIELD]) + header[5:]
        return True

    def write_note(self) -> tuple[tuple[bytes, ...], tuple[int, ...]]:
        labels = self.labels.take_acknowledgements()
        if labels:
            self._shortcuts.forget_from(self.tag)  # a definition that still comes is acknowledged again
        return self.own_maps, labels

    def read_note(self, words: tuple[bytes, ...] | None, numbers: tuple[int, ...]) -> None:
        news = bool(numbers) and self.labels.acknowledged(numbers)
        if words is not None and words != self.told_maps:
            self.told_maps, news = words, True
        if news:
            self._shortcuts.forget_link(self.tag)

    def changed(self) -> None:
        liveness = self.link.liveness
        if self.condition != liveness.condition:
            self.condition = liveness.condition
            self._shortcuts.forget_link(self.tag)
        if self._shown != (liveness.state, liveness.reason):
            self._shown = liveness.state, liveness.reason
            names = {"neighbour": self.name, "ordinal": self.ordinal}
            self._station.outbox.append(
                Event("link", {**names, "state": liveness.state, "reason": liveness.reason})
            )

    def moved(self) -> None:
        names = {"neighbour": self.name, "ordinal": self.ordinal, "tag": self.tag.hex()}
        self._station.outbox.append(Event(MOVED, {**names, "endpoint": self.endpoint}))

    def restarted(self) -> None:
        self.labels = Labels()
        self._shortcuts.forget_link(self.tag)
        self._shortcuts.forget_from(self.tag)
