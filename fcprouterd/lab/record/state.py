"""What a lab consists of, as `lab.json` records it for every process that works on the lab."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Iterator
from typing import Any, Literal

import msgspec
from msgspec import Struct

from fcprouterd.lab.record import edits
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.spellings import Spellings

VERSION = 1


class Shape(Struct, frozen=True):
    """What one direction of a wire does to frames."""

    delay: float = 0.0  # milliseconds
    jitter: float = 0.0
    loss: float = 0.0  # from 0 to 1
    rate: int = 0  # bits a second, or 0 for no limit


class Node(Struct):
    """A router or a customer's host."""

    number: int
    holder: Process
    daemon: Process | None = None


class Wire(Struct):
    """A veth pair. `ends` names its nodes; the keeper's namespace is the empty name."""

    kind: Literal["link", "management", "host"]
    number: int
    ends: tuple[str, str]
    addresses: tuple[str, str]
    ordinal: int = 0
    down: bool = False
    # By the end that sends:
    blackholed: list[bool] = msgspec.field(default_factory=lambda: [False, False])
    shapes: list[Shape] = msgspec.field(default_factory=lambda: [Shape(), Shape()])
    relayed: list[bool] = msgspec.field(default_factory=lambda: [False, False])

    @property
    def key(self) -> tuple[str, frozenset[str], int]:
        return self.kind, frozenset(self.ends), self.ordinal

    @property
    def interface(self) -> str:
        """The same at both ends."""
        return {"link": "wire", "management": "mgmt", "host": "host"}[self.kind] + str(self.number)

    @property
    def prefix_length(self) -> int:
        six = ":" in self.addresses[0]
        return (128 if six else 32) if self.kind == "host" else (126 if six else 30)

    @property
    def state(self) -> str:
        return "down" if self.down else "blackhole" if any(self.blackholed) else "up"

    def index(self, side: int) -> int:
        """The kernel reports carrier loss late if both ends have one index. The third and fourth are taps."""
        return 10_000 + 4 * self.number + side

    def mac(self, side: int) -> str:
        return (b"\x02\xfc" + self.index(side).to_bytes(4)).hex(":")


class Options(Struct, frozen=True):
    replicas: int = 1
    delays: bool = False
    hello_interval: float = 0.05
    config: dict[str, Any] = {}
    underlay: int = 4
    daemons: bool = True


class State(Struct):
    """`nodes` and `wires` are what the kernel has: during an apply, more than `network` needs."""

    network: Network
    options: Options
    version: int = VERSION
    ready: bool = False
    next_number: int = 1
    nodes: dict[str, Node] = {}
    wires: list[Wire] = []
    coordinators: dict[int, Process | None] = {}
    relay: Process | None = None

    def take_number(self) -> int:
        self.next_number += 1
        return self.next_number - 1

    def node_name(self, name: str) -> str:
        return self._find(name, self.nodes, "router or host")

    def router_name(self, name: str) -> str:
        return self._find(name, self.network.routers, "router")

    def addresses(self, family: int) -> dict[str, str]:
        """Of the routers and hosts that have one of this family."""
        found = {}
        for name, router in self.network.routers.items():
            found[name] = (router.address6 if family == 6 else router.address) or ""
            found |= {host: text for host, text in router.hosts.items() if (":" in text) == (family == 6)}
        return found

    def links(self) -> list[Wire]:
        """In the order of the network's links."""
        by_key = {wire.key: wire for wire in self.wires}
        keys = (("link", frozenset(link.ends), link.ordinal or 0) for link in self.network.links)
        return [by_key[key] for key in keys if key in by_key]

    def between(self, a: str, b: str, ordinal: int | None) -> list[Wire]:
        links = edits.between(self.network, self.router_name(a), b, ordinal)
        keys = {("link", frozenset(link.ends), link.ordinal or 0) for link in links}
        return [wire for wire in self.wires if wire.key in keys]

    def _find(self, name: str, known: Collection[str], what: str) -> str:
        if not self.nodes:
            raise FcpError("the lab is still starting")
        if name in known:
            return name
        routers = self.network.routers
        spellings = Spellings({node: routers[node].label if node in routers else None for node in known})
        return spellings.find(name, f"the lab has no {what}", "; see `fcplab show`")


class _Versioned(Struct):
    version: int


def decode(data: bytes) -> State:
    """Raises ValueError."""
    if (version := msgspec.json.decode(data, type=_Versioned).version) != VERSION:
        raise ValueError(f"it has version {version}, and this release reads version {VERSION}")
    return msgspec.json.decode(data, type=State)


class Record:
    """The file. It is replaced whole, so readers need no lock."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._cached: tuple[bytes, State] | None = None

    def read(self) -> State:
        """Shared between callers: do not change it."""
        data, cached = self._bytes(), self._cached
        if cached is None or cached[0] != data:
            self._cached = cached = data, self._decode(data)
        return cached[1]

    def write(self, state: State) -> None:
        # No fsync: a lab does not outlive the kernel, and a cut should not wait for a disk.
        draft = self.folder.state.with_suffix(".draft")
        draft.write_bytes(msgspec.json.encode(state))
        os.replace(draft, self.folder.state)

    @contextlib.contextmanager
    def edit(self) -> Iterator[State]:
        """Saves also after a failure, since the kernel keeps what was done until then."""
        self._bytes()
        with self.folder.editing("state"):
            state = self._decode(self._bytes())
            try:
                yield state
            finally:
                with contextlib.suppress(FileNotFoundError):  # the lab went down meanwhile
                    self.write(state)

    def _bytes(self) -> bytes:
        folder = self.folder
        if not folder.token:
            raise FcpError(
                f"the lab {quote(folder.name)} is not up; start it with `{folder.command} up TOPOLOGY`, "
                "or see `fcplab list`"
            )
        if not folder.is_kept:
            raise FcpError(
                f"the lab {quote(folder.name)} has crashed, or is from before a reboot; "
                f"`{folder.command} down` or `up` clears it away"
            )
        try:
            return folder.state.read_bytes()
        except FileNotFoundError:
            raise FcpError(f"the lab {quote(folder.name)} is still starting") from None

    def _decode(self, data: bytes) -> State:
        try:
            return decode(data)
        except (ValueError, msgspec.MsgspecError) as error:
            cure = f"run `{self.folder.command} down`"
            raise FcpError(f"{self.folder.state} cannot be read: {error}; {cure}") from None
