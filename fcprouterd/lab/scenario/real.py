"""The stage of real daemons."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from fcprouterd.ctl.client import Unreachable
from fcprouterd.lab.lab import Lab
from fcprouterd.lab.scenario.file import Probe
from fcprouterd.lab.scenario.reader import Scenario
from fcprouterd.lab.scenario.schedule import Step
from fcprouterd.lab.site.site import Progress
from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.lab.traffic.tally import StreamResult

PATIENCE = 5.0  # longer than a router holds a packet


class RealStage:
    name = "lab"

    def __init__(
        self, scenario: Scenario, stack: contextlib.ExitStack, progress: Progress, note: Callable[[str], None]
    ) -> None:
        file = self._file = scenario.file
        self._stack = stack
        self._lab = stack.enter_context(
            Lab(
                scenario.network,
                replicas=file.replicas,
                delays=file.delays,
                hello_interval=file.hello_interval,
                config={"hold": file.hold},
                progress=progress,
                note=note,
            )
        )
        # A probe that gets no answer takes seconds, and must not hold up the faults.
        self._probes = ThreadPoolExecutor(16)
        stack.callback(self._probes.shutdown, cancel_futures=True)
        self._streams: list[Stream] = []
        self.zero = 0.0

    def start(self) -> None:
        for traffic in self._file.traffic:
            stream = Stream(
                self._lab,
                traffic.source,
                traffic.to,
                rate=traffic.rate,
                size=traffic.size,
                family=traffic.family,
                port=traffic.port,
                dscp=traffic.dscp,
                seconds=2 * self._file.duration + 60,  # steps may run late
                patience=PATIENCE,
            )
            self._streams.append(self._stack.enter_context(stream))
        self.zero = time.monotonic()

    def advance(self, to: float) -> float:
        time.sleep(max(0.0, self.zero + to - time.monotonic()))
        return time.monotonic() - self.zero

    def do(self, step: Step) -> None:
        kind, names, ordinal = step.target
        options: dict[str, Any] = dict(step.shape)
        if step.one_way:
            options["one_way"] = True
        if step.do == "start":
            options["wait"] = False
        arguments = {"link": (*names, ordinal), "router": names}.get(kind) or (int(names[0]),)
        if step.do in ("freeze", "thaw") and self._stopped(names[0]):
            return  # as on the simulator
        getattr(self._lab, f"{kind}_{step.do}")(*arguments, **options)

    def _stopped(self, name: str) -> bool:
        return any(r["name"] == name and r["state"] == "stopped" for r in self._lab.show()["routers"])

    def probe(self, probe: Probe) -> Callable[[], dict[str, Any] | None]:
        def ask() -> dict[str, Any] | None:
            with contextlib.suppress(Unreachable):
                return dict(self._lab.request(probe.source, "trace", router=probe.to))
            return None

        answer: Future[dict[str, Any] | None] = self._probes.submit(ask)
        return answer.result

    def finish(self) -> list[StreamResult]:
        for stream in self._streams:
            stream.hush()
        return [stream.stop() for stream in self._streams]

    def drops(self) -> dict[str, dict[str, int]]:
        drops = {}
        for router in self._lab.network.routers:
            with contextlib.suppress(Unreachable):
                drops[router] = self._lab.request(router, "counters")["drops"]
        return drops
