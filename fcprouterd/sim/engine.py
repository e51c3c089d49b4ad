"""One run: a map, failures, pings and a scheme go in, and what became of the packets comes out.

This is a model of links, fast enough for hundreds of routers. tests/sim/test_model.py holds it against
`network`, which runs the real hellos and holding.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import fmean
from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.sim.baselines.alternates import LoopFreeAlternates, TiLfa
from fcprouterd.sim.baselines.backups import BackupPaths
from fcprouterd.sim.baselines.linkstate import LinkState
from fcprouterd.sim.failures import Outage
from fcprouterd.sim.fcp import Fcp, Optimisations
from fcprouterd.sim.notices import FcpWithNotices
from fcprouterd.sim.scheme import Fate, Packet, Scheme, Timers
from fcprouterd.sim.timeline import NEVER, Timeline
from fcprouterd.sim.traffic import Traffic
from fcprouterd.sim.workers import Progress, quietly
from fcprouterd.sim.world import Wiring, World

MODEL = "FCP's forwarding is the daemon's own; hellos, holding and the other schemes are modelled"
MAX_ROUTERS = 2000  # every router has its own tables, so memory grows as the square
STEADY = 0.5  # a packet counts as lost only if some path is up from this long before it to as long after

Kind = Literal["fcp", "fcp-hold", "fcp-notices", "link-state", "backup-paths", "lfa", "ti-lfa"]
KINDS: tuple[Kind, ...] = get_args(Kind)
USUAL_KINDS = tuple(
    kind for kind in KINDS if kind != "fcp-notices"
)  # which supposes more traffic than is sent


@dataclass(frozen=True)
class Run:
    netmap: NetworkMap
    outages: tuple[Outage, ...]
    duration: float
    kind: Kind
    timers: Timers  # schemes without flooding use only `hello` and `dead`
    seed: int = 1
    interval: float = 15.0  # between one pair's pings
    packets: int | None = None  # about how many to send in all, in place of `interval`
    backup_paths: int = 2
    optimisations: Optimisations = field(default_factory=Optimisations)


class Result(Struct):
    """Distributions map a value to the number of packets with it."""

    scheme: str
    hello_ms: float
    sent: int
    delivered: int
    lost: int
    cut_off: int  # not delivered, and no path stayed up around that time
    loss: float  # lost / sent
    mean_stretch: float | None
    worst_stretch: float | None
    worst_delay_ms: float | None  # over the delay of the best path that was up
    messages_per_link_s: float
    hellos_per_link_s: float
    mean_entries: float
    most_entries: int
    mean_cached_entries: float  # what FCP's caches hold at the end, beside `mean_entries`
    most_header_bytes: int
    recomputed: float  # the share of packets for which some router computed a route
    losses: dict[str, int]
    stretch: dict[float, int]
    failures_carried: dict[int, int]
    header_bytes: dict[int, int]
    computations: dict[int, int]


def simulated_map(netmap: NetworkMap) -> NetworkMap:
    """The routers and links alone, which is what every scheme can route on."""
    if len(netmap.routers) > MAX_ROUTERS:
        raise FcpError(
            f"a run takes at most {MAX_ROUTERS:,} routers, and this network has {len(netmap.routers):,}; "
            "`fcplab paths --from A --to B` works on any size"
        )
    if not netmap.links:
        raise FcpError("this network has no links, so there is nothing to simulate")
    return replace(netmap, mode="hop-by-hop", shared=(), policies=())


def build_scheme(run: Run, world: World) -> Scheme:
    timers = run.timers
    if run.kind in ("fcp", "fcp-hold"):
        return Fcp(world, timers.hello, timers.dead, run.kind == "fcp-hold", run.optimisations)
    if run.kind == "fcp-notices":
        return FcpWithNotices(world, timers.hello, timers.dead, run.optimisations)
    if run.kind == "backup-paths":
        return BackupPaths(world, run.backup_paths, timers.hello, timers.dead)
    return {"link-state": LinkState, "lfa": LoopFreeAlternates, "ti-lfa": TiLfa}[run.kind](world, timers)


@lru_cache(maxsize=1)
def _prepare(netmap: NetworkMap, seed: int) -> tuple[Wiring, Traffic]:
    wiring = Wiring(netmap)
    return wiring, Traffic(wiring, seed)


def simulate(run: Run, progress: Progress = quietly) -> Result:
    wiring, traffic = _prepare(run.netmap, run.seed)
    world = World(wiring, run.outages, run.duration, run.seed)
    scheme = build_scheme(run, world)
    interval = run.interval if run.packets is None else run.duration * len(traffic.pairs) / run.packets
    disturbed = {
        link: Timeline([*down, *scheme.disturbed.get(link, NEVER)]) for link, down in world.down.items()
    }
    tally = _Tally(world)
    for batch in traffic.exposed(disturbed, interval, run.duration):
        for number, packet in enumerate(batch):
            tally.add(packet, scheme.carry(packet))
            if not number % 1024:
                progress(packet.time / run.duration)
    return tally.result(run, scheme, traffic.count(interval, run.duration))


class _Tally:
    def __init__(self, world: World) -> None:
        self._world = world
        self._followed = 0
        self._cut_off = 0
        self._delay = 0.0
        self._losses: Counter[str] = Counter()
        self._stretch: Counter[float] = Counter()
        self._failures: Counter[int] = Counter()
        self._header: Counter[int] = Counter()
        self._computations: Counter[int] = Counter()

    def add(self, packet: Packet, fate: Fate) -> None:
        time, source, destination, flow = packet
        wiring, history = self._world.wiring, self._world.history
        route = wiring.paths(source).route
        self._followed += 1
        self._computations[fate.computations] += 1
        if fate.loss:
            if route(destination, history.during(time - STEADY, time + STEADY), flow) is None:
                self._cut_off += 1
            else:
                self._losses[fate.loss] += 1
            return
        self._failures[fate.failures] += 1
        self._header[fate.header_bytes] += 1
        # A link repaired under way can let a packet beat the best path there was when it left.
        best = route(destination, history.at(time), flow) or fate.links
        stretch = wiring.cost_of(source, fate.links) / wiring.cost_of(source, best)
        self._stretch[round(max(1.0, stretch), 4)] += 1
        self._delay = max(self._delay, fate.time - time - sum(wiring.delay[link] for link in best))

    def result(self, run: Run, scheme: Scheme, sent: int) -> Result:
        untouched = sent - self._followed
        self._stretch[1.0] += untouched
        for counter in (self._failures, self._header, self._computations):
            counter[0] += untouched
        lost = self._losses.total()
        delivered = sent - lost - self._cut_off
        stretch = dict(sorted((+self._stretch).items()))
        entries = scheme.entries()
        return Result(
            scheme=run.kind + (f"-{run.backup_paths}" if run.kind == "backup-paths" else ""),
            hello_ms=round(run.timers.hello * 1000, 6),
            sent=sent,
            delivered=delivered,
            lost=lost,
            cut_off=self._cut_off,
            loss=lost / max(1, sent),
            mean_stretch=fmean(stretch, list(stretch.values())) if delivered else None,
            worst_stretch=max(stretch, default=None),
            worst_delay_ms=round(self._delay * 1000, 3) if delivered else None,
            messages_per_link_s=scheme.messages / len(run.netmap.links) / run.duration,
            hellos_per_link_s=2 / run.timers.hello,
            mean_entries=fmean(entries),
            most_entries=max(entries),
            mean_cached_entries=fmean(scheme.cached_entries()) if isinstance(scheme, Fcp) else 0.0,
            most_header_bytes=max(self._header),
            recomputed=(sent - self._computations[0]) / max(1, sent),
            losses=dict(sorted(self._losses.items())),
            stretch=stretch,
            failures_carried=dict(sorted((+self._failures).items())),
            header_bytes=dict(sorted((+self._header).items())),
            computations=dict(sorted((+self._computations).items())),
        )
