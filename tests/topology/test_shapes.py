import networkx as nx
import pytest

from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.netfile import dump_network, parse_network
from fcprouterd.topology import load
from fcprouterd.topology.shapes import SHAPES


def graph_of(spec):
    network = load(spec)
    assert parse_network(dump_network(network)) == network
    graph = nx.Graph([link.ends for link in network.links])
    graph.add_nodes_from(network.routers)
    assert len(graph.edges) == len(network.links)
    return graph


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("line:1", nx.path_graph(1)),
        ("line:5", nx.path_graph(5)),
        ("linear,4", nx.path_graph(4)),
        ("Ring/7", nx.cycle_graph(7)),
        ("star:5", nx.star_graph(4)),
        ("tree:3", nx.balanced_tree(2, 2)),
        ("tree,fanout=3,depth=3", nx.balanced_tree(3, 2)),
        ("tree:30,1", nx.path_graph(30)),
        ("grid:3x4", nx.grid_2d_graph(3, 4)),
        ("torus,3,4", nx.grid_2d_graph(3, 4, periodic=True)),
        ("random:5,links=10", nx.complete_graph(5)),
    ],
)
def test_shapes_are_networkxs(spec, expected):
    assert nx.is_isomorphic(graph_of(spec), expected)


@pytest.mark.parametrize("k", [2, 4, 6])
def test_a_fat_tree_has_a_path_between_pods_through_each_core(k):
    graph = graph_of(f"fat-tree:k={k}")
    assert (len(graph), len(graph.edges)) == (5 * k * k // 4, k**3 // 2)
    assert all(degree == (k // 2 if name.startswith("edge") else k) for name, degree in graph.degree)
    cores = [path[2] for path in nx.all_shortest_paths(graph, "edge1-1", f"edge{k}-1")]
    assert sorted(cores) == sorted(name for name in graph if name.startswith("core"))


def test_a_random_graph_is_connected_and_depends_on_its_seed_alone():
    graphs = [graph_of(f"random:30,links=33,seed={seed}") for seed in range(20)]
    assert all(nx.is_connected(graph) and (len(graph), len(graph.edges)) == (30, 33) for graph in graphs)
    assert len({frozenset(graph.edges) for graph in graphs}) == 20
    assert (
        " ".join("-".join(link.ends) for link in load("random:5,5,7").links)
        == "r1-r2 r1-r3 r2-r4 r1-r5 r2-r3"
    )


@pytest.mark.parametrize("kind", SHAPES)
def test_the_examples_in_messages_work(kind):
    assert nx.is_connected(graph_of(SHAPES[kind].example))


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("ring", "give its routers; write it like ring:8"),
        ("ring:2", "from 3"),
        ("ring:5,6", "it takes routers"),
        ("ring5", "the shapes are line:4"),
        ("rnig:5", "the shapes are line:4"),
        ("grid:3", "give its columns"),
        ("fattree:5", "even"),
        ("random:5,links=3", "from 4 to 10 links"),
        ("line:99999999999", "more than 65535 routers"),
        ("tree:999999999,999999999", "more than 65535 routers"),
        ("fattree:52", "more than 65535 links"),
    ],
)
def test_wrong_shapes(spec, cause):
    with pytest.raises(FcpError, match=cause):
        load(spec)


def test_a_file_comes_before_a_shape(files, monkeypatch):
    monkeypatch.chdir(files.folder)
    files.write("ring:5", "a b 1")
    assert list(load("ring:5").routers) == ["a", "b"]
