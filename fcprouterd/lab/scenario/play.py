"""Plays a scenario on a stage, and holds what happened against what was expected."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from fcprouterd.lab.scenario.file import Probe
from fcprouterd.lab.scenario.reader import Scenario
from fcprouterd.lab.scenario.schedule import Step
from fcprouterd.lab.traffic.tally import StreamResult, runs

Json = dict[str, Any]

RESULTS_VERSION = 1
MAX_RUNS = 1000  # of lost packets, in one stream's result
_NO_ANSWER = {"delivered": False, "path": [], "failed": [], "reason": "no_answer"}


class Stage(Protocol):
    name: str
    zero: float  # the scenario's time 0, on the clock of the streams' results

    def start(self) -> None:
        """Starts the traffic."""

    def advance(self, to: float) -> float:
        """Returns the time, which is later than `to` if the stage is behind."""

    def do(self, step: Step) -> None: ...

    def probe(self, probe: Probe) -> Callable[[], Json | None]:
        """Sends it. The function gives its report, after `finish`."""

    def finish(self) -> list[StreamResult]: ...

    def drops(self) -> dict[str, dict[str, int]]:
        """Of the routers that run."""


class Outcome(NamedTuple):
    report: Json
    streams: list[StreamResult]
    zero: float


def play(scenario: Scenario, stage: Stage, tell: Callable[[float, Step], None] = lambda *_: None) -> Outcome:
    file = scenario.file
    agenda: list[tuple[float, Step | int]] = [(step.at, step) for step in scenario.steps]
    agenda += [(probe.at, number) for number, probe in enumerate(file.probes)]
    steps, answers = [], {}
    stage.start()
    for at, item in sorted(agenda, key=lambda entry: entry[0]):
        now = stage.advance(at)
        if isinstance(item, int):
            answers[item] = stage.probe(file.probes[item])
        else:
            stage.do(item)
            tell(now, item)
            steps.append({"at": at, "done_at": round(now, 4), "do": item.do, "command": str(item)})
    stage.advance(file.duration)
    results = stage.finish()
    streams = [
        {"name": traffic.name, "from": traffic.source, "to": traffic.to, **_stream(result, stage.zero)}
        for traffic, result in zip(file.traffic, results, strict=True)
    ]
    probes = [_probe(probe, answers[number]()) for number, probe in enumerate(file.probes)]
    checks = [*_judge_streams(scenario, streams), *_judge_probes(scenario, probes)]
    drops = {name: {reason: n for reason, n in each.items() if n} for name, each in stage.drops().items()}
    report = {
        "version": RESULTS_VERSION,
        "scenario": scenario.name,
        "on": stage.name,
        "seed": file.seed,
        "duration": file.duration,
        "passed": all(check["passed"] for check in checks),
        "steps": steps,
        "streams": streams,
        "probes": probes,
        "checks": checks,
        "drops": {name: each for name, each in drops.items() if each},
    }
    return Outcome(report, results, stage.zero)


def _stream(result: StreamResult, zero: float) -> Json:
    losses = [
        {
            "from": round(a.sent_at - zero, 4),
            "to": round(b.sent_at - zero, 4),
            "packets": b.number - a.number + 1,
        }
        for a, b in runs(result.lost_packets)[:MAX_RUNS]
    ]
    return {**result.to_json(), "losses": losses}


def _probe(probe: Probe, answer: Json | None) -> Json:
    found: Json = {key: (answer or _NO_ANSWER).get(key) for key in _NO_ANSWER}
    found["failed"] = [list(pair) for pair in found["failed"] or []]
    return {"at": probe.at, "from": probe.source, "to": probe.to, **found}


def _check(line: int, of: str, what: str, expected: object, found: object, passed: bool) -> Json:
    return {"line": line, "of": of, "what": what, "expected": expected, "found": found, "passed": passed}


def _judge_streams(scenario: Scenario, streams: list[Json]) -> Iterator[Json]:
    for number, expectation in enumerate(scenario.file.expect):
        for stream in streams:
            for key in ("lost", "duplicated", "reordered", "longest_gap", "longest_delay"):
                if (most := getattr(expectation, key)) is None or expectation.stream not in (
                    None,
                    stream["name"],
                ):
                    continue
                what, most = (
                    (f"{key}_ms", round(most * 1000, 3)) if key.startswith("longest") else (key, most)
                )
                line, found = scenario.document.line("expect", number, key), stream[what]
                yield _check(line, stream["name"], what, most, found, found is not None and found <= most)


def _judge_probes(scenario: Scenario, probes: list[Json]) -> Iterator[Json]:
    for number, (probe, found) in enumerate(zip(scenario.file.probes, probes, strict=True)):
        pairs = {"delivered": (probe.delivered, found["delivered"]), "path": (probe.path, found["path"])}
        if probe.failed is not None:
            pairs["failed"] = _links(probe.failed), _links(found["failed"])
        for what, (expected, seen) in pairs.items():
            if expected is not None:
                line = scenario.document.line("probes", number, what)
                yield _check(line, f"probe at {probe.at:g}s", what, expected, seen, expected == seen)


def _links(pairs: list[Any]) -> list[str]:
    return sorted("--".join(sorted(pair)) for pair in pairs)
