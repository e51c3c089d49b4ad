"""The maps that a router holds, and which of them it uses (thesis 2.3.3).

    learned --timer, or a packet that names it--> active --a later one activates--> previous
    previous --grace over--> retired

* New packets start under the active map. A packet under any held map is forwarded under that map.
* The first map is active at once. The active map never goes back.
* Links and keys count while some map that lists them is not retired.
* A retired map is kept for routing only while it is the one just before the active map.
"""

from __future__ import annotations

import math

from fcprouterd.protocol.maps.tables import Tables

MAX_MAPS = 4
MIN_GRACE = 1.0


class Maps:
    def __init__(self) -> None:
        self.held: list[Tables] = []  # oldest first
        self.by_name: dict[bytes, Tables] = {}  # those that list this router
        self.active: Tables | None = None
        self._switch_at: dict[bytes, float] = {}
        self._retire_at: dict[bytes, float] = {}

    @property
    def newest(self) -> Tables | None:
        return self.held[-1] if self.held else None

    @property
    def due(self) -> float:
        return min((*self._switch_at.values(), *self._retire_at.values()), default=math.inf)

    def honoured(self) -> list[Tables]:
        """Oldest first."""
        waiting = self._switch_at.keys() | self._retire_at.keys()
        return [tables for tables in self.held if tables is self.active or tables.name in waiting]

    def newest_first(self) -> list[Tables]:
        return [tables for tables in reversed(self.held) if tables.me]

    def learn(self, tables: Tables, now: float = 0.0, delay: float = 0.0) -> bool:
        """Take a newer map, or new tables for the newest. Return False for an older map."""
        newest = self.newest
        if newest and tables.netmap.order < newest.netmap.order:
            return False
        if newest and tables.name == newest.name:
            self.held[-1] = tables
            if self.active is newest:
                self.active = tables
        else:
            self.held.append(tables)
            self._switch_at[tables.name] = now + delay
            if self.active is None or self.active.me is None:
                self.activate(tables, now, delay)
        if len(self.held) > MAX_MAPS:
            if self.active is self.held[0]:
                self.activate(self.held[1], now, delay)
            self._retire_at.pop(self.held.pop(0).name, None)
        self._tidy()
        return True

    def is_pending(self, name: bytes) -> bool:
        return name in self._switch_at

    def activate(self, tables: Tables, now: float, delay: float) -> None:
        for earlier in self.held[: self.held.index(tables)]:
            if self._switch_at.pop(earlier.name, None) is not None or earlier is self.active:
                # A neighbour may switch a whole delay later, and its packets then still have to arrive.
                self._retire_at[earlier.name] = now + max(2 * delay, MIN_GRACE)
        del self._switch_at[tables.name]
        self.active = tables

    def wake(self, now: float, delay: float) -> None:
        for tables in self.held:
            if self._switch_at.get(tables.name, math.inf) <= now:
                self.activate(tables, now, delay)
        self._retire_at = {name: when for name, when in self._retire_at.items() if when > now}
        self._tidy()

    def _tidy(self) -> None:
        assert self.active
        while self.held.index(self.active) > 1 and self.held[0].name not in self._retire_at:
            del self.held[0]
        self.by_name = {tables.name: tables for tables in self.held if tables.me}
