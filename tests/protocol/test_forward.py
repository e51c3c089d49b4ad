"""The forwarding decision on random graphs, against networkx. Every hop crosses the real codec."""

import itertools
import random
from dataclasses import dataclass, field

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from fcprouterd.netmap.model import Policy, SharedPrefix, VirtualLink
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding.steering import HERE, Forwarder, KnownLink
from fcprouterd.protocol.link.liveness import DOWN, SILENT, SUSPECT, UP
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from tests.protocol.rig import graph_of, random_edges, seeds
from tests.support import map_of

NAIVE = Settings(source_route_on_failure=False, backups=False, cache=False, computation_budget=None)
FAST = Settings(computation_budget=None)
styles = st.sampled_from([(NAIVE, "hop-by-hop"), (FAST, "hop-by-hop"), (FAST, "source-routed")])


@dataclass
class Journey:
    routers: list
    links: list = field(default_factory=list)  # tags
    packet: wire.Packet = None
    dropped: str = None


class Mesh:
    """Forwarders whose links' states are given. `held` maps each router to its maps, oldest first."""

    def __init__(self, held, settings=FAST, conditions=None, exits=()):
        self.ends, self.forwarders = {}, {}
        all_maps = {name: Maps() for name in held}
        for name, netmaps in held.items():
            for netmap in netmaps:
                router = netmap.router_by_name[name].id
                all_maps[name].learn(Tables(netmap, (), settings, router=router, lazy=True))
            all_maps[name].wake(0.0, 0.0)
        tags = {
            name: {m.link_tag(link): m.link_names(link) for m in netmaps for link in m.links}
            for name, netmaps in held.items()
        }
        for name, maps in all_maps.items():
            links = {}
            for tag, ends in tags[name].items():
                if name in ends and tag in tags[other := ends[ends[0] == name]]:
                    self.ends[tag] = ends
                    links[tag] = KnownLink((conditions or {}).get(tag, UP), all_maps[other].by_name)
            self.forwarders[name] = Forwarder(maps, links, settings)
            self.forwarders[name].exits = {tag for owner, tag in exits if owner == name}

    def send(self, source, target, flow=0, policy=None, **fields):
        tables = self.forwarders[source].maps.active
        egress = target if isinstance(target, int) else tables.netmap.router_by_name[target].id
        packet = wire.Packet(tables.name, tables.id, egress, b"data", flow=flow, **fields)
        packet.policy = tables.index.fingerprints[policy] if policy else b""
        journey = Journey([source])
        while len(journey.links) < 500:
            journey.packet, here = packet, journey.routers[-1]
            try:
                tag = self.forwarders[here].decide(packet)
            except Drop as drop:
                journey.dropped = drop.reason
                return journey
            if tag == HERE:
                return journey
            journey.links.append(tag)
            journey.routers.append(self.ends[tag][self.ends[tag][0] == here])
            packet, _ = wire.decode(wire.encode_header(packet) + packet.payload)
        pytest.fail(f"the packet loops: {journey.routers[:30]}")


def uniform(netmap, settings=FAST, down=(), suspect=(), silent=(), exits=()):
    conditions = {netmap.link_tag(netmap.link_by_id[link]): DOWN for link in down}
    conditions |= {netmap.link_tag(netmap.link_by_id[link]): SUSPECT for link in suspect}
    conditions |= {netmap.link_tag(netmap.link_by_id[link]): SILENT for link in silent}
    return Mesh(dict.fromkeys(netmap.router_by_name, (netmap,)), settings, conditions, exits)


def some(rng, things, share):
    return {thing for thing in things if rng.random() < share}


def pairs(netmap):
    return itertools.permutations(netmap.router_by_name, 2)


def cost(netmap, journey):
    by_tag = {netmap.link_tag(link): link for link in netmap.links}
    steps = zip(journey.routers, map(by_tag.get, journey.links), strict=False)
    return sum(link.costs[netmap.link_names(link).index(name)] for name, link in steps)


@given(seeds, styles)
def test_delivered_exactly_when_connected_and_no_failure_is_met_twice(seed, style):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng), mode=style[1])
    down = some(rng, netmap.link_by_id, rng.choice((0.1, 0.3, 0.6)))
    mesh, alive = uniform(netmap, style[0], down), graph_of(netmap, down)
    for source, target in pairs(netmap):
        journey = mesh.send(source, target, rng.randrange(64))
        assert journey.dropped == (None if nx.has_path(alive, source, target) else "no_path")
        assert journey.dropped or journey.routers[-1] == target
        carried = journey.packet.failed
        assert set(carried) <= down and len(set(carried)) == len(carried)


@given(seeds, styles)
def test_the_path_is_a_shortest_one_when_nothing_has_failed(seed, style):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng), mode=style[1])
    mesh, shortest = uniform(netmap, style[0]), dict(nx.all_pairs_dijkstra_path_length(graph_of(netmap)))
    for source, target in pairs(netmap):
        assert cost(netmap, mesh.send(source, target, rng.randrange(64))) == shortest[source][target]


@given(seeds)
def test_the_optimisations_cost_what_the_naive_algorithm_does(seed):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng, costs=range(1, 1 << 20)))  # no ties, which each may break its own way
    down = some(rng, netmap.link_by_id, 0.3)
    naive, fast = uniform(netmap, NAIVE, down), uniform(netmap, FAST, down)
    for source, target in pairs(netmap):
        assert fast.send(source, target).links == naive.send(source, target).links


@given(seeds, styles)
def test_a_suspect_link_is_a_second_choice_and_a_silent_one_the_last(seed, style):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng), mode=style[1])
    down = some(rng, netmap.link_by_id, 0.2)
    suspect = some(rng, netmap.link_by_id, 0.4) - down
    silent = some(rng, suspect, 0.5)
    mesh = uniform(netmap, style[0], down, suspect, silent)
    for source, target in pairs(netmap):
        journey = mesh.send(source, target)
        assert (journey.dropped is None) == nx.has_path(graph_of(netmap, down), source, target)
        for worse in (suspect, silent):
            if nx.has_path(graph_of(netmap, down | worse), source, target):
                assert not {netmap.link_tag(netmap.link_by_id[link]) for link in worse} & set(journey.links)


def test_flows_share_equal_paths_and_parallel_links():
    mesh = uniform(map_of([("a", "b"), ("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]))
    first_links = [mesh.send("a", "d", flow).links[0] for flow in range(64)]
    assert len(set(first_links)) == 3
    assert first_links == [mesh.send("a", "d", flow).links[0] for flow in range(64)]


def test_a_failure_costs_two_bytes_and_stays_out_of_the_tables():
    netmap = map_of([("a", "b"), ("a", "c"), ("c", "b")])
    mesh = uniform(netmap, NAIVE, down=[1])
    journey = mesh.send("a", "b")
    assert journey.routers == ["a", "c", "b"]
    assert len(wire.encode_header(journey.packet)) == wire.FIXED.size + 2
    mesh.forwarders["a"].links[netmap.link_tag(netmap.links[0])].condition = UP
    assert mesh.send("a", "b").routers == ["a", "b"]


def variations(rng, revisions):
    """Maps of the same routers, with other links, costs and ids. Also, the links that all of them have."""
    edges = list({frozenset(edge[:2]): edge for edge in random_edges(rng, spare=1.5)}.values())
    names = sorted({name for edge in edges for name in edge[:2]})
    netmaps, common = [], nx.Graph(edge[:2] for edge in edges)
    for revision in revisions:
        missing = some(rng, edges, 0.1)
        common.remove_edges_from(missing)
        kept = [(a, b, rng.randint(1, 9)) for a, b, costs in edges if (a, b, costs) not in missing]
        netmaps.append(map_of(rng.sample(kept, len(kept)), revision, rng.sample(names, len(names))))
    return sorted(netmaps, key=lambda netmap: netmap.order), common


@given(seeds, st.sampled_from([(1, 2), (1, 2, 3, 4), (1, 2, 2, 3)]), st.sampled_from([NAIVE, FAST]))
def test_with_inconsistent_maps_their_intersection_is_enough(seed, revisions, settings):
    """Lemma 3. Ids differ between the maps, and one revision may have two contents."""
    rng = random.Random(seed)
    netmaps, common = variations(rng, revisions)
    held = {}
    for name in common:
        chosen = rng.sample(range(len(netmaps)), rng.randint(1, 2))
        held[name] = [netmaps[number] for number in sorted(chosen)]
    down = some(rng, map(frozenset, common.edges), 0.15)
    common.remove_edges_from(map(tuple, down))
    usable = rng.choice(([UP], [UP, UP, SUSPECT, SILENT]))
    conditions = {
        m.link_tag(link): DOWN if frozenset(m.link_names(link)) in down else rng.choice(usable)
        for m in netmaps
        for link in m.links
    }
    mesh = Mesh(held, settings, conditions)
    for source, target in itertools.permutations(common, 2):
        journey = mesh.send(source, target)
        assert journey.dropped or journey.routers[-1] == target
        if nx.has_path(common, source, target):
            assert journey.dropped is None


def test_a_packet_is_demoted_to_a_map_that_the_next_router_holds_and_never_promoted():
    old, new = (map_of([("a", "b"), ("b", "c"), ("c", "d")], revision) for revision in (1, 2))
    mesh = Mesh({"a": [old, new], "b": [old], "c": [old, new], "d": [old, new]})
    packet = mesh.send("a", "d").packet
    assert (wire.revision_of(packet.map), packet.portable) == (1, None)


def test_with_no_shared_map_a_packet_stays_on_a_source_route():
    old, new = (map_of([("a", "b"), ("b", "c"), ("c", "d")], revision) for revision in (1, 5))
    journey = Mesh({"a": [new], "b": [old], "c": [new], "d": [new]}).send("a", "d")
    assert journey.routers == list("abcd") and journey.packet.portable


def with_exits(netmap, routers, costs):
    exits = tuple(
        VirtualLink(1000 + n, netmap.router_by_name[name].id, price)
        for n, (name, price) in enumerate(zip(routers, costs, strict=False))
    )
    netmap = replace(netmap, shared=(SharedPrefix(500, "0.0.0.0/0", exits),))
    return netmap, {
        name: netmap.exit_tag(netmap.shared[0], v) for name, v in zip(routers, exits, strict=True)
    }


@given(seeds, styles)
def test_a_shared_prefix_is_reached_while_any_exit_is(seed, style):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng), mode=style[1])
    routers, costs = rng.sample(sorted(netmap.router_by_name), 3), [rng.randint(1, 5) for _ in range(3)]
    netmap, tags = with_exits(netmap, routers, costs)
    up, down = some(rng, routers, 0.7), some(rng, netmap.link_by_id, rng.choice((0, 0.3)))
    mesh, alive = uniform(netmap, style[0], down, exits=[(n, tags[n]) for n in up]), graph_of(netmap, down)
    for source in netmap.router_by_name:
        journey = mesh.send(source, 500)
        assert (journey.dropped is None) == any(nx.has_path(alive, source, name) for name in up)
        assert journey.dropped or journey.routers[-1] in up
        if not down and len(up) == 3:
            prices = dict(zip(routers, costs, strict=True))
            nearest = min(nx.dijkstra_path_length(alive, source, name) + prices[name] for name in up)
            assert cost(netmap, journey) + prices[journey.routers[-1]] == nearest


@given(seeds, styles, st.booleans())
def test_a_detour_never_enters_what_a_policy_avoids(seed, style, fallback):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng, spare=1.5), mode=style[1])
    shunned, waypoint = rng.sample(netmap.routers, 2)
    via = rng.choice(((), (waypoint.id,)))
    links = some(rng, netmap.link_by_id, 0.1)
    policy = Policy("p", avoid_routers=(shunned.id,), avoid_links=tuple(links), via=via, fallback=fallback)
    netmap = replace(netmap, policies=(policy,))
    down = some(rng, netmap.link_by_id, 0.2)
    suspect = some(rng, netmap.link_by_id, 0.1) - down
    mesh, allowed = uniform(netmap, style[0], down, suspect), graph_of(netmap, down | links)
    allowed.remove_node(shunned.name)
    avoided_tags = {netmap.link_tag(netmap.link_by_id[link]) for link in links}
    for source, target in itertools.permutations(allowed, 2):
        stops = [source, *[waypoint.name] * len(via), target]
        possible = all(nx.has_path(allowed, a, b) for a, b in itertools.pairwise(stops))
        journey = mesh.send(source, target, policy="p")
        if possible or not fallback:
            assert shunned.name not in journey.routers and avoided_tags.isdisjoint(journey.links)
            assert journey.dropped == (None if possible else "policy_no_path")
            assert not (possible and via) or waypoint.name in journey.routers
        else:
            assert (journey.dropped is None) == nx.has_path(graph_of(netmap, down), source, target)


@given(seeds)
def test_a_policy_holds_between_maps(seed):
    rng = random.Random(seed)
    netmaps, common = variations(rng, (1, 2, 3))
    shunned = rng.choice(sorted(common))
    common.remove_node(shunned)
    strict = [
        replace(m, policies=(Policy("p", avoid_routers=(m.router_by_name[shunned].id,)),)) for m in netmaps
    ]
    mesh = Mesh({name: strict[(n := rng.randrange(3)) : n + 2] for name in netmaps[0].router_by_name})
    for source, target in itertools.permutations(common, 2):
        journey = mesh.send(source, target, policy="p")
        assert shunned not in journey.routers
        assert journey.dropped is None or not nx.has_path(common, source, target)
