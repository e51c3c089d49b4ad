"""Reads a scenario, and checks all of it against its topology before anything starts."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path
from typing import ClassVar, NamedTuple

from msgspec import Struct, structs

from fcprouterd import topology
from fcprouterd.lab.scenario.file import (
    ACTIONS,
    SHAPE,
    UNDO,
    VERSION,
    Expectation,
    Pair,
    Probe,
    Random,
    ScenarioFile,
    Timed,
    Traffic,
)
from fcprouterd.lab.scenario.schedule import Step, choices, groups_of, members, schedule
from fcprouterd.netmap.errors import FcpError, FileError, quote, suggest, to_stderr
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.spellings import Spellings
from fcprouterd.netmap.text import read_text, similar_file
from fcprouterd.netmap.yamlfile import Document, parse_document
from fcprouterd.netmap.yamltree import Fields

EXAMPLES = Path(__file__).with_name("examples")
MAX_PACKETS = 5_000_000
MAX_RANDOM_FAULTS = 2000

Where = tuple[str | int, ...]


class Scenario(NamedTuple):
    name: str
    file: ScenarioFile
    network: Network
    steps: list[Step]
    document: Document


class _Versioned(Struct):
    ignore_unknown_fields: ClassVar[bool] = True
    version: int = VERSION


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.yaml")) if "." not in path.stem}


def read_scenario(spec: str, seed: int | None = None, note: Callable[[str], None] = to_stderr) -> Scenario:
    """From a file, or the name of an example. Raises FcpError."""
    path = Path(spec) if os.path.lexists(spec) else examples().get(spec)
    if path is None:
        hint = _near(spec) or suggest(spec, examples()) or "; `fcplab run --list` lists the examples"
        raise FcpError(f"{spec}: no such file, and no such example{hint}")
    # An accent can be typed in two ways, and a network's names are in this one.
    document = parse_document(unicodedata.normalize("NFC", read_text(path)), str(path))
    if (version := document.convert(_Versioned).version) != VERSION:
        cause = f"this is a scenario of version {version}, and this release reads version {VERSION}"
        raise document.error(["version"], cause)
    if isinstance(document.root, Fields) and "routers" in document.root.values:
        raise document.error(["routers"], "this is a network file; a scenario names one in its `topology`")
    file = document.convert(ScenarioFile)
    file.seed = file.seed if seed is None else seed
    beside = path.parent / file.topology
    try:
        network = topology.load(beside if os.path.lexists(beside) else file.topology, note=note)
    except FileError:
        raise
    except FcpError as error:
        near = "" if os.path.lexists(beside) else _near(beside)
        cause = f"{file.topology}: no such file{near}" if near else str(error)
        raise document.error(["topology"], cause) from None
    _respell(file, network)
    _Checker(document, file, network).check()
    return Scenario(path.stem, file, network, schedule(file, network), document)


def _near(path: str | Path) -> str:
    return f"; did you mean {near}?" if (near := similar_file(path)) else ""


def _respell(file: ScenarioFile, network: Network) -> None:
    """Puts each router's and host's own name for any other spelling. What fits none is left to the check."""
    spellings = Spellings.of(network, hosts=True)

    def exact(name: str) -> str:
        return spellings.get(name) or name

    def pairs(given: list[Pair]) -> list[Pair]:
        return [(exact(a), exact(b)) for a, b in given]

    file.groups = {name: pairs(links) for name, links in file.groups.items()}
    for traffic in file.traffic:
        traffic.name = traffic.name or f"{traffic.source} to {traffic.to}"
        traffic.source, traffic.to = exact(traffic.source), exact(traffic.to)
    for fault in file.faults:
        fault.link, fault.router = fault.link and pairs([fault.link])[0], fault.router and exact(fault.router)
    for probe in file.probes:
        probe.source, probe.to = exact(probe.source), exact(probe.to)
        probe.path = probe.path and list(map(exact, probe.path))
        probe.failed = probe.failed and pairs(probe.failed)


class _Checker:
    def __init__(self, document: Document, file: ScenarioFile, network: Network) -> None:
        self._error, self._file, self._network = document.error, file, network
        self._hosts = {host: at for spec in network.routers.values() for host, at in spec.hosts.items()}
        self._ordinals: dict[frozenset[str], list[int]] = {}
        for link in network.links:
            ordinals = self._ordinals.setdefault(frozenset(link.ends), [])
            ordinals.append(len(ordinals) if link.ordinal is None else link.ordinal)

    def check(self) -> None:
        file = self._file
        if not file.traffic and not file.probes:
            raise self._error([], "nothing would be measured; add `traffic` or `probes`")
        if (file.hello_interval or 0) > 60:
            raise self._error(["hello_interval"], "the hello interval is at most 60s")
        for name, pairs in file.groups.items():
            for number, pair in enumerate(pairs):
                self._link(("groups", name, number), pair)
        self._groups = groups_of(file, self._network)
        for number, traffic in enumerate(file.traffic):
            self._traffic(("traffic", number), traffic, file.traffic[:number])
        if (packets := sum(traffic.rate for traffic in file.traffic) * file.duration) > MAX_PACKETS:
            cause = f"that is {packets:,.0f} packets, and the most is {MAX_PACKETS:,}"
            raise self._error(["traffic"], f"{cause}; lower a rate or the duration")
        for number, fault in enumerate(file.faults):
            self._fault(("faults", number), fault)
        for number, source in enumerate(file.random):
            self._random(("random", number), source)
        if sum(((r.end or file.duration) - r.start) / r.every for r in file.random) > MAX_RANDOM_FAULTS:
            raise self._error(["random"], f"that is over {MAX_RANDOM_FAULTS:,} faults; raise `every`")
        for number, probe in enumerate(file.probes):
            self._probe(("probes", number), probe)
        for number, expectation in enumerate(file.expect):
            self._expectation(("expect", number), expectation)

    def _known(self, where: Where, what: str, name: str, known: Collection[str]) -> None:
        if name not in known:
            raise self._error(where, f"there is no {what} {quote(name)}{suggest(name, known)}")

    def _link(self, where: Where, pair: Pair) -> list[int]:
        for end in pair:
            self._known(where, "router", end, self._network.routers)
        if frozenset(pair) not in self._ordinals:
            near = sorted(end for ends in self._ordinals if pair[0] in ends for end in ends - {pair[0]})
            hint = f"; {quote(pair[0])} has links to {', '.join(near[:10])}" if near else ""
            raise self._error(where, f"there is no link between {quote(pair[0])} and {quote(pair[1])}{hint}")
        return self._ordinals[frozenset(pair)]

    def _in_time(self, where: Where, time: float) -> None:
        if time > self._file.duration:
            raise self._error(where, f"{time:g}s is after the end; `duration` is {self._file.duration:g}s")

    def _traffic(self, where: Where, traffic: Traffic, earlier: list[Traffic]) -> None:
        for key, node in (("from", traffic.source), ("to", traffic.to)):
            self._known((*where, key), "router or host", node, {*self._network.routers, *self._hosts})
            if node in self._hosts and (":" in self._hosts[node]) != (traffic.family == 6):
                raise self._error((*where, key), f"{quote(node)} has no IPv{traffic.family} address")
        if traffic.source == traffic.to:
            raise self._error(where, "`from` and `to` are the same")
        if traffic.size > (most := self._network.mtu - (48 if traffic.family == 6 else 28)):
            raise self._error((*where, "size"), f"the network's MTU leaves room for {most} bytes")
        for other in earlier:
            if other.name == traffic.name:
                raise self._error(where, f"two streams are called {quote(traffic.name)}; give each a `name`")
            if traffic.port and (other.to, other.port, other.family) == (
                traffic.to,
                traffic.port,
                traffic.family,
            ):
                raise self._error((*where, "port"), f"{quote(other.name)} goes to that port already")

    def _fault(self, where: Where, fault: Timed) -> None:
        self._in_time((*where, "at"), fault.at)
        targets = [
            key for key in ("link", "router", "group", "coordinator") if getattr(fault, key) is not None
        ]
        if len(targets) != 1:
            raise self._error(
                where, "a fault needs exactly one of `link`, `router`, `group` and `coordinator`"
            )
        (target,) = targets
        if target in ACTIONS and fault.do not in ACTIONS[target]:
            raise self._error((*where, "do"), f"for a {target}, `do` is {' or '.join(ACTIONS[target])}")
        ordinals = self._link((*where, "link"), fault.link) if fault.link else []
        if fault.router is not None:
            self._known((*where, "router"), "router", fault.router, self._network.routers)
        if fault.group is not None:
            self._known((*where, "group"), "group", fault.group, self._groups)
            if not members(self._groups[fault.group], fault.do):
                kind = "links" if fault.do in ACTIONS["link"] else "routers"
                raise self._error((*where, "do"), f"`{fault.do}` is for {kind}, and this group has none")
        if fault.coordinator is not None and not 1 <= fault.coordinator <= self._file.replicas:
            cause = f"there is no coordinator {fault.coordinator}, since `replicas` is {self._file.replicas}"
            raise self._error((*where, "coordinator"), cause)
        if fault.ordinal is not None and fault.ordinal not in ordinals:
            cause = f"this link's ordinals are {ordinals}" if ordinals else "`ordinal` goes with `link`"
            raise self._error((*where, "ordinal"), cause)
        if fault.one_way and not (fault.link and fault.do in ("blackhole", "set")):
            raise self._error((*where, "one_way"), "`one_way` goes with `link`, and `blackhole` or `set`")
        if any(getattr(fault, key) is not None for key in SHAPE) != (fault.do == "set"):
            raise self._error(
                where, f"`do: set` needs one of {', '.join(SHAPE)}, and nothing else takes them"
            )
        if fault.lasts and fault.do not in UNDO:
            raise self._error(
                (*where, "for"), f"`for` goes with {', '.join(UNDO)}; add a later fault instead"
            )

    def _random(self, where: Where, source: Random) -> None:
        self._in_time((*where, "end"), source.end or 0)
        if source.start >= (self._file.duration if source.end is None else source.end):
            raise self._error((*where, "start"), "`start` must be before the end")
        for action in source.do:
            if not choices(source.among, action, self._file, self._network):
                raise self._error((*where, "do"), f"there are no {source.among} that `{action}` can act on")

    def _probe(self, where: Where, probe: Probe) -> None:
        self._in_time((*where, "at"), probe.at)
        for key, names in (("from", [probe.source]), ("to", [probe.to]), ("path", probe.path or [])):
            for name in names:
                self._known((*where, key), "router", name, self._network.routers)
        for number, pair in enumerate(probe.failed or []):
            self._link((*where, "failed", number), pair)

    def _expectation(self, where: Where, expectation: Expectation) -> None:
        if not self._file.traffic:
            raise self._error(where, "`expect` is about streams, and there is no `traffic`")
        if expectation.stream is not None:
            self._known(
                (*where, "stream"), "stream", expectation.stream, [t.name for t in self._file.traffic]
            )
        if structs.replace(expectation, stream=None) == Expectation():
            raise self._error(where, "this expects nothing; add a limit such as `lost: 0`")
