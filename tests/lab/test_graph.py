"""Layouts, and the commands that need no running lab: graph, import and topologies."""

import itertools
import json
import math
import os
import statistics
import subprocess
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fcprouterd.lab.drawing.graph import to_dot, to_svg
from fcprouterd.lab.drawing.layout import SIZE, lay_out
from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.netfile import parse_network
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from fcprouterd.topology import load
from tests.labs import FCPLAB
from tests.support import FIXTURES, key_of, public_data

SVG = "{http://www.w3.org/2000/svg}"
SQUARE = FIXTURES / "topology" / "square.gml"
MARKUP = '<b x="1">&amp;\\'


def fcplab(*arguments, **environment):
    command = [*FCPLAB, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", env=os.environ | environment, timeout=120
    )


def nearest_pair(places):
    return min(math.dist(a, b) for a, b in itertools.combinations(places.values(), 2))


def with_markup():
    routers = {MARKUP: RouterSpec(label=MARKUP), "b": RouterSpec()}
    return Network(MARKUP, routers, [LinkSpec((MARKUP, "b"), (1, 2)), LinkSpec(("b", MARKUP), 3)])


def test_routers_are_drawn_at_their_coordinates():
    network = load("topozoo/Abilene")
    places = lay_out(network)
    for axis, sign in ((0, 1), (1, -1)):
        degrees = [router.position[axis] for router in network.routers.values()]
        assert statistics.correlation(degrees, [place[axis] for place in places.values()]) * sign > 0.9999


def test_a_router_without_coordinates_goes_among_its_neighbours():
    network = load("topozoo/Abilene")
    before = lay_out(network)
    network.routers["kansas-city"].position = None
    after = lay_out(network)
    assert math.dist(before.pop("kansas-city"), after.pop("kansas-city")) < SIZE / 10
    assert max(math.dist(before[name], after[name]) for name in before) < 1


def test_a_network_across_the_date_line_is_drawn_in_one_piece():
    positions = {"sydney": (151, -34), "suva": (178, -18), "apia": (-172, -14)}
    places = lay_out(Network("pacific", {name: RouterSpec(position=at) for name, at in positions.items()}))
    assert sorted(places, key=places.get) == ["sydney", "suva", "apia"]


def test_sprint_has_room_for_every_router_and_keeps_neighbours_close():
    network = load(public_data("rocketfuel/1239"), note=print)
    places = lay_out(network)
    assert nearest_pair(places) > SIZE / 100
    linked = statistics.mean(math.dist(*map(places.get, link.ends)) for link in network.links)
    assert 2 * linked < statistics.mean(
        math.dist(a, b) for a, b in itertools.combinations(places.values(), 2)
    )


@given(
    st.lists(st.sampled_from([None, None, (0, 0), (10, 0), (10, 50), (-179, 89)]), min_size=1, max_size=12),
    st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11))),
)
def test_no_router_hides_another(positions, edges):
    routers = {str(number): RouterSpec(position=at) for number, at in enumerate(positions)}
    links = [LinkSpec((str(a), str(b))) for a, b in edges if a != b and max(a, b) < len(routers)]
    places = lay_out(Network("x", routers, links))
    assert list(places) == list(routers)
    assert all(0 <= value <= SIZE for place in places.values() for value in place)
    assert len(places) == 1 or nearest_pair(places) > SIZE / 100


def test_svg_keeps_names_as_text_and_parallel_links_apart():
    root = ElementTree.fromstring(to_svg(with_markup(), costs=True))
    assert sorted(text.text for text in root.iter(SVG + "text")) == ["1/2", "3", MARKUP, "b"]
    assert len({path.get("d").split("Q")[1].rsplit(" ", 2)[0] for path in root.iter(SVG + "path")}) == 2


def test_names_make_way_for_costs():
    def names(costs):
        root = ElementTree.fromstring(to_svg(load("topozoo/Abilene"), costs=costs))
        return {text.text: text.attrib for text in root.iter(SVG + "text") if not text.get("class")}

    plain, costed = names(False), names(True)
    assert len(plain) == len(costed) == 11
    assert plain["washington-dc"] != costed["washington-dc"]


@pytest.mark.needs("neato", "graphviz")
def test_graphviz_reads_the_dot():
    drawn = subprocess.run(
        ["neato", "-n", "-Tsvg"], input=to_dot(with_markup()), capture_output=True, text=True
    )
    assert (drawn.returncode, drawn.stderr) == (0, "")
    root = ElementTree.fromstring(drawn.stdout)
    assert sorted(text.text for text in root.iter(SVG + "text")) == [MARKUP, "b"]
    assert sum(group.get("class") == "edge" for group in root.iter(SVG + "g")) == 2


def test_graph_takes_its_format_from_the_name_of_the_file(tmp_path):
    assert fcplab("graph", "topozoo/Abilene").stdout == to_svg(load("topozoo/Abilene"))
    fcplab("graph", "topozoo/Abilene", "-o", tmp_path / "a.dot")
    assert (tmp_path / "a.dot").read_text().count(" -- ") == 14
    refused = fcplab("graph", "topozoo/Abilene", "-o", tmp_path / "a.png")
    assert (refused.returncode, (tmp_path / "a.png").exists()) == (1, False)


def test_import_gives_the_same_bytes_in_any_locale_and_says_each_note_once():
    first = fcplab("import", SQUARE, PYTHONHASHSEED="1")
    second = fcplab("import", SQUARE, PYTHONHASHSEED="2", LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert first.stdout == second.stdout
    assert first.stderr.count("self-loop") == 1
    as_json = fcplab("import", SQUARE, "--json").stdout
    assert parse_network(first.stdout) == parse_network(as_json) == load(SQUARE, note=print)


def test_import_leaves_keys_out(tmp_path):
    path = tmp_path / "keyed.yaml"
    key = encode_key(key_of("a").public)
    path.write_text(f"name: n\nrouters:\n  a: {{key: '{key}', address: 10.0.0.1}}\n")
    result = fcplab("import", path, "--json")
    assert json.loads(result.stdout)["routers"] == {"a": {"address": "10.0.0.1"}}
    assert "left out" in result.stderr


def test_import_of_a_cut_file_prints_one_line(tmp_path):
    path = tmp_path / "half.gml"
    path.write_text("graph [\nnode [\n")
    result = fcplab("import", path)
    assert (result.returncode, result.stdout) == (1, "")
    assert (
        result.stderr == f"fcplab: {path}:2: the file ends inside the `node [` of line 2; was it cut short?\n"
    )


def test_topologies():
    assert {"name": "topozoo/Abilene", "routers": 11, "links": 14} in json.loads(
        fcplab("topologies", "abil", "--json").stdout
    )
    missing = fcplab("topologies", "abilenne")
    assert missing.returncode == 1 and "topozoo/Abilene" in missing.stderr
