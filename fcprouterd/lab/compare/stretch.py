"""Stretch over time: what delivered packets' paths cost against the best live one, while a fault lasts.

It has a trial of its own, at a low rate, since watching every link would disturb the count of losses.
"""

from __future__ import annotations

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

from fcprouterd.lab.compare import faults
from fcprouterd.lab.compare.crossings import Crossing, number_of
from fcprouterd.lab.compare.faults import Fault
from fcprouterd.lab.compare.systems import System
from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.netmap.errors import FcpError

RATE = 100  # packets a second
BEFORE, AFTER = 0.1, 2.0  # seconds' worth of packets that must arrive on each side of the fault
STEP = 0.05  # seconds of sending in one point of the series
SETTLED = 0.5  # the last seconds of sending, whose mean is the lasting stretch


def measure(system: System, fault: Fault, ends: tuple[str, str], patience: float) -> dict[str, Any]:
    lab = system.lab
    system.settle()
    stream = Stream(lab, *ends, rate=RATE, source_address=lab.address(ends[0]), patience=0.5)
    with system.crossings() as crossings, stream:
        stream.wait(round(BEFORE * RATE), patience)
        struck = time.monotonic()
        faults.inflict(fault, system, 0)
        with contextlib.suppress(FcpError):  # what did arrive is still a result
            stream.wait(round(AFTER * RATE), patience)
    faults.repair(fault, system)
    by_number = defaultdict(list)
    for crossing in crossings:
        by_number[number_of(crossing.packet, stream.port)].append(crossing)
    sent = [packet for packet in stream.result.packets if packet.sent_at >= struck]
    costs = [(p.sent_at - struck, path_cost(by_number[p.number], *ends)) for p in sent if p.copies]
    lost = [packet.sent_at - struck for packet in sent if not packet.copies]
    return over_time(costs, lost, faults.best_cost(fault, lab.network, *ends))


def path_cost(crossings: Iterable[Crossing], source: str, destination: str) -> int | None:
    """Followed back from the first arrival, so that a copy that got nowhere adds nothing. None at a gap."""
    ordered = sorted(crossings)
    first = next((n for n, crossing in enumerate(ordered) if crossing.receiver == destination), -1)
    at, cost = destination, 0
    for crossing in reversed(ordered[: first + 1]):
        if crossing.receiver == at:
            at, cost = crossing.sender, cost + crossing.cost
    return cost if at == source else None


def over_time(costs: Sequence[tuple[float, int | None]], lost: Sequence[float], best: int) -> dict[str, Any]:
    """Times are those of sending. `costs` has each delivered packet's, in order, with its path's cost."""
    # A packet may still get across what was struck, and so beat the best path without it.
    known = [(sent, max(1.0, cost / best)) for sent, cost in costs if cost is not None]
    steps = defaultdict(list)
    for sent, stretch in known:
        steps[int(sent / STEP)].append(stretch)
    last = [stretch for sent, stretch in known if sent >= known[-1][0] - SETTLED]
    last_harmed = max([*lost, *(sent for sent, stretch in known if stretch > 1)], default=-1)
    best_from = next((sent for sent, _ in known if sent > last_harmed), None)
    return {
        "best_cost": best,
        "delivered": len(costs),
        "followed": len(known),
        "worst": round(max(stretch for _, stretch in known), 4) if known else None,
        "lasting": round(fmean(last), 4) if known else None,
        "best_from_ms": None if best_from is None else round(1000 * best_from),
        "step_s": STEP,
        "series": [
            round(fmean(steps[step]), 4) if step in steps else None
            for step in range(max(steps, default=-1) + 1)
        ],
    }
