"""The map: one revision of a network, as every router holds it.

Routers and shared prefixes take their ids from one 16-bit space, links and virtual links from
another. Ids mean something only under one map. A *tag* is derived from names, so it means the same
under every map.
"""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Literal, NamedTuple

from msgspec import Struct, msgpack

MAX_ID = 0xFFFF
MAX_COST = 1 << 24
DEFAULT_PORT = 4747
DEFAULT_MTU = 1360
TAG_SIZE = 8
MIN_MTU, MAX_MTU = 1280, 9000
MAX_TIME_US = 60_000_000
MAX_RANK = 255
MAX_REVISION = (1 << 32) - 1
MAX_POLICIES = 4096
MAX_VIA = 8


def tag_of(*parts: str) -> bytes:
    """Eight bytes that name one thing under any map."""
    return hashlib.sha256("\0".join(parts).encode()).digest()[:TAG_SIZE]


class Extension(Struct, frozen=True, array_like=True):
    """Data of a later version. A reader that does not know a critical type refuses the map."""

    type: int
    critical: bool
    value: bytes


# A setting that came after format 1 is an extension, so that a map without it keeps its bytes and released
# readers keep one with it. Types 1 to 3 are the coordinators' own.
NO_NOTICES = Extension(4, False, b"")
# A released replica leaves that out of its own revisions, but hands on every entry of their ancestors. So the
# setting is also an entry there, by an author that does not exist.
ANCESTORS = 3
INHERITED_NO_NOTICES = (0, NO_NOTICES.type, b"")


class Router(Struct, frozen=True, array_like=True, gc=False):
    id: int
    name: str
    key: bytes  # X25519, public
    address: str | None = None
    address6: str | None = None
    endpoint: str | None = None  # "host:port" or "[v6]:port", for UDP and TCP alike
    prefixes: tuple[str, ...] = ()
    drained: bool = False
    groups: tuple[str, ...] = ()
    label: str | None = None
    position: tuple[int, int] | None = None  # longitude and latitude, in millionths of a degree

    @property
    def tag(self) -> bytes:
        return tag_of("router", self.name)


class Link(Struct, frozen=True, array_like=True, gc=False):
    id: int
    ends: tuple[int, int]
    costs: tuple[int, int]  # costs[i] is paid when leaving ends[i]
    ordinal: int = 0  # tells parallel links apart, and is kept across revisions
    delay_us: int | None = None  # one way
    endpoints: tuple[str, str] | None = None  # of a point-to-point wire, in the order of `ends`
    drained: bool = False
    groups: tuple[str, ...] = ()

    def other(self, router: int) -> int:
        return self.ends[self.ends[0] == router]


class VirtualLink(Struct, frozen=True, array_like=True, gc=False):
    """One exit to a shared prefix. It is up while every condition that it names holds."""

    id: int
    router: int
    cost: int = 1
    interface: str | None = None  # has carrier
    next_hop: str | None = None  # answers ARP or neighbour discovery
    follow_route: bool = False  # the kernel has someone else's route to the prefix


class SharedPrefix(Struct, frozen=True, array_like=True, gc=False):
    """A prefix behind several routers: a node of the graph that only virtual links enter."""

    id: int
    prefix: str
    exits: tuple[VirtualLink, ...]

    @property
    def tag(self) -> bytes:
        return tag_of("prefix", self.prefix)


class Match(Struct, frozen=True, array_like=True, gc=False):
    """Which packets a policy takes. An empty field matches all."""

    from_routers: tuple[int, ...] = ()
    from_prefixes: tuple[str, ...] = ()
    to_routers: tuple[int, ...] = ()
    to_prefixes: tuple[str, ...] = ()
    protocol: int | None = None
    ports: tuple[tuple[int, int], ...] = ()  # destination port ranges, ends included
    dscp: int | None = None


class Wording(Struct, frozen=True, array_like=True, gc=False):
    """A policy's routers, groups and links as its author named them. Forwarding never reads this."""

    from_names: tuple[str, ...] = ()
    to_names: tuple[str, ...] = ()
    avoid_names: tuple[str, ...] = ()
    avoid_ends: tuple[tuple[str, str], ...] = ()


class Policy(Struct, frozen=True, array_like=True, gc=False):
    """Groups are already resolved into routers and links."""

    name: str
    match: Match = Match()
    avoid_routers: tuple[int, ...] = ()
    avoid_links: tuple[int, ...] = ()
    via: tuple[int, ...] = ()
    minimize: Literal["cost", "delay"] = "cost"
    duplicate: bool = False
    rate_bps: int | None = None
    drop: bool = False
    fallback: bool = False
    max_rtt_us: int | None = None
    max_loss_ppm: int | None = None
    wording: Wording | None = None  # only where the policy names a group


class Coordinator(Struct, frozen=True, array_like=True, gc=False):
    rank: int  # from 1; lower is better
    key: bytes  # Ed25519, public


class Retired(Struct, frozen=True, array_like=True, gc=False):
    """An id in quarantine, with the revision that removed its owner."""

    id: int
    revision: int


class NetworkMap(Struct, frozen=True, array_like=True, dict=True):
    """Routers, links and shared prefixes are sorted by id; policies keep the file's order."""

    name: str
    revision: int
    routers: tuple[Router, ...]
    links: tuple[Link, ...]
    author: int = 1  # rank of the coordinator that made this revision
    mode: Literal["hop-by-hop", "source-routed"] = "hop-by-hop"
    mtu: int = DEFAULT_MTU
    shared: tuple[SharedPrefix, ...] = ()
    policies: tuple[Policy, ...] = ()
    coordinators: tuple[Coordinator, ...] = ()
    retired_nodes: tuple[Retired, ...] = ()
    retired_links: tuple[Retired, ...] = ()
    extensions: tuple[Extension, ...] = ()

    @cached_property
    def digest(self) -> bytes:
        """SHA-256 of the canonical encoding."""
        return hashlib.sha256(msgpack.encode(self)).digest()

    @cached_property
    def notices(self) -> bool:
        """Whether an ingress learns of failures that last. Without, this is FCP as published."""
        values = {extension.type: extension.value for extension in self.extensions}
        # The entries are sorted, so this one would be first, behind an array's header of one or three bytes.
        ancestors, entry = values.get(ANCESTORS, b""), msgpack.encode(INHERITED_NO_NOTICES)
        inherited = ancestors.startswith(entry, 3 if ancestors.startswith(b"\xdc") else 1)
        return NO_NOTICES.type not in values and not inherited

    @cached_property
    def order(self) -> Order:
        return Order(self.revision, -self.author, self.digest)

    @cached_property
    def router_by_id(self) -> dict[int, Router]:
        return {router.id: router for router in self.routers}

    @cached_property
    def router_by_name(self) -> dict[str, Router]:
        return {router.name: router for router in self.routers}

    @cached_property
    def link_by_id(self) -> dict[int, Link]:
        return {link.id: link for link in self.links}

    def link_names(self, link: Link) -> tuple[str, str]:
        routers = self.router_by_id
        return routers[link.ends[0]].name, routers[link.ends[1]].name

    def link_tag(self, link: Link) -> bytes:
        return self._link_tags[link.id]

    @cached_property
    def _link_tags(self) -> dict[int, bytes]:
        names = self.link_names
        return {link.id: tag_of("link", *sorted(names(link)), str(link.ordinal)) for link in self.links}

    def exit_tag(self, shared: SharedPrefix, virtual: VirtualLink) -> bytes:
        return tag_of("exit", self.router_by_id[virtual.router].name, shared.prefix)


class Order(NamedTuple):
    """Where a map stands among others: the greater one wins."""

    revision: int
    negated_rank: int
    digest: bytes
