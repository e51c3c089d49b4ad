"""Delay and loss between two routers, a few times a second, from a thin stream of real packets."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from msgspec import Struct

from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.lab.traffic.tally import Packet

if TYPE_CHECKING:
    from fcprouterd.lab.lab import Lab

RATE = 100  # packets a second
BATCH = 25  # packets in a sample
PATIENCE = 2.0  # seconds after which a packet counts as lost
STREAM_SECONDS = 3600  # bounds a stream's memory; the page starts another


class Sample(Struct, frozen=True):
    """The packets that were sent in the `seconds` up to `time`, on the monotonic clock."""

    time: float
    seconds: float
    sent: int
    lost: int
    delay_ms: float | None  # the median
    longest_ms: float | None


def sample_of(batch: Sequence[Packet], now: float) -> Sample | None:
    """None until the whole batch is sent, and each of its packets has arrived or is overdue."""
    delays = [1000 * packet.delay for packet in batch if packet.delay is not None]
    if len(batch) < BATCH or (len(delays) < BATCH and now < batch[-1].sent_at + PATIENCE):
        return None
    return Sample(
        time=batch[-1].sent_at,
        seconds=batch[-1].sent_at - batch[0].sent_at + 1 / RATE,
        sent=BATCH,
        lost=BATCH - len(delays),
        delay_ms=round(statistics.median(delays), 3) if delays else None,
        longest_ms=round(max(delays), 3) if delays else None,
    )


def samples(lab: Lab, source: str, target: str, wanted: Callable[[], bool]) -> Iterator[Sample]:
    """Blocks between samples, and ends once `wanted` says no."""
    # With no patience of its own, the stream tells at once what has arrived.
    with Stream(lab, source, target, rate=RATE, seconds=STREAM_SECONDS, patience=0) as stream:
        first = 0
        while wanted() and stream.running:
            if sample := sample_of(stream.measure(first, first + BATCH).packets, time.monotonic()):
                first += BATCH
                yield sample
            else:
                time.sleep(0.05)
