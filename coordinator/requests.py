"""What the coordinator's socket answers about the map. docs/coordinator.md lists the requests."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sized
from typing import Annotated, Any

from msgspec import Meta, structs

from coordinator import edits
from coordinator.edits import Editor, Plan, Terms
from coordinator.history import Entry
from coordinator.proposal import Weights, propose
from coordinator.publisher import Publisher
from coordinator.survey import Survey
from coordinator.withdrawal import CURE, Withdrawal
from fcprouterd.netmap.build import network_of
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import MAX_REVISION, NetworkMap
from fcprouterd.netmap.netfile import based_on, dump_network, network_to_json, parse_network
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.text import MAX_FILE_SIZE
from fcprouterd.protocol.flood.edition import Edition
from fcprouterd.protocol.flood.node import Node
from fcprouterd.service.control import ControlServer
from fcprouterd.service.envelope import Arguments, RequestError
from fcprouterd.service.threads import in_thread

MAX_LINE = 2 * MAX_FILE_SIZE  # JSON escapes quotes and line feeds

Revision = Annotated[int, Meta(ge=1, le=MAX_REVISION)]
Digest = Annotated[str, Meta(pattern="^[0-9a-f]{0,64}$")]
Wait = Annotated[float, Meta(gt=0, le=50)]


class Edit(Arguments, frozen=True, kw_only=True):
    force: bool = False
    dry_run: bool = False
    if_changed: bool = False
    note: Annotated[str, Meta(max_length=1000)] = ""


class Apply(Edit, frozen=True):
    network: str
    source: Annotated[str, Meta(max_length=4096)] = "network"


class Rollback(Edit, frozen=True):
    revision: Revision | None = None
    digest: Digest = ""


class Drain(Edit, frozen=True):
    routers: Annotated[list[str], Meta(min_length=1, max_length=2)]
    ordinal: int | None = None
    drained: bool = True


class Show(Arguments, frozen=True):
    revision: Revision | None = None
    digest: Digest = ""


class Limit(Arguments, frozen=True):
    limit: Annotated[int, Meta(ge=1, le=MAX_REVISION)] | None = None


class Routers(Arguments, frozen=True):
    wait: Wait = 3.0


class Propose(Routers, frozen=True):
    unit_ms: Annotated[float, Meta(ge=0.001, le=1000)] = Weights().unit_ms
    loss_ms: Annotated[float, Meta(ge=0, le=100_000)] = Weights().loss_ms
    threshold: Annotated[float, Meta(ge=0, le=100)] = Weights().threshold


def summary(netmap: NetworkMap) -> dict[str, Any]:
    return {"revision": netmap.revision, "digest": netmap.digest.hex(), "author": netmap.author}


def _edited_from(netmap: NetworkMap, network: Network) -> Network:
    base = based_on(netmap.revision, netmap.digest.hex())
    return structs.replace(network, revision=netmap.revision, based_on=base)


def _as_file(netmap: NetworkMap, network: Network) -> dict[str, Any]:
    return {"text": dump_network(_edited_from(netmap, network)), "file": network_to_json(network)}


class Requests:
    def __init__(
        self,
        node: Node,
        publisher: Publisher,
        survey: Survey,
        editor: Editor,
        connected: Callable[[], Sized],
        withdrawal: Withdrawal,
    ) -> None:
        self._node, self._publisher, self._survey = node, publisher, survey
        self._editor, self._connected, self._withdrawal = editor, connected, withdrawal

    def serve_on(self, server: ControlServer) -> None:
        server.add("map", self.show, Show)
        server.add("show", self.show, Show)
        server.add("history", self.history, Limit)
        server.add("routers", self.routers, Routers)
        server.add("propose", self.propose, Propose)
        server.add("apply", self.apply, Apply, admin=True)
        server.add("rollback", self.rollback, Rollback, admin=True)
        server.add("drain", self.drain, Drain, admin=True)

    async def show(self, request: Show) -> dict[str, Any]:
        netmap = await self._find(request.revision, request.digest)
        file = await in_thread(lambda: _as_file(netmap, network_of(netmap)))
        return {"network": netmap.name, **summary(netmap), **file}

    async def history(self, request: Limit) -> list[dict[str, Any]]:
        await self._publisher.settle()
        entries = await in_thread(self._publisher.history.entries, request.limit or -1)
        current = self._node.held and self._node.held.netmap.digest
        return [
            {
                **entry._asdict(),
                "digest": entry.digest.hex(),
                "state": "current" if entry.digest == current else "lost" if entry.lost_to else "earlier",
            }
            for entry in entries
        ]

    async def routers(self, request: Routers) -> dict[str, Any]:
        netmap = _need(self._node.held)
        return {**summary(netmap), "routers": await self._survey.standings(netmap, request.wait)}

    async def propose(self, request: Propose) -> dict[str, Any]:
        netmap = _need(self._node.held)
        reports = await self._survey.run(netmap, request.wait)
        weights = Weights(request.unit_ms, request.loss_ms, request.threshold)
        network, links = await in_thread(propose, netmap, reports, weights)
        silent = sorted(netmap.router_by_name.keys() - reports.keys())
        file = await in_thread(_as_file, netmap, network)
        return {**summary(netmap), "links": links, "silent": silent, **file}

    async def apply(self, request: Apply) -> dict[str, Any]:
        network = await in_thread(parse_network, request.network, request.source, need_keys=True)
        return await self._edit(request, lambda _: network, "")

    async def rollback(self, request: Rollback) -> dict[str, Any]:
        current = _need(self._node.held)
        if request.revision is None and current.revision == 1:
            raise FcpError("the map is at revision 1, so there is nothing to go back to")
        number = request.revision or current.revision - 1
        earlier = await (
            self._find(number, request.digest) if request.digest else self._ancestor(current, number)
        )

        def network(base: Edition | None) -> Network:
            network = edits.rolled_back(_need(base), earlier)
            # "The one before" means something else once another edit has got in.
            return network if request.revision else _edited_from(current, network)

        return await self._edit(request, network, f"rollback to revision {earlier.revision}")

    async def drain(self, request: Drain) -> dict[str, Any]:
        names = [unicodedata.normalize("NFC", name) for name in request.routers]
        return await self._edit(
            request,
            lambda base: edits.drained(_need(base), names, request.ordinal, request.drained),
            " ".join(["drain" if request.drained else "undrain", *names]),
        )

    async def _edit(
        self, request: Edit, network: Callable[[Edition | None], Network], note: str
    ) -> dict[str, Any]:
        if self._withdrawal.holds():
            raise RequestError(
                "withdrawn", f"the routers say that this replica's key has been withdrawn; {CURE}"
            )
        terms = Terms(request.force, request.dry_run, request.if_changed)

        def edit(base: Edition | None) -> Plan:
            return self._editor.plan(network(base), base, terms)

        if request.dry_run:  # needs no store, so it works while etcd is down
            plan = await in_thread(edit, self._node.held)
        else:
            plan = await self._publisher.publish(edit, request.note or note)
        netmap = plan.edition.netmap if plan.edition else plan.base
        return {
            "published": plan.edition is not None,
            **(summary(netmap) if netmap else dict.fromkeys(("revision", "digest", "author"))),
            "changes": [{**structs.asdict(change), "text": str(change)} for change in plan.changes],
            "findings": plan.findings,
            "routers_connected": len(self._connected()),
        }

    async def _ancestor(self, current: NetworkMap, revision: int) -> NetworkMap:
        """The revision of that number which led to the current one, and never one that lost to it."""
        history, entries = self._publisher.history, await self._entries(revision, "")
        verdicts = [await in_thread(history.led_to, current, entry) for entry in entries]
        if True in verdicts:
            return (await in_thread(history.edition, entries[verdicts.index(True)])).netmap
        name = f"{revision}:{entries[0].digest.hex()[:12]}"
        fate = "lost" if verdicts[0] is False else "may have lost"
        raise RequestError(
            "not_found",
            f"this replica's revision {name} {fate} to another replica's; roll back on a replica that has "
            f"the one that won, or, if `fcpctl map diff {name}` shows what you mean, give {name}",
        )

    async def _find(self, revision: int | None, digest: str) -> NetworkMap:
        if revision is None:
            return _need(self._node.held)
        entry = min(await self._entries(revision, digest), key=lambda entry: entry.lost_to is not None)
        return (await in_thread(self._publisher.history.edition, entry)).netmap

    async def _entries(self, revision: int, digest: str) -> list[Entry]:
        await self._publisher.settle()
        history = self._publisher.history
        entries = [
            e for e in await in_thread(history.numbered, revision) if e.digest.hex().startswith(digest)
        ]
        if not entries:
            which = f"{revision}:{digest}" if digest else revision
            raise RequestError("not_found", f"this replica has no revision {which}; see `fcpctl map history`")
        return entries


def _need(held: Edition | None) -> NetworkMap:
    if held is None:
        raise RequestError("no_map", "this replica has no map yet; publish one with `fcpctl map apply FILE`")
    return held.netmap
