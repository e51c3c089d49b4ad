"""A network as its file describes it: by name, with keys and addresses optional.

docs/network-file.md is the reference. Keys are base64 text and times are milliseconds.
"""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from fcprouterd.netmap.model import DEFAULT_MTU
from fcprouterd.netmap.units import parse_milliseconds

FILE_VERSION = 1

Milliseconds = Annotated[float, Meta(extra={"parse": parse_milliseconds})]


class Spec(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """Plain data: copy with `msgspec.structs.replace`, or `copy.deepcopy` and then assign."""


class RouterSpec(Spec):
    key: str | None = None
    address: str | None = None
    address6: str | None = None
    endpoint: str | None = None
    prefixes: list[str] = []
    label: str | None = None
    position: tuple[float, float] | None = None  # longitude, latitude
    groups: list[str] = []
    drained: bool = False
    hosts: dict[str, str] = {}  # for the lab only: a customer host's name and its address in `prefixes`


class LinkSpec(Spec):
    ends: tuple[str, str]
    cost: int | tuple[int, int] = 1
    delay: Milliseconds | None = None
    endpoints: tuple[str, str] | None = None
    groups: list[str] = []
    drained: bool = False
    ordinal: int | None = None  # which of several parallel links this is

    @property
    def costs(self) -> tuple[int, int]:
        """Leaving the first end, and leaving the second."""
        return (self.cost, self.cost) if isinstance(self.cost, int) else (self.cost[0], self.cost[1])


class CoordinatorSpec(Spec):
    rank: int
    key: str


class ExitSpec(Spec):
    prefix: str
    router: str
    cost: int = 1
    interface: str | None = None
    next_hop: str | None = None
    follow_route: bool = False


class MatchSpec(Spec):
    from_: list[str] = field(default_factory=list, name="from")  # routers, groups or prefixes
    to: list[str] = []
    protocol: int | str | None = None
    port: list[int | str] = []
    dscp: int | None = None


class PolicySpec(Spec):
    name: str
    match: MatchSpec | None = None
    avoid: list[str | tuple[str, str]] = []  # routers, groups, or the ends of links
    via: list[str] = []
    minimize: Literal["cost", "delay"] = "cost"
    duplicate: bool = False
    rate: str | None = None
    drop: bool = False
    fallback: bool = False
    max_rtt: Milliseconds | None = None
    max_loss: str | None = None


class Network(Spec):
    name: str
    routers: dict[str, RouterSpec]
    links: list[LinkSpec] = []
    version: int = FILE_VERSION
    revision: int | None = None  # that this file was edited from
    mode: Literal["hop-by-hop", "source-routed"] = "hop-by-hop"
    mtu: int = DEFAULT_MTU
    coordinators: list[CoordinatorSpec] = []
    exits: list[ExitSpec] = []
    policies: list[PolicySpec] = []
    notices: bool = True
    based_on: str | None = None  # REVISION:DIGEST, which tells apart revisions with one number
