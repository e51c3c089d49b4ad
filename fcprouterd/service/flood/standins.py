"""Whom to dial for a node that nobody can dial: a replica, or a router with no endpoint.

It dials those that it prefers. While none of them answers, it takes turns among the others until three do,
so that it depends on no particular router.
"""

from __future__ import annotations

import hashlib
from collections import deque
from collections.abc import Collection, Iterable

from fcprouterd.service.flood.dialler import Target

AUTOMATIC = 3
PATIENCE = 3.0
TICK = 1.0  # how often to choose


class StandIns:
    def __init__(self, salt: bytes) -> None:
        """Each `salt` gives an order of its own, so that nodes do not all lean on the same routers."""
        self._salt = salt
        self._preferred: list[Target] = []
        self._others: dict[bytes, Target] = {}
        self._turns: deque[bytes] = deque()
        self._automatic: dict[bytes, float] = {}  # by key, when it was chosen or last seen connected
        self._preferred_seen: float | None = None

    def set(self, preferred: Iterable[Target], others: Iterable[Target]) -> None:
        """Targets with one key become one, with the endpoints of all."""
        first = _merged(preferred)
        self._preferred = list(first.values())
        self._others = _merged(other for other in others if other.endpoints and other.key not in first)
        if self._others.keys() != set(self._turns):
            self._turns = deque(
                sorted(self._others, key=lambda key: hashlib.sha256(self._salt + key).digest())
            )

    def choose(self, connected: Collection[bytes], now: float) -> list[Target]:
        if self._preferred_seen is None or any(target.key in connected for target in self._preferred):
            self._preferred_seen = now
        if self._preferred and now < self._preferred_seen + PATIENCE:
            self._automatic.clear()
            return self._preferred
        self._automatic = {
            key: now if key in connected else seen
            for key, seen in self._automatic.items()
            if key in self._others and (key in connected or now < seen + PATIENCE)
        }
        while len(self._automatic) < min(AUTOMATIC, len(self._turns)):
            self._automatic.setdefault(self._turns[0], now)
            self._turns.rotate(-1)
        return [*self._preferred, *(self._others[key] for key in self._automatic)]


def _merged(targets: Iterable[Target]) -> dict[bytes, Target]:
    merged: dict[bytes, Target] = {}
    for target in targets:
        first = merged.get(target.key, target)
        merged[target.key] = first._replace(
            endpoints=tuple(dict.fromkeys(first.endpoints + target.endpoints))
        )
    return merged
