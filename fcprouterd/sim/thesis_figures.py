"""Figures 2.4 to 2.10 of the thesis, from a reproduction's results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fcprouterd.sim.engine import Kind, Result
from fcprouterd.sim.figures import Figure, Panel, Series, tail
from fcprouterd.sim.inconsistent import Inconsistency
from fcprouterd.sim.reproduce import FCP, GAP, WITH_OSPF, Reproduction, Trial

_SHARE = "share of packets at or above"


class ThesisFigures:
    def __init__(self, measured: Reproduction) -> None:
        self._study = measured

    def figures(self) -> list[Figure]:
        drawn = (self._stretch, self._header, self._recomputation, self._ospf, self._varied, self._backups)
        return [Figure(f"figure-2.{n}", panels()) for n, panels in enumerate((*drawn, self._maps), 4)]

    def notices(self) -> Figure:
        """No figure of the thesis, whose FCP has no notices."""
        groups, gaps = self._study.with_notices, self._study.scale.gaps
        means = [self._curve(name, trials, gaps, _stretch) for name, trials in groups.items()]
        tails = {
            name: self._study.results[trials[gaps.index(GAP)]].stretch for name, trials in groups.items()
        }
        panels = [
            Panel("(a) Stretch", "mean time between failures, s", "mean stretch", means, log_x=True),
            self._tails(f"(b) With a failure every {GAP:g} s", "stretch", tails),
        ]
        return Figure("notices", panels)

    def _curve(
        self,
        label: str,
        trials: Sequence[Trial],
        x: Sequence[float] | Callable[[Result], float],
        y: Callable[[Result], float],
    ) -> Series:
        results = [self._study.results[trial] for trial in trials]
        return Series(label, [x(r) for r in results] if callable(x) else list(x), [y(r) for r in results])

    def _tails(self, title: str, x_label: str, counts: Mapping[str, Any]) -> Panel:
        return Panel(title, x_label, _SHARE, [tail(*item) for item in counts.items()], log_y=True, steps=True)

    def _by_rate(self, kind: Kind) -> dict[str, Result]:
        return {
            f"a failure every {trial.gap:g} s": self._study.results[trial]
            for trial in self._study.by_gap[kind]
        }

    def _stretch(self) -> list[Panel]:
        return [
            self._tails(f"Stretch: {kind}", "stretch", {n: r.stretch for n, r in self._by_rate(kind).items()})
            for kind in FCP
        ]

    def _header(self) -> list[Panel]:
        results = self._by_rate("fcp")
        failures = {n: {2 * k: count for k, count in r.failures_carried.items()} for n, r in results.items()}
        return [
            self._tails("The list of failures, as the thesis counts", "bytes", failures),
            self._tails("With the source route", "bytes", {n: r.header_bytes for n, r in results.items()}),
        ]

    def _recomputation(self) -> list[Panel]:
        names = ("no optimisation", "cache", "cache, backups and source route")
        counts = {
            n: self._study.results[t].computations
            for n, t in zip(names, self._study.by_optimisation, strict=True)
        }
        times = [
            tail(name if incremental else f"{name}, whole Dijkstra", Counter(found))
            for (name, incremental), found in self._study.times.items()
        ]
        return [
            self._tails("(a) Computations for one packet", "computations", counts),
            Panel("(b) CPU time of one", "ms", "share at or above", times, log_x=True, steps=True),
        ]

    def _ospf(self) -> list[Panel]:
        def panel(title: str, x_label: str, y_label: str, x: Any, y: Any, log_y: bool = True) -> Panel:
            curves = [
                self._curve(kind, self._study.by_hello[self._study.main, kind], x, y) for kind in WITH_OSPF
            ]
            return Panel(title, x_label, y_label, curves, log_x=True, log_y=log_y)

        def control(result: Result) -> float:
            return result.messages_per_link_s + result.hellos_per_link_s

        hellos, axis = [1000 * hello for hello in self._study.scale.hellos], "hello interval, ms"
        return [
            panel(
                "(a) Loss against overhead",
                "messages and hellos a second, each link",
                "loss, %",
                control,
                _loss,
            ),
            panel(
                "(a) Overhead without hellos", axis, "messages a second, each link", hellos, _messages, False
            ),
            panel("(b) Loss", axis, "loss, %", hellos, _loss),
            panel("(c) Stretch", axis, "mean stretch", hellos, _stretch, False),
        ]

    def _varied(self) -> list[Panel]:
        gaps, hellos = self._study.scale.gaps, [1000 * hello for hello in self._study.scale.hellos]
        losses = [self._curve(kind, trials, gaps, _loss) for kind, trials in self._study.by_gap.items()]
        messages = [self._curve(kind, trials, gaps, _messages) for kind, trials in self._study.by_gap.items()]
        ratios, overheads = [], []
        for name in self._study.networks:
            ospf = self._study.by_hello[name, "link-state"]
            if lost := self._study.results[Trial(name, "fcp")].lost:
                ratios.append(
                    Series(name, hellos, [self._study.results[trial].lost / lost for trial in ospf])
                )
            overheads.append(self._curve(name, ospf, hellos, _messages))
        gap, hello = "mean time between failures, s", "link-state hello interval, ms"
        rate = "messages a second, each link"
        return [
            Panel("(a) Loss", gap, "loss, %", losses, log_x=True, log_y=True),
            Panel("(a) Overhead without hellos", gap, rate, messages, log_x=True),
            Panel(
                "(b) Link-state loss over that of FCP at 50 ms",
                hello,
                "ratio",
                ratios,
                log_x=True,
                log_y=True,
            ),
            Panel("(c) Link-state overhead (FCP has none)", hello, rate, overheads, log_x=True),
        ]

    def _backups(self) -> list[Panel]:
        scale, main = self._study.scale, self._study.main
        groups: dict[str, list[Trial]] = {kind: [Trial(main, kind)] for kind in FCP}
        groups |= {"backup-paths": self._study.by_backups} | {
            trial.kind: [trial] for trial in self._study.rerouting
        }
        state = [
            self._curve(kind, trials, lambda r: r.mean_entries, _loss) for kind, trials in groups.items()
        ]
        together = [
            self._curve(f"{name}: {kind}", trials, scale.together, _loss)
            for (name, kind), trials in self._study.by_count.items()
        ]
        stretch = [
            self._curve(kind, trials * (len(scale.backup_paths) // len(trials)), scale.backup_paths, _stretch)
            for kind, trials in groups.items()
        ]
        return [
            Panel("(a) Loss against state", "entries in each router, mean", "loss, %", state),
            Panel("(b) Simultaneous failures, 2 backup paths", "links", "loss, %", together, log_y=True),
            Panel("(c) Stretch", "backup paths for each link", "mean stretch", stretch),
        ]

    def _maps(self) -> list[Panel]:
        def curves(label: str, y: Callable[[Inconsistency], float]) -> list[Series]:
            readings: dict[str, list[Inconsistency]] = {}
            for found in self._study.inconsistent:
                readings.setdefault(found.missing_from, []).append(found)
            return [
                Series(f"{label}missing from {name}", [f.inconsistency for f in found], [y(f) for f in found])
                for name, found in readings.items()
            ]

        sizes = curves("2-byte names, ", lambda f: f.mean_thesis_bytes) + curves(
            "ours, ", lambda f: f.mean_header_bytes
        )
        axis = "share of links that some map lacks"
        return [
            Panel("Stretch of SR-FCP", axis, "mean stretch", curves("", lambda f: f.mean_stretch)),
            Panel("Header of SR-FCP", axis, "bytes, mean", sizes),
        ]


def _messages(result: Result) -> float:
    return result.messages_per_link_s


def _stretch(result: Result) -> float:
    return result.mean_stretch or 1.0


def _loss(result: Result) -> float:
    return 100 * result.loss
