"""Where on its path a fresh probe met each failure. Its report lists both, but in no common order."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import networkx as nx

from fcprouterd.netmap.network import Network


def meetings(
    network: Network, path: Sequence[str], target: str, failed: Sequence[Sequence[str]]
) -> list[int]:
    """For each failure, a place in `path`, or -1 if the probe was at neither end.

    A router meets a dead link when that is on its shortest way, given what the probe carries by then. So a
    probe may pass one end, and meet the failure only when it comes back.
    """
    # The last visit to either end stands for whatever the map does not explain.
    places = [max((at for at, name in enumerate(path) if name in ends), default=-1) for ends in failed]
    if not failed or target not in network.routers:
        return places
    inwards: nx.MultiDiGraph[str] = nx.MultiDiGraph()  # each arc reversed, to search from the target
    inwards.add_nodes_from(network.routers)
    for key, link in enumerate(network.links):
        if not link.drained:
            for (near, far), cost in zip((link.ends, link.ends[::-1]), link.costs, strict=True):
                inwards.add_edge(far, near, key, weight=cost)
    unmet, left = list(range(len(failed))), nx.single_source_dijkstra_path_length(inwards, target)

    def shortest_link(near: str, far: str) -> Hashable:
        for key, arc in inwards[far][near].items() if inwards.has_edge(far, near) else ():
            if arc["weight"] + left.get(far, math.inf) == left.get(near):
                return key
        return None

    for place, near in enumerate(path):
        while ahead := [
            (number, far, dead)
            for number in unmet
            for far in failed[number]
            if near in failed[number] and (dead := shortest_link(near, far)) is not None
        ]:
            number, far, dead = ahead[0]
            places[number] = place
            unmet.remove(number)
            inwards.remove_edge(near, far, dead)
            inwards.remove_edge(far, near, dead)
            left = nx.single_source_dijkstra_path_length(inwards, target)
    return places
