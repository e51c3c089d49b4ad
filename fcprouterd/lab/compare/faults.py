"""The faults of a comparison. Their places come from the topology, so every system meets the same ones."""

from __future__ import annotations

import contextlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import networkx as nx

from fcprouterd.lab.compare.systems import System
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.spellings import Spellings

TITLES = {
    "carrier": "1 carrier cut",
    "carrier-3": "3 carrier cuts",
    "silent": "1 silent cut",
    "silent-3": "3 silent cuts",
    "one-way": "one-way cut, forward",
    "one-way-back": "one-way cut, backward",
    "stop": "transit router stopped",
    "kill": "transit router killed",
    "freeze": "transit router frozen",
    "flap": "link flapping 5 times a second",
    "flap-silent": "link flapping silently",
    "busy": "no fault, every core busy",
}
LASTING = ("flap", "flap-silent", "busy")
FLAPS = 5  # a second
_SPIN = "import sys, time\nend = time.monotonic() + float(sys.argv[1])\nwhile time.monotonic() < end: pass"


class Fault(NamedTuple):
    kind: str
    links: tuple[tuple[str, str], ...] = ()  # each in the direction that is cut
    router: str | None = None


def _graph(network: Network) -> nx.DiGraph[str]:
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(network.routers)
    for link in network.links:
        for (a, b), cost in zip((link.ends, link.ends[::-1]), link.costs, strict=True):
            graph.add_edge(a, b, weight=min(cost, graph.get_edge_data(a, b, {"weight": cost})["weight"]))
    return graph


def choose_ends(network: Network, source: str | None, destination: str | None) -> tuple[str, str]:
    """Seattle and New York where there are such; else the farthest pair that no one link's loss divides."""
    find = Spellings.of(network).find
    source, destination = (
        None if name is None else find(name, "the topology has no router") for name in (source, destination)
    )
    graph = _graph(network)
    if source and destination:
        if source == destination or not nx.has_path(graph, source, destination):
            raise FcpError("--from and --to must be two routers with a path between them")
        return source, destination
    if source or destination:
        raise FcpError("give both --from and --to, or neither")
    core = max(nx.k_edge_components(graph.to_undirected(), 2), key=len)
    if {"seattle", "new-york"} <= core:
        return "seattle", "new-york"
    if len(core) < 2:
        raise FcpError("the topology has no cycle, so there is no way round any cut")
    distances = ((a, nx.single_source_dijkstra_path_length(graph, a)) for a in core)
    _, a, b = min((-far[b], a, b) for a, far in distances for b in core)
    return a, b


def place(kind: str, network: Network, source: str, destination: str) -> Fault:
    """On the shortest path, with a way round left. Each of several cuts is on the way round those before."""
    graph = _graph(network)
    ends = f"{quote(source)} to {quote(destination)}"
    if kind == "busy":
        return Fault(kind)
    if kind in ("stop", "kill", "freeze"):
        transit = nx.dijkstra_path(graph, source, destination)[1:-1]
        for _, router in sorted(enumerate(transit), key=lambda item: abs(2 * item[0] + 1 - len(transit))):
            if nx.has_path(nx.restricted_view(graph, [router], []), source, destination):
                return Fault(kind, router=router)
        raise FcpError(f"the path from {ends} has no router to spare for `{kind}`; choose with --fault")
    links = []
    for quarter in range(1, 4 if kind.endswith("-3") else 2):
        path = list(itertools.pairwise(nx.dijkstra_path(graph, source, destination)))
        for _, (a, b) in sorted(enumerate(path), key=lambda item: abs(item[0] - len(path) * quarter // 4)):
            if nx.has_path(nx.restricted_view(graph, [], [(a, b), (b, a)]), source, destination):
                graph.remove_edges_from([(a, b), (b, a)])
                links.append((b, a) if kind == "one-way-back" else (a, b))
                break
        else:
            raise FcpError(f"`{kind}` would leave no path from {ends}; choose with --fault, --from and --to")
    return Fault(kind, tuple(links))


def best_cost(fault: Fault, network: Network, source: str, destination: str) -> int:
    """Of the shortest path without what the fault strikes. A link that works one way is of no use."""
    links = [*fault.links, *(link[::-1] for link in fault.links)]
    live = nx.restricted_view(_graph(network), [fault.router] if fault.router else [], links)
    return int(nx.dijkstra_path_length(live, source, destination))


def inflict(fault: Fault, system: System, seconds: float) -> None:
    """Returns at once, but for the lasting faults, which take `seconds`."""
    lab = system.lab
    cut: Callable[[str, str], None] = lab.link_blackhole if "silent" in fault.kind else lab.link_down
    if fault.router:
        getattr(system, f"router_{fault.kind}")(fault.router)
    elif fault.kind == "busy":
        _keep_busy(seconds)
    elif fault.kind in LASTING:
        began = time.monotonic()
        for half in range(2 * round(seconds * FLAPS)):
            (lab.link_up if half % 2 else cut)(*fault.links[0])
            time.sleep(max(0.0, began + (half + 1) / (2 * FLAPS) - time.monotonic()))
    elif fault.kind.startswith("one-way"):
        lab.link_blackhole(*fault.links[0], one_way=True)
    else:
        for link in fault.links:
            cut(*link)


def repair(fault: Fault, system: System) -> None:
    for link in fault.links:
        system.lab.link_up(*link)
    if fault.router:
        system.router_start(fault.router)


def _keep_busy(seconds: float) -> None:
    """Two loops for each core, which end by themselves. Like a daemon, each has a session of its own."""
    with contextlib.ExitStack() as stack:
        loops = []
        for _ in range(2 * len(os.sched_getaffinity(0))):
            argv = [sys.executable, "-IS", "-c", _SPIN, str(seconds)]
            loops.append(stack.enter_context(subprocess.Popen(argv, start_new_session=True)))
            stack.callback(loops[-1].kill)
        for loop in loops:
            loop.wait()
