"""What a numbered stream met on its way, from its ledger. The lab and the simulator both end here."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fcprouterd.lab.traffic.pump import DAMAGED, REFUSED, SENT, Ledger


class Packet(NamedTuple):
    """Times are seconds of `time.monotonic()`, or of the simulator's clock."""

    number: int
    sent_at: float
    delay: float | None  # of its first copy; None if it was lost
    copies: int


@dataclass(frozen=True)
class StreamResult:
    sent: int
    lost: int
    duplicated: int  # copies beyond the first
    reordered: int  # packets that arrived after one with a higher number
    longest_gap: float  # seconds without a new packet at the receiver, while one was due
    longest_pause: float  # seconds between two packets at the sender: a gap no longer says nothing
    # The rest is for the whole stream, even when the figures above are for a part of it.
    refused: int = 0  # of the lost, those that the sender's kernel refused, as for lack of a route
    damaged: int = 0  # arrivals whose content had changed; they do not count as received
    socket_drops: int = 0  # dropped by the receiving socket: the instrument's fault, not the network's
    packets: Sequence[Packet] = field(default=(), repr=False)

    @property
    def received(self) -> int:
        return self.sent - self.lost

    @property
    def lost_packets(self) -> list[Packet]:
        return [packet for packet in self.packets if not packet.copies]

    @property
    def duplicated_packets(self) -> list[Packet]:
        return [packet for packet in self.packets if packet.copies > 1]

    @property
    def delays(self) -> list[float]:
        return [packet.delay for packet in self.packets if packet.delay is not None]

    def to_json(self) -> dict[str, Any]:
        delays = self.delays
        return {
            "sent": self.sent,
            "lost": self.lost,
            "duplicated": self.duplicated,
            "reordered": self.reordered,
            "longest_gap_ms": round(self.longest_gap * 1000, 3),
            "longest_pause_ms": round(self.longest_pause * 1000, 3),
            "median_delay_ms": round(statistics.median(delays) * 1000, 3) if delays else None,
            "longest_delay_ms": round(max(delays) * 1000, 3) if delays else None,
            "damaged": self.damaged,
            "socket_drops": self.socket_drops,
        }


def tally(ledger: Ledger, first: int = 0, end: int | None = None, socket_drops: int = 0) -> StreamResult:
    """The packets numbered from `first` up to, but without, `end`."""
    numbers = range(ledger.totals[SENT])[first:end]
    packets = []
    for number in numbers:
        copies, sent_at = ledger.copies[number], ledger.sent_at[number]
        packets.append(
            Packet(number, sent_at, ledger.arrived_at[number] - sent_at if copies else None, copies)
        )
    return StreamResult(
        sent=len(packets),
        lost=sum(not packet.copies for packet in packets),
        duplicated=sum(packet.copies - 1 for packet in packets if packet.copies),
        reordered=sum(ledger.overtaken[number] for number in numbers),
        longest_gap=_longest_gap(packets),
        longest_pause=_longest_step([packet.sent_at for packet in packets]),
        refused=ledger.totals[REFUSED],
        damaged=ledger.totals[DAMAGED],
        socket_drops=socket_drops,
        packets=packets,
    )


def _longest_gap(packets: Sequence[Packet]) -> float:
    """An outage at either end of the stream is a gap too; the path's own delay is not."""
    if not packets:
        return 0.0
    arrived = [(packet.sent_at, packet.delay) for packet in packets if packet.delay is not None]
    usual = min((delay for _, delay in arrived), default=0.0)
    edges = [packets[0].sent_at + usual, packets[-1].sent_at + usual]
    return _longest_step(sorted(edges + [sent_at + delay for sent_at, delay in arrived]))


def _longest_step(times: Sequence[float]) -> float:
    return max((later - earlier for earlier, later in itertools.pairwise(times)), default=0.0)


def runs(packets: Sequence[Packet]) -> list[tuple[Packet, Packet]]:
    """The first and last of each run of consecutive numbers."""
    groups = itertools.groupby(enumerate(packets), lambda item: item[1].number - item[0])
    return [(run[0][1], run[-1][1]) for run in (list(group) for _, group in groups)]
