"""One stream through one fault on one system, and the sum of many such trials."""

from __future__ import annotations

import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fcprouterd.lab.compare import faults, stretch, systems
from fcprouterd.lab.compare.faults import Fault
from fcprouterd.lab.compare.systems import CONTROL, System
from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.network import Network

Json = dict[str, Any]

VERSION = 1
BEFORE, AFTER = 0.3, 1.5  # seconds' worth of packets that must arrive on each side of the fault
RECOVERY = 30.0  # after which a system is taken not to recover


def trial(system: System, fault: Fault, ends: tuple[str, str], rate: float, seconds: float) -> Json:
    """Counts from just before the fault until the stream has been flowing again for a while."""
    lab = system.lab
    settled = system.settle()
    # A router that is stopped takes its counters with it.
    counted = [name for name in lab.network.routers if name != fault.router]
    links = sum(end in counted for link in lab.network.links for end in link.ends) / 2
    before, began = {name: system.counters(name) for name in counted}, time.monotonic()
    longest = seconds + 2 * RECOVERY + 30
    with Stream(lab, *ends, rate=rate, source_address=lab.address(ends[0]), seconds=longest) as stream:
        stream.wait(max(1, round(BEFORE * rate)), RECOVERY)
        struck = time.monotonic()
        faults.inflict(fault, system, seconds)
        striking = time.monotonic() - struck
        try:
            stream.wait(max(1, round(AFTER * rate)), RECOVERY)
            recovered = True
        except FcpError:
            recovered = False
        elapsed = time.monotonic() - began
        rises = {name: Counter(system.counters(name)) - Counter(before[name]) for name in counted}
    faults.repair(fault, system)
    total = sum(rises.values(), Counter[str]())
    return {
        **stream.result.to_json(),
        "settled": settled,
        "recovered": recovered,
        "seconds": round(elapsed, 3),
        "fault_ms": round(striking * 1000, 1),
        "control_per_link": {kind: round(total[kind] / links, 2) for kind in CONTROL},
        "counters": {
            name: told
            for name in counted
            if (told := {k: n for k, n in rises[name].items() if k not in CONTROL})
        },
    }


def rows(
    name: str,
    network: Network,
    ends: tuple[str, str],
    plan: Sequence[tuple[Fault, int]],
    *,
    delays: bool,
    rate: float,
    seconds: float,
    note: Callable[[str], None],
    with_stretch: bool = False,
) -> Iterator[Json]:
    """For each fault and its number of trials, the medians and the trials themselves."""
    with systems.running(name, network, delays, note) as system:
        for fault, repeat in plan:
            trials = [trial(system, fault, ends, rate, seconds) for _ in range(repeat)]
            if not all(each["settled"] for each in trials):
                note(f"{name} had not settled before `{fault.kind}`; the machine may be too busy for it")
            if not all(each["recovered"] for each in trials):
                note(f"{name} had not recovered {RECOVERY:g} s after `{fault.kind}`")
            where = {"links": [list(link) for link in fault.links], "router": fault.router}
            row = {"system": name, "fault": fault.kind, "delays": delays, **where, **summary(trials)}
            steady = with_stretch and fault.kind not in faults.LASTING  # else there is no one best path
            yield row | {"stretch": stretch.measure(system, fault, ends, RECOVERY) if steady else None}


def summary(trials: Sequence[Json]) -> Json:
    def median(value: Callable[[Json], float]) -> float:
        return statistics.median_high(map(value, trials))

    return {
        "sent": median(lambda t: t["sent"]),
        "lost": median(lambda t: t["lost"]),
        "most_lost": max(t["lost"] for t in trials),
        "duplicated": max(t["duplicated"] for t in trials),
        "reordered": median(lambda t: t["reordered"]),
        "longest_gap_ms": median(lambda t: t["longest_gap_ms"]),
        "hellos_per_link_second": round(median(lambda t: t["control_per_link"]["hellos"] / t["seconds"]), 1),
        "acks_per_link_second": round(median(lambda t: t["control_per_link"]["acks"] / t["seconds"]), 1),
        "updates_per_link": median(lambda t: t["control_per_link"]["updates"]),
        "trials": list(trials),
    }
