"""The readers on other people's files."""

import csv
from collections import Counter
from fractions import Fraction

import networkx as nx
import pytest

from fcprouterd.netmap.build import draft_map
from fcprouterd.topology import load
from tests.support import public_data


def read(name):
    return load(public_data(name), note=lambda text: None)


def in_any_order(network):
    return Counter((frozenset(link.ends), link.cost, link.delay) for link in network.links)


def test_every_file_has_its_counts_and_the_zoo_formats_agree():
    with public_data("counts.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert len(rows) == 2 * 276 + 4
    networks = {row["file"]: read(row["file"]) for row in rows}
    for row in rows:
        netmap = draft_map(networks[row["file"]])
        assert (len(netmap.routers), len(netmap.links)) == (int(row["routers"]), int(row["links"])), row
    for name, network in networks.items():
        if name.endswith(".gml"):
            twin = networks[name.replace("gml", "graphml")]
            assert (network.routers, in_any_order(network)) == (twin.routers, in_any_order(twin)), name


@pytest.mark.parametrize("number", [1221, 1239, 1755, 3967])
def test_rocketfuel_keeps_every_weight_and_latency(number):
    def column(name):
        lines = public_data(f"rocketfuel/{number}/{name}.intra").read_text().splitlines()
        return {(a, b): Fraction(value) for a, b, value in map(str.split, lines)}

    weights, latencies = column("weights"), column("latencies")
    network = read(f"rocketfuel/{number}/weights.intra")
    ratios = set()
    for link in network.links:
        a, b = (network.routers[end].label for end in link.ends)
        ratios |= {link.costs[0] / weights[a, b], link.costs[1] / weights[b, a]}
        assert link.delay == latencies[a, b]
    assert len(ratios) == 1
    assert network.name == f"as{number}"


@pytest.mark.parametrize("name", ["2914.cch", "7018.r0.cch"])
def test_cch_has_the_links_of_its_neighbour_lists(name):
    expected = nx.Graph()
    for words in map(str.split, public_data(f"rocketfuel/{name}").read_text().splitlines()):
        if words[0].isdigit():
            expected.add_node(words[0])
            expected.add_edges_from((words[0], w[1:-1]) for w in words if w[0] == "<" and w[1:-1] != words[0])
    network = read(f"rocketfuel/{name}")
    uid = {name: router.label.split()[0] for name, router in network.routers.items()}
    assert list(uid.values()) and sorted(uid.values()) == sorted(expected)
    assert sorted(sorted(map(uid.get, link.ends)) for link in network.links) == sorted(
        map(sorted, expected.edges)
    )
    assert len(draft_map(network).routers) == len(expected)


@pytest.mark.parametrize(
    ("name", "routers", "links"),
    [("01-linux-nodes", 3, 3), ("br01", 3, 3), ("clos02", 14, 16), ("frr01", 6, 6)],
)
def test_containerlab(name, routers, links):
    netmap = draft_map(read(f"containerlab/{name}.clab.yml"))
    assert (len(netmap.routers), len(netmap.links)) == (routers, links)


@pytest.mark.parametrize(
    ("name", "routers", "links", "first"),
    [
        ("polska.txt", 12, 18, "gdansk"),
        ("polska.xml", 12, 18, "gdansk"),
        ("polska.json", 12, 18, "gdansk"),
        ("Abilene.graph", 11, 14, "new-york"),
        ("atlanta.gml", 15, 22, "n1"),
        ("small_internet.graphml", 15, 18, "as1r1"),
        ("multigraph.graphml", 2, 3, "r1"),
        ("graph.dot", 4, 5, "r1"),
    ],
)
def test_other_tools_files(name, routers, links, first):
    network = read(f"formats/{name}")
    assert (len(network.routers), len(draft_map(network).links)) == (routers, links)
    assert next(iter(network.routers)) == first
    if name.startswith("polska"):
        costs = {frozenset(link.ends): link.cost for link in load("sndlib/polska").links}
        assert {frozenset(link.ends): link.cost for link in network.links} == pytest.approx(costs, abs=1)
