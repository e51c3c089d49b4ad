"""One network in every format, saved in every way; and what networkx writes."""

import io
import json

import networkx as nx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fcprouterd.netmap.errors import FileError
from tests.support import FIXTURES

TRIANGLES = {path.suffix: path.read_text("utf-8") for path in sorted(FIXTURES.glob("topology/triangle.*"))}
every = pytest.mark.parametrize("suffix", TRIANGLES)


@every
def test_every_format_gives_the_same_network(files, suffix):
    network = files.load(f"triangle{suffix}", TRIANGLES[suffix])
    assert (network.name, list(network.routers)) == ("triangle", ["oslo", "bergen", "tromso"])
    links = sorted(network.links, key=lambda link: sorted(link.ends))
    assert [sorted(link.ends) for link in links] == [
        ["bergen", "oslo"],
        ["bergen", "tromso"],
        ["oslo", "tromso"],
    ]
    assert [link.cost for link in links] == ([1, 1, 1] if suffix == ".adjlist" else [10, 20, 30])
    fibre = pytest.approx([1.52, 6.03, 5.74], abs=0.02)
    delays = {".adjlist": [None] * 3, ".csv": [None] * 3, ".txt": fibre, ".xml": fibre}
    assert [link.delay for link in links] == delays.get(suffix, [2.5, 6, 7])
    grouped = suffix in (".gml", ".graphml")
    assert [router.groups for router in network.routers.values()] == [["south"] * grouped] * 2 + [[]]


@every
def test_however_it_is_saved_or_named(files, suffix):
    text = TRIANGLES[suffix]
    plain = files.load(f"x{suffix}", text)
    for saved in (
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.replace("\n", "\r").encode("utf-16"),
        "\n\n" + text.replace("\n", "  \n") + "\n\n",
        text.rstrip(),
    ):
        assert files.load(f"X{suffix.upper()}", saved) == files.load("x", saved) == plain


@pytest.mark.parametrize("suffix", [".dot", ".json", ".txt", ".xml", ".graphml", ".gml", ".graph", ".csv"])
def test_a_file_cut_at_any_line_is_refused(files, suffix):
    lines = TRIANGLES[suffix].splitlines(keepends=True)
    for count in range(1, len(lines)):
        with pytest.raises(FileError):
            files.load(f"x{suffix}", "".join(lines[:count]))


def written(write, **options):
    def to_text(graph):
        file = io.BytesIO()
        write(graph, file, **options)
        return file.getvalue()

    return to_text


WRITERS = {
    "edge list": written(nx.write_edgelist),
    "edge list with commas": written(nx.write_edgelist, delimiter=","),
    "multi-line adjacency list": written(nx.write_multiline_adjlist),
    "GML": written(nx.write_gml),
    "GraphML": written(nx.write_graphml),
    "node-link": lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
    "node-link of old": lambda graph: json.dumps(nx.node_link_data(graph, edges="links"), indent="\t"),
    "adjacency data": lambda graph: json.dumps(nx.adjacency_data(graph)),
    "Cytoscape": lambda graph: json.dumps(nx.cytoscape_data(graph)),
}
pairs = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)).filter(lambda p: p[0] < p[1]), min_size=1)
quick = settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])


@quick
@given(pairs, st.randoms())
def test_what_networkx_writes_with_attributes_reads_back(files, pairs, rng):
    edges = [(a, b, rng.randint(1, 99), rng.randint(0, 80) / 4) for a, b in pairs]
    graph = nx.MultiGraph((a, b, {"weight": weight, "delay": delay}) for a, b, weight, delay in edges)
    for form, write in WRITERS.items():
        links = files.load("x", write(graph)).links
        assert sorted((*sorted(map(int, e.ends)), e.cost, e.delay) for e in links) == sorted(edges), form


@quick
@given(pairs)
def test_networkxs_adjacency_lists_and_matrices_read_back(files, pairs):
    graph = nx.Graph(pairs)
    graph.add_nodes_from(range(max(graph) + 2))
    matrix = nx.to_numpy_array(graph, range(len(graph)))
    for text in (
        written(nx.write_adjlist)(graph),
        "\n".join(nx.generate_adjlist(graph)),
        json.dumps(nx.to_dict_of_lists(graph)),
        "\n".join(" ".join(f"{entry:.18e}" for entry in row) for row in matrix),
        str(matrix),
        json.dumps(matrix.tolist()),
    ):
        network = files.load("x", text)
        assert sorted(map(int, network.routers)) == sorted(graph), text
        assert sorted(tuple(sorted(map(int, link.ends))) for link in network.links) == sorted(set(pairs)), (
            text
        )


def test_tuples_name_the_nodes_of_a_grid(files):
    for form in ("edge list", "multi-line adjacency list", "node-link"):
        network = files.load("x", WRITERS[form](nx.grid_2d_graph(2, 2)))
        assert (sorted(network.routers), len(network.links)) == (["0-0", "0-1", "1-0", "1-1"], 4)


def test_d3_names_ends_by_their_places(files):
    text = '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0, "value": 3}]}'
    assert files.links("x.json", text) == [("b", "a", 1)]
    assert files.said("1 link attribute ('value'): not read") == 1


def test_repetitas_copies_of_rocketfuel_have_no_places_and_are_in_milliseconds(files):
    text = (
        "NODES 2\nlabel x y\nAustin,+TX1 0.0 0.0\nTokyo2 0.0 0.0\n\nEDGES 2\nL0 0 1 4 9 43\nL1 1 0 5 9 43\n"
    )
    network = files.load("x.graph", text)
    assert [(link.ends, link.cost, link.delay) for link in network.links] == [
        (("austin-1", "tokyo-2"), (4, 5), 43)
    ]
    assert network.routers["tokyo-2"].position is None


def test_sndlib_in_pixels_and_with_no_routing_costs(files):
    text = TRIANGLES[".xml"].replace("geographical", "pixel").replace(">10<", ">0<")
    links = files.load("x.xml", text).links
    assert [(link.cost, link.delay) for link in links] == [(55, None), (165, None), (127, None)]
    assert files.said("routing cost of 0") == files.said("in the plane, multiplied by 10") == 1


@pytest.mark.parametrize(
    ("suffix", "old", "new", "line", "cause"),
    [
        (".json", '"target": 2', '"target": 7', 11, "'7', but the file has no such node"),
        (".json", '"target": 2, ', "", 11, "needs a `source` and a `target`"),
        (".json", "20", '"high"', 11, "weight 'high' is not a number"),
        (".json", '"id": 2', '"id": 1', 7, "already on line 6"),
        (".json", "false", "[" * 40, 2, "nested more than"),
        (".graph", "edge_2 1 2", "edge_2 1 9", 11, "no such node"),
        (".graph", "NODES 3", "NODES 4", 7, "says `NODES 4`, and lists 3"),
        (".graph", "20 1000 6000", "20 6000", 11, "expected `label src dest weight bw delay`"),
        (".txt", "( Oslo Bergen )", "( Oslo )", 9, "expected `NAME ( SOURCE TARGET )"),
        (".txt", "Bergen Tromsø", "Bergen Bodø", 10, "no such node"),
        (".txt", "5.32", "west", 5, "'west' is not a number"),
        (".xml", "<target>Oslo</target>", "", 12, "needs a <source> and a <target>"),
        (".edgelist", "Bergen Tromsø", "Bergen Mo i Rana", 2, "names have spaces"),
        (".edgelist", "6}", "6", 2, "expected attributes"),
        (".edgelist", "20", "-" * 4000 + "1", 2, "expected attributes"),
        (".csv", "0,20\n", "0,2O\n", 3, "'2O' is not a number"),
        (".gml", "isGroup 1", "isGroup 1 gid 0", 4, "nested more than"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_named_with_their_lines(files, suffix, old, new, line, cause):
    files.refuses(f"x{suffix}", TRIANGLES[suffix].replace(old, new, 1), line, cause)


@pytest.mark.parametrize(
    ("name", "text", "called"),
    [
        ("topology.yml", "nodes: [r1, r2]\nlinks: [r1-r2]\n", "netlab"),
        ("topology.yml", "name: x\nvrfs: {red: }\nmodule: [vrf]\nnodes: {r1: }\nlinks: [{r1: }]\n", "netlab"),
        ("lab.conf", 'LAB_NAME="x"\npc1[0]="A"\n', "Kathará"),
        ("x.gns3", "{}", "GNS3"),
        ("x.json", '{\n"project_id": "1",\n"topology": {"nodes": [], "links": []}}', "GNS3"),
        ("x.json", '{"routerId": "1.1.1.1", "areas": {}}', "FRR"),
        ("x.txt", "r1# show ip ospf database\n\n   OSPF Router with ID (1.1.1.1)\n", "FRR"),
        ("x.txt", "Area 1:\nIS-IS Level-2 link-state database:\n", "IS-IS"),
        ("x.yaml", "lab: {title: x}\nnodes: [{id: n0}]\nlinks: [{n1: n0, n2: n1}]\n", "Cisco Modeling Labs"),
        ("x.gexf", "<gexf><graph/></gexf>", "GEXF"),
        ("x.xml", "<mxfile/>", "draw.io"),
        ("x.net", "*Vertices 2\n1 a\n2 b\n*Edges\n1 2\n", "Pajek"),
        ("x.py", "from mininet.topo import Topo\n", "Mininet"),
        ("x.txt", "1 Oslo\n2 Bergen\n#\n1 2\n", "Trivial Graph Format"),
        ("x.mmd", "graph LR\n a --> b\n", "Mermaid"),
        ("x.mtx", "%%MatrixMarket matrix coordinate\n2 2 1\n1 2\n", "Matrix Market"),
        ("x.json", '{"fruit": 3}', "starts with 'fruit'"),
    ],
)
def test_other_formats_are_refused_by_name(files, name, text, called):
    assert "GML, GraphML" in files.refuses(name, text, None, called).cause


def test_a_network_file_with_nodes_for_routers_is_told_so(files):
    files.refuses(
        "x.yaml", "name: x\nnodes: {a: {}, b: {}}\nlinks: [{ends: [a, b]}]", 2, "unknown field 'nodes'"
    )
