"""The runs behind figures 2.4 to 2.10. docs/evaluation.md says where each parameter comes from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Any, NamedTuple

from msgspec import to_builtins

from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.sim.engine import MODEL, Kind, Result, Run, simulate
from fcprouterd.sim.failures import DEFAULT_DOWNTIME, pareto_outages, simultaneous_outages
from fcprouterd.sim.fcp import Optimisations
from fcprouterd.sim.figures import RESULTS_VERSION
from fcprouterd.sim.inconsistent import Inconsistency, measure_inconsistency
from fcprouterd.sim.recomputation import recomputation_times
from fcprouterd.sim.scheme import Timers
from fcprouterd.sim.workers import Job, Progress, Runner, quietly

FAST_HELLO, OSPF_HELLO, HELLOS_MISSED = 0.05, 0.4, 5  # table 2.1
GAP = 2.0  # seconds between failures: the 0.5 a second of figure 2.6

_OPTIMISATIONS = {
    "all": Optimisations(),
    "cache": Optimisations(source_route=False, backups=False),
    "no": Optimisations(source_route=False, backups=False, cache=False),
}
FCP: tuple[Kind, ...] = ("fcp", "fcp-hold")
WITH_OSPF: tuple[Kind, ...] = (*FCP, "link-state")


@dataclass(frozen=True)
class Scale:
    duration: float
    packets: int | None  # None: each pair pings every 15 s
    hellos: tuple[float, ...]
    gaps: tuple[float, ...]
    backup_paths: tuple[int, ...]
    together: tuple[int, ...]
    inconsistencies: tuple[float, ...]
    timings: int


FULL = Scale(
    300,
    None,
    (0.02, 0.05, 0.1, 0.4, 1.0),
    (0.5, 2, 8),
    (1, 2, 4, 8),
    (1, 3, 10, 20),
    (0, 0.1, 0.2, 0.3),
    2000,
)
QUICK = Scale(30, 20_000, (0.05, 0.4), (0.5, 2), (1, 2), (1, 10), (0.3,), 200)


class Trial(NamedTuple):
    network: str
    kind: Kind
    hello: float = FAST_HELLO
    gap: float | None = GAP
    together: int | None = None  # links that fail at once, in place of `gap`
    backup_paths: int = 2
    optimisations: str = "all"
    tuned: bool = False  # advertises at once, without the thesis's waits


def _usual(network: str, kind: Kind, gap: float = GAP) -> Trial:
    return Trial(network, kind, OSPF_HELLO if kind == "link-state" else FAST_HELLO, gap)


class Reproduction:
    """The first network stands where the thesis has Sprint. Call `measure`, then the rest."""

    def __init__(self, networks: Mapping[str, NetworkMap], scale: Scale, seed: int) -> None:
        self.networks, self.scale, self._seed = networks, scale, seed
        self.main = main = next(iter(networks))
        for name, netmap in networks.items():
            least = int(2 * DEFAULT_DOWNTIME / (min(scale.gaps) if name == main else GAP))
            if len(netmap.links) < least:
                raise FcpError(
                    f"{name} has {len(netmap.links)} links, and the thesis's failure rates need {least} "
                    "or more; name a larger network, or use `fcplab sim`"
                )
        self.by_gap = {kind: [_usual(main, kind, gap) for gap in scale.gaps] for kind in WITH_OSPF}
        self.by_hello = {
            (name, kind): [Trial(name, kind, hello) for hello in scale.hellos]
            for name in networks
            for kind in (WITH_OSPF if name == main else ("fcp", "link-state"))
        }
        self.by_backups = [Trial(main, "backup-paths", backup_paths=k) for k in scale.backup_paths]
        self.by_optimisation = [Trial(main, "fcp", optimisations=name) for name in reversed(_OPTIMISATIONS)]
        self.by_count = {
            (name, kind): [Trial(name, kind, gap=None, together=count) for count in scale.together]
            for name in list(networks)[:2]
            for kind in (*FCP, "backup-paths")
        }
        self.rerouting = [Trial(main, "lfa"), Trial(main, "ti-lfa")]
        self.with_notices = {
            "fcp-hold": self.by_gap["fcp-hold"],
            "fcp-notices, modelled with steady traffic": [_usual(main, "fcp-notices", g) for g in scale.gaps],
            "link-state": self.by_gap["link-state"],
            "link-state, tuned": [Trial(main, "link-state", gap=gap, tuned=True) for gap in scale.gaps],
        }
        self.results: dict[Trial, Result] = {}
        self.times: dict[tuple[str, bool], list[float]] = {}
        self.inconsistent: list[Inconsistency] = []

    def _run(self, trial: Trial) -> Run:
        netmap, duration, seed = self.networks[trial.network], self.scale.duration, self._seed
        if trial.gap:
            outages = pareto_outages(netmap, rate=1 / trial.gap, duration=duration, seed=seed)
        else:
            outages = simultaneous_outages(
                netmap,
                count=trial.together or 0,
                period=15,
                downtime=DEFAULT_DOWNTIME,
                duration=duration,
                seed=seed,
            )
        timers = Timers(hello=trial.hello, dead=HELLOS_MISSED * trial.hello)
        if trial.kind != "link-state":  # the wait is the thesis's setting for OSPF, and no part of LFA
            timers = replace(timers, up_delay=0.0)
        if trial.tuned:
            timers = replace(timers, up_delay=0.0, throttle=0.0)
        run = Run(netmap, outages, duration, trial.kind, timers, seed, packets=self.scale.packets)
        return replace(
            run, backup_paths=trial.backup_paths, optimisations=_OPTIMISATIONS[trial.optimisations]
        )

    def measure(self, run: Runner, progress: Progress = quietly) -> None:
        groups = [*self.by_gap.values(), *self.by_hello.values(), *self.by_count.values()]
        groups += [self.by_backups, self.by_optimisation, self.rerouting, *self.with_notices.values()]
        # A worker keeps the tables of one network, so a network's runs go together.
        order = list(self.networks).index
        trials = sorted(dict.fromkeys(t for group in groups for t in group), key=lambda t: order(t.network))
        timed = [(name, True) for name in self.networks] + [(self.main, False)]
        main, scale, seed = self.networks[self.main], self.scale, self._seed
        maps: list[Job[Any]] = [
            partial(measure_inconsistency, main, share, by_half, seed)
            for by_half in (False, True)
            for share in scale.inconsistencies
        ]
        runs: list[Job[Any]] = [partial(simulate, self._run(trial)) for trial in trials]
        timings: list[Job[Any]] = [
            partial(recomputation_times, self.networks[n], scale.timings, how, seed) for n, how in timed
        ]
        found = iter(run([*maps, *runs, *timings], progress))
        self.inconsistent = [next(found) for _ in maps]
        self.results = {trial: next(found) for trial in trials}
        self.times = {key: next(found) for key in timed}
        if empty := [name for (name, _), times in self.times.items() if not times]:
            raise FcpError(f"no failure in {empty[0]} needs a recomputation to time; name another network")

    def measure_notices(self, run: Runner, progress: Progress = quietly) -> None:
        """In place of `measure`: enough for the figure of notices, and a `document` without headlines."""
        trials = [trial for group in self.with_notices.values() for trial in group]
        runs = [partial(simulate, self._run(trial)) for trial in trials]
        self.results = dict(zip(trials, run(runs, progress), strict=True))

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "network": trial.network,
                "seconds_between_failures": trial.gap,
                "failing_together": trial.together,
                "optimisations": trial.optimisations if trial.kind.startswith("fcp") else None,
                "tuned": trial.tuned,
                **to_builtins(result, str_keys=True),
            }
            for trial, result in self.results.items()
        ]

    def document(self) -> dict[str, Any]:
        return {
            "version": RESULTS_VERSION,
            "model": MODEL,
            "seed": self._seed,
            "duration_s": self.scale.duration,
            "networks": [
                {"name": name, "routers": len(netmap.routers), "links": len(netmap.links)}
                for name, netmap in self.networks.items()
            ],
            "headlines": self.headlines() if self.times else [],
            "runs": self.records(),
            "inconsistent_maps": to_builtins(self.inconsistent),
            "recomputation_ms": [
                {
                    "network": name,
                    "incremental": how,
                    "median": median(t),
                    "p99": t[len(t) * 99 // 100],
                    "worst": t[-1],
                }
                for (name, how), t in self.times.items()
            ],
        }

    def headlines(self) -> list[dict[str, str]]:
        """The numbers that the thesis gives in its text, beside ours."""
        results = self.results
        fcp, hold, ospf = (results[_usual(self.main, kind)] for kind in WITH_OSPF)
        noticed = results[_usual(self.main, "fcp-notices")]
        rates = [results[trial] for trial in self.by_gap["fcp"]]
        means = sorted(result.mean_stretch or 1.0 for result in rates)
        plain, cached, _ = (results[trial] for trial in self.by_optimisation)
        backups, times = results[self.by_backups[-1]], self.times[self.main, True]
        rows = [
            ("2.4", "mean stretch", "1.0012 to 1.0026", f"{means[0]:.4f} to {means[-1]:.4f}"),
            ("2.4", "worst stretch", "1.83", f"{max(r.worst_stretch or 1 for r in rates):.2f}"),
            ("2.5", "most bytes of failures", "4", str(2 * max(fcp.failures_carried, default=0))),
            ("2.6", "packets that need a computation", "0.2%", f"{plain.recomputed:.3%}"),
            ("2.6", "the same, with the cache", "0.01%", f"{cached.recomputed:.3%}"),
            ("2.6", "the same, with every optimisation", "", f"{fcp.recomputed:.4%}"),
            ("2.6", "time of one", "under 1 ms", f"median {median(times):.2f} ms, worst {times[-1]:.2f} ms"),
            ("2.7", "loss", "under 0.1%", f"{fcp.loss:.4%}"),
            ("2.7", "loss with hold-and-resend", "", f"{hold.lost:,} of {hold.sent:,}"),
            ("2.7", "mean stretch, FCP", "below link-state's", f"{fcp.mean_stretch or 1:.5f}"),
            ("2.7", "the same, link-state", "", f"{ospf.mean_stretch or 1:.5f}"),
            ("2.7", "the same, FCP with notices (a model)", "", f"{noticed.mean_stretch or 1:.5f}"),
            (
                "2.8",
                "link-state loss over FCP's",
                "10 or more",
                f"{ospf.lost / fcp.lost:.1f}" if fcp.lost else "",
            ),
            ("2.9", "entries, FCP", "255", f"{fcp.mean_entries:.0f}"),
            ("2.9", "entries in its cache besides", "", f"{fcp.mean_cached_entries:.0f}"),
            ("2.9", "loss, FCP", "under 0.002%", f"{fcp.loss:.4%}"),
            ("2.9", f"entries, {backups.scheme}", "4,210 with 8", f"{backups.mean_entries:.0f}"),
            ("2.9", f"loss, {backups.scheme}", "0.05% with 8", f"{backups.loss:.4%}"),
        ]
        for found in self.inconsistent:
            if found.asked == self.scale.inconsistencies[-1]:
                how = f"at {found.inconsistency:.2f}, links missing from {found.missing_from}"
                rows.append(("2.10", f"stretch {how}", "under 1.03", f"{found.mean_stretch:.4f}"))
                rows.append(("2.10", f"bytes {how}", "under 10", f"{found.mean_thesis_bytes:.1f}"))
        return [dict(zip(("figure", "measure", "thesis", "ours"), row, strict=True)) for row in rows]
