"""Who has dialled this node, to notice two hosts with one key.

A router names its *run*, which is random at each start, when it dials. After a restart the old run never
comes back. Two hosts with one key replace each other's stream and dial again, so their runs take turns.
"""

from __future__ import annotations

from collections.abc import Container

RUNS_REMEMBERED = 8
CLONE_SECONDS = 10.0  # several of a dialler's longest pauses


class Callers:
    """Only for the routers of the map, which bounds it."""

    def __init__(self) -> None:
        self._runs: dict[bytes, dict[bytes, str]] = {}  # each with its address, the latest last
        self._clones: dict[bytes, tuple[float, tuple[str, str]]] = {}

    def called(self, key: bytes, run: bytes, address: str, now: float) -> None:
        runs = self._runs.setdefault(key, {})
        if run in runs and (latest := next(reversed(runs))) != run:
            self._clones[key] = now, (min(address, runs[latest]), max(address, runs[latest]))
        runs.pop(run, None)
        runs[run] = address
        if len(runs) > RUNS_REMEMBERED:
            del runs[next(iter(runs))]

    def clones(self, now: float) -> dict[bytes, tuple[str, str]]:
        """By key, the addresses of two hosts that have lately used it."""
        return {key: pair for key, (seen, pair) in self._clones.items() if now < seen + CLONE_SECONDS}

    def keep_only(self, keys: Container[bytes]) -> None:
        self._runs = {key: runs for key, runs in self._runs.items() if key in keys}
        self._clones = {key: clone for key, clone in self._clones.items() if key in keys}
