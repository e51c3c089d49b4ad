"""What the parts of one router share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fcprouterd.protocol.counters import Counters
from fcprouterd.protocol.link.station import Station
from fcprouterd.protocol.outputs import Event
from fcprouterd.protocol.settings import Settings


class Context:
    def __init__(
        self, settings: Settings, counters: Counters, station: Station, random_bytes: Callable[[int], bytes]
    ) -> None:
        self.settings = settings
        self.counters = counters
        self.station = station
        self.random_bytes = random_bytes
        self.secrets = station.secrets
        self.outbox = station.outbox

    def wake_by(self, when: float) -> None:
        self.station.alarm = min(self.station.alarm, when)
        self.station.wake_by(when)

    def emit(self, kind: str, **fields: Any) -> None:
        self.outbox.append(Event(kind, fields))
