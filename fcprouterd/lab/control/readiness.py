"""Which routers can hear of a map, and waiting until they are working."""

from __future__ import annotations

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from fcprouterd.ctl import client
from fcprouterd.lab.control import programs
from fcprouterd.lab.record.state import Wire
from fcprouterd.lab.site.site import Progress, Site
from fcprouterd.netmap.errors import FcpError

PATIENCE = 60.0  # with no progress at all
SHORT_PATIENCE = 15.0  # for what a fault that the lab did not make may prevent
ENTRANCES = 2  # for each replica, in each piece of the network


class Stalled(FcpError):
    """Something waited for has stopped getting nearer."""


def wait(
    stage: str,
    names: Iterable[str],
    problem: Callable[[str], str | None],
    progress: Progress | None = None,
    patience: float = PATIENCE,
) -> None:
    """Until each name has once had no problem."""
    waiting = dict.fromkeys(names, "")
    total, deadline = len(waiting), time.monotonic() + patience
    while True:
        began = time.monotonic()
        for name in list(waiting):
            if found := problem(name):
                waiting[name] = found
            else:
                del waiting[name]
                deadline = time.monotonic() + patience
            if progress:
                progress(stage, total - len(waiting), total)
        if not waiting:
            return
        if time.monotonic() > deadline:
            some = "; ".join(f"{name}: {found}" for name, found in list(waiting.items())[:5])
            more = f"; and {len(waiting) - 5} more" if len(waiting) > 5 else ""
            raise Stalled(f"still waiting after {patience:g} s: {some}{more}")
        # Asking takes CPU from those who are asked.
        time.sleep(max(0.05, min(1.0, 2 * (time.monotonic() - began), len(waiting) * 0.01)))


def running(site: Site, names: Iterable[str]) -> list[str]:
    return [name for name in names if programs.router(site.folder, site.state, name).state == "running"]


def intact(site: Site, wires: Iterable[Wire], routers: Collection[str]) -> list[Wire]:
    """The links that should come up between these routers. The kernel knows of cuts that others made."""
    return [
        wire
        for wire in wires
        if wire.kind == "link"
        and all(end in routers for end in wire.ends)
        and not any(wire.blackholed)
        and all(shape.loss < 1 for shape in wire.shapes)
        and site.has_carrier(wire)
    ]


def pieces(routers: Iterable[str], links: Iterable[tuple[str, str]]) -> list[list[str]]:
    """Connected sets of routers, the largest first, each in the order of a breadth-first walk."""
    neighbours = defaultdict(list)
    for a, b in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    seen: set[str] = set()
    found = []
    for first in routers:
        if first not in seen:
            seen.add(first)
            piece = [first]
            for name in piece:
                fresh = [other for other in dict.fromkeys(neighbours[name]) if other not in seen]
                seen.update(fresh)
                piece += fresh
            found.append(piece)
    return sorted(found, key=len, reverse=True)


def main_pieces(drawn: list[list[str]], working: list[list[str]]) -> list[list[str]]:
    """For each piece of the network as drawn, the largest that failures have left of it."""
    where = {name: number for number, piece in enumerate(drawn) for name in piece}
    chosen: dict[int, list[str]] = {}
    for piece in working:
        for number in {where[name] for name in piece if name in where}:
            chosen.setdefault(number, piece)
    return list({id(piece): piece for piece in chosen.values()}.values())


def entrances(main: list[list[str]], known: Collection[str], rank: int) -> list[str]:
    """A few routers, far apart in each piece, and others for each rank."""
    chosen = []
    for piece in main:
        names = [name for name in piece if name in known]
        if names:
            chosen += [names[(rank - 1 + n * len(names) // ENTRANCES) % len(names)] for n in range(ENTRANCES)]
    return list(dict.fromkeys(chosen))


def wait_for_answer(program: programs.Program) -> None:
    wait("starting", [program.title], lambda _: None if program.status() else "does not answer")


def map_problem(site: Site, name: str, revision: int) -> str | None:
    status = programs.router(site.folder, site.state, name).status()
    if status is None:
        return "does not answer"
    if status["map"] is None:
        return "has no map"
    if status["map"]["revision"] < revision:
        return f"is on revision {status['map']['revision']}"
    return None if status["routes_settled"] else "has not installed its routes"


def wait_for_first_map(site: Site, order: list[str], progress: Progress) -> None:
    """One router at a time, in about the order that the map reaches them: asking them all would slow it."""
    coordinators = [programs.coordinator(site.folder, site.state, rank) for rank in site.state.coordinators]

    def problem(name: str) -> str | None:
        found = map_problem(site, name, 1)
        for coordinator in coordinators if found else ():
            coordinator.check_alive()
        return found

    for done, name in enumerate(order, 1):
        wait("maps", [name], problem)
        progress("maps", done, len(order))
    for coordinator in coordinators:
        wait_for_answer(coordinator)


def wait_for_links(
    site: Site, wires: Iterable[Wire], progress: Progress | None = None, patience: float = PATIENCE
) -> None:
    """Until the routers at both ends of each say that it is up."""
    expected: dict[str, set[tuple[str, int]]] = defaultdict(set)
    for wire in wires:
        expected[wire.ends[0]].add((wire.ends[1], wire.ordinal))
        expected[wire.ends[1]].add((wire.ends[0], wire.ordinal))

    def problem(name: str) -> str | None:
        program = programs.router(site.folder, site.state, name)
        try:
            rows = program.request("links", timeout=10)
        except (client.Unreachable, client.Refused):
            program.status()
            return "does not answer"
        states = {(row["neighbour"], row["ordinal"]): row["state"] for row in rows}
        # A link that the map lacks was removed behind the lab's back.
        late = sorted(link[0] for link in expected[name] if states.get(link, "up" if rows else "") != "up")
        return f"the link to {late[0]} is not up" if late else None

    wait("links up", expected, problem, progress, patience)


@contextlib.contextmanager
def or_note(note: Callable[[str], None]) -> Iterator[None]:
    try:
        yield
    except Stalled as error:
        note(str(error))


def _revision(status: dict[str, Any] | None) -> int:
    return int(status["map"]["revision"]) if status and status["map"] else 0


def wait_for_router(site: Site, name: str, note: Callable[[str], None]) -> None:
    state = site.state
    program = programs.router(site.folder, state, name)
    wait_for_answer(program)
    own = [wire for wire in state.links() if name in wire.ends]
    wires = intact(site, own, set(running(site, {end for wire in own for end in wire.ends})))
    neighbours = {end for wire in wires for end in wire.ends}
    newest = max((_revision(programs.router(site.folder, state, n).status()) for n in neighbours), default=1)
    with or_note(note):
        wait("map", [name], lambda _: map_problem(site, name, newest), patience=SHORT_PATIENCE)
        wait_for_links(site, wires, patience=SHORT_PATIENCE)


def wait_for_coordinator(site: Site, rank: int, note: Callable[[str], None]) -> None:
    """Or an apply through it might publish a revision that the routers already have."""
    program = programs.coordinator(site.folder, site.state, rank)
    wait_for_answer(program)

    def problem(_: str) -> str | None:
        status = program.status()
        heard = (
            [router["revision"] or 0 for router in status["routers"] if router["connected"]] if status else []
        )
        if not heard:
            return "has reached no router"
        return "is behind the routers" if _revision(status) < max(heard) else None

    if running(site, site.state.network.routers):
        with or_note(note):
            wait("coordinator", [program.title], problem, patience=SHORT_PATIENCE)
