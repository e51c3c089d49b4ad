"""Takes a lab from nothing to its first map, and from each map to the next.

What a new map needs is added before it is published, and what it drops is removed only once the
routers have switched, so traffic never meets a map that is ahead of the wires or behind them.
"""

from __future__ import annotations

import contextlib
import shutil
import signal
from collections.abc import Callable, Iterator
from typing import Any

from msgspec import structs

from fcprouterd.ctl import client
from fcprouterd.lab.control import present, programs, readiness
from fcprouterd.lab.control.programs import Program
from fcprouterd.lab.record import limits
from fcprouterd.lab.record.plan import Plan, plan
from fcprouterd.lab.record.state import Record, Shape, State, Wire
from fcprouterd.lab.site import links, names
from fcprouterd.lab.site.site import Progress, Site
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.netfile import dump_network
from fcprouterd.netmap.network import Network

USUAL_TTL = 64


class Revisions:
    def __init__(self, record: Record, progress: Progress, note: Callable[[str], None]) -> None:
        self._record, self._folder = record, record.folder
        self._progress, self._note = progress, note

    def first(self, wanted: Network) -> None:
        with self._record.edit() as state:
            site, planned = Site(self._folder, state), plan(wanted, state)
            state.network = network = planned.network
            pieces = readiness.pieces(network.routers, _pairs(network))
            order = [name for piece in pieces for name in piece]
            if state.options.daemons:
                programs.add_coordinators(site, network)
            self._add_nodes(site, planned)
            _wire_up(site, planned, ("link", "management"), self._progress)
            if state.options.daemons:
                programs.write_seed(self._folder, network)
                self._choose_entrances(site, pieces)
                programs.warm_up(site)
                for done, name in enumerate(order, 1):
                    programs.start_router(site, name)
                    programs.crowd(site, [name], True)
                    self._progress("routers", done, len(order))
            # Last, because a router that has the map keeps calling each neighbour that is not there yet.
            for rank in state.coordinators:
                programs.start_coordinator(site, rank)
            self._adopt(site, planned, None)
        if state.options.daemons:
            readiness.wait_for_first_map(site, order, self._progress)
            readiness.wait_for_links(site, state.links(), self._progress)
            programs.crowd(site, order, False)
        with self._record.edit() as state:
            state.ready = True

    def next(self, wanted: Network, force: bool) -> int:
        with self._turn():
            return self._next(wanted, force)

    def edit(self, change: Callable[[Network], None], force: bool = False) -> int:
        """Starts from the coordinators' map, so that what `fcpctl` did to it stays."""
        with self._turn():
            state = self._record.read()
            network = present.published(self._best_replica(state), state)
            change(network)
            return self._next(network, force)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        state = self._record.read()
        if not state.ready:
            raise FcpError("the lab is still starting")
        if not state.options.daemons:
            raise FcpError("this lab has no daemons, so there is no map to change")
        with self._folder.editing("apply"):
            self._prune()  # what an interrupted apply left
            try:
                yield
            finally:
                self._prune()

    def _next(self, wanted: Network, force: bool) -> int:
        with self._record.edit() as state:
            site, before = Site(self._folder, state), state.network
            replica, planned = self._best_replica(state), plan(wanted, state)
            network = planned.network
            _check_roles(before, network)
            fresh = [name for name in network.routers if name not in before.routers]
            if fresh:
                limits.check_limits(network, state.options)
            old_wires = {wire.number for wire in state.wires}
            self._add_nodes(site, planned)
            _wire_up(site, planned, ("link", "management"), self._progress)
            for name in fresh:
                programs.start_router(site, name)
            live = set(readiness.running(site, {**before.routers, **network.routers}))
            wires = readiness.intact(site, planned.wires, live)
            working = readiness.pieces([n for n in network.routers if n in live], [w.ends for w in wires])
            main = readiness.main_pieces(readiness.pieces(network.routers, _pairs(network)), working)
            self._choose_entrances(site, main)
        for name in fresh:
            readiness.wait_for_answer(self._router(state, name))
        text = dump_network(network)
        revision = int(_publish(replica, network=text, force=force)["revision"])
        with self._record.edit() as state:
            site = Site(self._folder, state)
            self._adopt(site, planned, before)
            self._choose_entrances(site, main)
        reached = [name for piece in main for name in piece]
        if behind := sorted(live.intersection(network.routers).difference(reached)):
            self._note(f"cut off, and on the old map until a link is repaired: {', '.join(behind)}")
        readiness.wait("maps", reached, lambda name: self._behind(name, revision), self._progress)
        added = [wire for wire in wires if wire.number not in old_wires and wire.ends[0] in reached]
        with readiness.or_note(self._note):
            readiness.wait_for_links(site, added, patience=readiness.SHORT_PATIENCE)
        return revision

    def _router(self, state: State, name: str) -> Program:
        return programs.router(self._folder, state, name)

    def _behind(self, name: str, revision: int) -> str | None:
        """A router that has been stopped meanwhile is not waited for."""
        site = Site(self._folder, self._record.read())
        try:
            return readiness.map_problem(site, name, revision) if readiness.running(site, [name]) else None
        except FcpError:
            return None

    def _best_replica(self, state: State) -> Program:
        """The best-ranked of those with the newest map: one that has just restarted may be behind."""
        found = []
        for rank in state.coordinators:
            replica = programs.coordinator(self._folder, state, rank)
            if replica.state == "running" and (status := replica.status()) and status["map"]:
                found.append((-status["map"]["revision"], rank))
        if not found:
            raise FcpError(
                f"no coordinator is running; start one with `{self._folder.command} coordinator start 1`"
            )
        return programs.coordinator(self._folder, state, min(found)[1])

    def _add_nodes(self, site: Site, planned: Plan) -> None:
        state, network, nodes = site.state, planned.network, planned.nodes
        for done, name in enumerate(nodes, 1):
            if name not in state.nodes:
                site.add_node(name, forward=name in network.routers)
                if len(network.routers) >= USUAL_TTL:  # so a path may be too long for it
                    site.raise_ttl(name)
                if name in network.routers and state.options.daemons:
                    programs.configure_router(site, name, network)
                elif name in network.routers:
                    site.readdress(name, None, network.routers[name])
            self._progress("namespaces", done, len(nodes))

    def _adopt(self, site: Site, planned: Plan, before: Network | None) -> None:
        """Hosts move only now, since their addresses follow the map."""
        state = site.state
        state.network = planned.network
        needed = {wire.number for wire in planned.wires}
        for wire in [wire for wire in state.wires if wire.kind == "host" and wire.number not in needed]:
            site.remove_wire(wire)
        _wire_up(site, planned, ("host",), self._progress)
        names.publish(self._folder.hosts, state.network)
        if state.options.delays:
            old = (
                {(frozenset(link.ends), link.ordinal or 0): link.delay for link in before.links}
                if before
                else {}
            )
            for link, wire in zip(state.network.links, state.links(), strict=True):
                if _as_in_map(link.delay) != _as_in_map(old.get(wire.key[1:])):
                    for side in (0, 1):
                        shape = structs.replace(wire.shapes[side], delay=link.delay or 0.0)
                        links.reshape(site, wire, side, links.check_shape(shape))

    def _choose_entrances(self, site: Site, main: list[list[str]]) -> None:
        state = site.state
        for rank in state.coordinators:
            chosen = readiness.entrances(main, state.network.routers, rank)
            if programs.configure_coordinator(self._folder, state, rank, chosen):
                with contextlib.suppress(client.Unreachable):
                    programs.coordinator(self._folder, state, rank).request("reload")

    def _prune(self) -> None:
        with self._record.edit() as state:
            site, planned = Site(self._folder, state), Plan(state.network, [])
            nodes, kept = set(planned.nodes), {wire.number for wire in state.links()}
            spare = [name for name in state.nodes if name not in nodes]
            for name in spare:
                self._router(state, name).end(signal.SIGTERM)
            for wire in list(state.wires):
                if wire.number not in kept if wire.kind == "link" else set(wire.ends) & set(spare):
                    _remove(site, wire)
            for name in spare:
                folder = self._router(state, name).folder
                site.remove_node(name)
                shutil.rmtree(folder, ignore_errors=True)


def _wire_up(site: Site, planned: Plan, kinds: tuple[str, ...], progress: Progress) -> None:
    built = {wire.number for wire in site.state.wires}
    missing = [wire for wire in planned.wires if wire.kind in kinds and wire.number not in built]
    site.add_wires(missing, planned.network.mtu, progress)


def _remove(site: Site, wire: Wire) -> None:
    for side in (0, 1):
        if wire.relayed[side]:
            links.reshape(site, wire, side, Shape())
    site.remove_wire(wire)


def _as_in_map(delay: float | None) -> int | None:
    return None if delay is None else round(delay * 1000)


def _pairs(network: Network) -> list[tuple[str, str]]:
    return [link.ends for link in network.links]


def _check_roles(before: Network, after: Network) -> None:
    for first, second in ((before, after), (after, before)):
        for router in first.routers.values():
            for name in router.hosts.keys() & second.routers.keys():
                raise FcpError(f"{name!r} cannot change between host and router at once; remove it first")


def _publish(replica: Program, **arguments: Any) -> Any:
    try:
        return replica.request("apply", note="fcplab apply", **arguments)
    except client.Refused as error:
        raise FcpError(str(error)) from None
