"""What the parts of one router share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from fcprouterd.protocol.counters import Counters
from fcprouterd.protocol.forwarding.shortcuts import Shortcuts
from fcprouterd.protocol.link.session import Session
from fcprouterd.protocol.outputs import Event, Output
from fcprouterd.protocol.secrets import Secrets, aes_block
from fcprouterd.protocol.settings import Settings


class Context:
    __slots__ = (
        "__dict__",
        "counters",
        "leaving",
        "map_names",
        "outbox",
        "phase",
        "settings",
        "wake_at",
    )  # for native/fields.h

    def __init__(self, settings: Settings, random_bytes: Callable[[int], bytes]) -> None:
        self.settings = settings
        self.random_bytes = random_bytes
        self.counters = Counters()
        self.secrets = Secrets(random_bytes)
        self.shortcuts = Shortcuts(self.counters)
        self.new_session, self.new_block = Session, aes_block
        self.outbox: list[Output] = []
        self.wake_at = math.inf
        self.map_names: tuple[bytes, ...] = ()  # what hellos tell the neighbours
        self.leaving = False
        # All links send their hellos in one wake-up, and routers that start together do not.
        self.phase = random_bytes(1)[0] / 256

    def wake_by(self, when: float) -> None:
        if when < self.wake_at:
            self.wake_at = when

    def emit(self, kind: str, **fields: Any) -> None:
        self.outbox.append(Event(kind, fields))
