"""GML and GraphML."""

import io

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fcprouterd.netmap.errors import FileError
from fcprouterd.topology.convert import to_network
from fcprouterd.topology.detection import read_xml
from fcprouterd.topology.readers.gml import read_gml
from tests.support import FIXTURES

SQUARE = {form: (FIXTURES / "topology" / f"square.{form}").read_text("utf-8") for form in ("gml", "graphml")}
both = pytest.mark.parametrize("form", SQUARE)


def graphml(body, keys=""):
    return f'<graphml>{keys}<graph>\n<node id="a"/><node id="b"/>\n{body}</graph></graphml>'


@both
def test_the_traps_of_the_zoo(files, form):
    network = files.load(f"x.{form}", SQUARE[form])
    assert network.name == "square"
    assert {name: router.label for name, router in network.routers.items()} == {
        "sao-paulo": "São Paulo",
        "r-d-lab": "R&D [lab]",
        "zurich": "Zürich",
        "node-3": "None",
        "zurich-2": "Zürich",
    }
    assert network.routers["zurich"].position == (8.54, 47.37)
    # One degree of longitude at 47.37°N is 111.19 km x cos(47.37°) = 75.3 km.
    assert [link.cost for link in network.links] == [1, pytest.approx(9620, abs=20), 75, 75, 75]
    assert [link.delay for link in network.links] == [0, pytest.approx(48.1, abs=0.1), None, 0.377, 0.377]
    for words in ("1 self-loop", "at one place", "no coordinates", "name of another", "no label", "in km"):
        assert files.said(words) == 1, words


@both
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_as_windows_saves_them(files, form, encoding):
    saved = SQUARE[form].replace("\n", "\r\n").encode(encoding)
    assert files.load(f"X.{form.upper()}", saved) == files.load(f"x.{form}", SQUARE[form])


@both
def test_latin_1_where_the_format_says_so(files, form):
    saved = SQUARE[form].replace("utf-8", "ISO-8859-1").encode("latin-1")
    assert files.load(f"x.{form}", saved) == files.load(f"x.{form}", SQUARE[form])


@both
def test_the_format_is_told_from_the_content(files, form):
    assert files.load("download", SQUARE[form]) == files.load(f"x.{form}", SQUARE[form])


@both
def test_a_file_cut_anywhere_is_refused_with_a_line(form):
    text = SQUARE[form].rstrip()
    for size in range(len(text)):
        with pytest.raises(FileError) as caught:
            {"gml": read_gml, "graphml": read_xml}[form](text[:size], "x")
        assert 1 <= caught.value.line <= text[:size].count("\n") + 1


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("graph [\nnode [ id 1 ]\nnode [\nid 2", 4, "ends inside the `node [` of line 3"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ]\n]", 3, "already on line 2"),
        ("graph [\nnode [ id 1 ]\nedge [ source 1 target 7 ]\n]", 3, "'7', but the file has no such node"),
        ('graph [\nnode [ label "a" ]\n]', 2, "has no `id`"),
        ("graph [\nnode [ id 1\nlabel Oslo ]\n]", 3, "needs a number or a quoted string"),
        ("graph [\nnode [ id 1\nLongitude 40\nLatitude -122 ]\n]", 4, "swapped"),
        ("graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2\nweight 0 ] ]", 2, "above zero"),
        ("graph [ node [ id 1 ] edge [ source 1 target 1\nweight 1e999999999 ] ]", 2, "not a number"),
        ("graph [ node [ id 1 ] ]\n]", 2, "closes nothing"),
        ("graph [ node [ id 1 ] ]\ngraph [ ]", 2, "a second graph"),
        ("graph [ ]", 1, "no routers"),
        ("<html>\n404</html>", 1, "expected a GML key"),
        pytest.param("a [ " * 100_000, 1, "nested more than", id="deep"),
    ],
)
def test_wrong_gml(files, text, line, cause):
    files.refuses("x.gml", text, line, cause)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("\n<graphml>\n<graph>\n<node id='a'>", 4, "ends inside the <node> of line 4"),
        (graphml('<edge source="a"/>'), 3, "has no `target`"),
        (graphml('<edge source="a" target="c"/>'), 3, "no such node"),
        (graphml('<node id="a"/>'), 3, "already on line 2"),
        (graphml("<hyperedge/>"), 3, "hyperedge"),
        (graphml('<node id="R&D"/>'), 3, "broken XML"),
        ("<html>\n</html>", 1, "not GraphML"),
        pytest.param("<graphml>" + "<a>" * 100_000, 1, "nested more than", id="deep"),
    ],
)
def test_wrong_graphml(files, text, line, cause):
    files.refuses("x.graphml", text, line, cause)


def test_entities_are_refused_at_their_declaration(files):
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    body = graphml('<node id="&e12;"/>')
    files.refuses("x.graphml", f'<!DOCTYPE graphml [\n<!ENTITY e0 "ha">{laughs}]>{body}', 2, "entity 'e0'")
    other = files.write("other.txt", "text")
    files.refuses(
        "x.graphml", f'<!DOCTYPE graphml [<!ENTITY e12 SYSTEM "{other}">]>{body}', 1, "entity 'e12'"
    )


def test_a_default_weight_and_a_label_from_yed(files):
    keys = '<key id="w" for="edge" attr.name="weight"><default>4</default></key>'
    node = '<node id="n0" xmlns:y="urn:y"><data key="d"><y:NodeLabel>Oslo</y:NodeLabel></data></node>'
    edges = '<edge source="a" target="b"/><edge source="b" target="n0"><data key="w">9</data></edge>'
    assert files.links("x.graphml", graphml(node + edges, keys)) == [("a", "b", 4), ("b", "oslo", 9)]


@both
def test_directed_edges_pair_up(files, form):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("a", "b", 1), ("b", "a", 3), ("b", "c", 2)])
    written = io.BytesIO()
    getattr(nx, f"write_{form}")(graph, written)
    assert files.links(f"x.{form}", written.getvalue()) == [("a", "b", (1, 3)), ("b", "c", 2)]
    assert files.said("1 one-way link (b - c)") == 1


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6), st.integers(1, 999)), min_size=1))
def test_what_networkx_writes_reads_back(edges):
    graph = nx.MultiGraph()
    graph.add_weighted_edges_from(edges)
    expected = sorted((sorted((str(a), str(b))), weight) for a, b, weight in edges if a != b)
    for reader, generate in ((read_gml, nx.generate_gml), (read_xml, nx.generate_graphml)):
        network = to_network(reader("\n".join(generate(graph)), "x"))
        assert sorted((sorted(link.ends), link.cost) for link in network.links) == expected


def gml(places, edge=""):
    nodes = "".join(f"node [ id {n} {place} ]\n" for n, place in enumerate(places))
    return f"graph [\n{nodes}edge [ source 0 target 1 {edge} ] ]"


DEGREE = ["lon 0 lat 0", "lon 1 lat 0"]  # 111.2 km apart


@pytest.mark.parametrize(
    ("places", "edge", "cost", "delay", "note"),
    [
        (["lon 300 lat 0", "lon 0 lat 400"], "", 500, None, "points of a plane"),
        (["lon 300 lat 0", "lon 0 lat 400"], "dist 620", 620, None, "cannot be km"),
        (["lon 300 lat 0", "lon 0 lat 400"], "length_km 620", 620, 3.1, "of a fibre"),
        (DEGREE, "length 150", 150, 0.75, "taken as km"),
        (DEGREE, "length 15000", 15000, 0.556, "cannot be km"),
        (DEGREE, "weight 3", 3, 0.556, "of a fibre"),
        (DEGREE, "cost 3 weight 4", 3, 0.556, "('weight'): not read"),
        (["pos 0.1 pos 0.2", "pos 0.5 pos 0.9"], "", 1, None, "costs 1"),
        (['hostname "a"', ""], "", 1, None, "('hostname'): not read"),
    ],
)
def test_places_and_lengths(files, places, edge, cost, delay, note):
    assert [(link.cost, link.delay) for link in files.load("x.gml", gml(places, edge)).links] == [
        (cost, delay)
    ]
    assert files.said(note) == 1


def test_fnss_gives_its_units_once(files):
    text = gml(["", ""], "delay 250").replace("graph [", 'graph [ delay_unit "us"')
    assert files.load("x.gml", text).links[0].delay == 0.25


def test_opposite_lines_of_a_drawing_are_parallel_links(files):
    keys = '<key id="e" for="edge" yfiles.type="edgegraphics"/>'
    text = graphml('<edge source="a" target="b"/><edge source="b" target="a"/>', keys)
    assert len(files.links("x.graphml", text.replace("<graph>", '<graph edgedefault="directed">'))) == 2
    assert files.said("parallel links") == 1


def test_a_group_that_a_link_ends_at_stays_a_router(files):
    text = graphml('<node id="g"><graph><node id="c"/></graph></node><edge source="a" target="g"/>')
    assert files.links("x.graphml", text) == [("a", "g", 1)]
    assert files.said("kept as a router") == 1
