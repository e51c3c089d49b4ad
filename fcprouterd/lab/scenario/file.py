"""A scenario as its file describes it. docs/scenarios.md is the reference. Times are in seconds."""

from __future__ import annotations

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from fcprouterd.lab.traffic.stream import MAX_RATE, MIN_SIZE
from fcprouterd.netmap.errors import quote
from fcprouterd.netmap.model import MAX_RANK
from fcprouterd.netmap.units import parse_milliseconds, parse_rate, parse_share

VERSION = 1
MAX_SECONDS = 86_400


def parse_seconds(text: str) -> float:
    """The unit is required, since a bare number is milliseconds in a network file."""
    found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{0,9})?|\.[0-9]{1,9}) ?(ms|s|min|h)|0", text.strip().lower())
    if not found:
        raise ValueError(f"{quote(text)} is not a time; write it like 50ms, 1.5s or 2min")
    seconds = float(found[1]) * {"ms": 0.001, "s": 1, "min": 60, "h": 3600}[found[2]] if found[1] else 0.0
    if seconds > MAX_SECONDS:
        raise ValueError(f"{quote(text)} is more than a day")
    return round(seconds, 9)


def _positive(text: str) -> float:
    if (seconds := parse_seconds(text)) < 0.001:
        raise ValueError(f"{quote(text)} is less than 1ms")
    return seconds


def _delay(text: str) -> float:
    if (milliseconds := parse_milliseconds(text)) > 60_000:
        raise ValueError(f"{quote(text)} is more than a minute")
    return milliseconds


Time = Annotated[float, Meta(extra={"parse": parse_seconds})]
Length = Annotated[float, Meta(extra={"parse": _positive})]
Delay = Annotated[float, Meta(extra={"parse": _delay})]  # milliseconds, as in a network file
Share = Annotated[float, Meta(extra={"parse": lambda text: parse_share(text) / 1e6})]
Rate = Annotated[int, Meta(extra={"parse": lambda text: 0 if text == "0" else parse_rate(text)})]
Count = Annotated[int, Meta(ge=0)]
Pair = tuple[str, str]

Breaking = Literal["down", "blackhole", "kill", "stop", "freeze"]
Action = Literal["down", "blackhole", "up", "set", "kill", "stop", "freeze", "start", "thaw"]
ACTIONS = {
    "link": ("down", "blackhole", "up", "set"),
    "router": ("kill", "stop", "freeze", "start", "thaw"),
    "coordinator": ("kill", "stop", "start"),
}
UNDO = {"down": "up", "blackhole": "up", "kill": "start", "stop": "start", "freeze": "thaw"}
SHAPE = ("delay", "jitter", "loss", "rate")


class Traffic(Struct, kw_only=True):
    source: str = field(name="from")
    to: str
    name: str = ""
    rate: Annotated[float, Meta(ge=1, le=MAX_RATE)] = 1000
    size: Annotated[int, Meta(ge=MIN_SIZE, le=9000)] = 64
    family: Literal[4, 6] = 4
    port: Annotated[int, Meta(ge=0, le=65_535)] = 0
    dscp: Annotated[int, Meta(ge=0, le=63)] = 0


class Timed(Struct, kw_only=True):
    at: Time
    do: Action
    link: Pair | None = None
    router: str | None = None
    group: str | None = None
    coordinator: int | None = None
    ordinal: Count | None = None
    one_way: bool = False
    lasts: Length | None = field(default=None, name="for")
    delay: Delay | None = None
    jitter: Delay | None = None
    loss: Share | None = None
    rate: Rate | None = None


class Random(Struct, kw_only=True):
    among: Literal["links", "routers", "groups", "coordinators"]
    do: Annotated[list[Breaking], Meta(min_length=1)]
    every: Length
    lasts: Length = field(name="for")
    start: Time = 0.0
    end: Time | None = None
    keep_connected: bool = True


class Probe(Struct, kw_only=True):
    at: Time
    source: str = field(name="from")
    to: str
    delivered: bool = True
    path: list[str] | None = None
    failed: list[Pair] | None = None


class Expectation(Struct, kw_only=True):
    """Each figure is the most that is allowed."""

    stream: str | None = None
    lost: Count | None = None
    duplicated: Count | None = None
    reordered: Count | None = None
    longest_gap: Time | None = None
    longest_delay: Time | None = None


class ScenarioFile(Struct, kw_only=True):
    topology: Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*$")]
    duration: Length
    version: int = VERSION
    description: str = ""
    seed: Count = 1
    delays: bool = False
    replicas: Annotated[int, Meta(ge=1, le=MAX_RANK)] = 1
    hello_interval: Length | None = None
    hold: bool = True
    groups: dict[str, list[Pair]] = {}
    traffic: Annotated[list[Traffic], Meta(max_length=64)] = []
    faults: list[Timed] = []
    random: list[Random] = []
    probes: list[Probe] = []
    expect: list[Expectation] = []
