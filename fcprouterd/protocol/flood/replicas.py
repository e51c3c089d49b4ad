"""Which replica a node listens to, and when a replica speaks (thesis 2.3.4).

1. Each replica announces its revision every T, signed, with a sequence number.
2. An announcement is fresh for T + c, by the hearer's own monotonic clock.
3. Among replicas with a fresh announcement, the one with the highest revision is chosen, and of
   those the best ranked.
4. A node passes on an announcement only if it is new and its replica is the chosen one.
5. A replica that hears a better one, i places above it among n, speaks i * T / n later. That
   staggers them without a common clock.

The choice never decides which map is held: the greatest map always wins, whoever signed it. All
replicas sign the same bytes, so a change of replica is no change of map.

    announcement is              | remembered | passed on
    -----------------------------+------------+----------
    not above the last sequence  | no         | no
    new, of another replica      | yes        | no
    new, of the chosen replica   | yes        | yes
    new, and asks for reports    | yes        | yes

Sequence numbers count within a *run*, which a replica names at random when it starts. So it needs
neither a disk nor a wall clock to be heard after a restart.
"""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct, msgpack

from fcprouterd.protocol.flood.messages import MALFORMED, Announce, Count, FloodError, Key, Run, Short

DISSEMINATION = 2.0  # c
MIN_PERIOD_MS, MAX_PERIOD_MS = 100, 3_600_000
RUNS_REMEMBERED = 16
SIGNED_AS = b"fcp announcement 1\0"


class Announcement(Struct, frozen=True, array_like=True):
    statement: Short  # of the replica's map, which gives the network, revision and signer
    rank: Annotated[int, Meta(ge=1, le=255)]
    period_ms: Annotated[int, Meta(ge=MIN_PERIOD_MS, le=MAX_PERIOD_MS)]
    run: Run
    sequence: Count
    survey: Key | None = None  # asks every router for a report, sealed to this key


def decode_announcement(data: bytes) -> Announcement:
    try:
        return msgpack.decode(data, type=Announcement)
    except MALFORMED as error:
        raise FloodError("flood_malformed", str(error)[:200]) from None


class Heard(NamedTuple):
    signer: bytes
    rank: int
    revision: int
    at: float
    period: float
    message: Announce

    def fresh(self, now: float) -> bool:
        return now - self.at <= self.period + DISSEMINATION


class Verdict(Enum):
    SUPPRESS = 0
    PASS_ON = 1


class Replicas:
    """Holds trusted signers only, which bounds it."""

    def __init__(self) -> None:
        self.heard: dict[bytes, Heard] = {}
        self._sequences: dict[bytes, dict[bytes, int]] = {}

    def is_new(self, signer: bytes, announcement: Announcement) -> bool:
        return announcement.sequence > self._sequences.get(signer, {}).get(announcement.run, -1)

    def hear(self, heard: Heard, announcement: Announcement, now: float) -> Verdict:
        """For an announcement that is new and verified."""
        runs = self._sequences.setdefault(heard.signer, {})
        runs.pop(announcement.run, None)
        runs[announcement.run] = announcement.sequence
        if len(runs) > RUNS_REMEMBERED:
            del runs[next(iter(runs))]
        if announcement.survey is not None:
            return Verdict.PASS_ON
        self.heard[heard.signer] = heard
        return Verdict.PASS_ON if self.chosen(now) is heard else Verdict.SUPPRESS

    def chosen(self, now: float) -> Heard | None:
        fresh = (heard for heard in self.heard.values() if heard.fresh(now))
        return min(fresh, key=lambda heard: (-heard.revision, heard.rank, heard.signer), default=None)

    def keep_only(self, trusted: Collection[bytes]) -> None:
        self.heard = {key: heard for key, heard in self.heard.items() if key in trusted}
        self._sequences = {key: runs for key, runs in self._sequences.items() if key in trusted}


class Schedule:
    """When one replica announces."""

    def __init__(self, rank: int, period: float) -> None:
        self.rank, self.period = rank, period
        self.due = 0.0

    def spoke(self, now: float) -> None:
        self.due = now + self.period

    def heard(self, rank: int, listed_ranks: Collection[int], now: float) -> None:
        if rank < self.rank:
            ranks = sorted({*(listed_ranks or range(1, self.rank)), rank, self.rank})
            self.due = now + (ranks.index(self.rank) - ranks.index(rank)) * self.period / len(ranks)
