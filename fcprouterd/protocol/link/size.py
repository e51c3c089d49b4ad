"""The largest datagram that a link carries, found by padded hellos (in the manner of RFC 8899).

ICMP from the underlay is not believed, since anyone can forge it. A search runs when the link comes
up, when large datagrams keep going missing, and now and then while the size is below the ceiling.
"""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.station import NEVER

DEFAULT_CEILING: Final = 1452  # 1500 less the IPv6 and UDP headers
SMALLEST: Final = 512
LADDER: Final = (1472, 1452, 1422, 1392, 1372, 1332, 1252, 1232, 972, SMALLEST)
SEARCH_ROUNDS: Final = 4
SHORT_PAUSE: Final = 0.05  # after a search that took one probe
LONG_PAUSE: Final = 1.0
RETRY_AFTER: Final = 30.0


class Size:
    def __init__(self) -> None:
        self.ceiling = self.size = DEFAULT_CEILING
        self.searching = False
        self.due = NEVER
        self._round = 0
        self._best = 0
        self._paused_until = -NEVER

    def limit(self, ceiling: int, now: float) -> bool:
        """Take what the local interface allows. Return whether that has changed."""
        ceiling = max(ceiling, SMALLEST)
        if changed := ceiling != self.ceiling:
            self.ceiling, self.size = ceiling, min(self.size, ceiling)
            self.search(now)
        return changed

    def search(self, now: float) -> None:
        self.searching, self.due, self._round, self._best = True, now, 0, 0

    def doubt(self, now: float) -> None:
        if not self.searching and now > self._paused_until:
            self.search(now)

    def confirm(self, size: int, now: float) -> None:
        if self.searching and size <= self.ceiling:
            self._best = max(self._best, size)
            if size == self.ceiling:
                self._end(now)

    def probes(self, now: float, wait: float) -> list[int]:
        """When `due`: the sizes to try now."""
        if not self.searching:
            self.search(now)
        if self._round == SEARCH_ROUNDS:
            self._end(now)
            return []
        self._round += 1
        self.due = now + wait
        smaller = [size for size in LADDER if self._best < size < self.ceiling] if self._round > 1 else []
        return [self.ceiling, *smaller]

    def _end(self, now: float) -> None:
        self.size = self._best or self.size
        self.searching = False
        self._paused_until = now + (SHORT_PAUSE if self._round <= 1 else LONG_PAUSE)
        self.due = NEVER if self.size == self.ceiling else now + RETRY_AFTER
