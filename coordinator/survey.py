"""Asks every router for a report, through the flood. Between surveys, reports cost nothing."""

from __future__ import annotations

import asyncio
import contextlib
import os
from itertools import permutations
from typing import Any, NamedTuple

from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.flood.messages import FloodError
from fcprouterd.protocol.flood.reports import Report, open_report
from fcprouterd.protocol.wire.noise import KeyPair
from fcprouterd.service.flood.callers import CLONE_SECONDS
from fcprouterd.service.flood.driver import Driver
from fcprouterd.service.logs import Log

log = Log("coordinator")


class _Round(NamedTuple):
    key: KeyPair
    names: dict[bytes, str]
    reports: dict[str, Report]
    complete: asyncio.Event
    twice: set[str]  # two hosts answered for each


class Survey:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._lock = asyncio.Lock()  # routers remember one way back for each replica
        self._round: _Round | None = None
        self._last: dict[str, tuple[Report, float, str | None]] = {}  # with its time, and why to doubt it

    async def run(self, netmap: NetworkMap, wait: float) -> dict[str, Report]:
        """Reports by router, once all have answered or `wait` seconds have passed."""
        async with self._lock:
            names = {router.key: router.name for router in netmap.routers}
            self._round = this = _Round(KeyPair(os.urandom(32)), names, {}, asyncio.Event(), set())
            try:
                self._driver.run(lambda now: self._driver.node.survey(this.key.public, now))
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(wait):
                        await this.complete.wait()
            finally:
                self._round = None
            now = asyncio.get_running_loop().time()
            self._last = {name: last for name, last in self._last.items() if name in netmap.router_by_name}
            recent = {name: last[0] for name, last in self._last.items() if now < last[1] + CLONE_SECONDS}
            doubts = _doubts(netmap, this, recent | this.reports)
            self._last |= {name: (report, now, doubts.get(name)) for name, report in this.reports.items()}
            return this.reports

    def answered(self, sealed: bytes) -> None:
        if (this := self._round) is None:
            return
        try:
            key, report = open_report(sealed, this.key)
        except FloodError as error:  # most likely a late answer to the survey before
            log.debug("report_refused", error=str(error))
            return
        if name := this.names.get(key):
            if this.reports.get(name, report).run != report.run:
                this.twice.add(name)
            this.reports[name] = report
            if len(this.reports) == len(this.names):
                this.complete.set()

    async def standings(self, netmap: NetworkMap, wait: float) -> list[dict[str, Any]]:
        """Each router's revision. For a silent one, that of its last answer to this replica."""
        reports = await self.run(netmap, wait)
        now = asyncio.get_running_loop().time()
        rows, callers = [], _callers(netmap)
        for name in sorted(netmap.router_by_name):
            report, heard, doubt = self._last.get(name, (None, now, None))
            rows.append(
                {
                    "router": name,
                    "state": _state(reports.get(name), netmap),
                    "revision": report and report.revision,
                    "digest": report and report.digest.hex(),
                    "stored": report and report.stored,
                    "links_up": report and sum(link.up for link in report.links),
                    "links_total": report and len(report.links),
                    "heard_s": report and round(now - heard, 1),
                    "clone": doubt,
                    # The first release names no run, and answers only where the map says.
                    "cannot_answer": sorted(callers.get(name, ())) if report and report.run is None else [],
                }
            )
        return rows


def _callers(netmap: NetworkMap) -> dict[str, set[str]]:
    """By router, the neighbours that have no endpoint and call it."""
    found: dict[str, set[str]] = {}
    for link in netmap.links:
        for near, far in permutations(netmap.router_by_id[end] for end in link.ends):
            if near.endpoint and not (far.endpoint or link.endpoints):
                found.setdefault(near.name, set()).add(far.name)
    return found


def _doubts(netmap: NetworkMap, this: _Round, witnesses: dict[str, Report]) -> dict[str, str]:
    """By router, why its report may be another host's. Only its neighbours are believed about that."""
    doubts = dict.fromkeys(this.twice, "two hosts answer with its key")
    said = [(name, doubt) for name, report in witnesses.items() for doubt in report.doubts]
    linked = {frozenset(netmap.link_names(link)) for link in netmap.links} if said else set()
    for witness, doubt in said:
        name, where = this.names.get(doubt.key, ""), " and ".join(doubt.addresses)
        if name not in this.reports or frozenset((witness, name)) not in linked:
            continue
        if len(doubt.addresses) > 1:
            doubts[name] = f"two hosts use its key, at {where}"
        elif not any(link.up for link in this.reports[name].links):
            cause = f"a host with its key and no working link calls from {where}"
            doubts.setdefault(name, f"{cause}, but nothing answers at its endpoint")
    return doubts


def _state(report: Report | None, netmap: NetworkMap) -> str:
    if report is None:
        return "silent"
    if report.revision == netmap.revision:
        return "current" if report.digest == netmap.digest else "diverged"
    return "behind" if report.revision < netmap.revision else "ahead"
