"""Source-routing FCP among routers whose maps differ (thesis 2.2.2 and figure 2.10)."""

from __future__ import annotations

from random import Random
from statistics import fmean

import networkx as nx
from msgspec import Struct
from msgspec.structs import replace

from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.steering import HERE
from fcprouterd.protocol.link.liveness import UP
from fcprouterd.protocol.maps.index import MapIndex
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire.packet import FIXED, Packet, encode_header
from fcprouterd.sim.forwarders import build_forwarder, tables_of
from fcprouterd.sim.traffic import Traffic
from fcprouterd.sim.workers import Progress, quietly
from fcprouterd.sim.world import Wiring


class Inconsistency(Struct):
    asked: float
    inconsistency: float  # less than was asked if the network has too few spare links
    missing_from: str
    sent: int
    delivered: int
    mean_stretch: float
    mean_thesis_bytes: float  # two for each hop of the source route and each failure
    mean_header_bytes: float  # what our header grows by


def disputed_links(netmap: NetworkMap, share: float, rng: Random) -> list[int]:
    """Random links, none of them needed to keep the network connected."""
    joined: nx.utils.UnionFind[int] = nx.utils.UnionFind()
    spare = []
    for link in rng.sample(netmap.links, len(netmap.links)):
        if joined[link.ends[0]] == joined[link.ends[1]]:
            spare.append(link.id)
        joined.union(*link.ends)
    return spare[::-1][: round(share * len(netmap.links))]


def measure_inconsistency(
    netmap: NetworkMap, share: float, by_half: bool, seed: int, progress: Progress = quietly
) -> Inconsistency:
    """One packet for each pair. Each disputed link is missing from half the maps, or from one."""
    rng = Random(f"{seed} inconsistent")
    wiring, index = Wiring(netmap), MapIndex.of(netmap)
    disputed = disputed_links(netmap, share, rng)
    missing: dict[int, set[int]] = {router: set() for router in wiring.links_at}
    for link in disputed:
        for router in rng.sample(list(missing), len(missing) // 2 if by_half else 1):
            missing[router].add(link)
    forwarders = {}
    for number, (router, unknown) in enumerate(missing.items()):
        own = (
            replace(netmap, links=tuple(x for x in netmap.links if x.id not in unknown))
            if unknown
            else netmap
        )
        forwarders[router] = build_forwarder(own, router, Settings(), lambda *_: UP, shared_map=False)
        progress(number / len(missing) / 2)

    pairs = Traffic(wiring, seed).pairs
    outcomes = []
    for number, (_, source, destination, flow) in enumerate(pairs):
        packet = Packet(tables_of(forwarders[source]).name, source, destination, flow=flow)
        router, cost, most_names, most_bytes = source, 0, 0, 0
        try:
            while (tag := forwarders[router].decide(packet)) != HERE:
                assert packet.portable
                names = 1 + len(packet.portable.route) + len(packet.portable.failed)  # 1: this hop
                if names > most_names:
                    most_names, most_bytes = names, len(encode_header(packet)) - FIXED.size
                end = index.link_ids[tag], router
                cost, router = cost + wiring.cost[end], wiring.far[end]
        except Drop:
            continue
        best = wiring.paths(source).route(destination, frozenset(), flow) or ()
        outcomes.append((cost / wiring.cost_of(source, best), 2 * most_names, most_bytes))
        if not number % 1024:
            progress(0.5 + number / len(pairs) / 2)
    stretch, thesis_bytes, header_bytes = (fmean(column) for column in zip(*outcomes, strict=True))
    return Inconsistency(
        asked=share,
        inconsistency=len(disputed) / len(netmap.links),
        missing_from="half the maps" if by_half else "one map",
        sent=len(pairs),
        delivered=len(outcomes),
        mean_stretch=stretch,
        mean_thesis_bytes=thesis_bytes,
        mean_header_bytes=header_bytes,
    )
